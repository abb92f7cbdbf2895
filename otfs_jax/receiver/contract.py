"""The one contract for a receiver: what it is given. `output.py` reads what it returns.

Simulations, losses, recordings and `Receiver(detector=...)` all call a receiver through
`Contract`. docs/receiver-contract.md has the rules.
"""

import inspect
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.checks import is_traced, one_of
from otfs_jax.core.errors import InputError
from otfs_jax.equalization.operator import ChannelOperator
from otfs_jax.equalization.traits import ATTRIBUTE, Traits
from otfs_jax.hardware.radio import Hardware
from otfs_jax.linalg.planar import scale
from otfs_jax.receiver.wrappers import (
    arguments_of,
    has_inference_flag,
    holds_a_pilot,
    layers_of,
)
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame, waveform_name
from otfs_jax.waveform.layout import NoPilot, Pilot, is_same_pilot

_IF_NAMED = ("frame", "qam", "pilot", "noise_var", "hardware")
_IF_REQUIRED = ("channel", "sent", "code", "key")
_VARIADIC = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
_LACKING = {
    "channel": "the channel, which is not known here. Give it a pilot to estimate from",
    "noise_var": "the noise variance, which is not known here. Let it estimate that",
    "sent": "the symbols that were sent, which only a simulation knows. Use another",
    "code": "a code. Give a code rate, an MCS or an LDPC",
}


@dataclass(frozen=True)
class Known:
    """What the caller knows of one frame, and offers to a receiver. None is not known.

    Attributes:
        key: For the receiver's own random numbers.
        is_training: The frame is one that an update learns from.
    """

    pilot: Pilot
    qam: Constellation
    channel: AnyChannel | None = None
    noise_var: Array | None = None
    sent: Array | None = None
    code: LDPC | None = None
    key: Array | None = None
    is_training: bool = False
    hardware: Hardware | None = None

    @property
    def frame(self) -> Frame:
        return self.pilot.frame


