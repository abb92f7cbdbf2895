"""The limits that rounding sets to a solve, and the test for a singular matrix."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from otfs_jax.linalg.planar import power

TOLERANCES = {"complex64": 5e-5, "complex128": 1e-12}
"""The relative error at which an iteration stops by default."""

LEAST_SHIFT = 1 / 32
"""The least shift that refinement reaches from a factor, in eps times a row's energy."""

_MARGIN = 16  # Elimination may be wrong by this many eps times a diagonal entry.
_LIMIT = 4.0  # A singular value below this many eps times a row's norm counts as zero.


def rounding(diagonal: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The least shift that keeps a Gram matrix with this `diagonal` positive in elimination."""
    return _MARGIN * jnp.finfo(diagonal.dtype).eps * diagonal


def probe(length: int) -> np.ndarray:
    """A right-hand side with some of every direction in it.

    It finds a null space even where the user's own lies in the matrix's range.
    """
    return np.exp(2j * np.pi * np.random.default_rng(0).random(length))


def is_regular(response: Complex[Array, "... M"]) -> Bool[Array, "... 1"]:
    """Judge a matrix with rows of unit energy by (A Aᴴ)⁻¹ times the probe."""
    smallest = _LIMIT * jnp.finfo(response.dtype).eps
    return power(response * smallest**2).sum(-1, keepdims=True) < 1
