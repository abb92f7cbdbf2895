"""Regularised least squares with dense matrices, by QR."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg.planar import power, scale
from otfs_jax.linalg.precision import LEAST_SHIFT, is_regular, probe
from otfs_jax.parallel.pieces import flatten_batch, map_pieces
from otfs_jax.parallel.platforms import deferred
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.parallel.varying import varying_like


def _factor(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix, mode="r")


def _substitute(factor: Array, rhs: Array) -> Array:
    return cho_solve((factor, False), rhs)


def _kernel(function: Callable, narrow: bool, *matrices: Array) -> tuple[Array]:
    """Call LAPACK on one matrix at a time: batched calls can deadlock jaxlib 0.10."""
    return (map_pieces(function, 1, *matrices) if narrow else function(*matrices),)


def _each(function: Callable, shape: tuple[int, ...], *matrices: Array) -> Array:
    """Apply `function`, whose result has `shape`, over batch axes that broadcast."""
    batch = jnp.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    flat = (flatten_batch(matrix, batch, 2) for matrix in matrices)
    (result,) = deferred(_kernel, function, (shape,), *flat)
    return result.reshape(*batch, *shape)


def product(left: Array, right: Array) -> Array:
    """A matrix product that no accelerator rounds to a lower precision."""
    return jnp.matmul(left, right, precision="highest")


@bounded_jit
def least_squares(
    matrix: Complex[Array, "... R C"],
    rhs: Complex[Array, "... R K"],
    shift: Float[Array, "..."] | None,
) -> Complex[Array, "... C K"]:
    """Minimise ‖rhs − A x‖² + shift·‖x‖². With no shift, a singular A gives NaN.

    LU is not used, since partial pivoting fails on some well-conditioned channels.
    The arguments have equally many batch axes.
    """
    columns = matrix.shape[-1]
    eps = jnp.finfo(matrix.dtype).eps
    adjoint = matrix.conj().mT
    fixed = lax.stop_gradient(matrix)
    energy = power(fixed).sum((-2, -1), keepdims=True) / columns
    if shift is None:
        weight = jnp.zeros_like(energy)
        stacked = fixed
    else:
        weight = jnp.maximum(shift[..., None, None], LEAST_SHIFT * eps * energy)
        weight += weight == 0  # Only with a zero matrix, whose answer is zero anyway.
        eye = lax.broadcast_to_rank(jnp.eye(columns, dtype=matrix.dtype), matrix.ndim)
        below = scale(jnp.sqrt(lax.stop_gradient(weight)), eye)
        above = jnp.broadcast_to(fixed, (*below.shape[:-2], *fixed.shape[-2:]))
        stacked = jnp.concatenate([above, below], axis=-2)
    factor = _each(_factor, (min(stacked.shape[-2:]), columns), stacked)

    def substitute(b: Array) -> Array:
        return _each(_substitute, b.shape[-2:], factor, b)

    def solve(b: Array) -> Array:
        return lax.custom_linear_solve(
            lambda x: product(adjoint, product(matrix, x)) + scale(weight, x),
            b,
            lambda _, b: substitute(b),
            lambda _, b: substitute(b.conj()).conj(),
        )

    # Corrected seminormal equations: two corrections reach the accuracy of a full QR.
    def correct(x: Array, _: None) -> tuple[Array, None]:
        residual = product(adjoint, rhs - product(matrix, x)) - scale(weight, x)
        return x + solve(residual), None

    batch = jnp.broadcast_shapes(factor.shape[:-2], rhs.shape[:-2])
    zeros = jnp.zeros((*batch, columns, rhs.shape[-1]), rhs.dtype)
    x, _ = lax.scan(correct, varying_like(zeros, (factor, rhs)), length=3)
    if shift is not None:
        return x
    response = substitute(jnp.asarray(probe(columns)[:, None], matrix.dtype))
    return jnp.where(is_regular(scale(energy, response).mT), x, jnp.nan)
