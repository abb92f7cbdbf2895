"""Regularised least squares with banded blocks, differentiated implicitly."""

from dataclasses import replace
from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.core.checks import one_of
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.plan import Plan
from otfs_jax.linalg.planar import scale
from otfs_jax.linalg.precision import TOLERANCES
from otfs_jax.linalg.solvers import run
from otfs_jax.parallel.pieces import flatten_batch
from otfs_jax.parallel.varying import varying_like

Solver = Literal["auto", "cg", "cholesky"]

# In eps. A tolerance below this can be out of reach of the normal equations.
_NORMAL_REACH = 1e4


def _solve_saddle(
    plan: Plan, diagonals: Array, shift: Array, a: Array, c: Array
) -> tuple[Array, Array]:
    """Solve the Hermitian system  shift·u + A x = a,  Aᴴu − x = c.

    Every derivative of its solution solves the same system, so a backward pass is one
    more solve and stores no iteration.
    """
    length = a.shape[-1]
    columns = (np.arange(length) - np.array(plan.offsets)[:, None]) % length
    # `custom_linear_solve` needs all that `apply` reads to vary alike, constants too.
    given = diagonals, shift, a, c, jnp.asarray(columns)
    diagonals, shift, a, c, columns = varying_like(given, given)
    matrix = Banded(diagonals[:, None], plan.offsets)
    weight = shift.reshape(-1, 1, 1, 1, 1)

    def split(both: Array) -> list[Array]:
        return jnp.split(both, plan.antennas[:1], axis=2)

    def apply(unknowns: Array) -> Array:
        u, x = split(unknowns)
        # Aᴴu as a scatter of the products, whose transpose is a cheap gather.
        products = (matrix.diagonals.conj() * u[:, :, :, None, None]).sum(2)
        adjoint = jnp.zeros_like(x).at[..., columns]
        adjoint = adjoint.add(products.swapaxes(-3, -2), mode="promise_in_bounds")
        return jnp.concatenate([scale(weight, u) + matrix(x), adjoint - x], axis=2)

    def solve(_: object, rhs: Array) -> Array:
        return jnp.concatenate(run(plan, diagonals, shift, *split(rhs)), axis=2)

    # `symmetric=True` would mean Aᵀ = A, and give a wrong gradient in silence.
    def solve_transposed(_: object, rhs: Array) -> Array:
        return solve(None, rhs.conj()).conj()

    # One array and not a pair: JAX cannot transpose a pair with only one tangent.
    rhs = jnp.concatenate([a, c], axis=2)
    u, x = split(lax.custom_linear_solve(apply, rhs, solve, solve_transposed))
    return u, x


def _solve_square(plan: Plan, diagonals: Array, rhs: Array) -> Array:
    """Solve A x = rhs. Unlike the saddle system, this needs no solve with Aᴴ to find x."""
    diagonals, rhs = varying_like((diagonals, rhs), (diagonals, rhs))
    matrix = Banded(diagonals, plan.offsets)
    adjoint = matrix.adjoint()  # Out here, since it has constants.

    def solve(matrix: Banded, b: Array) -> Array:
        own = replace(plan, offsets=matrix.offsets)
        shift = jnp.zeros(len(b), b.real.dtype)
        return run(own, matrix.diagonals, shift, b, jnp.zeros_like(b))[1]

    return lax.custom_linear_solve(
        lambda x: Banded(diagonals[:, None], plan.offsets)(x),
        rhs,
        lambda _, b: solve(matrix, b),
        lambda _, b: solve(adjoint, b.conj()).conj(),
    )


