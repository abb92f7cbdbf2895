"""What a converter's output tells of a Gaussian input: the moments of a truncated Gaussian."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.hardware.converter import Quantizer
from otfs_jax.linalg.elementwise import at_least, at_most, reciprocal, within

# In deviations. A narrower cell's moments would be all rounding, and a farther edge's too.
_NARROWEST = 0.02
_FARTHEST = 5.0
_OPEN = 1e6  # In steps: the far edge of an outer cell.


class Posterior(NamedTuple):
    """What each sample tells of a Gaussian.

    Attributes:
        step: How far its mean moves.
        slope: The share of its variance that goes.
        log_likelihood: Up to a constant of the sample.
    """

    step: Complex[Array, "R B Q"]
    slope: Float[Array, "R B Q"]
    log_likelihood: Float[Array, "R B Q"]


class Edges(NamedTuple):
    """Between which values each sample's I and Q lay."""

    low: Float[Array, "2 R B Q"]
    high: Float[Array, "2 R B Q"]


def resolve(
    received: Complex[Array, "R B Q"],
    converter: Quantizer,
    level: Array | float,
    tail: int,
) -> Edges:
    """The cells that gave `received` times `level`. The first `tail` samples are sums of two."""
    parts = jnp.stack([received.real, received.imag])
    is_single = (np.arange(parts.shape[-1]) >= tail).reshape(1, 1, 1, -1)
    outer = 2 ** (converter.bits - 1) - 0.5
    if converter.step is None:
        # A gain control lets some sample reach the outer level, unless the steps are tiny.
        sizes = jnp.where(is_single, jnp.abs(parts), 0)
        step = sizes.max((0, 2, 3), keepdims=True) / outer + 1e-15
    else:
        step = (converter.step / level).astype(parts.dtype)
    half = step * np.where(is_single, 0.5, 1).astype(parts.dtype)
    last = (outer - 0.5) * step
    below = jnp.where(is_single & (parts < -last), _OPEN * step, half)
    above = jnp.where(is_single & (parts > last), _OPEN * step, half)
    return Edges(parts - below, parts + above)


def within_cells(
    edges: Edges, mean: Complex[Array, "R B Q"], var: Array, imag_var: Array
) -> Posterior:
    """The posterior of I and Q, with half of `var` and of `imag_var` as their variances."""
    deviation = jnp.sqrt(jnp.stack([var, imag_var]) / 2)
    unit = reciprocal(deviation)
    parts = jnp.stack([mean.real, mean.imag])
    low, high = (edges.low - parts) * unit, (edges.high - parts) * unit
    # Mirrored to lie mostly above the mean, where erfc keeps its digits.
    is_above = low + high > 0
    near = jnp.where(is_above, low, -high)
    true_width = (edges.high - edges.low) * unit
    width = at_least(true_width, _NARROWEST)
    near -= (width - true_width) / 2
    first = within(near, -_FARTHEST, _FARTHEST)
    beyond = at_least(near - _FARTHEST, 0)
    second = at_most(near - beyond + width, 2 * _FARTHEST)

    chance = (lax.erfc(first / math.sqrt(2)) - lax.erfc(second / math.sqrt(2))) / 2
    per_chance = reciprocal(math.sqrt(2 * math.pi) * chance)
    at_first, at_second = (jnp.exp(-(x**2) / 2) * per_chance for x in (first, second))
    moved = at_first - at_second
    slope = within(moved**2 - first * at_first + second * at_second, 0, 1)
    step = jnp.where(is_above, deviation, -deviation) * (moved + beyond)
    logs = jnp.log(chance * true_width / width) - beyond * (_FARTHEST + beyond / 2)
    return Posterior(lax.complex(*step), (slope[0] + slope[1]) / 2, logs[0] + logs[1])
