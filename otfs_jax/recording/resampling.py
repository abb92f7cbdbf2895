"""Samples at another rate, or between those that were taken."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import lru_cache, partial

import numpy as np
from jaxtyping import Complex, Float

from otfs_jax.waveform.pulses import Pulse

# scipy.signal takes half a second to load, so it is imported only where it is needed.

Reader = Callable[[int, int], np.ndarray]
"""Gives `count` samples from `first` on, with zeros beyond the signal's ends.

Here time is the last axis, and any antennas come before it.
"""

_STOPBAND_DB = 70
_BLOCK = 2**17
_RAMP = 64


def lowpass(passband: float, stopband: float) -> Float[np.ndarray, " taps"]:
    """A filter of odd length, with its band edges in cycles a sample."""
    from scipy.signal import firwin, kaiserord

    length, beta = kaiserord(_STOPBAND_DB, 2 * (stopband - passband))
    window = ("kaiser", beta)
    return firwin(length | 1, passband + stopband, window=window)  # pyright: ignore


def polyphase(
    read: Reader, up: int, down: int, taps: np.ndarray, first: int, count: int
) -> Complex[np.ndarray, "... count"]:
    """A stretch of what `resample_poly` would give for the whole signal."""
    from scipy.signal import oaconvolve, resample_poly

    # In periods, each of `down` samples in and `up` samples out.
    margin = math.ceil(len(taps) / (2 * up * down))
    begin = first // up - margin
    end = math.ceil((first + count) / up) + margin
    values = read(begin * down, (end - begin) * down)
    skipped = first - begin * up
    if up == down:  # `resample_poly` would not filter.
        whole = oaconvolve(values, np.array(taps, ndmin=values.ndim), "same", axes=-1)
    else:
        whole = resample_poly(values, up, down, axis=-1, window=taps)  # pyright: ignore
    return whole[..., skipped : skipped + count]


class Upsampler:
    """A signal of `length` samples at `ratio` times its rate, with the filter's last tail.

    The filter is half way down at the edge of the band, so the signal still passes through
    its samples, and a receiver can have them back. A `pulse` takes its place.

    Attributes:
        length: How many samples `blocks` gives in all.
    """

    def __init__(
        self, read: Reader, length: int, ratio: Fraction, pulse: Pulse | None = None
    ) -> None:
        self._read = read
        self.length = length
        if ratio != 1:
            up = ratio.numerator
            taps = pulse.sampled(up) / up if pulse else lowpass(0.45 / up, 0.55 / up)
            self._read = partial(polyphase, read, up, ratio.denominator, taps)
            self.length = math.ceil((length + len(taps) / (2 * up)) * ratio)

    def blocks(self) -> Iterator[np.ndarray]:
        """The whole signal, a block at a time."""
        for first in range(0, self.length, _BLOCK):
            yield self._read(first, min(_BLOCK, self.length - first))


def fast_size(least: int) -> int:
    """The first size from `least` on that is a power of 2 times 1, 3, 5, 9 or 15."""
    odds = 1, 3, 5, 9, 15
    return min(odd << (math.ceil(least / odd) - 1).bit_length() for odd in odds)


def phase_ramp(
    cycles: float, count: int, start: float = 0.0
) -> Complex[np.ndarray, " _"]:
    """exp(j2π · cycles · q), for `count` values of q from `start` on."""
    # Products of a coarse ramp and a fine one take far less time than exponentials.
    coarse = np.exp(2j * np.pi * cycles * (start + np.arange(0, count, _RAMP)))
    fine = np.exp(2j * np.pi * cycles * np.arange(_RAMP))
    return (coarse[:, None] * fine).ravel()[:count]


@lru_cache(maxsize=4)
def _chirps(size: int, step: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The chirp of `interpolate`, and the spectrum of the filter that it makes."""
    chirp = np.exp(1j * np.pi * step / size * np.arange(max(size, count)) ** 2)
    taps = np.r_[chirp[size - 1 : 0 : -1], chirp[:count]].conj()
    return chirp, np.fft.fft(taps, fast_size(len(taps))) / size


def interpolate(
    values: Complex[np.ndarray, "... size"], start: float, step: float, count: int
) -> Complex[np.ndarray, "... count"]:
    """The band-limited, periodic signal through `values`, at the times start + step · q.

    x(t) = Σ_k X[k] · exp(j2πkt/size) / size,   −size/2 ≤ k < size/2

    Since 2kq = k² + q² − (q − k)², that is a convolution between two chirps (Bluestein).
    """
    size = values.shape[-1]
    lowest = -(size // 2)
    spectrum = np.fft.fftshift(np.fft.fft(values), -1)
    spectrum = spectrum * phase_ramp(start / size, size, lowest)
    if step == round(step):
        shifted = np.fft.ifft(np.fft.ifftshift(spectrum, -1))
        return shifted[..., :: round(step)][..., :count]
    chirp, response = _chirps(size, step, count)
    sums = np.fft.ifft(np.fft.fft(spectrum * chirp[:size], len(response)) * response)
    turns = chirp[:count] * phase_ramp(lowest * step / size, count)
    return sums[..., size - 1 : size - 1 + count] * turns


@lru_cache(maxsize=8)
def _advances(shifts: tuple[float, ...], size: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(shifts, np.fft.fftfreq(size)))


def time_shifted(
    values: Complex[np.ndarray, "... size"], shifts: Float[np.ndarray, " shifts"]
) -> Complex[np.ndarray, "... shifts size"]:
    """A short signal with zeros round it, at the times q + shift for each shift."""
    length = values.shape[-1]
    size = 2 ** (2 * length).bit_length()
    advance = _advances(tuple(shifts.tolist()), size)
    return np.fft.ifft(np.fft.fft(values, size)[..., None, :] * advance)[..., :length]
