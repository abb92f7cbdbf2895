"""Long complex rows as a real and an imaginary plane, `[2, rows, n]`.

On a CPU, real products and real elementwise work take less than half the time.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float


def as_planes(values: Complex[Array, "*shape"]) -> Float[Array, "2 *shape"]:
    """The real and the imaginary part, on a new first axis."""
    return jnp.stack([values.real, values.imag])


def products(
    first: Float[Array, "2 A n"], second: Float[Array, "2 B n"]
) -> Complex[Array, "A B"]:
    """Σ_n first* · second, for each pair of rows."""
    left, right = lax.collapse(first, 0, 2), lax.collapse(second, 0, 2)
    sums = jnp.matmul(left, right.T, precision="highest")
    sums = sums.reshape(2, first.shape[1], 2, second.shape[1])
    return lax.complex(sums[0, :, 0] + sums[1, :, 1], sums[0, :, 1] - sums[1, :, 0])


def combined(
    weights: Complex[Array, "A B"], rows: Float[Array, "2 B n"]
) -> Float[Array, "2 A n"]:
    """The matrix product weights · rows."""
    matrix = jnp.block([[weights.real, -weights.imag], [weights.imag, weights.real]])
    sums = jnp.matmul(matrix, lax.collapse(rows, 0, 2), precision="highest")
    return sums.reshape(2, len(weights), -1)
