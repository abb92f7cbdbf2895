"""A frame's size, guard, waveform and pulse."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import jax
import numpy as np

from otfs_jax.core import defaults
from otfs_jax.core.checks import one_of, real_number, whole_number
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.core.limits import check_total
from otfs_jax.waveform import chirps
from otfs_jax.waveform.chirps import AFDM
from otfs_jax.waveform.guards import GUARDS, Blocks
from otfs_jax.waveform.pulses import Pulse
from otfs_jax.waveform.waveforms import OTFS, OTSM, Waveform

WAVEFORMS: dict[str, Callable[[Blocks], Waveform]] = {
    "otfs": OTFS,
    "ofdm": chirps.ofdm,
    "otsm": OTSM,
    "afdm": chirps.default_afdm,
    "ocdm": chirps.ocdm,
}


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Frame:
    """An M×N grid, its guard, its waveform and its pulse. The defaults are the paper's.

    A frame is hashable, and passes through `jax.jit` as an ordinary argument.

    Attributes:
        num_subcarriers: M, the number of delay bins.
        num_symbols: N, the number of Doppler bins.
        guard_length: L, in samples.
        guard: "cp" puts a cyclic prefix on each symbol and "rcp" one on the frame.
            "zp" sends the last L delay rows as zeros, and "rzp" sends L zeros after
            the frame.
        subcarrier_spacing: Δf, in hertz.
        waveform: "otfs", "ofdm", "otsm", "afdm", "ocdm", or an `AFDM` with your own rates.
            Only OTFS's cells are delays and Doppler shifts; see docs/waveforms.md.
        pulse: A `RootRaisedCosine` or a `PulseFilter`, or None for the paper's rectangular
            pulses. See docs/pulses.md.

    >>> Frame(64, 32, 21).num_samples
    2720
    """

    num_subcarriers: int = defaults.NUM_SUBCARRIERS
    num_symbols: int = defaults.NUM_SYMBOLS
    guard_length: int = defaults.GUARD_LENGTH
    guard: str = defaults.GUARD
    subcarrier_spacing: float = defaults.SUBCARRIER_SPACING
    waveform: str | AFDM = defaults.WAVEFORM
    pulse: Pulse | None = None

    def __post_init__(self) -> None:
        sizes = {"num_subcarriers": 1, "num_symbols": 1, "guard_length": 0}
        for name, least in sizes.items():
            size = whole_number(name, getattr(self, name), least)
            object.__setattr__(self, name, size)
        cells = self.num_subcarriers * self.num_symbols
        check_total("cells in a frame", cells, "num_subcarriers", "num_symbols")
        spacing = self.subcarrier_spacing
        spacing = real_number("subcarrier_spacing", spacing, positive=True)
        object.__setattr__(self, "subcarrier_spacing", spacing)
        one_of("guard", self.guard, list(GUARDS))
        self._check_pulse()
        blocks = blocks_of(self)
        longest = blocks.length - (blocks.silent > 0)
        if self.guard_length > longest:
            raise InputError(
                f"guard_length is {self.guard_length}, but a {self.guard!r} frame of "
                f"{self.shape} allows at most {longest}. Shorten the guard, or use more "
                "subcarriers."
            )
        waveform_of(self)

    def _check_pulse(self) -> None:
        if not isinstance(self.pulse, Pulse | None):
            raise InputTypeError(
                f"pulse is {self.pulse!r:.60}. Give a RootRaisedCosine, or for your own "
                "filter PulseFilter(taps, oversample)."
            )
        rolloff = self.pulse.doppler_rolloff if self.pulse else 0
        if rolloff and (self.guard, self.waveform) != ("rcp", "otfs"):
            raise InputError(
                f"The pulse has a Doppler roll-off of {rolloff:g}, whose window is for OTFS "
                f'with one block a frame. Use `guard="rcp"` and `waveform="otfs"`.'
            )

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        listed = (f"{k}={v!r}" for k, v in values.items() if v is not None)
        return f"{type(self).__qualname__}({', '.join(listed)})"

    @property
    def shape(self) -> tuple[int, int]:
        """The grid's shape, (M, N)."""
        return self.num_subcarriers, self.num_symbols

    @property
    def block_shape(self) -> tuple[int, int]:
        """How many blocks the guard separates, and their length: (N, M) or (1, MN)."""
        blocks = blocks_of(self)
        return blocks.count, blocks.length

    @property
    def num_samples(self) -> int:
        """T, the samples sent for one frame, guards included."""
        blocks = blocks_of(self)
        return blocks.count * blocks.period

    @property
    def symbol_length(self) -> int:
        """The samples from one symbol's start to the next one's."""
        blocks = blocks_of(self)
        return blocks.period if blocks.per_symbol else self.num_subcarriers

    @property
    def sample_rate(self) -> float:
        """The sample rate M·Δf, in hertz, which is also the bandwidth."""
        return self.num_subcarriers * self.subcarrier_spacing

    @property
    def doppler_resolution(self) -> float:
        """The width of a Doppler bin, in hertz: one over the time that N symbols span."""
        return self.sample_rate / (self.num_symbols * self.symbol_length)

    @property
    def doppler_limit(self) -> float:
        """The largest Doppler shift that the frame can resolve, in hertz: N/2 bins."""
        return self.sample_rate / (2 * self.symbol_length)

    @property
    def sent_rows(self) -> np.ndarray:
        """A boolean for each of the M delay rows: whether it is sent. Only "zp" leaves any out."""
        silent = blocks_of(self).silent
        return np.arange(self.num_subcarriers) < self.num_subcarriers - silent

    def check_grid(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse an array of `shape` that is not a batch of this frame's grids."""
        if shape[-2:] == self.shape:
            return
        if shape[-2:] == self.shape[::-1]:
            fix = "Transpose it."
        elif shape[-1:] == (self.num_samples,):
            fix = "If these are samples, demodulate them first."
        else:
            fix = "Reshape it, or correct the frame's size."
        is_otfs = self.waveform == "otfs"
        axes = "delay first, then Doppler" if is_otfs else "M first, then N"
        raise InputError(
            f"{name} has shape {shape}, but this frame's grids are {self.shape}: "
            f"{axes}. {fix}"
        )

    def check_samples(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse an array of `shape` whose last axis is not one frame long."""
        if shape[-1:] != (self.num_samples,):
            raise InputError(
                f"{name} has shape {shape}, but this frame has {self.num_samples} "
                "samples, guards included. Give that many along the last axis, or "
                "correct the frame's size and guard."
            )

    def check_delay(self, delay: int) -> None:
        """Refuse a delay that the guard does not cover."""
        if delay <= self.guard_length:
            return
        advice = f"Use a `guard_length` of at least {delay}."
        if self.pulse and 0 < 2 * self.pulse.reach <= delay:
            advice += f" Between samples, the pulse's tails take {2 * self.pulse.reach} of them."
        raise InputError(
            f"A delay of {delay} samples is beyond the guard of {self.guard_length}, "
            f"so the blocks interfere. {advice}"
        )


def blocks_of(frame: Frame) -> Blocks:
    """Where the frame's guard puts its blocks."""
    per_symbol, part = GUARDS[frame.guard]
    rolloff = frame.pulse.doppler_rolloff if frame.pulse else 0
    ramp = 2 * int(rolloff * frame.num_subcarriers * frame.num_symbols / 2)
    return Blocks(frame.shape, per_symbol, ramp=ramp, **{part: frame.guard_length})


def waveform_of(frame: Frame) -> Waveform:
    """The map between the frame's grid and its blocks."""
    waveform = frame.waveform
    if isinstance(waveform, AFDM):
        return chirps.Chirps(blocks_of(frame), waveform.c1, waveform.c2)
    one_of("waveform", waveform, list(WAVEFORMS))
    return WAVEFORMS[waveform](blocks_of(frame))


def waveform_name(waveform: str | AFDM) -> str:
    """Its key in `WAVEFORMS`."""
    return "afdm" if isinstance(waveform, AFDM) else waveform


def refuse_window(frame: Frame) -> None:
    """Refuse Zak-OTFS's window, for a frame that goes through hardware."""
    if blocks_of(frame).ramp:
        raise InputError(
            f"`hardware` acts on single samples, which the window of {frame.pulse} adds to "
            "each other. Leave out the pulse's Doppler roll-off."
        )


def require_otfs(frame: Frame, user: str, instead: str) -> None:
    """Refuse another waveform in the name of its `user`, and say what to use `instead`."""
    if frame.waveform != "otfs":
        raise InputError(
            f"{user} is for OTFS, but the frame's waveform is {frame.waveform!r}. "
            f"Use {instead}."
        )