@dataclass(frozen=True)
class Contract:
    """What a receiver asks for and declares, read through any `jit` and `partial`.

    Attributes:
        layers: The receiver, and all that it wraps.
        required: The arguments after the grid that have no default and are not bound.
        optional: Those that have a default and are not bound.
        bound: The values that a `partial` has set.
    """

    layers: tuple[Any, ...]
    traits: Traits
    required: tuple[str, ...]
    optional: tuple[str, ...]
    bound: dict[str, Any]

    @staticmethod
    def of(receiver: Any) -> "Contract":
        if not callable(receiver) or isinstance(receiver, type):
            raise InputError(
                f"The receiver is {receiver!r:.80}. Give a function of the received grid, "
                "or an instance of a class that can be called with one."
            )
        layers = tuple(layers_of(receiver))
        free, bound = arguments_of(layers)
        if not free:
            raise InputError("The receiver has no argument left for the received grid.")
        others = [p for p in free[1:] if p.kind not in _VARIADIC]
        required = tuple(p.name for p in others if p.default is p.empty)
        optional = tuple(p.name for p in others if p.default is not p.empty)
        for name in required:
            one_of("receiver argument", name, _IF_REQUIRED + _IF_NAMED)

        marked = (each for each in layers if hasattr(each, ATTRIBUTE))
        traits = getattr(next(marked, None), ATTRIBUTE, Traits())
        if traits.unbiased_by and bound.get(traits.unbiased_by):
            traits = replace(traits, bias=None)
        return Contract(layers, traits, required, optional, bound)

    @property
    def given(self) -> tuple[str, ...]:
        """The arguments that it is given after the grid, where they are known."""
        hidden = ("noise_var",) if self.traits.blind else ()
        named = (n for n in self.optional if n in _IF_NAMED and n not in hidden)
        return *self.required, *named

    def own(self, name: str, kind: Any) -> Any:
        """The `kind` of value that it has under `name`, bound or as an attribute, or None."""
        values = self.bound.get(name), *(getattr(x, name, None) for x in self.layers)
        return next((value for value in values if isinstance(value, kind)), None)

    @property
    def own_noise_var(self) -> Any:
        """The σ² that it uses in place of the one on offer, or None."""
        if "noise_var" in (*self.bound, *self.given) or not self.traits.bias:
            return self.bound.get("noise_var")
        return getattr(self.layers[-1], "noise_var", None)

    @property
    def has_channel(self) -> bool:
        """Whether it works with a channel that it is given, or that a `partial` has set."""
        return "channel" in (*self.required, *self.bound)

    @cached_property
    def holds_a_pilot(self) -> bool:
        """Whether a pilot is anywhere within its reach."""
        return holds_a_pilot(self.layers[0])

    def needs_removal(self, pilot: Pilot) -> bool:
        """Whether `pilot` must be taken out of the grid before the receiver sees it.

        One that asks for no channel gets the grid as it came, since removal would show it
        the truth. One that holds a pilot removes it by itself, and twice would be wrong.
        """
        takes_pilot = "pilot" in self.given or self.own("pilot", Pilot) is not None
        if isinstance(pilot, NoPilot) or takes_pilot or not self.has_channel:
            return False
        if not self.holds_a_pilot:
            return True
        warnings.warn(
            "The receiver holds a pilot, so it gets the grid with the pilot still in it. "
            "Give it an argument `pilot` if it removes that itself, or else let it hold none.",
            stacklevel=1,
        )
        return False

    def check(self, pilot: Pilot, qam: Constellation, user: str = "the link") -> None:
        """Refuse a receiver that was made for another frame or constellation than `user`'s."""
        frame = self.own("frame", Frame)
        declared = self.traits.waveform
        sent = pilot.frame.waveform
        if frame and declared:  # The declared waveform overrules its frame's.
            frame = replace(frame, waveform=sent)
        for own, wanted in (frame, pilot.frame), (self.own("qam", Constellation), qam):
            if own is not None and own != wanted:
                raise InputError(
                    f"The receiver is for {own}, but {user} has {wanted}. Use one for both."
                )
        if declared not in (None, sent, waveform_name(sent)):
            raise InputError(
                f"The receiver is for the waveform {declared!r}, but {user} has {sent!r}. "
                "Use one for both."
            )

    def warn_of_another_pilot(self, sent: Pilot) -> None:
        """Warn if its own pilot is not the one that is `sent`. An experiment may mean that."""
        own = self.own("pilot", Pilot)
        if own is None or own is sent or is_traced((own, sent)):
            return
        with jax.ensure_compile_time_eval():
            if not is_same_pilot(own, sent):
                warnings.warn(
                    f"The receiver has a {type(own).__name__} of its own, which is not the "
                    "pilot that is sent. Unless you mean that, give only one.",
                    stacklevel=1,
                )

    def require(self, *known: str) -> None:
        """Refuse a receiver that requires more than the layout and these `known` names."""
        for name in self.required:
            if name in _LACKING and name not in known:
                raise InputError(f"The receiver asks for {_LACKING[name]}.")

    def prepare(self, y: Array, known: Known) -> tuple[Array, Known]:
        """The grid and the values that the receiver sees, once any pilot is removed.

        For a pilot p and the data's amplitude a, they are (y − H p) / a and σ² / a². A
        receiver that takes `qam` would force a guard's zeros onto its points, and spread that
        error. So it gets those cells filled with points, as if they had carried data.
        """
        pilot = known.pilot
        if not self.needs_removal(pilot) or known.channel is None:
            return y, known
        grid = pilot.grid(y.dtype).reshape(pilot.shape)
        amplitude = jnp.asarray(pilot.data_amplitude, y.real.dtype)
        if "qam" in (*self.given, *self.bound) and not pilot.data_mask.all():
            shape = (*pilot.shape, known.qam.bits_per_symbol)
            bits = np.random.default_rng(0).integers(2, size=shape)
            points = known.qam.map(bits, y.dtype)
            grid -= jnp.where(pilot.data_mask, 0, scale(amplitude, points))
        echoes = ChannelOperator(known.channel, pilot.frame)(grid)
        if known.noise_var is not None:
            known = replace(known, noise_var=known.noise_var / amplitude**2)
        return scale(1 / amplitude, y - jnp.broadcast_to(echoes, y.shape)), known

    def _takes_key(self, known: Known) -> bool:
        """With no `inference` flag, an optional key is a model's only switch for its dropout."""
        if "key" not in self.optional:
            return "key" in self.required
        return known.is_training or any(map(has_inference_flag, self.layers))

    def call(self, y: Array, known: Known, **more: Any) -> Any:
        """What the receiver returns for a grid from `prepare`."""
        self.require(*(name for name in _LACKING if getattr(known, name) is not None))
        values = {name: getattr(known, name) for name in self.given}
        values = {name: value for name, value in values.items() if value is not None}
        if "hardware" in self.required:
            values.setdefault("hardware", Hardware())
        if self._takes_key(known):
            values["key"] = jax.random.key(0) if known.key is None else known.key
        return self.layers[0](y, **values | more)
