"""The power-delay profile and the Doppler spread that a sample of channels shows."""

import numpy as np
from jaxtyping import Float
from scipy import special

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.waveform.frame import Frame

_TIMES_A_SYMBOL = 4
_MOST_TIMES = 96
_BOUNDS = np.linspace(0, 1.5**0.5, 100) ** 2  # The candidates, over `doppler_limit`.
_FLOORS = np.logspace(-7, 0, 15)[:, None]  # The share of the power that fits no bound.


def measured_powers(channels: AnyChannel) -> Float[np.ndarray, " delays"]:
    """The mean power at each delay from 0 to the largest, for a pair of antennas."""
    taps = np.moveaxis(np.nan_to_num(channels.taps), -2, 0)
    delays = np.array(channels.delays)
    summed = (taps[delays == delay].sum(0) for delay in range(delays.max() + 1))
    return np.array([np.mean(abs(tap) ** 2, dtype=float) for tap in summed])


def doppler_slack(bound: float, frame: Frame) -> float:
    """How far `measured_doppler` can lie above a true `bound`: 15%, and a quarter of a bin."""
    return 0.15 * bound + 0.25 * frame.doppler_resolution


def measured_doppler(channels: AnyChannel, frame: Frame) -> float:
    """The bound f in hertz under which the taps are likeliest, for a receiver that is given one.

    That receiver takes a tap's covariance to be J₀(2π f τ). With its eigenvalues λ, the
    taps' power p along each eigenvector and a floor ε, f minimises Σ p/(λ + ε) + ln(λ + ε).
    """
    step = max(frame.symbol_length // _TIMES_A_SYMBOL, 1)
    times = np.arange(0, frame.num_samples, step)[:_MOST_TIMES]
    taps = np.nan_to_num(np.asarray(channels.taps)[..., times])
    taps = taps.reshape(-1, len(times)).astype(complex)
    covariance = np.real(taps.conj().T @ taps)
    covariance /= covariance.diagonal().mean() + 1e-300
    lags = np.subtract.outer(times, times) / frame.sample_rate

    def cost(bound: float) -> float:
        values, vectors = np.linalg.eigh(special.j0(2 * np.pi * bound * lags))
        powers = np.sum(vectors * (covariance @ vectors), 0)
        variances = abs(values) + _FLOORS
        return (powers / variances + np.log(variances)).sum(1).min()

    return float(min(_BOUNDS * frame.doppler_limit, key=cost))
