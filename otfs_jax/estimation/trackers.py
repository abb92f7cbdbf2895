"""How the loop follows a channel that it does not know. See also `jakes_tracker.py`."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from otfs_jax.channel.taps import AnyChannel, MimoChannel
from otfs_jax.equalization.belief import TINY, unknown_rows
from otfs_jax.equalization.solving import Solver, solver_for
from otfs_jax.equalization.tracker import Observation, Tracker
from otfs_jax.estimation.data_observations import observe_data
from otfs_jax.estimation.fourier_basis import fourier_blocks, fourier_channel, mean_gain
from otfs_jax.estimation.spectrum import first_spectrum
from otfs_jax.estimation.wiener import (
    Prior,
    Spectrum,
    TapObservations,
    blank_spectrum,
    filter_pass,
)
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
_NO_LIMIT = 1e30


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
    passes: int = field(default=0, kw_only=True)

    @abstractmethod
    def channel(self, fit: Any) -> AnyChannel:
        """The taps of a fit."""

    @abstractmethod
    def freedom(self, fit: Any) -> Float[Array, " R"]:
        """The degrees of freedom that a fit has used at each antenna."""

    @abstractmethod
    def gain(self, fit: Any) -> Float[Array, " R"]:
        """The mean power of all its taps at each antenna."""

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


class Tracked(NamedTuple):
    """A `SpectrumTracker`'s fit, with what its next pass of the filter is given.

    Attributes:
        most: The energy that the taps may promise to each receive antenna.
    """

    spectrum: Spectrum
    observed: TapObservations
    most: Float[Array, " R"]


@dataclass(frozen=True)
class SpectrumTracker(FittedChannel):
    """Every tap has any spectrum, which `prior` infers anew in each round."""

    prior: Prior

    @staticmethod
    def of(
        observed: TapObservations,
        pilot: Pilot,
        bias: Array,
        is_coded: bool,
        prior: Prior,
    ) -> "SpectrumTracker":
        """The tracker that starts from these first observations."""
        values, start, noise = observed
        shape = *values.shape[:-1], pilot.frame.num_symbols
        # A reduced guard gives fewer observations than a round does, and so has its own passes.
        passes = 0
        if values.shape == shape:
            passes = prior.passes
            spectrum = blank_spectrum(noise.shape + bias.shape, values.dtype)
        else:
            spectrum = first_spectrum(prior, observed, bias)
            values = jnp.zeros_like(values, shape=shape)
        # Each antenna will weight an embedded pilot's rows its own way.
        if isinstance(pilot, EmbeddedPilot):
            start = jnp.broadcast_to(start, shape[:-1])
        most = jnp.full(len(values), _NO_LIMIT, noise.dtype)
        fit = Tracked(spectrum, TapObservations(values, start, noise), most)
        return SpectrumTracker(fit, pilot, bias, is_coded, prior, passes=passes)

    def channel(self, fit: Tracked) -> MimoChannel:
        return fourier_channel(fit.spectrum.weights, self.pilot.frame)

    def blocks(self, fit: Tracked) -> Banded:
        return fourier_blocks(fit.spectrum.weights, self.pilot.frame)

    def error_var(self, fit: Tracked) -> Array:
        return fit.spectrum.error_var.sum(1)

    def freedom(self, fit: Tracked) -> Array:
        return fit.spectrum.learned.sum((1, 2, 3))

    def gain(self, fit: Tracked) -> Array:
        return mean_gain(fit.spectrum.weights)

    def refit(self, fit: Tracked, seen: Observation) -> Tracked:
        values, start, noise = observe_data(seen, fit.spectrum, self.pilot)
        start = jnp.broadcast_to(start, fit.observed.start.shape)
        most = _MOST_POWER * power(seen.received).sum((1, 2)) + TINY
        return Tracked(fit.spectrum, TapObservations(values, start, noise), most)

    def filtered(self, fit: Tracked, floor: Array) -> Tracked:
        spectrum = filter_pass(
            self.prior, fit.observed, fit.spectrum, self.bias + floor
        )
        if self.pilot.num_senders > 1:
            spectrum = self._within_power(spectrum, fit.most)
        return fit._replace(spectrum=spectrum)

    def _within_power(self, spectrum: Spectrum, most: Float[Array, " R"]) -> Spectrum:
        """Scale down a fit that promises far more than an antenna has received.

        Each transmit antenna steps to explain the same misfit. Together they can overshoot,
        and further in every round.
        """
        weights = spectrum.weights
        promised = mean_gain(weights) * self._antenna_energy(most.dtype)
        factor = lax.stop_gradient(jnp.sqrt(jnp.minimum(most / promised, 1)))
        return spectrum._replace(weights=scale(factor[:, None, None, None], weights))
