"""The channel as a preamble shows it, and where that puts the frame."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.resampling import phase_ramp, time_shifted
from otfs_jax.recording.sparse_echoes import SHORT, fit_sparse_echoes

_TAILS = 4  # Further lags on each side, for an echo that lies between two samples.
_FRACTIONS = np.arange(-16, 16) / 32
_RECENT = 20  # Samples, over which a channel hardly changes.
_REAL = 12  # Noise has this many times its mean power once in 160,000 tries.
_NO_EVIDENCE = 3.0  # Nats. With no more against it, a frame starts on a whole sample.


@dataclass(frozen=True, eq=False)
class Echoes:
    """The echoes of one preamble.

    Attributes:
        preamble: The samples that were sent.
        end: The time at which it ends on the path of the first lag.
        gains: Each antenna's gain at each later lag, or zero where there is only noise.
        cycles: The carrier offset that it came with, in cycles a sample.
        noise_vars: The power that the echoes leave unexplained at each antenna.
        samples: What was received of it, without the carrier and DC offsets.
        lags: Those of the antennas when it was read, as in `Place`.
    """

    preamble: Complex[np.ndarray, " L"]
    end: float
    gains: Complex[np.ndarray, "R lags"]
    cycles: float
    noise_vars: Float[np.ndarray, " R"]
    samples: Complex[np.ndarray, "R rows"]
    lags: tuple[float, ...] = ()

    @property
    def max_delay(self) -> int:
        """The largest delay that it was fitted for."""
        return self.gains.shape[1] // 2 - _TAILS

    def _shifts(self, lags: tuple[float, ...]) -> Float[np.ndarray, " R"]:
        """How much later each antenna is read with `lags` than it was for the fit."""
        return np.zeros(len(self.gains)) + (lags or 0) - (self.lags or 0)

    def combined(
        self, lags: tuple[float, ...], weights: tuple[float, ...]
    ) -> tuple[Complex[np.ndarray, "R _"], float]:
        """The gains over the noise for antennas with other lags, and the time of the first."""
        least = 1e-4 * np.sum(np.abs(self.gains) ** 2, axis=1)
        noise = np.maximum(self.noise_vars, least + 1e-300)
        gains = self.gains / np.sqrt(noise)[:, None]
        if weights and gains[np.array(weights) > 0].any():
            gains[np.array(weights) == 0] = 0
        shifts = np.round(self._shifts(lags)).astype(int)
        if not shifts.any():
            return gains, self.end
        rows = [
            np.pad(row, (shifts.max() - shift, shift - shifts.min()))
            for row, shift in zip(gains, shifts, strict=True)
        ]
        return np.stack(rows), self.end - int(shifts.max())

    def middle_start(
        self, lags: tuple[float, ...], weights: tuple[float, ...] = ()
    ) -> float:
        """Where to start the frame, so that the echoes have delays up to `max_delay`.

        The strongest echo need not be the first. Of the starts that cover the most
        power, the middle one leaves room on both sides for echoes too weak to see.
        """
        gains, end = self.combined(lags, weights)
        powers = np.sum(np.abs(gains) ** 2, axis=0)
        covered = np.convolve(powers, np.ones(self.max_delay + 1), "valid")
        best = np.flatnonzero(covered >= covered.max() * (1 - 1e-9))
        return end + int(best[len(best) // 2])

    def matching_start(
        self,
        amplitudes: Float[np.ndarray, "R delays"],
        lags: tuple[float, ...],
        weights: tuple[float, ...],
    ) -> float:
        """Where to start the frame, so that the echoes have a known channel's amplitudes."""
        gains, end = self.combined(lags, weights)
        shifts = np.array([round(end) - end, 0.0])
        delays = amplitudes.shape[1]
        gains = np.pad(gains, [(0, 0), (delays - 1, delays)])
        windows = sliding_window_view(np.abs(time_shifted(gains, shifts)), delays, -1)
        shapes = amplitudes / (np.linalg.norm(amplitudes, axis=1)[:, None] + 1e-300)
        fits = np.sum(np.einsum("rsld,rd->rsl", windows, shapes) ** 2, axis=0)
        shift, lag = np.unravel_index(fits.argmax(), fits.shape)
        return float(end + shifts[shift] + lag - (delays - 1))

    def spill(
        self, start: float, lags: tuple[float, ...], count: int
    ) -> Complex[np.ndarray, "R count"]:
        """What the preamble adds to `count` samples from `start` on."""
        spills = np.zeros((len(self.gains), count), complex)
        shifts = len(self.preamble) + start - self.end + self._shifts(lags)
        for antenna, shift in enumerate(shifts.tolist()):
            echo = self._last_echo(self.gains[antenna], self.samples[antenna])
            echo = np.pad(echo, (0, abs(round(shift)) + count))
            echo = time_shifted(echo, np.array([shift]))[0, :count]
            spills[antenna] = echo * phase_ramp(self.cycles, count, shift)
        return spills

    def _last_echo(self, gains: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """One antenna's gains are those of the preamble's middle. Fit them to its end."""
        lags = np.flatnonzero(gains)
        copies = _copies(self.preamble, len(gains))[:, lags]
        ahead = len(self.preamble) + lags.min(initial=len(gains))
        ahead -= np.arange(len(copies))  # Of the data's first echo.
        weighted = copies.conj().T * np.exp(-np.abs(ahead) / _RECENT) * (ahead > 1)
        normal = weighted @ copies
        normal += 0.05 * np.diag(normal.diagonal()) + 1e-9 * np.eye(len(lags))
        rest = samples - copies @ gains[lags]
        return copies @ (gains[lags] + np.linalg.solve(normal, weighted @ rest))


def _copies(preamble: np.ndarray, lags: int) -> Complex[np.ndarray, "rows lags"]:
    """The preamble at each lag, as columns."""
    rows = np.arange(len(preamble) + lags - 1)
    return np.pad(preamble, lags - 1)[rows[:, None] - np.arange(lags) + lags - 1]


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Without BLAS, whose threads would spin on the cores that decode."""
    return np.einsum("ij,...j->...i", matrix, vectors)


class _Fit(NamedTuple):
    gains: Complex[np.ndarray, "R lags"]
    errors: Float[np.ndarray, "R lags"]  # Each gain's variance.
    dc_offsets: Complex[np.ndarray, " R"]
    noise_vars: Float[np.ndarray, " R"]
    samples: Complex[np.ndarray, "R rows"]

    def over_noise(self, powers: np.ndarray) -> np.ndarray:
        """Powers `[R, ...]` in units of each antenna's mean error."""
        return (powers.T / self.errors.mean(-1)).T


class EchoFitter:
    """Fits a preamble's echoes and a DC offset to a signal, by weighted least squares.

        r[q] = Σ_l gains[l] · preamble[q − l] + dc · shape[q]

    The fit is joint, since a strong path's sidelobes would hide a weak one. Antennas that
    send the same preamble show as one, whose echoes have the delays of them all.
    """

    def __init__(self, signal: Signal, preamble: np.ndarray, max_delay: int) -> None:
        self._signal = signal
        self._preamble = preamble
        self._reach = max_delay + _TAILS
        lags = 2 * self._reach + 1
        copies = _copies(preamble, lags)
        rows = np.arange(len(copies))
        # Data reaches the rows at both ends, so they count for little if there are others.
        edge = min(lags - 1, max((len(rows) - 3 * lags) // 2, 0))
        self._weights = np.where((rows < edge) | (rows >= len(rows) - edge), 1e-3, 1.0)
        weighted = copies.conj().T * self._weights
        normal = weighted @ copies
        ridge = 1e-5 * np.abs(normal.diagonal()).mean() * np.eye(lags)
        self._copies = copies
        self._solver = np.linalg.solve(normal + ridge, weighted)
        self._noise_gains = np.sum(np.abs(self._solver) ** 2, axis=1)
        self._freedom = max(self._weights.sum() - lags - 1, 1.0)

    def fit(
        self, time: float, carrier_offset: float, lags: tuple[float, ...]
    ) -> tuple[Echoes, np.ndarray]:
        """The echoes of a preamble with one path at `time`, and each antenna's DC offset, or 0."""
        first = float(round(time) - self._reach)
        signal = self._signal.aligned(lags)
        fit = self._fit_from(signal, first, carrier_offset)
        for _ in range(2):  # The first fraction is read from echoes that it smears.
            gains = fit.gains[..., None]
            if signal.is_matched:  # Its band is too wide for one gain a sample.
                between = self._fit_from(signal, first + 0.5, carrier_offset).gains
                gains = np.stack([fit.gains, between], -1)
            fraction = _sharpest_fraction(fit, gains)
            if not fraction:
                break
            first += fraction
            fit = self._fit_from(signal, first, carrier_offset)
        powers = np.abs(fit.gains) ** 2
        clearness = fit.over_noise(powers)
        is_real = (powers >= _REAL * fit.errors) | (clearness >= clearness.max() / 2)
        gains, noise_vars = np.where(is_real, fit.gains, 0), fit.noise_vars
        if len(self._preamble) < SHORT:
            # Data reaches most of the rows, and hides the echoes from a fit of every lag.
            own = fit.samples[:, self._reach :][:, : len(self._preamble)]
            evidence, sparse, noise_vars = fit_sparse_echoes(
                own, self._preamble, self._reach
            )
            is_heard = evidence >= min(_REAL, evidence.max())
            gains = np.where(is_heard[:, None], sparse, 0)
        echoes = Echoes(
            self._preamble,
            first + len(self._preamble),
            gains,
            carrier_offset / self._signal.frame.sample_rate,
            noise_vars,
            fit.samples,
            lags,
        )
        return echoes, fit.dc_offsets

    def _fit_from(self, signal: Signal, first: float, carrier_offset: float) -> _Fit:
        weights = self._weights
        samples = np.atleast_2d(signal.read(first, len(weights), carrier_offset))
        shape = signal.dc_shape(first, len(weights), carrier_offset)
        # Both without what echoes can explain of them.
        rest = samples - _times(self._copies, _times(self._solver, samples))
        own = shape - _times(self._copies, _times(self._solver, shape))
        energy = weights @ np.abs(own) ** 2 + 1e-9
        dc_offsets = own.conj() * rest @ weights / energy
        misses = np.abs(rest - np.outer(dc_offsets, own)) ** 2
        noise_vars = misses @ weights / self._freedom
        dc_offsets *= np.abs(dc_offsets) ** 2 * energy > _REAL * noise_vars
        samples = samples - np.outer(dc_offsets, shape)
        gains = _times(self._solver, samples)
        least = (
            1e-6 * np.max(np.abs(gains) ** 2, 1, keepdims=True) + np.finfo(float).tiny
        )
        errors = np.maximum(np.outer(noise_vars, self._noise_gains), least)
        return _Fit(gains, errors, dc_offsets, noise_vars, samples)


def _sharpest_fraction(fit: _Fit, gains: Complex[np.ndarray, "R lags steps"]) -> float:
    """The shift of under a sample that gathers the echoes on the fewest lags.

    cost(δ) = Σ_l ln(1 + |gains(l + δ)|² / error) charges each lag that stands above the
    noise, and little more for standing far above it. `gains` has the fit's, and any at equal
    steps between them.
    """
    steps = gains.shape[-1]
    shifted = time_shifted(gains.reshape(len(gains), -1), steps * _FRACTIONS)
    powers = np.abs(shifted[..., ::steps]) ** 2
    costs = np.log1p(fit.over_noise(powers) / 4).sum((0, 2))
    gain = costs[_FRACTIONS == 0][0] - costs.min()
    return float(_FRACTIONS[costs.argmin()]) if gain > _NO_EVIDENCE else 0.0
