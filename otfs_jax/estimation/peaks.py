"""Weights that cut the peaks off the spectra of a frame's symbols, `[..., N, M]`.

Random data has no peaks to speak of. Text, padding and other bits that are not scrambled do:
OTFS puts the mean of all cells into one frequency of one symbol. An estimate of the channel
takes the echoes for orthogonal, and at a peak it would overshoot further in every round.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.equalization.belief import TINY
from otfs_jax.linalg.elementwise import at_least, reciprocal
from otfs_jax.linalg.planar import power, scale

# The most that one bin of the known data counts for, and one frequency or one symbol on
# average, in units of a usual bin.
_MOST_IN_BIN = 4.0
_MOST_ON_AVERAGE = 1.4
_OUTLIER = 12.0  # Times its variance. One Gaussian bin in 160,000 has more power.


def grid_mean(values: Float[Array, "... N M"]) -> Float[Array, "... 1 1"]:
    """The mean over all symbols and frequencies."""
    return values.mean((-2, -1), keepdims=True)


def _usual_power(powers: Float[Array, "... N M"]) -> Float[Array, "... 1 1"]:
    """The mean power of Gaussian bins, from their logarithms, which a few peaks hardly move."""
    return jnp.exp(grid_mean(jnp.log(powers + TINY)) + np.euler_gamma)


def _down_to(most: Array, powers: Array) -> Array:
    return reciprocal(at_least(powers * reciprocal(most), 1))


def known_weights(known: Complex[Array, "1 S N M"]) -> Float[Array, "1 1 N M"]:
    """Factors on the power of what all antennas are believed to have sent."""
    powers = power(known).sum(1, keepdims=True)
    weights = _down_to(_MOST_IN_BIN * _usual_power(powers), powers)
    kept = weights * powers + TINY
    means = at_least(kept.mean(-2, keepdims=True), kept.mean(-1, keepdims=True))
    return weights * _down_to(_MOST_ON_AVERAGE * grid_mean(kept), means)


def without_outliers(
    rest: Complex[Array, "R 1 N M"], leak: Float[Array, "R 1 N M"] | float = 0.0
) -> Complex[Array, "R 1 N M"]:
    """A residual whose peaks are shrunk, where the `leak` of unknown data does not explain them."""
    powers = power(rest)
    return scale(_down_to(_OUTLIER * (leak + _usual_power(powers)), powers), rest)
