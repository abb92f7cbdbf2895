"""The solvers of (A Aᴴ + shift) u = a + A c, and the choice between them.

Each takes a flat batch of problems, with diagonals [G, R, S, P, N, M], shifts [G] and K
right-hand sides a [G, K, R, N, M] and c [G, K, S, N, M], and returns u and x = Aᴴu − c.
None is differentiable by itself: `otfs_jax.linalg.solve` adds that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from otfs_jax.linalg import frontal, small
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.cg import conjugate_gradients
from otfs_jax.linalg.front import Factor, front_size, substitute
from otfs_jax.linalg.planar import scale, stored, total
from otfs_jax.linalg.precision import LEAST_SHIFT, is_regular, probe
from otfs_jax.linalg.spectrum import circulant_inverse
from otfs_jax.parallel.pieces import even_size, map_pieces
from otfs_jax.parallel.platforms import deferred
from otfs_jax.parallel.programs import bounded_jit

_LANES = 32  # XLA does not vectorise a shorter last axis well.
_FEW_BLOCKS = 8  # So few would leave most lanes idle, and are factored one by one.
_ONE_LANE_COST = 3  # The factor on a block's time then.
# The largest front and factor that a CPU works on in all lanes at once.
_CACHED_FRONT = 96
_CACHED_ENTRIES = 2**19
_WIDE_ENTRIES = 2**25  # Of the factors that an accelerator holds at once.
# The samples that CG iterates on at once, on a CPU and on an accelerator.
_NARROW_SAMPLES = 2**11
_WIDE_SAMPLES = 2**21
# Beside their products, the costs of a column of a factor and of a row of a CG step.
_COLUMN_COST = 600
_STEP_COST = 10


@dataclass(frozen=True)
class Plan:
    """What is known of a batch of problems when it is compiled.

    `keep` has one flag for each row of a *segment*, a stretch of a block over which
    the diagonals change little. Rows with a false flag are zero, and so is u there.
    `wants_u` says that the tolerance is for u and not for x. `narrow` is known last, and
    says whether the code is a CPU's.
    """

    offsets: tuple[int, ...]
    antennas: tuple[int, int]
    keep: tuple[bool, ...]
    solver: str
    tolerance: float
    wants_u: bool = False
    narrow: bool = True

    def live(self, length: int) -> np.ndarray:
        return np.tile(self.keep, length // len(self.keep))

    def front(self, length: int) -> int:
        return front_size(self.offsets, length, self.antennas[0])

    def lanes(self, length: int, count: int) -> int:
        """How many of `count` blocks to factor side by side."""
        front = self.front(length)
        entries = self.antennas[0] * length * front
        if not self.narrow:
            return even_size(count, _WIDE_ENTRIES // entries)
        is_cached = front <= _CACHED_FRONT and entries <= _CACHED_ENTRIES
        return _LANES if count > _FEW_BLOCKS and is_cached else 1

    def cg_steps(self, length: int, blocks: int) -> int:
        """How many CG steps cost as much as a factorisation, as measured on a CPU."""
        penalty = 1 if blocks > _FEW_BLOCKS else _ONE_LANE_COST
        factoring = self.front(length) ** 2 + _COLUMN_COST
        step = self.antennas[1] * len(self.offsets) + _STEP_COST
        return penalty * factoring // step


def _sum(values: Array) -> Array:
    """Sum over all of a problem's antennas and blocks."""
    return total(values, values.ndim - 1, slices=8).sum((-3, -2), keepdims=True)


def _unit(energy: Array) -> Array:
    """The factor on amplitudes that brings `energy` to one, unless it is zero."""
    return lax.rsqrt(jnp.where(energy == 0, 1, energy))


def _normalised(plan: Plan, *problem: Array) -> tuple[Array, Array]:
    """Solve with operands scaled to about one, so that no square overflows."""
    diagonals, shift, a, c = problem
    shift = shift.reshape(-1, 1, 1, 1, 1)
    eps = jnp.finfo(shift.dtype).eps
    rows = stored(Banded.row_energy, Banded(diagonals[:, None], plan.offsets))
    unit = _unit(_sum(rows) / rows[0].size + shift)
    matrix = Banded(scale(unit[..., None], diagonals)[:, None], plan.offsets)
    rhs = scale(unit, a)
    rhs = lax.cond(jnp.any(c != 0), lambda: rhs + matrix(c), lambda: rhs)
    size = _unit(_sum(jnp.abs(rhs.real) + jnp.abs(rhs.imag))) ** 2 * rows[0].size ** 0.5
    shift = jnp.maximum(shift * unit * unit, LEAST_SHIFT * eps)
    rhs = scale(size, rhs)
    is_qr = plan.solver == "qr"
    u, x = _by_qr(plan, matrix, rhs) if is_qr else _by_cg(plan, matrix, shift, rhs)
    return scale(unit / size, u), scale(1 / size, x) - c


