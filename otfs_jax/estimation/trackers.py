"""How the loop follows a channel that it does not know. See also `jakes_tracker.py`."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from otfs_jax.channel.taps import AnyChannel, MimoChannel
from otfs_jax.equalization.belief import TINY, unknown_rows
from otfs_jax.equalization.loop import Observation, Tracker
from otfs_jax.equalization.solving import Solver, solver_for
from otfs_jax.estimation.data_observations import observe_data
from otfs_jax.estimation.fourier_basis import fourier_blocks, fourier_channel, taps_at
from otfs_jax.estimation.wiener import Prior, Spectrum, filter_pass
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.elementwise import at_most, reciprocal
from otfs_jax.linalg.planar import power, scale
from otfs_jax.waveform.layout import Pilot, sent_energy
from otfs_jax.waveform.pilots import EmbeddedPilot

# A tiny frame can have as many unknowns as symbols, and the correction would blow up.
_MOST_LEVERAGE = 0.5
# The prior is fitted too, so a fit absorbs more than its filter's share. A decoder near its
# threshold amplifies what is left, and the loop turns overconfident and then chaotic.
_CODED_LEVERAGE = 1.7
# Of the power that was received, the most that a fit may promise.
_MOST_POWER = 1.5


@dataclass(frozen=True)
class FittedChannel(Tracker):
    """Taps that are weighted sums of fixed functions of time.

    Attributes:
        bias: The log of a factor on each weight's prior variance.
    """

    start: Any
    pilot: Pilot
    bias: Float[Array, "P K"]
    is_coded: bool

    @abstractmethod
    def channel(self, fit: Any) -> AnyChannel:
        """The taps of a fit."""

    @abstractmethod
    def freedom(self, fit: Any) -> Float[Array, " R"]:
        """The degrees of freedom that a fit has used at each antenna."""

    def _antenna_energy(self, dtype: Any) -> Float[Array, ""]:
        return sent_energy(self.pilot, dtype) / self.pilot.num_senders

    def leverage(self, fit: Any) -> Array:
        # Each sample has its say in the fit by its energy, and so has an embedded pilot.
        freedom = self.freedom(fit) * (_CODED_LEVERAGE if self.is_coded else 1)
        share = freedom * reciprocal(self._antenna_energy(freedom.dtype))
        return at_most(share, _MOST_LEVERAGE)

    def overfit(self, fit: Any) -> Array | float:
        # An embedded pilot has no data on it, and anchors the fit.
        is_anchored = isinstance(self.pilot, EmbeddedPilot)
        return 0.0 if is_anchored else self.leverage(fit).mean()

    def solver(self, blocks: Banded) -> Solver:
        rows = unknown_rows(self.pilot)
        return solver_for(blocks, self.pilot.frame, rows, is_fitted=True)


@dataclass(frozen=True)
class SpectrumTracker(FittedChannel):
    """Every tap has any spectrum, which `prior` infers anew in each round."""

    prior: Prior

    def channel(self, fit: Spectrum) -> MimoChannel:
        return fourier_channel(fit.weights, self.pilot.frame)

    def blocks(self, fit: Spectrum) -> Banded:
        return fourier_blocks(fit.weights, self.pilot.frame)

    def error_var(self, fit: Spectrum) -> Array:
        return fit.error_var.sum(1)

    def refit(self, fit: Spectrum, seen: Observation, floor: Array) -> Spectrum:
        observed = observe_data(seen, fit, self.pilot)
        fit = filter_pass(self.prior, observed, fit, self.bias + floor)
        return self._within_power(fit, seen) if fit.weights.shape[1] > 1 else fit

    def _within_power(self, fit: Spectrum, seen: Observation) -> Spectrum:
        """Scale down a fit that promises far more than an antenna has received.

        Each transmit antenna steps to explain the same misfit. Together they can overshoot,
        and further in every round.
        """
        most = _MOST_POWER * power(seen.received).sum((1, 2)) + TINY
        taps = taps_at(fit.weights, jnp.zeros((1, 1, 1), most.dtype))
        promised = power(taps).mean(-1).sum((1, 2)) * self._antenna_energy(most.dtype)
        factor = lax.stop_gradient(jnp.sqrt(jnp.minimum(most / promised, 1)))
        return fit._replace(weights=scale(factor[:, None, None, None], fit.weights))

    def freedom(self, fit: Spectrum) -> Array:
        return fit.learned.sum((1, 2, 3))
