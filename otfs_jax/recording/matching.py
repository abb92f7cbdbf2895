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
        fractions: Float[np.ndarray, " fractions"],
        offsets: Float[np.ndarray, " offsets"],
        floor: float = 0.0,
    ) -> Float[np.ndarray, "fractions R offsets starts"]:
        """The share of the power that it explains, if it is each fraction of a sample late.

        Carrier offsets that stay under `floor` times the best score at the first fraction
        are not tried at the others, and have 0 there.
        """
        length = len(self._preamble)
        samples = samples / (np.abs(samples).max(1, keepdims=True) + 1e-300)
        sums = np.cumsum(np.pad(np.abs(samples) ** 2, [(0, 0), (1, 0)]), 1)
        # In silence the FFT's rounding would otherwise look like a match.
        energies = sums[:, None, length:] - sums[:, None, :-length] + 1e-8 * length
        weights = (1 / energies).astype(np.float32)
        starts = weights.shape[-1]

        size = fast_size(samples.shape[1])
        spectra = self._kept_spectra if size * len(offsets) <= _KEPT else self._spectra
        own = np.fft.fft(samples, size).astype(np.complex64)[:, None]
        scores = np.zeros((len(fractions), len(own), len(offsets), starts), np.float32)
        tried = slice(None)
        for index, fraction in enumerate(fractions.tolist()):
            copies = spectra(fraction, tuple(offsets.tolist()), size)[tried]
            matches = np.fft.ifft(own * copies)[..., :starts]
            scores[index][:, tried] = (matches.real**2 + matches.imag**2) * weights
            if floor and not index:
                best = scores[0].mean(0).max(1)
                tried = np.flatnonzero(best >= floor * best.max())
        return scores

    def _spectra(
        self, fraction: float, offsets: tuple[float, ...], size: int
    ) -> Complex[np.ndarray, "offsets size"]:
        (template,) = time_shifted(self._preamble, np.array([-fraction]))
        turns = [phase_ramp(f / self._sample_rate, len(template)) for f in offsets]
        copies = template / np.linalg.norm(template) * np.array(turns)
        return np.fft.fft(copies.astype(np.complex64), size).conj()
