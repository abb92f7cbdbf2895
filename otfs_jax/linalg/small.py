"""A small Hermitian matrix at each frequency, with one row for each antenna.

The matrices lie along two leading axes, `[..., A, A, N, M]`, so that every operation
vectorises over the frequencies and none needs LAPACK. For one antenna they are real.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from otfs_jax.linalg.elementwise import reciprocal
from otfs_jax.linalg.planar import add_all, each_antenna, power, scale
from otfs_jax.linalg.precision import rounding


def gram(rows: Complex[Array, "... A B N M"]) -> Inexact[Array, "... A A N M"]:
    """X Xᴴ."""
    columns = each_antenna(rows)
    if rows.shape[-4] == 1:
        return add_all([power(column) for column in columns])
    return add_all([column * column.swapaxes(-4, -3).conj() for column in columns])


def diagonal(matrix: Inexact[Array, "... A A N M"]) -> Float[Array, "... A N M"]:
    """The diagonal, which is real."""
    entries = [matrix[..., k, k, :, :].real for k in range(matrix.shape[-3])]
    return jnp.stack(entries, axis=-3)


def least_shift(matrix: Inexact[Array, "... A A N M"]) -> Float[Array, "... A 1 1"]:
    """The shift that keeps singular matrices positive through `shifted_inverse`'s rounding."""
    typical = diagonal(lax.stop_gradient(matrix)).mean((-2, -1), keepdims=True)
    return rounding(matrix.shape[-3] * typical)


def shifted_inverse(
    matrix: Inexact[Array, "... A A N M"], shift: Float[Array, "..."]
) -> Inexact[Array, "... A A N M"]:
    """(matrix + diag(shift))⁻¹ by Gauss-Jordan, for a shift that broadcasts to `[..., A, N, M]`."""
    size = matrix.shape[-3]
    if size == 1:
        return reciprocal(matrix + shift[..., None, :, :])
    rows = lax.broadcast_to_rank(np.arange(size).reshape(-1, 1, 1, 1), matrix.ndim)
    columns = rows.swapaxes(-4, -3)

    def eliminate(matrix: Array, k: Array) -> tuple[Array, None]:
        def take(array: Array, axis: int) -> Array:
            return lax.dynamic_index_in_dim(array, k, array.ndim + axis)

        column = take(matrix, -3)
        # No pivot is below its shift, except by rounding.
        pivot = jnp.maximum(take(column, -4).real, take(shift, -3)[..., None, :, :])
        row = scale(1 / pivot, jnp.where(columns == k, 1, take(matrix, -4)))
        rest = jnp.where(columns == k, 0, matrix) - column * row
        return jnp.where(rows == k, row, rest), None

    start = matrix + jnp.where(rows == columns, shift[..., None, :, :], 0)
    return lax.scan(eliminate, start, jnp.arange(size), unroll=size == 2)[0]


def times(
    matrix: Inexact[Array, "... A A N M"], x: Complex[Array, "... A N M"]
) -> Complex[Array, "... A N M"]:
    """The product of each matrix and its vector."""
    if matrix.shape[-3] == 1:
        return scale(matrix[..., 0, :, :], x)
    pairs = zip(jnp.unstack(matrix, axis=-3), each_antenna(x), strict=True)
    return add_all([column * entry for column, entry in pairs])
