"""Jakes taps estimated from the whole frame, with soft symbols as extra pilots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.noise import floored
from otfs_jax.equalization.propagation import Belief
from otfs_jax.estimation.basis import doppler_basis
from otfs_jax.estimation.powers import FLOOR, tap_powers
from otfs_jax.estimation.soft_symbols import expected_echoes, row_precision
from otfs_jax.linalg.planar import mix, power, ratio, scale, total
from otfs_jax.waveform.modem import receive_blocks
from otfs_jax.waveform.pilots import Pilot

_CG_STEPS = 2  # The regressors are nearly orthogonal, so more gain nothing.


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
) -> Fit:
    """Move `weights` towards the LMMSE estimate, given a belief about the data.

        (Aᴴ D A + Λ⁻¹) w = Aᴴ D received

    A sends the expected symbols through the taps that w describes. Λ has w's prior
    variances, and D each sample's precision: what is not known of the data counts as
    noise. A few steps of matrix-free CG do the work of a dense solve.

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
    """
    frame = pilot.frame
    real = received.real.dtype
    taps = len(weights)
    basis, variances = (jnp.asarray(v, real) for v in doppler_basis(frame, max_doppler))
    echoes = expected_echoes(belief, pilot, taps)

    def predict(weights: Array) -> Array:
        return receive_blocks(total(mix(weights, basis) * echoes, 0)[0], frame)

    def spread(blocks: Array) -> Array:
        """Put values back on the samples that `receive_blocks` takes them from."""
        samples = jax.ShapeDtypeStruct((frame.num_samples,), blocks.dtype)
        transpose = jax.linear_transpose(lambda s: receive_blocks(s, frame), samples)
        return transpose(blocks)[0]

    def correlate(blocks: Array) -> Array:
        return mix(echoes.conj() * spread(blocks)[None], basis.T)

    residual = received - predict(weights)
    precision = row_precision(power(weights).sum(-1), belief, pilot, noise_var)
    precision = jnp.tile(precision, frame.num_symbols).reshape(received.shape)
    # Not a division: XLA would merge it with the last, and their product can underflow.
    level = floored(jnp.mean(precision * power(residual)), power(received).mean())
    precision *= jnp.exp(-jnp.log(level))
    information = jnp.sum(total(power(echoes), 0)[0] * spread(precision)) / taps

    gradient = correlate(scale(precision, residual))
    if powers is None:
        alone = weights + scale(1 / information, gradient)
        powers = tap_powers(power(alone), variances[None], 1 / information, floor)
    prior = powers * variances[None] * jnp.asarray(bias, real)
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
    return Fit(scale(unit, x), posterior.sum())
