"""Inverses of dense positive definite matrices, by Gauss-Jordan on panels of columns.

LAPACK is no faster at these sizes, and its threads fight those of other CPU devices.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg import small
from otfs_jax.linalg.dense import product
from otfs_jax.parallel.varying import varying_like

_PANEL = 16


@jax.custom_jvp
def shifted_inverse(
    gram: Complex[Array, "B C C"], shifts: Float[Array, "B C"]
) -> Complex[Array, "B C C"]:
    """(gram + diag(shifts))⁻¹."""
    size = shifts.shape[-1]
    width = min(_PANEL, size)
    padding = (0, -size % width)
    shifts = jnp.pad(shifts, [(0, 0), padding], constant_values=1)
    indices = jnp.arange(shifts.shape[-1])

    def eliminate(matrix: Array, first: Array) -> tuple[Array, None]:
        def panel(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(array, first, width, axis)

        columns = panel(matrix, 2)
        corner = jnp.moveaxis(panel(columns, 1), 0, -1)[:, :, None]
        pivot = small.shifted_inverse(corner, panel(shifts, 1).T[:, None])
        pivot = jnp.moveaxis(pivot[:, :, 0], -1, 0).astype(matrix.dtype)
        eye = (indices[None] == panel(indices, 0)[:, None])[None]
        is_own = eye.any(1, keepdims=True)
        rows = product(pivot, jnp.where(is_own, eye, panel(matrix, 1)))
        rest = jnp.where(is_own, 0, matrix) - product(columns, rows)
        return lax.dynamic_update_slice_in_dim(rest, rows, first, 1), None

    start = varying_like(jnp.pad(gram, [(0, 0), padding, padding]), shifts)
    return lax.scan(eliminate, start, indices[::width])[0][:, :size, :size]


@shifted_inverse.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = shifted_inverse(*primals)
    gram, shifts = tangents
    change = product(gram, inverse) + shifts[..., None] * inverse
    return inverse, -product(inverse, change)
