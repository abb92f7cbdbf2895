"""Samples at another rate, or between those that were taken."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import lru_cache, partial

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float

# scipy.signal takes half a second to load, so it is imported only where it is needed.

Reader = Callable[[int, int], np.ndarray]
"""Gives `count` samples from `first` on, with zeros beyond the signal's ends.

Here time is the last axis, and any antennas come before it.
"""

_STOPBAND_DB = 70
_BLOCK = 2**17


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
    its samples, and a receiver can have them back.

    Attributes:
        length: How many samples `blocks` gives in all.
    """

    def __init__(self, read: Reader, length: int, ratio: Fraction) -> None:
        self._read = read
        self.length = length
        if ratio != 1:
            up = ratio.numerator
            taps = lowpass(0.45 / up, 0.55 / up)
            self._read = partial(polyphase, read, up, ratio.denominator, taps)
            self.length = math.ceil((length + len(taps) / (2 * up)) * ratio)

    def blocks(self) -> Iterator[np.ndarray]:
        """The whole signal, a block at a time."""
        for first in range(0, self.length, _BLOCK):
            yield self._read(first, min(_BLOCK, self.length - first))


def phase_ramp(
    cycles: float, count: int, start: float = 0.0
) -> Complex[np.ndarray, " _"]:
    """exp(j2π · cycles · q), for `count` values of q from `start` on."""
    return np.exp(2j * np.pi * cycles * (start + np.arange(count)))


@lru_cache(maxsize=4)
def _spaced_sums(size: int, step: float, count: int) -> Callable[..., np.ndarray]:
    from scipy.signal import ZoomFFT

    return ZoomFFT(size, [0, -step * count], count, fs=size)  # pyright: ignore


def interpolate(
    values: Complex[np.ndarray, "... size"], start: float, step: float, count: int
) -> Complex[np.ndarray, "... count"]:
    """The band-limited, periodic signal through `values`, at the times start + step · q.

    x(t) = Σ_k X[k] · exp(j2πkt/size) / size,   −size/2 ≤ k < size/2
    """
    size = values.shape[-1]
    advance = np.exp(2j * np.pi * start * np.fft.fftfreq(size))
    spectrum = np.asarray(scipy.fft.fft(values)) * advance
    if step == round(step):
        return np.asarray(scipy.fft.ifft(spectrum))[..., :: round(step)][..., :count]
    sums = _spaced_sums(size, step, count)(np.fft.fftshift(spectrum, axes=-1))
    return sums * phase_ramp(-(size // 2) * step / size, count) / size


def time_shifted(
    values: Complex[np.ndarray, "... size"], shifts: Float[np.ndarray, " shifts"]
) -> Complex[np.ndarray, "... shifts size"]:
    """A short signal with zeros round it, at the times q + shift for each shift."""
    length = values.shape[-1]
    size = 2 ** (2 * length).bit_length()
    advance = np.exp(2j * np.pi * np.outer(shifts, np.fft.fftfreq(size)))
    return np.fft.ifft(np.fft.fft(values, size)[..., None, :] * advance)[..., :length]