def _factor(
    method: Callable[..., Factor], plan: Plan, matrix: Banded, *shifts: Array
) -> Callable[[Array], Array]:
    """Factor A Aᴴ for one-block problems, [G, 1, R, S, P, 1, M], and return their solve."""
    diagonals = jnp.moveaxis(matrix.diagonals[:, 0, ..., 0, :], 0, -2)
    factor = method(Banded(diagonals, plan.offsets), *shifts)
    live = np.repeat(plan.live(diagonals.shape[-1]), plan.antennas[0])
    pivots = jnp.where(factor.pivots > 0, factor.pivots, jnp.nan)
    factor = factor._replace(pivots=jnp.where(live[:, None, None], pivots, 0))

    def solve(rhs: Array) -> Array:
        in_turn = rhs[..., 0, :].T
        u = substitute(factor, lax.collapse(in_turn, 0, 2))
        return u.reshape(in_turn.shape).T[..., None, :]

    return solve


def _cholesky(plan: Plan, matrix: Banded, shift: Array) -> Callable[[Array], Array]:
    """A Cholesky factor squares κ, so it only preconditions CG, which does not."""
    shift = jnp.maximum(shift, frontal.least_shift(matrix)[..., None])
    return _factor(frontal.cholesky, plan, matrix, shift[:, 0, :, 0, 0].T)


def _by_qr(plan: Plan, matrix: Banded, rhs: Array) -> tuple[Array, Array]:
    """No shift. x has an error of order eps·κ, and is NaN if κ nears 1/eps."""
    count, _, antennas, _, length = rhs.shape
    extra = probe(antennas * length).reshape(antennas, 1, length) * plan.live(length)
    extra = jnp.broadcast_to(extra.astype(rhs.dtype), rhs[:, :1].shape)
    u = _factor(frontal.qr, plan, matrix)(jnp.concatenate([rhs, extra], axis=1))
    regular = is_regular(u[:, -1].reshape(count, 1, 1, 1, antennas * length))
    u = jnp.where(regular, u[:, :-1], jnp.nan)
    return u, stored(matrix.adjoint_function(), u)


def _by_cg(plan: Plan, matrix: Banded, shift: Array, rhs: Array) -> tuple[Array, Array]:
    """CG with a circulant preconditioner until it stalls, and with Cholesky's from then on."""
    stop = {"tolerance": plan.tolerance, "certify_u": plan.wants_u}
    iterate = partial(conjugate_gradients, matrix, shift, rhs, **stop)
    if plan.solver == "cholesky":
        return iterate(_cholesky(plan, matrix, shift))

    *lead, blocks, length = rhs.shape
    inverse = circulant_inverse(matrix, np.array(plan.keep), shift)
    live = plan.live(length).reshape(1, 1, 1, 1, -1)

    def circulant(residual: Array) -> Array:
        segments = residual.reshape(*lead, -1, len(plan.keep))
        spectra = small.times(inverse, jnp.fft.fft(segments))
        guess = jnp.fft.ifft(spectra).reshape(rhs.shape)
        return guess if live.all() else jnp.where(live, guess, 0)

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
    return max(plan.lanes(length, _LANES) // blocks, 1)


@bounded_jit(static_argnums=(0, 1))
def _kernel(
    plan: Plan, narrow: bool, diagonals: Array, shift: Array, a: Array, c: Array
) -> tuple[Array, Array]:
    plan = replace(plan, narrow=narrow)
    _, columns, _, count, length = a.shape
    if plan.solver == "cg":
        # As many blocks as stay in cache, but enough to fill the FFT's vectors.
        samples = max(_NARROW_SAMPLES, min(8 * length, 2 * _NARROW_SAMPLES))
        samples = (samples if narrow else _WIDE_SAMPLES) // columns
        samples //= max(plan.antennas)
        fitting = range(1, samples // length + 1)
        blocks = max((n for n in fitting if count % n == 0), default=1)
        width = partial(min, samples // (blocks * length))
    else:
        blocks, width = 1, partial(plan.lanes, length)
    return _in_groups(partial(_normalised, plan), blocks, width, diagonals, shift, a, c)