def least_squares(
    matrix: Banded,
    rhs: Complex[Array, "... K R N M"],
    shift: Float[Array, "..."] | None,
    keep: np.ndarray,
    solver: str = "auto",
    tolerance: float | None = None,
    rough: bool = False,
) -> Complex[Array, "... K S N M"]:
    """Minimise ‖rhs − A x‖² + shift·‖x‖², for K right-hand sides a matrix.

    Args:
        matrix: A, whose batch axes broadcast with those of `rhs` and `shift`.
        rhs: The right-hand sides.
        shift: The regularisation. With None, the plain problem is solved for R ≥ S, and
            a block that is singular to working precision gives NaN.
        keep: Which entries of each x are unknown; the others are zero. It repeats along a
            block, and its length is a stretch over which A changes little. With no
            shift, the zeros must end the block and be as many as the largest offset.
        solver: See `otfs_jax.mmse`.
        tolerance: The bound on the relative error at which iterations stop.
        rough: The caller corrects the answer, has scaled A to no more than about one, and
            keeps the shift above its rounding. CG then has no factorisation to fall back
            on, and gives what it has at its last step.
    """
    one_of("solver", solver, get_args(Solver))
    if tolerance is None:
        tolerance = TOLERANCES[rhs.dtype.name]
    method = "cg" if solver == "auto" else solver
    if shift is None:
        method, shift = "qr", jnp.zeros((), rhs.real.dtype)

    batches = matrix.diagonals.shape[:-5], rhs.shape[:-4], shift.shape
    batch = jnp.broadcast_shapes(*batches)
    matrix = Banded(flatten_batch(matrix.diagonals, batch, 5), matrix.offsets)
    rhs = flatten_batch(rhs, batch, 4)
    shift = flatten_batch(shift, batch, 0)
    antennas = receivers, transmitters = matrix.antennas
    zero = jnp.zeros_like(rhs, shape=(*rhs.shape[:2], transmitters, *rhs.shape[3:]))
    settings = tuple(keep.tolist()), method, tolerance
    plan = Plan(matrix.offsets, antennas, *settings, rough=rough)

    if method == "qr" and keep.all() and receivers == transmitters > 1:
        x = _solve_square(plan, matrix.diagonals, rhs)
    elif keep.all() and receivers <= transmitters:
        # x = Aᴴ(A Aᴴ + shift)⁻¹ rhs: its residual bounds the error far more tightly
        # than that of the normal equations does.
        _, x = _solve_saddle(plan, matrix.diagonals, shift, rhs, zero)
    else:  # A tall matrix makes A Aᴴ singular.
        x = _solve_normal(plan, matrix, shift, rhs, zero)
    return x.reshape(*batch, *zero.shape[1:])


def _solve_normal(
    plan: Plan, matrix: Banded, shift: Array, rhs: Array, zero: Array
) -> Array:
    """Solve (AᴴA + shift) x = Aᴴ rhs, for the x that `plan` keeps.

    These equations square κ. A correction from the residual of `rhs` itself takes the
    error from eps·κ² to eps·κ. Transmit antennas that look alike need it, since they make
    whole subspaces weak. With no shift, the solver makes its own, from the same factor.
    """
    live = plan.live(rhs.shape[-1])
    adjoint = matrix.adjoint().keep_rows(live)
    forward = Banded(matrix.diagonals[:, None], matrix.offsets)
    is_tight = plan.tolerance < _NORMAL_REACH * jnp.finfo(shift.dtype).eps
    corrects = plan.solver != "qr" and is_tight and matrix.antennas[1] > 1
    # The errors of two passes multiply.
    tolerance = plan.tolerance**0.5 if corrects else plan.tolerance
    shape = {"offsets": adjoint.offsets, "antennas": adjoint.antennas}
    plan = replace(plan, **shape, tolerance=tolerance, wants_u=True)

    def solve(a: Array, c: Array) -> Array:
        x, _ = _solve_saddle(plan, adjoint.diagonals, shift, a, c)
        return jnp.where(live.reshape(1, 1, 1, 1, -1), x, 0)

    def correct(x: Array, _: None) -> tuple[Array, None]:
        ridge = scale(-shift.reshape(-1, 1, 1, 1, 1), x)
        return x + solve(ridge, rhs - forward(x)), None

    if not corrects:
        return solve(zero, rhs)
    start = varying_like(zero, (matrix, shift, rhs))
    return lax.scan(correct, start, length=2)[0]
