"""Links, pilots and receivers as JSON, by the arguments that would build them again."""

import inspect
import sys
from typing import Any

import jax
import numpy as np

from otfs_jax.channel.own import DrawnChannels, StoredChannels
from otfs_jax.waveform.constellation import Constellation

# Arguments that are left out at their default, so that runs stored without them still match.
_OPTIONAL = (
    *("delay_guard", "code", "send_antennas", "receive_antennas", "correlation"),
    *("waveform", "denoiser", "detector", "qam", "buffer_length", "hardware", "pulse"),
    *("doppler_offset", "doppler_rate", "send_powers_db", "send_doppler_offsets"),
)


def is_own_function(value: Any) -> bool:
    """Whether `value` is one of this package's functions, so that its name says all of it."""
    module = str(value.__module__) if inspect.isfunction(value) else ""
    is_ours = module.startswith("otfs_jax.")
    return is_ours and getattr(sys.modules[module], value.__qualname__, None) is value


def describe(value: Any) -> Any:
    """JSON for `value`. An object that is not this package's own is only named."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, jax.Array | np.ndarray):
        return describe(value.tolist()) if np.iscomplexobj(value) else value.tolist()
    if isinstance(value, jax.tree_util.Partial):
        return describe(value.func)
    if isinstance(value, DrawnChannels):
        return describe(value.function)
    kind = type(value)
    if not kind.__module__.startswith("otfs_jax."):
        return {"custom": getattr(value, "__qualname__", kind.__qualname__)}
    if isinstance(value, Constellation | StoredChannels):
        return {"type": kind.__name__, **value.arguments()}
    description = {"type": kind.__name__}
    for name, parameter in inspect.signature(kind.__init__).parameters.items():
        is_left_out = name in _OPTIONAL and getattr(value, name) == parameter.default
        if name not in ("self", "key") and not is_left_out:
            description[name] = describe(getattr(value, name))
    return description
