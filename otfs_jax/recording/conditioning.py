"""The first stage: a recording at any rate, as a signal on the frame's clock."""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex

from otfs_jax.core.checks import real_number, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.recording.gaps import Gap, close_gaps
from otfs_jax.recording.iq import IqFault, Samples
from otfs_jax.recording.resampling import (
    fast_size,
    interpolate,
    lowpass,
    phase_ramp,
    polyphase,
)
from otfs_jax.waveform.antennas import MOST_ANTENNAS, antenna_axes
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.pulses import Pulse

LEAST_RATIO = 0.75
"""Of the recording's rate to the frame's. Below it, too much of the band is missing."""

_SAME_RATE = 1e-4  # A smaller difference is a rounded rate, or a clock's error.
# The filter passes a little more than the frame's band, where a transmitter's own filter
# leaves what is needed to cancel the interference between samples. In frame rates:
_PASSBAND = 0.55
_STOPBAND = 0.61
_ROOM = 1.25  # The least rate after decimation. Nothing that was passed is aliased.
TOLERANCE = 2e-4
"""The power of the error between samples that is allowed at first, over the signal's."""

_MARGINS = 2 ** np.arange(10, 17)  # At which an interpolating sinc can be cut off.
_FILTERED_MARGIN = 256
_ON_A_SAMPLE = 2e-4
_BLOCK = 2**16  # The recording's samples that are read at once.
_KEPT = 2**18  # The decimated samples that stay in memory.
_SHORT_GAP = 0.25  # Of the frame's samples. A straight line bridges it.
_HELD = 0.95  # The share of a pulse's band that a recording must hold, for the matched filter.
_SMEAR = 1.5  # Samples on each side that a gap spoils, if it lies between them.


def rate_ratio(sample_rate: float, frame: Frame) -> float:
    """The recording's samples for each of the frame's."""
    ratio = real_number("sample_rate", sample_rate, positive=True) / frame.sample_rate
    return 1.0 if abs(ratio - 1) <= _SAME_RATE else ratio


