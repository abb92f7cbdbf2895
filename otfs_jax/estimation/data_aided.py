"""Channel estimation from the whole frame, with soft symbols as extra pilots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from otfs_jax.equalization.propagation import Belief, expected_grid, unknown_rows
from otfs_jax.estimation.basis import doppler_basis
from otfs_jax.estimation.estimate import floored_noise
from otfs_jax.estimation.powers import FLOOR, tap_powers
from otfs_jax.linalg.banded import delayed
from otfs_jax.linalg.planar import mix, power, ratio, scale, total
from otfs_jax.waveform.modem import modulate, receive_blocks
from otfs_jax.waveform.pilots import Pilot


class Fit(NamedTuple):
    """Each tap's weights on the Doppler basis, and the expected power of their error."""

    weights: Complex[Array, "P K"]
    error_var: Float[Array, ""]


def refit(
    received: Complex[Array, "B Q"],
    weights: Complex[Array, "P K"],
    belief: Belief,
    pilot: Pilot,
    max_doppler: float,
    noise_var: Array,
    *,
    powers: Float[Array, "P 1"] | None = None,
    bias: Float[Array, "P K"] | float = 1.0,
    floor: Array | float = FLOOR,
    steps: int = 2,
) -> Fit:
    """Move `weights` towards the LMMSE estimate, given a belief about the data.

    What is not known of the data counts as noise. The regressors are nearly
    orthogonal, so a few matrix-free CG `steps` do the work of a dense solve.

    Args:
        received: One frame's samples, as `to_blocks` gives them.
        weights: Where to start.
        belief: It must not depend on this frame's noise, as a posterior mean would.
        pilot: The pilot that was sent.
        max_doppler: The largest Doppler shift, in hertz.
        noise_var: The noise variance.
        powers: The taps' powers. By default they are estimated from the frame.
        bias: A factor on each weight's prior variance.
        floor: See `tap_powers`.
        steps: The number of CG steps.
    """
    frame, real, taps = pilot.frame, received.real.dtype, len(weights)
    basis, variances = (jnp.asarray(v, real) for v in doppler_basis(frame, max_doppler))
    sent = jnp.pad(modulate(expected_grid(belief, pilot), frame), (taps - 1, 0))
    echoes = delayed(sent[None], range(taps), frame.num_samples)[:, 0]

    def predict(weights: Array) -> Array:
        return receive_blocks(total(mix(weights, basis) * echoes, 0)[0], frame)

    def spread(blocks: Array) -> Array:
        """Put values back on the samples that `receive_blocks` takes them from."""
        samples = jax.ShapeDtypeStruct((frame.num_samples,), blocks.dtype)
        return jax.linear_transpose(lambda s: receive_blocks(s, frame), samples)(
            blocks
        )[0]

    def correlate(blocks: Array) -> Array:
        return mix(echoes.conj() * spread(blocks)[None], basis.T)

    # Rows that no unknown data reaches are cleaner, and deserve more weight.
    residual, rows = received - predict(weights), unknown_rows(pilot)
    reached = jnp.stack([jnp.roll(rows, delay) for delay in range(taps)]).astype(real)
    leak = (power(weights).sum(-1, keepdims=True) * reached).sum(0)
    levels = (
        noise_var + belief.var * jnp.asarray(pilot.data_amplitude, real) ** 2 * leak
    )
    precision = jnp.tile(levels.mean() / levels, frame.num_symbols).reshape(
        received.shape
    )
    # Not a division: XLA would merge it with the last, and their product can underflow.
    level = floored_noise(jnp.mean(precision * power(residual)), received)
    precision *= jnp.exp(-jnp.log(level))
    information = jnp.sum(total(power(echoes), 0)[0] * spread(precision)) / taps

    gradient = correlate(scale(precision, residual))
    if powers is None:
        alone = weights + scale(1 / information, gradient)
        powers = tap_powers(power(alone), variances[None], 1 / information, floor)
    prior = powers * variances[None] * jnp.asarray(bias, real)
    posterior = prior / (1 + information * prior)
    # In units of the posterior's deviation the system is close to the identity.
    unit, ridge = jnp.sqrt(posterior + 1e-30), 1 / (1 + information * prior)

    x = scale(ratio(1.0, unit), weights)
    direction, size = jnp.zeros_like(x), jnp.ones((), real)
    for step in range(steps):
        if step:
            gradient = correlate(scale(precision, residual))
        rest = scale(unit, gradient) - scale(ridge, x)
        previous, size = size, power(rest).sum()
        direction = rest + scale(size / (previous + 1e-10), direction)
        change = predict(scale(unit, direction))
        curvature = jnp.sum(precision * power(change)) + jnp.sum(
            ridge * power(direction)
        )
        length = size / (curvature + 1e-10)
        x, residual = x + scale(length, direction), residual - scale(length, change)
    return Fit(scale(unit, x), posterior.sum())
