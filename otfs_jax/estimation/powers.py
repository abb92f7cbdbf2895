"""Learn each tap's power from the frame itself."""

import jax.numpy as jnp
from jaxtyping import Array, Float

FLOOR = 0.05
"""The power left to an empty tap, in standard deviations of its estimate."""


def tap_powers(
    energies: Float[Array, "P J"],
    gains: Float[Array, "#P J"],
    noise: Array,
    floor: Array | float = FLOOR,
) -> Float[Array, "P 1"]:
    """Estimate p from energies whose means are `p · gains + noise`.

    Two scoring steps of maximum likelihood. A tap that is lost in the noise gets about
    `floor` times the estimate's own standard deviation, so it is damped, not dropped.
    """
    ratios = energies / noise
    weights = gains
    snr = positive = jnp.zeros_like(ratios[:, :1])
    spread = jnp.sum(gains**2, -1, keepdims=True) ** -0.5
    for _ in range(2):
        information = jnp.sum(weights * gains, -1, keepdims=True)
        snr = jnp.sum(weights * (ratios - 1), -1, keepdims=True) / information
        positive = jnp.maximum(snr, 0)
        weights = gains * ((1 + positive) / (1 + positive * gains)) ** 2
    # Most taps are empty, so a power that the noise could explain counts for little.
    score = positive / spread
    trust = 1 - 1 / (1 + (score / 2) ** 2)
    return noise * (trust * snr + floor * spread)