class Signal:
    """A recording that can be read at any time, counted in the frame's samples.

    It is read and filtered in blocks as they are needed. `condition_recording` makes one.

    Attributes:
        frame: The frame.
        ratio: The recording's samples for each of the frame's.
        first: The time of the first sample that is not skipped.
        length: The time at which the recording ends.
        carrier_offset: The known offset that is removed from it, in hertz.
        is_matched: Whether it passes the matched filter of the frame's pulse.
        noise_gain: The share of the recording's white noise that passes the filter.
        receive_antennas: R if there are several. What is read then has them on a first axis.
    """

    def __init__(
        self,
        antennas: Sequence[Samples],
        frame: Frame,
        ratio: float,
        offset: int,
        carrier_offset: float,
        iq_fault: IqFault | None = None,
        pulse: Pulse | None = None,
    ) -> None:
        self.frame = frame
        self.iq_fault = iq_fault or IqFault()
        self.ratio = ratio
        self.first = offset / ratio
        self.length = len(antennas[0]) / ratio
        self.carrier_offset = carrier_offset
        self.receive_antennas = len(antennas) if len(antennas) > 1 else None
        self._antennas = antennas
        self._offset = offset
        self._down = max(math.floor(ratio / _ROOM), 1)
        self._filter = None
        pulse = pulse or frame.pulse
        self.is_matched = bool(pulse and ratio > max(_HELD * pulse.bandwidth, 1))
        if pulse and self.is_matched:
            self._down = max(math.floor(ratio / max(_ROOM, 1.05 * pulse.bandwidth)), 1)
            self._filter = pulse.sampled(ratio)[::-1] / ratio
        elif ratio > _ROOM:
            self._filter = lowpass(_PASSBAND / ratio, _STOPBAND / ratio)
        self.noise_gain = 1.0 if self._filter is None else float(sum(self._filter**2))
        self._block_size = max(_BLOCK // self._down, 2**9)
        self._block = lru_cache(_KEPT // self._block_size)(self._make_block)
        self._gaps: dict[int, list[Gap]] = {}  # By the block that they lie in.
        self._lags: tuple[float, ...] = ()

    @property
    def gaps(self) -> list[Gap]:
        """The samples that were not finite, in all that has been read. Some may overlap."""
        return [gap for gaps in self._gaps.values() for gap in gaps]

    def aligned(self, lags: tuple[float, ...]) -> "Signal":
        """The same signal, with each antenna read this much later."""
        if not any(lags) and not self._lags:
            return self
        other = copy.copy(self)
        other._lags = lags if any(lags) else ()
        return other

    def reread(
        self, iq_fault: IqFault, first: float, stop: float, pulse: Pulse | None = None
    ) -> "Signal":
        """The recording between two times, if it has this fault of I and Q, or this `pulse`."""
        given = self.frame, self.ratio, self._offset, self.carrier_offset
        other = Signal(self._antennas, *given, iq_fault, pulse)
        other.first = max(self.first, first)
        other.length = min(self.length, stop)
        return other

    def read(
        self,
        start: float,
        count: int,
        carrier_offset: float = 0.0,
        clock_error: float = 0.0,
        tolerance: float = TOLERANCE,
    ) -> Complex[np.ndarray, "... count"]:
        """`count` samples from the time `start` on, with zeros beyond the recording.

        Args:
            start: It may lie between two samples.
            count: How many to read.
            carrier_offset: An offset to remove, in hertz. Its phase is zero at `start`.
            clock_error: How much further apart than one sample the times are.
            tolerance: The error's power over the signal's. Less takes longer.
        """
        if self._lags:
            rest = count, carrier_offset, clock_error, tolerance
            plain = self.aligned(())
            reads = {lag: plain.read(start + lag, *rest) for lag in set(self._lags)}
            return np.stack([reads[lag][r] for r, lag in enumerate(self._lags)])
        scale = self.ratio / self._down
        position = start * scale
        step = scale * (1 + clock_error)
        cycles = -carrier_offset / self.frame.sample_rate / step
        if abs(step - round(step)) * count < _ON_A_SAMPLE:
            step = round(step)
            if abs(position - round(position)) < _ON_A_SAMPLE:
                values = self._decimated(round(position), step * count)[..., ::step]
                return values * phase_ramp(cycles * step, count) if cycles else values

        # The offset goes first, since it moves the edges of the band.
        margin = self.margin(tolerance)
        size = fast_size(math.ceil(step * count) + 2 * margin)
        begin = math.floor(position) - margin
        values = self._decimated(begin, size) * phase_ramp(
            cycles, size, begin - position
        )
        return interpolate(values, position - begin, step, count)

    def missing(self, start: float, count: int) -> Bool[np.ndarray, "R count"]:
        """Which of the samples just read lie in a gap, or beyond a moved antenna's ends."""
        lost = np.zeros((len(self._antennas), count), bool)
        if not self._gaps and not self._lags:
            return lost
        size = self._block_size * self._down / self.ratio
        for antenna, lag in enumerate(self._lags or [0.0] * len(lost)):
            begin = start + lag
            blocks = range(math.floor(begin / size), math.ceil((begin + count) / size))
            runs = [
                (gap.first / self.ratio, (gap.stop - 1) / self.ratio)
                for block in blocks
                for gap in self._gaps.get(block, ())
                if gap.antenna == antenna
                and gap.stop - gap.first > _SHORT_GAP * self.ratio
            ]
            is_on_samples = self.ratio == 1 and abs(begin - round(begin)) < 0.05
            smear = 0.5 if is_on_samples else _SMEAR
            for first, last in runs:
                low, high = math.ceil(first - smear - begin), last + smear - begin
                lost[antenna, max(low, 0) : max(math.ceil(high), 0)] = True
            if lag:
                times = begin + np.arange(count)
                lost[antenna] |= (times < self.first - 1) | (times > self.length)
        return lost

    def margin(self, tolerance: float) -> int:
        """How many samples on each side go into one between them.

        If the signal fills the band, those beyond K have up to Σ 2/(πk)² ≈ 0.2/K of its power.
        """
        if self._filter is not None:
            return _FILTERED_MARGIN
        return int(_MARGINS[np.searchsorted(_MARGINS[:-1] * tolerance, 0.2)])

    def dc_shape(
        self, start: float, count: int, carrier_offset: float = 0.0
    ) -> Complex[np.ndarray, " count"]:
        """What a DC offset of 1 in the recording adds to the samples that `read` gives."""
        known = self.carrier_offset / self.frame.sample_rate
        cycles = known + carrier_offset / self.frame.sample_rate
        return phase_ramp(-cycles, count) * np.exp(-2j * np.pi * known * start)

    def read_with_steady_dc(
        self, start: float, count: int
    ) -> Complex[np.ndarray, "... count"]:
        """`read`, turned so that a DC offset is a constant: their mean, and no variance."""
        return self.read(start, count) * self.dc_shape(start, count).conj()

    def unfiltered(
        self, start: float, duration: float, carrier_offset: float
    ) -> Complex[np.ndarray, " count"]:
        """The first antenna's own samples from the time `start` on, without a carrier offset."""
        first = max(round(start * self.ratio), 0)
        stop = min(first + round(duration * self.ratio), len(self._antennas[0]))
        values = self.iq_fault.read(self._antennas[0], first, max(stop, first + 1))
        values = np.where(np.isfinite(values), values, 0)
        cycles = (self.carrier_offset + carrier_offset) / self.frame.sample_rate
        return values * phase_ramp(-cycles / self.ratio, len(values))

    def _decimated(self, first: int, count: int) -> np.ndarray:
        size = self._block_size
        parts = []
        for index in range(first // size, (first + count - 1) // size + 1):
            begin = first - index * size
            parts.append(self._block(index)[..., max(begin, 0) : begin + count])
        return np.concatenate(parts, axis=-1)

    def _make_block(self, index: int) -> np.ndarray:
        first = index * self._block_size
        read = partial(self._centred, index)
        if self._filter is None:
            return read(first, self._block_size)
        return polyphase(read, 1, self._down, self._filter, first, self._block_size)

    def _centred(self, block: int, first: int, count: int) -> np.ndarray:
        """The recording's own samples for a block, without the known carrier offset."""
        values = np.zeros((len(self._antennas), count), complex)
        begin = max(first, self._offset)
        end = min(first + count, len(self._antennas[0]))
        if begin < end:
            values[:, begin - first : end - first] = [
                self.iq_fault.read(each, begin, end) for each in self._antennas
            ]
        is_missing = ~np.isfinite(values)
        values[is_missing] = 0
        if self.carrier_offset:
            cycles = self.carrier_offset / self.frame.sample_rate / self.ratio
            values *= phase_ramp(-cycles, count, first)
        if is_missing.any():
            longest = _SHORT_GAP * self.ratio
            self._gaps[block] = close_gaps(values, is_missing, first, longest)
        return values.reshape(*antenna_axes(self.receive_antennas), count)


def _each_antenna(samples: Any) -> list[Samples]:
    """One vector for each antenna, or an error."""
    is_listed = isinstance(samples, list | tuple) and all(
        isinstance(each, Samples) for each in samples
    )
    is_stacked = getattr(samples, "ndim", 1) == 2
    is_several = (is_listed or is_stacked) and 0 < len(samples) <= MOST_ANTENNAS
    antennas: list[Any] = list(samples) if is_several else [samples]
    for each in antennas:
        head = np.asarray(each[:1])
        if head.ndim != 1 or head.dtype.kind != "c":
            raise InputError(
                f"samples has {head.ndim} axes and the type {head.dtype}. Give one vector of "
                f"I + 1j*Q, or [R, samples] for up to {MOST_ANTENNAS} antennas."
            )
    if len(lengths := {len(each) for each in antennas}) > 1:
        raise InputError(
            f"The antennas have from {min(lengths)} to {max(lengths)} samples. Cut them to "
            "the stretch that they share."
        )
    return antennas


def condition_recording(
    samples: Samples | Sequence[Samples],
    frame: Frame,
    *,
    sample_rate: float | None = None,
    offset: int = 0,
    carrier_offset: float = 0.0,
    swap_iq: bool = False,
    conjugate: bool = False,
    q_delay: float = 0.0,
) -> Signal:
    """Bring a recording to the frame's sample rate and centre, as far as they are known.

    A faster recording passes a low-pass filter, or the matched filter of the frame's pulse. One
    at the frame's own rate is taken to have passed that already. Nothing is read until a later
    stage asks for it, so `samples` may be a memory map of any length. A sample that is
    NaN or infinite counts as a gap.

    Args:
        samples: A complex vector, or one for each antenna, as a list or as `[R, samples]`.
            The antennas share their clock and their oscillator.
        frame: The frame.
        sample_rate: The recording's, in hertz. The default is the frame's.
        offset: How many of the recording's samples to skip.
        carrier_offset: A known offset to remove, in hertz.
        swap_iq: The recording has I and Q in each other's places, which mirrors its spectrum.
        conjugate: It has Q with the wrong sign, which mirrors it too. The two differ by a
            quarter turn, which matters only if the channel is given.
        q_delay: By how many of the recording's samples its Q, the imaginary part as it is
            stored, is later than its I. It may be negative, or a fraction.

    >>> signal = condition_recording(np.ones(4000, complex), Frame(), sample_rate=2.4e6)
    >>> signal.length, signal.read(700.25, 2).real.round(2).tolist()
    (1600.0, [1.0, 1.0])
    """
    antennas = _each_antenna(samples)
    ratio = 1.0 if sample_rate is None else rate_ratio(sample_rate, frame)
    rate = ratio * frame.sample_rate
    if ratio < LEAST_RATIO:
        raise InputError(
            f"The sample rate is {rate:.0f} Hz, too low for a frame that is "
            f"{frame.sample_rate:.0f} Hz wide. Record at that rate or more, or pass "
            f"`frame.subcarrier_spacing={rate / frame.num_subcarriers:g}` if it was sent so."
        )
    if not abs(carrier_offset) <= rate / 2:
        raise InputError(
            f"carrier_offset is {carrier_offset:g} Hz. Give one within half the sample "
            f"rate, ±{rate / 2:.0f} Hz."
        )
    offset = whole_number("offset", offset, 0)
    if not (isinstance(q_delay, Real) and abs(q_delay) < max(len(antennas[0]), 1)):
        raise InputError(
            f"q_delay is {q_delay!r}. Give a number of samples that is less than the "
            "recording's length, such as 1 or -1."
        )
    fault = IqFault(bool(swap_iq), bool(conjugate), float(q_delay))
    return Signal(antennas, frame, ratio, offset, float(carrier_offset), fault)
