"""The solvers of (A Aᴴ + shift) u = a + A c, and the choice between them.

Each takes a flat batch of problems, with diagonals [G, R, S, P, N, M], shifts [G] and K
right-hand sides a [G, K, R, N, M] and c [G, K, S, N, M], and returns u and x = Aᴴu − c.
None is differentiable by itself: `otfs_jax.linalg.solve` adds that. With no shift and a
square A of several antennas, c must be zero and only x is found.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from otfs_jax.linalg import frontal
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.cg import conjugate_gradients
from otfs_jax.linalg.inverses import by_circulant, by_factor
from otfs_jax.linalg.plan import LANES, Plan
from otfs_jax.linalg.planar import scale, stored, total
from otfs_jax.linalg.precision import LEAST_SHIFT
from otfs_jax.linalg.spectrum import circulant_inverse
from otfs_jax.linalg.unshifted import solve_unshifted
from otfs_jax.parallel.pieces import even_size, map_pieces
from otfs_jax.parallel.platforms import deferred
from otfs_jax.parallel.programs import bounded_jit

# The samples that CG iterates on at once, on a CPU and on an accelerator.
_NARROW_SAMPLES = 2**11
_WIDE_SAMPLES = 2**21


def _sum(values: Array) -> Array:
    """Sum over all of a problem's antennas and blocks."""
    return total(values, values.ndim - 1, slices=8).sum((-3, -2), keepdims=True)


def _unit(energy: Array) -> Array:
    """The factor on amplitudes that brings `energy` to one, unless it is zero."""
    return lax.rsqrt(jnp.where(energy == 0, 1, energy))


def _normalised(method: Callable, plan: Plan, *problem: Array) -> tuple[Array, Array]:
    """Solve by `method` with operands scaled to about one, so that no square overflows."""
    diagonals, shift, a, c = problem
    shift = shift.reshape(-1, 1, 1, 1, 1)
    entries = a[0, 0].size
    matrix, unit = Banded(diagonals[:, None], plan.offsets), jnp.ones_like(shift)
    if not plan.rough:
        unit = _unit(_sum(stored(Banded.row_energy, matrix)) / entries + shift)
        matrix = Banded(scale(unit[..., None], diagonals)[:, None], plan.offsets)
        least = LEAST_SHIFT * jnp.finfo(shift.dtype).eps
        shift = jnp.maximum(shift * unit * unit, least)
    rhs = scale(unit, a)
    rhs = lax.cond(jnp.any(c != 0), lambda: rhs + matrix(c), lambda: rhs)
    size = _unit(_sum(jnp.abs(rhs.real) + jnp.abs(rhs.imag))) ** 2 * entries**0.5
    is_corrected = plan.solver == "qr" and plan.wants_u
    sides = (scale(unit, a), c) if is_corrected else (rhs,)
    u, x = method(plan, matrix, shift, *(scale(size, side) for side in sides))
    return scale(unit / size, u), scale(1 / size, x) - c


def _cholesky(plan: Plan, matrix: Banded, shift: Array) -> Callable[[Array], Array]:
    """A Cholesky factor squares κ, so it only preconditions CG, which does not."""
    shift = jnp.maximum(shift, frontal.least_shift(matrix)[..., None])
    return by_factor(frontal.cholesky, plan, matrix, shift[:, 0, :, 0, 0].T)


def _by_cg(plan: Plan, matrix: Banded, shift: Array, rhs: Array) -> tuple[Array, Array]:
    """CG with a circulant preconditioner until it stalls, and with Cholesky's from then on."""
    stop = {"tolerance": plan.tolerance, "certify_u": plan.wants_u}
    iterate = partial(conjugate_gradients, matrix, shift, rhs, **stop)
    if plan.solver == "cholesky":
        return iterate(_cholesky(plan, matrix, shift))

    blocks, length = rhs.shape[-2:]
    circulant = by_circulant(
        plan, circulant_inverse(matrix, np.array(plan.keep), shift)
    )
    if plan.rough:
        return iterate(circulant, insist=False)

    # This is seldom needed, and then mostly once. Factoring afresh on each call spares
    # every other problem the memory, and the compiler a second copy of the loop.
    def exact(residual: Array) -> Array:
        def solve(diagonals: Array, shift: Array, residual: Array) -> Array:
            banded = Banded(diagonals[:, None], plan.offsets)
            return _cholesky(plan, banded, shift.reshape(-1, 1, 1, 1, 1))(residual)

        problem = matrix.diagonals[:, 0], shift.ravel(), residual
        return _in_groups(solve, 1, partial(plan.lanes, length), *problem)

    return iterate(exact, circulant, plan.cg_steps(length, blocks))


def _in_groups(
    solve: Callable[..., Any], blocks: int, width: Callable[[int], int], *problem: Array
) -> Any:
    """Cut each problem into smaller ones of `blocks` blocks, and solve them in pieces."""
    count, *_, all_blocks, length = problem[0].shape
    groups = all_blocks // blocks

    def cut(array: Array) -> Array:
        if array.ndim == 1:
            return jnp.repeat(array, groups)
        array = array.reshape(*array.shape[:-2], groups, blocks, length)
        return lax.collapse(jnp.moveaxis(array, -3, 1), 0, 2)

    def join(array: Array) -> Array:
        array = array.reshape(count, groups, *array.shape[1:])
        return lax.collapse(jnp.moveaxis(array, 1, 3), 3, 5)

    size = max(width(count * groups), 1)
    return jax.tree.map(join, map_pieces(solve, size, *map(cut, problem)))


def run(plan: Plan, diagonals: Array, shift: Array, a: Array, c: Array) -> list[Array]:
    """Solve a flat batch of problems by `plan.solver`."""
    shapes = a.shape[1:], c.shape[1:]
    columns = 2 if plan.solver == "qr" else 0
    return deferred(_kernel, plan, shapes, diagonals, shift, a, c, columns=columns)


def problems_at_once(
    block_shape: tuple[int, int],
    offsets: tuple[int, ...],
    antennas: tuple[int, int],
    factored: bool,
) -> int:
    """How many problems with these blocks it takes to fill one of a CPU's pieces."""
    blocks, length = block_shape
    if not factored:
        return max(_NARROW_SAMPLES // (max(antennas) * blocks * length), 1)
    plan = Plan(offsets, (min(antennas), max(antennas)), (), "qr", 0)
    return max(plan.lanes(length, LANES) // blocks, 1)


@bounded_jit(static_argnums=(0, 1))
def _kernel(
    plan: Plan, narrow: bool, diagonals: Array, shift: Array, a: Array, c: Array
) -> tuple[Array, Array]:
    plan = replace(plan, narrow=narrow)
    _, columns, _, count, length = a.shape
    if plan.solver == "cg":
        # As many blocks as stay in cache, but enough to fill the FFT's vectors.
        samples = max(_NARROW_SAMPLES, min(8 * length, 3 * _NARROW_SAMPLES))
        samples = (samples if narrow else _WIDE_SAMPLES) // columns
        samples //= max(plan.antennas)
        fitting = range(1, samples // length + 1)
        blocks = max((n for n in fitting if count % n == 0), default=1)
        width = partial(min, samples // (blocks * length))
    else:
        blocks, width = 1, partial(plan.lanes, length)
    method = _by_cg
    if plan.solver == "qr":
        steps = plan.trial_steps(length, count, columns)
        method = partial(solve_unshifted, steps)
        if steps and narrow:  # The trial sorts this many, whatever QR's lanes are.
            width = partial(even_size, most=LANES)
    solve = partial(_normalised, method, plan)
    return _in_groups(solve, blocks, width, diagonals, shift, a, c)
