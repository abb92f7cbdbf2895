"""Jakes taps estimated from the whole frame, with soft symbols as extra pilots.

It is for one antenna at each end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.noise import floored
from otfs_jax.channel.taps import Channel
from otfs_jax.equalization.belief import expected_grid
from otfs_jax.equalization.tracker import Observation
from otfs_jax.estimation.jakes_basis import (
    doppler_basis,
    expand,
    expand_blocks,
    shapes_in_symbol,
)
from otfs_jax.estimation.powers import FLOOR, tap_powers
from otfs_jax.estimation.soft_symbols import (
    correlate_symbols,
    echo_energies,
    row_precision,
)
from otfs_jax.estimation.trackers import FittedChannel
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import mix, power, ratio, scale
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import to_blocks

_CG_STEPS = 2  # The regressors are nearly orthogonal, so more gain nothing.


class Regression(NamedTuple):
    """What the next step of the weights is given.

    Attributes:
        sent: The blocks that are expected to have been sent.
        residual: What the weights leave of the received blocks.
        rows: The relative precision of each sample of a symbol.
        received_power: The mean power of the frame.
        bias: The log of a factor on each weight's prior variance.
    """

    sent: Complex[Array, "B Q"]
    residual: Complex[Array, "B Q"]
    rows: Float[Array, " M"]
    received_power: Float[Array, ""]
    bias: Float[Array, "P K"]


class Fit(NamedTuple):
    """Each tap's weights on the Doppler basis, and the expected power of their error.

    Attributes:
        freedom: The degrees of freedom that were fitted to the data.
    """

    weights: Complex[Array, "P K"]
    error_var: Float[Array, ""]
    freedom: Float[Array, ""]
    observed: Regression

    @staticmethod
    def of(weights: Complex[Array, "P K"], error_var: Array, frame: Frame) -> "Fit":
        """The fit that a first estimate gives, with nothing observed since."""
        zero = jnp.zeros_like(error_var)
        blocks = jnp.zeros(frame.block_shape, weights.dtype)
        rows = jnp.ones(frame.num_subcarriers, zero.dtype)
        bias = jnp.zeros_like(weights.real)
        return Fit(
            weights, error_var, zero, Regression(blocks, blocks, rows, zero, bias)
        )

    @staticmethod
    def blank(y: Complex[Array, "M N"], pilot: Pilot, shape: tuple[int, ...]) -> "Fit":
        """No channel yet, but the pilot in `y`. The data counts as noise."""
        frame, received_power = pilot.frame, power(y).mean()
        fit = Fit.of(jnp.zeros(shape, y.dtype), jnp.zeros_like(received_power), frame)
        observed = fit.observed._replace(
            sent=to_blocks(pilot.grid(y.dtype).reshape(frame.shape), frame),
            residual=to_blocks(y, frame),
            received_power=received_power,
        )
        return fit._replace(observed=observed)


@dataclass(frozen=True)
class JakesTracker(FittedChannel):
    """Every tap has Jakes's spectrum up to `max_doppler`, and a power of its own.

    Attributes:
        powers: The taps' powers. By default they are estimated from the frame.
    """

    max_doppler: float
    powers: Float[Array, "P 1"] | None = None

    def channel(self, fit: Fit) -> Channel:
        basis, _ = doppler_basis(self.pilot.frame, self.max_doppler)
        return expand(fit.weights, basis)

    def blocks(self, fit: Fit) -> Banded:
        basis, _ = doppler_basis(self.pilot.frame, self.max_doppler)
        return expand_blocks(fit.weights, basis, self.pilot.frame)

    def error_var(self, fit: Fit) -> Array:
        return fit.error_var[None]

    def freedom(self, fit: Fit) -> Array:
        return fit.freedom[None]

    def gain(self, fit: Fit) -> Array:
        return power(fit.weights).sum()[None]

    def refit(self, fit: Fit, seen: Observation) -> Fit:
        pilot = self.pilot
        sent = to_blocks(expected_grid(seen.belief, pilot), pilot.frame)
        residual = seen.received - seen.blocks.stored_product(sent)
        energy = power(fit.weights).sum(-1)[None, None]
        rows = row_precision(energy, seen.belief, pilot, seen.noise_var[:1])
        observed = sent[0], residual[0], rows[0], seen.received_power, self.bias
        return fit._replace(observed=Regression(*observed))

    def filtered(self, fit: Fit, floor: Array) -> Fit:
        """Move the weights w towards the LMMSE estimate, given a belief about the data.

            (Aᴴ D A + Λ⁻¹) w = Aᴴ D received

        A sends the expected symbols through the taps that w describes. Λ has w's prior
        variances, and D each sample's precision: what is not known of the data counts as
        noise. A few steps of matrix-free CG do the work of a dense solve.
        """
        frame, max_doppler = self.pilot.frame, self.max_doppler
        weights = fit.weights
        sent, residual, rows, received_power, bias = fit.observed
        real = rows.dtype
        taps = len(weights)
        basis, variances = doppler_basis(frame, max_doppler)
        variances = jnp.asarray(variances, real)
        shapes, shares = shapes_in_symbol(frame, max_doppler)
        shapes, shares = jnp.asarray(shapes, real), jnp.asarray(shares, real)

        def predict(weights: Array) -> Array:
            return expand_blocks(weights, basis, frame).stored_product(sent[None])[0]

        def correlate(samples: Array) -> Array:
            """Aᴴ samples, nearly. The residual is exact, so that costs no bias."""
            values = scale(shapes[:, None], samples.reshape(1, *frame.shape[::-1]))
            sums = correlate_symbols(sent, values, taps, frame)
            return mix(sums.swapaxes(0, 1).reshape(taps, -1), shares)

        precision = jnp.tile(rows, frame.num_symbols).reshape(residual.shape)
        # Not a division: XLA would merge it with the last, and their product can underflow.
        level = floored(jnp.mean(precision * power(residual)), received_power)
        per_level = jnp.exp(-jnp.log(level))
        precision *= per_level
        energies = echo_energies(sent.reshape(frame.shape[::-1]), taps)
        information = frame.num_symbols * per_level * jnp.sum(energies.mean(0) * rows)

        gradient = correlate(scale(precision, residual))
        if (powers := self.powers) is None:
            floor = FLOOR * jnp.exp(floor)
            alone = weights + scale(1 / information, gradient)
            powers = tap_powers(power(alone), variances[None], 1 / information, floor)
        prior = powers * variances[None] * jnp.exp(bias)
        posterior = prior / (1 + information * prior)
        # In units of the posterior's deviation the system is close to the identity.
        unit = jnp.sqrt(posterior + 1e-30)
        ridge = 1 / (1 + information * prior)

        x = scale(ratio(1.0, unit), weights)
        direction = jnp.zeros_like(x)
        size = jnp.ones((), real)
        for step in range(_CG_STEPS):
            if step:
                gradient = correlate(scale(precision, residual))
            rest = scale(unit, gradient) - scale(ridge, x)
            previous = size
            size = power(rest).sum()
            direction = rest + scale(size / (previous + 1e-10), direction)
            change = predict(scale(unit, direction))
            curvature = jnp.sum(precision * power(change))
            curvature += jnp.sum(ridge * power(direction))
            length = size / (curvature + 1e-10)
            x += scale(length, direction)
            residual -= scale(length, change)
        return Fit(scale(unit, x), posterior.sum(), (1 - ridge).sum(), fit.observed)
