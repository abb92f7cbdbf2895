"""Weights that cut the peaks off the spectra of a frame's symbols, `[..., N, M]`.

Random data has no peaks to speak of. Text, padding and other bits that are not scrambled do:
OTFS puts the mean of all cells into one frequency of one symbol. An estimate of the channel
takes the echoes for orthogonal, and at a peak it would overshoot further in every round.
Where each symbol has its own data, as in OFDM and AFDM, no such peak builds up.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.equalization.belief import TINY
from otfs_jax.linalg.elementwise import at_least, at_most, reciprocal
from otfs_jax.linalg.planar import power, scale

# The most that one bin of the known data counts for, and one frequency or one symbol on
# average, in units of a usual bin.
_MOST_IN_BIN = 4.0
_MOST_ON_AVERAGE = 1.4
_BEYOND_CHANCE = 5.0  # Random data has such a peak in one round of 150.
_OUTLIER = 12.0  # Times its variance. One Gaussian bin in 160,000 has more power.


def grid_mean(values: Float[Array, "... N M"]) -> Float[Array, "... 1 1"]:
    """The mean over all symbols and frequencies."""
    return values.mean((-2, -1), keepdims=True)


def _usual_power(powers: Float[Array, "... N M"]) -> Float[Array, "... 1 1"]:
    """The mean power of Gaussian bins, from their logarithms, which a few peaks hardly move."""
    return jnp.exp(grid_mean(jnp.log(powers + TINY)) + np.euler_gamma)


def known_weights(known: Complex[Array, "1 S N M"]) -> Float[Array, "1 1 N M"]:
    """Factors on the power of what all antennas are believed to have sent.

    They are all one unless a bin is beyond chance, so that random data counts in full.
    """
    powers = power(known).sum(1, keepdims=True) + TINY
    usual = _usual_power(powers)
    kept = at_most(powers, _MOST_IN_BIN * usual)
    means = at_least(kept.mean(-2, keepdims=True), kept.mean(-1, keepdims=True))
    excess = at_least(means * reciprocal(_MOST_ON_AVERAGE * grid_mean(kept)), 1)
    weights = kept * reciprocal(powers * excess)
    # The largest of n Gaussian bins is about ln n times the usual one.
    has_peak = powers.max() > (math.log(powers.size) + _BEYOND_CHANCE) * usual
    return jnp.where(has_peak, weights, 1)


def without_outliers(
    rest: Complex[Array, "R 1 N M"], leak: Float[Array, "R 1 N M"] | float = 0.0
) -> Complex[Array, "R 1 N M"]:
    """A residual whose peaks are shrunk, where the `leak` of unknown data does not explain them."""
    powers = power(rest)
    most = _OUTLIER * (leak + _usual_power(powers))
    return scale(most * reciprocal(at_least(powers, most)), rest)
