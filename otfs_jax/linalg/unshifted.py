"""The solver of A Aᴴu = a + A c with no shift: QR, after a trial of BiCGStab where that pays.

It takes problems of one block each, scaled to about one. Their `sides` are (a, c) if the
plan wants u, and otherwise only the sum a + A c.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from otfs_jax.linalg import frontal
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.bicgstab import checked_solve
from otfs_jax.linalg.inverses import by_circulant, by_factor
from otfs_jax.linalg.plan import LANES, ONE_LANE_COST, Plan
from otfs_jax.linalg.planar import Planes, power, stored
from otfs_jax.linalg.precision import is_regular, probe
from otfs_jax.linalg.spectrum import circulant_inverse, circulant_right_inverse
from otfs_jax.parallel.pieces import even_size, map_pieces
from otfs_jax.parallel.varying import varying_like

_GROUP = 8  # The short blocks that a CPU iterates on side by side.
_LARGE = 1024  # A block with more entries on a diagonal is fastest alone.
_SHORT = 128  # The longest block that is seldom refused at a usual Doppler shift.


def solve_unshifted(
    steps: int, plan: Plan, matrix: Banded, shift: Array, *sides: Array
) -> tuple[Array, Array]:
    """Return u and Aᴴu. The wanted one has an error of order eps·κ, or is NaN if κ nears 1/eps.

    With `steps`, BiCGStab is tried first. If x is wanted, A must then be square: A x = a is
    solved as it stands, which takes half the products, and u is left as zero. `shift`
    only keeps the preconditioner finite.
    """
    given = matrix.diagonals, *sides
    if not steps:
        u = _by_qr(plan, *given)
    elif plan.wants_u:
        inverse = circulant_inverse(matrix, np.array(plan.keep), shift)
        u = _by_trial(steps, plan, inverse, *given)
        u = _where_refused(partial(_by_qr, plan), plan, u, *given)
    else:

        def exactly(diagonals: Array, rhs: Array) -> Array:
            adjoint = Banded(diagonals, plan.offsets).adjoint_function()
            return adjoint(_by_qr(plan, diagonals, rhs))

        inverse = circulant_right_inverse(matrix, np.array(plan.keep))
        x = _by_trial(steps, plan, inverse, *given)
        return jnp.zeros_like(x), _where_refused(exactly, plan, x, *given)
    return u, stored(matrix.adjoint_function(), u)


def _in_passes(
    solve: Callable[[Array, Array], Array], plan: Plan, matrix: Banded, *sides: Array
) -> Array:
    """`solve(rhs, probe)`, with one correction if u is wanted.

    u is first wrong by eps·κ². Its residual a − A(Aᴴu − c), taken in that order, brings
    this to eps·κ. Only the first pass needs a probe.
    """
    a = sides[0]
    count, _, antennas, _, length = a.shape
    extra = probe(antennas * length).reshape(antennas, 1, length) * plan.live(length)
    extra = jnp.broadcast_to(extra.astype(a.dtype), (count, 1, *extra.shape))
    if not plan.wants_u:
        return solve(a, extra)
    adjoint = matrix.adjoint_function()

    def correct(u: Array, is_first: Array) -> tuple[Array, None]:
        residual = a - matrix(stored(adjoint, u) - sides[1])
        return u + solve(residual, jnp.where(is_first, extra, 0)), None

    start = varying_like(jnp.zeros_like(a), (matrix, sides))
    return lax.scan(correct, start, jnp.array([True, False]))[0]


def _by_qr(plan: Plan, diagonals: Array, *sides: Array) -> Array:
    """u, or NaN for a block that is singular to working precision."""
    matrix = Banded(diagonals, plan.offsets)
    substitute = by_factor(frontal.qr, plan, matrix)

    def solve(rhs: Array, extra: Array) -> Array:
        u = substitute(jnp.concatenate([rhs, extra], axis=1))
        response = lax.collapse(u[:, -1], 1)[:, None, None, None]
        return jnp.where(is_regular(response), u[:, :-1], jnp.nan)

    return _in_passes(solve, plan, matrix, *sides)


def _group(plan: Plan, length: int) -> int:
    """How many blocks to iterate on at once. Long ones differ more in their steps."""
    if length <= _SHORT:
        return _GROUP
    return _GROUP // 2 if math.prod(plan.antennas) * length <= _LARGE else 1


def _by_trial(
    steps: int, plan: Plan, inverse: Array, diagonals: Array, *sides: Array
) -> Array:
    """The wanted answer by BiCGStab, or NaN for a block where that is refused."""

    def joined(planes: Planes) -> Banded:
        return Banded(lax.complex(planes.real, planes.imag), plan.offsets)

    def iterate(planes: Planes, inverse: Array, *sides: Array) -> Array:
        adjoint = joined(planes).adjoint_function()

        def apply(v: Array) -> Array:
            # Joined inside the loop, the planes are read with no shuffles.
            return joined(planes)(stored(adjoint, v) if plan.wants_u else v)

        solve = partial(checked_solve, apply, by_circulant(plan, inverse), steps=steps)
        return _in_passes(solve, plan, joined(planes), *sides)

    if not plan.narrow:
        return iterate(Planes.of(diagonals), inverse, *sides)
    # A group waits for its slowest block. So sort the blocks by a guess at ‖(A − C) C⁻¹‖,
    # for the circulant C: how far the diagonals drift, times the size of the inverse.
    factors = diagonals[..., -1] - diagonals[..., 0], inverse
    drift, size = (lax.collapse(power(factor), 1).sum(1) for factor in factors)
    order = jnp.argsort(drift * size)
    ordered = (array[order] for array in (Planes.of(diagonals), inverse, *sides))
    group = even_size(len(order), _group(plan, diagonals.shape[-1]))
    answers = map_pieces(iterate, group, *ordered)
    return jnp.zeros_like(answers).at[order].set(answers)


def _where_refused(
    solve: Callable[..., Array], plan: Plan, answers: Array, *problem: Array
) -> Array:
    """Replace the `answers` that are NaN by those of `solve`, which factors its blocks."""
    count, *_, length = answers.shape
    lanes = plan.lanes(length, count)
    refused = jnp.isnan(answers).any((1, 2, 3, 4), keepdims=True)

    def all_at_once() -> Array:
        return jnp.where(refused, map_pieces(solve, lanes, *problem), answers)

    def one(is_refused: Array, answer: Array, *block: Array) -> Array:
        return lax.cond(is_refused.any(), lambda: solve(*block), lambda: answer)

    one_by_one = partial(map_pieces, one, 1, refused, answers, *problem)
    if lanes == 1:
        return one_by_one()
    # Only long square blocks are often refused a few at a time, and so repay the
    # compiling of a second QR.
    if plan.wants_u or length <= _SHORT or not plan.narrow:
        return lax.cond(refused.any(), all_at_once, lambda: answers)
    return lax.cond(ONE_LANE_COST * refused.sum() > LANES, all_at_once, one_by_one)
