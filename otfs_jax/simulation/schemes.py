"""A receiver in a simulation: what is sent to it, and what it is allowed to see."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
from jaxtyping import Array

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.checks import one_of
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.equalization import ofdm
from otfs_jax.equalization.detector import detect
from otfs_jax.linalg.planar import power
from otfs_jax.simulation.link import Draw, Link
from otfs_jax.waveform.chirps import AFDM
from otfs_jax.waveform.coded import Coding, settled_code
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame, blocks_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import ofdm_frame, regrid

_OFFERED = ("channel", "frame", "noise_var", "qam", "pilot", "sent", "code")


def with_waveform(link: Link, waveform: str | AFDM) -> Link:
    """`link`, with another waveform on its frame."""
    return replace(link, frame=replace(link.frame, waveform=waveform))


class Scheme(eqx.Module):
    """A receiver with the signal that it expects.

    Attributes:
        receiver: A function of one received grid that returns symbols, LLRs or a
            `Detection`. After the grid it is given, by name, those of `channel`, `frame`,
            `noise_var`, `qam`, `pilot`, `sent` and `code` that it requires, and nothing else.
        pilot: The pilot to send. The default is the receiver's own `pilot`, or none.
        ofdm: Send plain OFDM, but give the receiver the link's own frame, as the `ofdm_`
            functions take it.
        linear: The receiver is linear in the grid and takes a batch of grids. It then
            runs once for all SNRs.
        code: The code to send. The default is the receiver's own `code`, or none. The
            decoder runs after the receiver, unless its `Detection` has `decoded`.
        waveform: Send this waveform instead of the link's, with the same bits, channel and
            noise. The receiver's `frame` and `pilot` then have it too.
    """

    receiver: Callable[..., Any]
    pilot: Pilot | None = None
    ofdm: bool = eqx.field(static=True, default=False)
    linear: bool = eqx.field(static=True, default=False)
    code: LDPC | None = eqx.field(static=True, default=None)
    waveform: str | AFDM | None = eqx.field(static=True, default=None)

    @property
    def needs(self) -> tuple[str, ...]:
        """The arguments that the receiver requires after the grid."""
        _, *others = inspect.signature(self.receiver).parameters.values()
        variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
        names = tuple(
            p.name for p in others if p.default is p.empty and p.kind not in variadic
        )
        for name in names:
            one_of("receiver argument", name, _OFFERED)
        return names

    def is_one_of(self, *functions: Callable[..., Any]) -> bool:
        """Whether the receiver is one of these, or a `partial` that only sets its options."""
        receiver = self.receiver
        while isinstance(receiver, partial):
            if receiver.args or set(receiver.keywords) & set(_OFFERED):
                return False
            receiver = receiver.func
        return any(receiver is function for function in functions)

    def layout(self, link: Link) -> Pilot:
        """The pilot that is sent on `link`, with the frame that it is sent in."""
        if self.waveform is not None:
            link = with_waveform(link, self.waveform)
        pilot = link.layout(self.pilot or getattr(self.receiver, "pilot", None))
        for name in "frame", "qam":
            wanted = getattr(link, name)
            own = getattr(self.receiver, name, wanted)
            if own != wanted:
                raise ValueError(
                    f"The receiver is for {own}, but the link has {wanted}. Use one for both."
                )
        wanted = link.channel.receive_antennas
        if (own := getattr(self.receiver, "receive_antennas", wanted)) != wanted:
            raise ValueError(
                f"The receiver has receive_antennas={own}, but the link has "
                f"receive_antennas={wanted}. Give both the same."
            )
        return pilot

    def coded(self, code: Coding | None, link: Link) -> "Scheme":
        """This scheme with its `code` settled: as `frame_code` makes it, or its own."""
        own = self.code or getattr(self.receiver, "code", None)
        own = own if isinstance(own, LDPC) else None
        fitted = settled_code(code, own, link.qam, self.layout(link))
        if fitted is None:
            if "code" in self.needs:
                raise ValueError(
                    "The receiver asks for a code. Give a code rate, an MCS or an LDPC."
                )
            return self
        # A decoder needs OFDM's variance in each cell, which symbols do not tell.
        soft = [new for old, new in OFDM_LLRS if self.is_one_of(old)]
        if soft:
            return replace(self, receiver=soft[0], linear=False, code=fitted)
        return replace(self, code=fitted)

    def encode(self, link: Link, draw: Draw) -> Draw:
        """The frame that this scheme sends for `draw`."""
        if self.code is None:
            return draw
        pilot = self.layout(link)
        return replace(link, frame=pilot.frame).encode(draw, self.code, pilot)

    def frame_bits(self, link: Link) -> int:
        """The user's bits in one frame."""
        if self.code:
            return self.code.num_bits
        return self.layout(link).num_data * link.qam.bits_per_symbol

    def signal(self, link: Link, draw: Draw) -> tuple[Array, Array]:
        """The noiseless received grid of one frame, and its unit-variance noise."""
        pilot = self.layout(link)
        frame = ofdm_frame(pilot.frame) if self.ofdm else pilot.frame
        received = replace(link, frame=frame).transmit(draw, pilot.embed(draw.symbols))
        return received, regrid(draw.noise, link.frame, frame)

    def __call__(self, y: Array, link: Link, draw: Draw, noise_var: Array) -> Any:
        pilot = self.layout(link)
        values = (
            draw.channel,
            pilot.frame,
            noise_var,
            link.qam,
            pilot,
            draw.symbols,
            self.code,
        )
        offered: dict[str, Any] = dict(zip(_OFFERED, values, strict=True))
        return self.receiver(y, **{name: offered[name] for name in self.needs})

    def energy_per_bit(self, link: Link) -> float:
        """The average energy sent for a data bit, with guards, pilots and code charged."""
        pilot = self.layout(link)
        blocks = blocks_of(link.frame)
        energy = pilot.num_data * pilot.data_amplitude**2 + power(pilot.grid()).sum()
        prefixes = 1 + blocks.prefix / blocks.length
        return float(energy) * prefixes / self.frame_bits(link)


# Stored runs know this function by its name.
def _ofdm_mmse(y: Array, channel: AnyChannel, frame: Frame, noise_var: Array) -> Array:
    return ofdm.ofdm_mmse(y, channel, frame, noise_var, unbiased=True)


def _ofdm_llrs(
    y: Array, channel: AnyChannel, frame: Frame, noise_var: Array, qam: Constellation
) -> Array:
    return detect(y, channel, ofdm_frame(frame), noise_var, qam, 1).llrs


OFDM_SCHEMES = {
    "ofdm-one-tap": Scheme(ofdm.ofdm_one_tap, ofdm=True, linear=True),
    "ofdm-mmse": Scheme(_ofdm_mmse, ofdm=True),
}
OFDM_LLRS = (
    (ofdm.ofdm_one_tap, ofdm.ofdm_one_tap_llrs),
    (ofdm.ofdm_mmse, _ofdm_llrs),
    (_ofdm_mmse, _ofdm_llrs),
)
"""Each of OFDM's equalizers, and the receiver that takes its place before a decoder."""
