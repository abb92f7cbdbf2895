"""The standard threshold estimator."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from otfs_jax.channel.taps import Channel
from otfs_jax.core.checks import real_number
from otfs_jax.estimation.estimate import Estimate, Estimator, channel_error
from otfs_jax.estimation.spectrum import SpectrumEstimator
from otfs_jax.estimation.window import Window
from otfs_jax.linalg.planar import power


class ThresholdEstimator(Estimator):
    """Take each cell near an embedded pilot that stands out of the noise for a path.

    This is the method of Raviteja, Phan and Hong (2019). A Doppler shift off the grid
    becomes several paths on it, and what falls below the threshold is lost.

    The method does not know its error. `error_var` is that of `SpectrumEstimator`, plus the
    distance between the two estimates.

    Attributes:
        threshold: In standard deviations of the noise.
    """

    threshold: float = eqx.field(static=True)

    def __init__(self, threshold: float = 3.0) -> None:
        self.threshold = real_number("threshold", threshold)

    def estimate(self, y: Array, pilot: Any, noise_var: Array) -> Estimate:
        """Estimate the channel of one received grid, which has an `EmbeddedPilot`."""
        window = Window.of(pilot)
        frame = pilot.frame
        gains = window.read(y, pilot)
        found = power(gains * pilot.value(y.dtype)) >= self.threshold**2 * noise_var
        cycles = np.array(window.bins) * frame.doppler_resolution / frame.sample_rate
        start = np.exp(-2j * np.pi * window.times[:, :1] * cycles).astype(y.dtype)
        exponentials = np.exp(
            2j * np.pi * np.outer(cycles, np.arange(frame.num_samples))
        )
        paths = jnp.where(found, gains * start, 0)
        taps = jnp.matmul(paths, exponentials.astype(y.dtype), precision="highest")
        channel = Channel(taps, range(len(taps)))
        best = SpectrumEstimator().estimate(y, pilot, noise_var)
        return Estimate(channel, channel_error(channel, best.channel) + best.error_var)
