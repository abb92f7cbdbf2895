"""How the loop follows a channel that it does not know. See also `jakes_tracker.py`."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from otfs_jax.channel.taps import AnyChannel, MimoChannel
from otfs_jax.equalization.belief import unknown_rows
from otfs_jax.equalization.loop import Observation, Tracker
from otfs_jax.equalization.solving import Solver, solver_for
from otfs_jax.estimation.data_observations import leverage, observe_data
from otfs_jax.estimation.fourier_basis import fourier_blocks, fourier_channel
from otfs_jax.estimation.wiener import Prior, Spectrum, filter_pass
from otfs_jax.linalg.banded import Banded
from otfs_jax.waveform.layout import Pilot

# A tiny frame can have as many unknowns as symbols, and the correction would blow up.
_MOST_LEVERAGE = 0.5
# The prior is fitted too, so a fit absorbs more than its filter's share. A decoder near its
# threshold amplifies what is left, and the loop turns overconfident and then chaotic.
_CODED_LEVERAGE = 1.7


@dataclass(frozen=True)
class FittedChannel(Tracker):
    """Taps that are weighted sums of fixed functions of time.

    Attributes:
        bias: The log of a factor on each weight's prior variance.
    """

    start: Any
    pilot: Pilot
    bias: Float[Array, "P K"]

    @abstractmethod
    def channel(self, fit: Any) -> AnyChannel:
        """The taps of a fit."""

    def solver(self, blocks: Banded) -> Solver:
        return solver_for(blocks, self.pilot.frame, unknown_rows(self.pilot))


@dataclass(frozen=True)
class SpectrumTracker(FittedChannel):
    """Every tap has any spectrum, which `prior` infers anew in each round."""

    prior: Prior
    is_coded: bool

    def channel(self, fit: Spectrum) -> MimoChannel:
        return fourier_channel(fit.weights, self.pilot.frame)

    def blocks(self, fit: Spectrum) -> Banded:
        return fourier_blocks(fit.weights, self.pilot.frame)

    def error_var(self, fit: Spectrum) -> Array:
        return fit.error_var.sum(1)

    def refit(self, fit: Spectrum, seen: Observation, floor: Array) -> Spectrum:
        observed = observe_data(seen, fit, self.pilot)
        return filter_pass(self.prior, observed, fit, self.bias + floor)

    def leverage(self, fit: Spectrum) -> Array:
        share = leverage(fit, self.pilot)
        share = _CODED_LEVERAGE * share if self.is_coded else share
        return jnp.minimum(share, _MOST_LEVERAGE)
