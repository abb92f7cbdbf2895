"""The front through which a cyclic-banded A is factored, in time and memory linear in M.

With bandwidth D, a column of Aᴴ is complete once the D + 1 rows that touch it have been
read. So the rows stream through a small dense *front*, and one column is eliminated
at each step. The front has D + 1 slots that the passing columns take in turn, and D
more for the last columns, which the cyclic corner couples to all the others. With R
antennas on the rows of A, they take turns in the columns of Aᴴ, and D is R times as large.

Two habits are for XLA's sake. The B blocks lie along the last axis, where they
vectorise. And each step's results are used only by the next step, so that they are
stored once and not recomputed for every element of the front.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import Planes, ratio
from otfs_jax.parallel.varying import varying_like


class Factor(NamedTuple):
    """A Aᴴ = Uᴴ diag(pivots)⁻¹ U, with U upper triangular and `pivots` its diagonal.

    The rows of U, [Q, slots, B] with Q = M·R, are held by slot. `slots` gives each
    column's slot.
    """

    rows: Planes | Array
    pivots: Float[Array, "Q 1 B"]
    slots: Int[Array, " Q"]


class Step(NamedTuple):
    """One row of U, its pivot, and what else is needed to update the front."""

    row: Any
    pivot: Array
    update: tuple[Any, ...]


def _bandwidth(offsets: tuple[int, ...], length: int, antennas: int) -> int:
    spread = (max(offsets) - min(offsets) + 2) * antennas - 2
    return min(spread, length * antennas - 1)


def front_size(offsets: tuple[int, ...], length: int, antennas: int) -> int:
    """The number of slots in the front of a block with `length` rows for each antenna."""
    return min(2 * _bandwidth(offsets, length, antennas) + 1, length * antennas)


def take(arrays: Any, index: Array, axis: int = 0) -> Any:
    """Index an axis and keep it, without the checks that indexing adds."""

    cut = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda array: cut(array, index, 1, axis), arrays)


def put(arrays: Any, values: Any, index: Array | int, column: Array | int = 0) -> Any:
    """Write `values` into three-axis `arrays` from [index, column] on, likewise."""
    corner = [jnp.int32(start) for start in (index, column, 0)]
    update = partial(lax.dynamic_update_slice, allow_negative_indices=False)
    return jax.tree.map(lambda array, new: update(array, new, corner), arrays, values)


class Rows:
    """The rows of Aᴴ, in Q = M·R groups of ⌈S/R⌉, as a front takes them in.

    Group i touches only the columns from i − `band` to i, cyclically.

    Attributes:
        interior: The number of columns that are not in the corner.
        size: The front's slots.
        slots: Each column's slot.
    """

    def __init__(self, matrix: Banded) -> None:
        antennas, transmitters, _, blocks, times = matrix.diagonals.shape
        self.length = times * antennas
        self.band = _bandwidth(matrix.offsets, times, antennas)
        self.size = front_size(matrix.offsets, times, antennas)
        self.interior = self.length - self.band
        index = np.arange(self.length, dtype=np.int32)
        in_corner = index - self.length + self.size
        self.slots = np.where(index < self.interior, index % (self.band + 1), in_corner)

        # The order of the rows of Aᴴ does not change A Aᴴ, so start where the offsets do.
        time, turn = np.divmod(index - (antennas - 1), antennas)
        touched = (time[:, None] + matrix.offsets - max(matrix.offsets)) % times
        columns = touched[..., None].astype(int) * antennas + np.arange(antennas)
        self._targets = self.slots[columns].reshape(self.length, -1)

        # Each of a time's R groups takes every R-th of the S, with zeros for any that lack.
        lacking = [(0, 0), (0, -transmitters % antennas), *[(0, 0)] * 3]
        padded = jnp.pad(matrix.diagonals, lacking)
        groups = padded.reshape(antennas, -1, antennas, *padded.shape[2:])
        groups = jnp.einsum("rkspbt->sptkrb", groups)
        values = groups[turn[:, None], np.arange(touched.shape[1])[None], touched]
        values = values.swapaxes(1, 2).reshape(self.length, groups.shape[3], -1, blocks)
        # One group of zeros follows them, and is what reading past the end gives.
        self.values = jnp.pad(values.conj(), [(0, 1), *[(0, 0)] * 3])

    def zeros(self, rows: int, columns: int) -> Complex[Array, "rows columns B"]:
        return jnp.zeros((rows, columns, self.values.shape[-1]), self.values.dtype)

    def read(self, group: Array) -> Complex[Array, "rows slots B"]:
        """One group, by slot."""
        targets, values = (row[0] for row in take((self._targets, self.values), group))
        slots = self.zeros(len(values), self.size).at[:, targets]
        return slots.set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def stream(
    rows: Rows,
    start: Callable[[Array], Array],
    eliminate: Callable[[Any, Any, Array, Array], Step],
    settle: Callable[[Any, Step], Any],
    fast: bool,
) -> Factor:
    """Stream `rows` through a front that `start` makes.

    `fast` holds complex arrays as `Planes` and gives the last D columns a narrower
    front, which runs faster and compiles more slowly.
    """
    band = rows.band
    hold: Callable[[Array], Any] = Planes.of if fast else jnp.asarray

    def sweep(front: Any, done: tuple, columns: range, first: int) -> tuple:
        """Eliminate `columns`, with a front of the slots from `first` on."""

        def advance(front: Any, column: Array) -> Step:
            if first:  # All rows have been read.
                nothing = hold(rows.zeros(1, band))
                return eliminate(front, nothing, column - rows.interior, column)
            entering = hold(rows.read(column + band))
            return eliminate(front, entering, take(rows.slots, column)[0], column)

        def finish(state: tuple, column: Any) -> tuple:
            front, step, (factor, pivots) = state
            factor = put(factor, step.row, column, first)
            return settle(front, step), (factor, put(pivots, step.pivot, column))

        def body(column: Array, state: tuple) -> tuple:
            front, done = finish(state, jnp.maximum(column - 1, columns.start))
            return varying_like((front, advance(front, column), done), rows.values)

        like = jax.eval_shape(advance, front, np.int32(0))
        nothing = jax.tree.map(jnp.zeros_like, like)
        bounds = np.int32(columns.start), np.int32(columns.stop)
        state = varying_like((front, nothing, done), rows.values)
        return finish(lax.fori_loop(*bounds, body, state), columns[-1])

    early = jax.vmap(rows.read)(jnp.arange(band, dtype=jnp.int32))
    front = hold(start(lax.collapse(early, 0, 2)))
    done = hold(rows.zeros(rows.length, rows.size)), rows.zeros(rows.length, 1).real
    shrink = fast and band > 0
    wide = range(rows.interior if shrink else rows.length)
    front, done = sweep(front, done, wide, 0)
    if shrink:
        corner = rows.size - band
        last = range(rows.interior, rows.length)
        _, done = sweep(front[:, corner:], done, last, corner)
    factor, pivots = done
    return Factor(factor, pivots, jnp.asarray(rows.slots))


def substitute(factor: Factor, rhs: Complex[Array, "Q K B"]) -> Complex[Array, "Q K B"]:
    """Solve with the factored matrix, for K right-hand sides a block."""
    last = jnp.int32(len(rhs) - 1)
    inverses = ratio(1.0, factor.pivots)
    hold: Any = Planes.of if isinstance(factor.rows, Planes) else jnp.asarray
    nothing = hold(jnp.zeros_like(rhs[:1]))
    given = hold(rhs)

    def row(index: Array) -> Any:
        return take(factor.rows, index)[0, :, None]

    def slot(index: Array) -> Array:
        return take(factor.slots, index)[0]

    def forward(index: Array, state: tuple) -> tuple:
        pending, value, result = state
        before = jnp.maximum(index - 1, 0)
        pending = put(pending + row(before).conj() * value, nothing, slot(before))
        rest = take(given, index) - take(pending, slot(index))
        return pending, rest * take(inverses, index), put(result, value, before)

    def backward(step: Array, state: tuple) -> tuple:
        known, value, result = state
        index = last - step
        after = jnp.minimum(index + 1, last)
        known = put(put(known, value, slot(after)), nothing, slot(index))
        rest = jax.tree.map(lambda a: a.sum(0, keepdims=True), row(index) * known)
        rest *= take(inverses, index)
        return known, take(half, index) - rest, put(result, value, after)

    front = hold(jnp.zeros((factor.rows.real.shape[1], *rhs.shape[1:]), rhs.dtype))
    start = varying_like((front, nothing, given), (factor, rhs))
    _, value, half = lax.fori_loop(0 * last, last + 1, forward, start)
    half = put(half, value, last)
    _, value, result = lax.fori_loop(0 * last, last + 1, backward, start)
    result = put(result, value, 0)
    return lax.complex(result.real, result.imag)
