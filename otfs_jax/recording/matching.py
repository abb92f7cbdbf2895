"""`preamble_scores` on the host, where it compiles nothing and leaves the device to decode."""

from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float

from otfs_jax.recording.resampling import fast_size, phase_ramp, time_shifted

_KEPT = 2**17  # Values in each of the spectra that are kept for the next call.


class Matcher:
    """Correlates samples with one preamble, without its mean.

    Args:
        preamble: The samples that were sent.
        sample_rate: In hertz.
    """

    def __init__(self, preamble: Complex[np.ndarray, " L"], sample_rate: float) -> None:
        self._preamble = preamble - preamble.mean()
        self._sample_rate = sample_rate
        self._kept_spectra = lru_cache(16)(self._spectra)

    def scores(
        self,
        samples: Complex[np.ndarray, "R Q"],
        fraction: float,
        offsets: Float[np.ndarray, " offsets"],
    ) -> Float[np.ndarray, "R offsets starts"]:
        """The share of the power that it explains, if it is a `fraction` of a sample late."""
        length = len(self._preamble)
        samples = samples / (np.abs(samples).max(1, keepdims=True) + 1e-300)
        sums = np.cumsum(np.pad(np.abs(samples) ** 2, [(0, 0), (1, 0)]), 1)
        # In silence the FFT's rounding would otherwise look like a match.
        energies = sums[:, length:] - sums[:, :-length] + 1e-8 * length

        size = fast_size(samples.shape[1])
        spectra = self._kept_spectra if size * len(offsets) <= _KEPT else self._spectra
        own = np.fft.fft(samples, size).astype(np.complex64)
        products = own[:, None] * spectra(fraction, tuple(offsets.tolist()), size)
        matches = np.fft.ifft(products)[..., : energies.shape[1]]
        return np.abs(matches) ** 2 / energies.astype(np.float32)[:, None]

    def _spectra(
        self, fraction: float, offsets: tuple[float, ...], size: int
    ) -> Complex[np.ndarray, "offsets size"]:
        (template,) = time_shifted(self._preamble, np.array([-fraction]))
        turns = [phase_ramp(f / self._sample_rate, len(template)) for f in offsets]
        copies = template / np.linalg.norm(template) * np.array(turns)
        return np.fft.fft(copies.astype(np.complex64), size).conj()
