"""Triangular factors of A Aᴴ for a cyclic-banded A, by way of a front.

There is no LU here, because it is unstable on these matrices with or without partial
pivoting. Nor is there LAPACK, whose batched calls can deadlock in jaxlib 0.10.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.front import Factor, Rows, Step, put, stream, take
from otfs_jax.linalg.planar import Planes, add_all, ratio, scale, stored
from otfs_jax.linalg.precision import rounding
from otfs_jax.parallel.varying import varying_like


def qr(matrix: Banded) -> Factor:
    """Factor A Aᴴ by Householder reflections of Aᴴ, for R ≤ S.

    A Aᴴ is never formed, so the condition number is not squared. A column that
    depends on the earlier ones gets a zero pivot.
    """
    rows = Rows(matrix)
    if matrix.antennas[0] < matrix.antennas[1]:
        return _merge(rows)

    def reflect(front: Planes, row: Planes, slot: Array, _: Array) -> Step:
        head, column = take((row, front), slot, axis=1)
        result = head.conj() * row + column.conj().dot(front)
        pivot = take(result.real, slot, axis=1)
        norm = jnp.sqrt(pivot)
        size = jnp.hypot(head.real, head.imag)
        # Reflect onto the entering row, turned so that nothing cancels.
        turn = Planes(ratio(head.real, size) + (size == 0), -ratio(head.imag, size))
        weight = ratio(1.0, norm + size)
        right = turn * weight * row + result * ratio(weight, norm)
        return Step(result, pivot, (column, right))

    def settle(front: Planes, step: Step) -> Planes:
        column, right = step.update
        return front - column * right

    return stream(rows, lambda early: early, reflect, settle, fast=True)


def _merge(rows: Rows) -> Factor:
    """`qr` for more rows than columns, which would overfill a front.

    Each group E is reflected into all the rows of the triangle that it meets. For a row
    u with the diagonal entry h, and E's column e there, with n = √(h² + eᴴe),

        u′ = (h·u + eᴴE) / n,    E′ = E − e·(u + u′) / (h + n).
    """
    window = rows.size - rows.band

    def prepare(group: Planes, row: Planes, slot: Array) -> tuple[Planes, tuple]:
        head, column = take((row.real, group), slot, axis=1)
        squared = head**2 + column.conj().dot(column).real
        # The squares of a smaller column lose digits, and it is far below rounding.
        counts = squared > jnp.finfo(squared.dtype).tiny ** 0.6
        norm = jnp.sqrt(jnp.where(counts, squared, 1))
        kept = jnp.where(counts, head / norm, 1)
        return column, (kept, counts / norm, counts / (head + norm))

    def reflect(group: Planes, met: tuple[Planes, Array]) -> tuple[Planes, Planes]:
        row, slot = met
        column, (kept, taken, given) = stored(prepare, group, row, slot)
        merged = row * kept + column.conj().dot(group) * taken
        return group - column * ((row + merged) * given), merged

    def take_in(group: Array, triangle: Planes) -> Planes:
        first = jnp.clip(group - rows.band, 0, rows.interior - window)

        def met(array: Array) -> Array:
            near = lax.dynamic_slice_in_dim(array, first, window)
            return jnp.concatenate([near, array[rows.interior :]])

        before = jax.tree.map(met, (triangle[:, None], jnp.asarray(rows.slots)))
        _, after = lax.scan(reflect, Planes.of(rows.read(group)), before)
        triangle = put(triangle, after[:window, 0], first)
        return put(triangle, after[window:, 0], rows.interior)

    empty = varying_like(Planes.of(rows.zeros(rows.length, rows.size)), rows.values)
    triangle = lax.fori_loop(np.int32(0), np.int32(rows.length), take_in, empty)
    heads = triangle.real[np.arange(rows.length), rows.slots][:, None]
    return Factor(triangle * heads, heads**2, jnp.asarray(rows.slots))


def least_shift(matrix: Banded) -> Float[Array, "... R N"]:
    """The smallest shift of each block that `cholesky` survives."""
    return rounding(matrix.row_energy().max(-1))


def cholesky(matrix: Banded, shifts: Float[Array, "R B"]) -> Factor:
    """Factor A Aᴴ + diag(shifts) for each block A of `matrix`."""

    def start(rows: Array) -> Array:
        return jnp.einsum("rib,rjb->ijb", rows.conj(), rows, precision="highest")

    def eliminate(front: Array, group: Array, slot: Array, column: Array) -> Step:
        shift = take(shifts, column % len(shifts))[None]
        rows = jnp.split(group, len(group))
        terms = [take(row, slot, axis=1).conj() * row for row in rows]
        gram = take(front, slot) + add_all(terms)
        # No pivot is below the shift, except by rounding.
        pivot = jnp.maximum(take(gram, slot, axis=1).real + shift, shift / 2)
        gram = put(gram, pivot.astype(gram.dtype), 0, slot)
        return Step(gram, pivot, (scale(1 / pivot, gram), group, slot, shift))

    def settle(front: Array, step: Step) -> Array:
        scaled, group, slot, shift = step.update
        # The update would leave −shift on the slot's diagonal, for its next column.
        corner = take(take(front, slot), slot, axis=1) + shift
        front = put(front, corner, slot, slot)
        rows = jnp.split(group, len(group))
        front += add_all([row.conj().swapaxes(0, 1) * row for row in rows])
        return front - step.row.conj().swapaxes(0, 1) * scaled

    # Usually compiled as a fallback that never runs, so it is written to compile quickly.
    return stream(Rows(matrix), start, eliminate, settle, fast=False)
