"""Least squares with banded blocks, and a shift for each Fourier coefficient of the unknown.

    (G + diag(d)) x = T Aᴴ rhs,    G = T AᴴA Tᴴ

T is the unitary DFT of a block's first Q entries, and the rest are zero. G is dense, but it
falls off as 1/i from its diagonal. Conjugate gradients apply it exactly, through A and the
FFT. Its band gives their preconditioner, and the diagonal of the inverse.

The coefficients of all S vectors take turns along one axis, of length C = Q·S.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.lattice import approximate_inverse
from otfs_jax.linalg.planar import inner, ratio, scale, stored
from otfs_jax.linalg.precision import rounding
from otfs_jax.linalg.spectrum import response
from otfs_jax.parallel.varying import varying_like

REACH = 8
"""The frequencies on each side of G's diagonal that the band holds."""

_TOLERANCES = {"complex64": 5e-5, "complex128": 1e-12}
_MOST_STEPS = 600


class Solution(NamedTuple):
    """x, and the diagonals of (G + D)⁻¹G and (G + D)⁻¹D."""

    x: Complex[Array, "S B Q"]
    recovered: Float[Array, "S B Q"]
    lost: Float[Array, "S B Q"]


def _in_turn(values: Array) -> Array:
    """`[S, B, Q]` as `[B, C]`."""
    return lax.collapse(jnp.moveaxis(values, 0, -1), 1)


def _apart(values: Array, vectors: int) -> Array:
    """The inverse of `_in_turn`."""
    return jnp.moveaxis(values.reshape(len(values), -1, vectors), -1, 0)


def gram_band(adjoint: Banded, length: int) -> Complex[Array, "W B C"]:
    """G[k, k + i] for i up to `REACH`·S, from Aᴴ and Q.

    With the diagonals a_p(u) of Aᴴ, A's offsets d_p, and ω = exp(−j2π/Q), the entry for the
    frequencies k and k + j is

        Σ_pq ω^(k·(d_q − d_p)) · Σ_u a_p(u) · a_q*(u + d_p − d_q) · ω^(−j·(u + d_p − d_q)) / Q.
    """
    vectors, _, _, blocks, size = adjoint.diagonals.shape
    delays = -np.array(adjoint.offsets)
    # For each row t of A, the entries u = t − d_p that it reads.
    reads = (np.arange(size) - delays[:, None]) % size
    rows = adjoint.diagonals.swapaxes(2, 3)[..., np.arange(len(delays))[:, None], reads]
    rows = jnp.where((reads < length)[None, None, None], rows, 0)
    turns = np.arange(REACH + 1)[:, None, None] * reads % length / length
    turns = jnp.asarray(np.exp(2j * np.pi * turns) / length, rows.dtype)
    turned = rows.conj()[None] * turns[:, None, None, None]
    products = jnp.einsum("srbpu,jzrbqu->sjzpqb", rows, turned, precision="highest")
    lags = tuple((delays[None] - delays[:, None]).ravel().tolist())
    entries = response(lax.collapse(products, 3, 5), lags, length)
    entries = entries.reshape(vectors, -1, blocks, length)
    width = REACH * vectors + 1
    band = jnp.stack([entries[s, s : s + width] for s in range(vectors)], axis=-1)
    return lax.collapse(band, 2)


def _conjugate_gradients(
    apply: Callable[[Array], Array],
    root: Banded,
    weights: Float[Array, "B C"],
    rhs: Complex[Array, "B C"],
    tolerance: float,
) -> Complex[Array, "B C"]:
    """Iterate on each block until its residual, times `weights`, has fallen by `tolerance`."""
    root_adjoint = root.adjoint_function()

    def size(residual: Array) -> Array:
        weighted = scale(weights, residual)
        return inner(weighted, weighted)

    def step(state: tuple) -> tuple:
        count, x, residual, direction, previous, left = state
        half = stored(root_adjoint, residual[None])
        current = inner(half[0], half[0])
        direction = root(half)[0] + scale(ratio(current, previous), direction)
        product = apply(direction)
        length = jnp.where(left > goal, ratio(current, inner(direction, product)), 0)
        x += scale(length, direction)
        residual -= scale(length, product)
        return count + 1, x, residual, direction, current, size(residual)

    def unfinished(state: tuple) -> Array:
        return (state[0] < _MOST_STEPS) & jnp.any(state[-1] > goal)

    peak = (jnp.abs(rhs.real) + jnp.abs(rhs.imag)).max(-1, keepdims=True)
    rhs = scale(ratio(1.0, peak), rhs)  # So that no square underflows.
    zero, whole = jnp.zeros_like(rhs), size(rhs)
    goal = tolerance**2 * whole
    _, x, *_, left = lax.while_loop(
        unfinished, step, (0, zero, rhs, zero, whole, whole)
    )
    return jnp.where(jnp.isfinite(left), scale(peak, x), jnp.nan)


def fourier_solver(
    matrix: Banded, keep: np.ndarray
) -> Callable[[Array, Array, float | None], Solution]:
    """(rhs [R, B, M], d [S, B, Q], tolerance) -> Solution, differentiated implicitly.

    `keep` says which of the Q > `REACH` coefficients are unknown, and the others are zero.
    If Q < M, no offset may be negative or above M − Q.
    """
    vectors, length = matrix.antennas[1], len(keep)
    silence = [(0, 0), (0, 0), (0, matrix.diagonals.shape[-1] - length)]
    live = np.repeat(keep, vectors)[None]
    adjoint = matrix.adjoint()
    band = gram_band(adjoint, length)
    if not keep.all():
        pairs = [live & np.roll(live, -i, axis=-1) for i in range(len(band))]
        band = jnp.where(np.stack(pairs), band, 0)
    peak = lax.stop_gradient(band[0].real.max())
    least = rounding(peak) + 1e-30

    def solve(rhs: Array, shifts: Array, tolerance: float | None) -> Solution:
        shifts = jnp.maximum(_in_turn(shifts), least)
        unit = 1 / (peak + lax.stop_gradient(shifts.min()))
        shifts *= unit
        root, complements = approximate_inverse(scale(unit, band), shifts, vectors)
        # `custom_linear_solve` needs all that `apply` reads to vary alike, constants too.
        given = matrix, adjoint, shifts, jnp.where(live, unit, 0), rhs
        forward, backward, shifts, units, rhs = varying_like(given, given)

        def matched(samples: Array) -> Array:
            spectra = jnp.fft.fft(backward(samples)[..., :length])
            return scale(units, _in_turn(spectra))

        def apply(x: Array) -> Array:
            samples = jnp.pad(jnp.fft.ifft(_apart(x, vectors)), silence)
            return matched(forward(samples)) + scale(shifts, x)

        # A residual r moves an unbiased estimate by r/s, whose own error goes as 1/√s.
        weights = lax.rsqrt(complements + rounding(jnp.ones_like(unit)))
        fixed = lax.stop_gradient((root, weights))
        goal = _TOLERANCES[rhs.dtype.name] if tolerance is None else tolerance

        def run(apply: Callable[[Array], Array], b: Array) -> Array:
            return _conjugate_gradients(apply, *fixed, b, goal)

        def run_transposed(_: object, b: Array) -> Array:
            return run(apply, b.conj()).conj()

        x = lax.custom_linear_solve(apply, matched(rhs), run, run_transposed)
        whole = complements + shifts
        parts = x / length**0.5, complements / whole, shifts / whole
        return Solution(*(_apart(part, vectors) for part in parts))

    return solve
