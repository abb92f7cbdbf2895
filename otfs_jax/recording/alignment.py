"""How late each antenna is, from its correlation with another signal."""

import math

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.resampling import fast_size

LONGEST_LAG = 4096
"""In the frame's samples. An antenna that is further from the others is not found."""

_COMPARED = 4096  # Samples of two antennas.
_SEGMENT = 64
_TONE = 6  # Of a spectrum's rms value.
_NEARLY = 0.7  # Of the best correlation.


def correlation_profile(
    reference: Complex[np.ndarray, " count"],
    samples: Complex[np.ndarray, " more"],
    segment: int,
) -> Float[np.ndarray, " lags"]:
    """The share of the power of `samples[lag:]` that `reference` explains, or 0 for chance.

    Each segment is correlated by itself, so that a Doppler shift does not hide the match.
    For noise, a segment's squared correlation coefficient is exponential with the mean
    1 / segment. The sum of n of them passes the threshold once in about 10⁸ tries.
    """
    count = len(reference) // segment
    lags = len(samples) - len(reference) + 1
    pieces = reference[: count * segment].reshape(count, segment)
    windows = sliding_window_view(samples, lags + segment - 1)[::segment][:count]
    size = fast_size(lags + segment)
    spectra = np.fft.fft(windows, size) * np.fft.fft(pieces, size).conj()
    matches = np.abs(np.fft.ifft(spectra)[:, :lags]) ** 2
    sums = np.cumsum(np.pad(np.abs(windows) ** 2, [(0, 0), (1, 0)]), axis=1)
    energies = sums[:, segment:] - sums[:, :lags]
    energies *= np.sum(np.abs(pieces) ** 2, axis=1, keepdims=True)
    is_heard = energies > 1e-9 * energies.max()
    shares = np.divide(matches, energies, np.zeros_like(matches), where=is_heard)
    heard = is_heard.sum(0)
    excess = segment * shares.sum(0) - heard
    return np.where(excess > 5.6 * np.sqrt(heard) + 11, excess / (segment * count), 0)


def without_tones(samples: Complex[np.ndarray, "... count"]) -> np.ndarray:
    """`samples` without the peaks of their spectrum, such as a DC offset."""
    spectra = np.fft.fft(samples)
    sizes = np.abs(spectra)
    typical = np.median(sizes, axis=-1, keepdims=True) / math.sqrt(math.log(2))
    return np.fft.ifft(np.where(sizes > _TONE * typical, 0, spectra))


def blind_lags(
    signal: Signal, start: int, reference: int, max_delay: int
) -> list[int | None]:
    """How much later than the `reference` antenna each hears what it hears from `start` on.

    It is None where they have nothing in common. The two channels make it uncertain by
    up to `max_delay`, so a lag within that counts as 0.
    """
    count = min(_COMPARED, math.ceil(signal.length) - start)
    segment = min(_SEGMENT, count)
    reach = min(LONGEST_LAG, math.ceil(signal.length))
    samples = without_tones(signal.read(start - reach, count + 2 * reach))
    own = samples[reference, reach : reach + count]
    shifts = np.arange(-reach, reach + 1)

    def lag(antenna: np.ndarray) -> int | None:
        profile = correlation_profile(own, antenna, segment)
        if not profile.any():
            return None
        # A transmission that repeats matches at many lags.
        good = shifts[profile >= _NEARLY * profile.max()]
        nearest = int(good[np.abs(good).argmin()])
        return nearest if abs(nearest) > max_delay else 0

    return [0 if r == reference else lag(each) for r, each in enumerate(samples)]
