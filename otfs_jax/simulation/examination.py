"""How a user's receiver can be run in a simulation, and what it computes."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from otfs_jax.core.inspection import catches_errors, watch_generators
from otfs_jax.parallel.bound import Bound, call
from otfs_jax.receiver.outside_jit import OutsideJit, is_untraceable
from otfs_jax.simulation import scoring
from otfs_jax.simulation.frames import Frames
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.schemes import Scheme
from otfs_jax.storage.fingerprint import fingerprint, with_traced_numbers

_ROUNDING = 0.02  # The most that compiling may change a result, over its size.


class Examined(NamedTuple):
    """What `examine` found.

    Attributes:
        form: The scheme as it is to be compiled, or what calls it in Python.
        identity: For a checkpoint. It changes with anything that the receiver computes.
        code: For the compiler. It does not change with the arrays in `form`.
    """

    form: Scheme | OutsideJit
    identity: str
    code: str = ""


def examine(name: str, scheme: Scheme, link: Link, frames: Frames) -> Examined:
    """Trace a receiver, and fall back on Python if that fails or would change its meaning."""
    noise_var = np.ones((), np.finfo(link.precision).dtype)
    key = jax.random.key(0)
    shapes = noise_var, key, jax.eval_shape(call, frames.channel_of, key)
    traits = scheme.contract.traits
    declared = [
        *map(str, filter(None, (traits.waveform, traits.bias, traits.variance)))
    ]
    outside = OutsideJit(scheme.receiver, name, None)

    def trial(scheme: Scheme, *frame: Any) -> Any:
        return scoring.trial(scheme, link, *frame)

    def frame() -> tuple[Any, ...]:
        return noise_var, key, call(frames.channel_of, key)

    def in_python() -> Any:
        found = outside.found(scoring.trial, scheme, link, *frame())
        return eqx.filter(found, eqx.is_array)

    def is_changed_by_tracing() -> bool:
        try:
            plain = in_python()
        except Exception:  # It is written for JAX's arrays alone.
            return False
        return not _is_close(plain, call(Bound(trial, scheme), *frame()))

    if traits.jit:
        has_drawn = watch_generators(scheme.receiver)
        try:
            computed = fingerprint(partial(trial, scheme), *shapes)
        except Exception as error:
            if not is_untraceable(error):
                raise
            outside.reason = type(error).__name__
        else:
            if has_drawn():
                outside.reason = "it draws random numbers, but from no key"
            elif catches_errors(scheme.receiver) and is_changed_by_tracing():
                outside.reason = "an `except` in it hides the failure"
            else:
                form, code = with_traced_numbers(
                    scheme, noise_var.dtype, trial, *shapes
                )
                return Examined(form, " ".join([computed, *declared]), code)

    # Code that is not traced is known by its result for one frame, unless that varies.
    first, again = _hashed(in_python()), _hashed(in_python())
    return Examined(
        outside, " ".join([first if first == again else "random", *declared])
    )


def _hashed(found: Any) -> str:
    return fingerprint(lambda: found)


def _is_close(first: Any, second: Any) -> bool:
    def flat(found: Any) -> np.ndarray:
        parts = [np.ravel(leaf).astype(complex) for leaf in jax.tree.leaves(found)]
        return np.nan_to_num(np.concatenate([[], *parts]))

    a, b = flat(first), flat(second)
    return len(a) == len(b) and bool(
        np.linalg.norm(a - b) <= _ROUNDING * np.linalg.norm(a)
    )
