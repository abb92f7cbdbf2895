"""Least squares with banded blocks, and a shift for each Fourier coefficient of the unknown.

    (G + diag(d)) x = T Aᴴ rhs,    G = T AᴴA Tᴴ

T is the unitary DFT of a block's first Q entries, and the rest are zero. G is dense, but it
falls off as 1/i from its diagonal. Conjugate gradients apply it exactly, through A and the
FFT. Its band gives their preconditioner, and the diagonal of the inverse.

A has R×1 pairs of antennas. Several unknown vectors can look alike, and the inverse then
hangs on entries of G that are far outside the band.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.lattice import approximate_inverse
from otfs_jax.linalg.planar import inner, power, ratio, scale, stored, total
from otfs_jax.linalg.precision import TOLERANCES, rounding
from otfs_jax.linalg.spectrum import response
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.parallel.varying import varying_like

REACH = 8
"""The frequencies on each side of G's diagonal that the band holds."""

_MOST_STEPS = 10_000
# Where less than this share is lost, the tolerance shrinks with the estimate's own error.
_CLEAR = 0.03


class Solution(NamedTuple):
    """x, and the diagonals of (G + D)⁻¹G and (G + D)⁻¹D."""

    x: Complex[Array, "B Q"]
    recovered: Float[Array, "B Q"]
    lost: Float[Array, "B Q"]


@bounded_jit(static_argnums=1)
def gram_band(adjoint: Banded, length: int) -> Complex[Array, "W B Q"]:
    """G[k, k + i] for i up to `REACH`, from Aᴴ and Q.

    With the diagonals γ_l(v) = (AᴴA)[v + l, v], and ω = exp(−j2π/Q), the entry for the
    frequencies k and k + i is

        Σ_l ω^(k·l) · Γ_l(i),    Γ_l(i) = Σ_v γ_l(v) · ω^(−i·v) / Q.

    AᴴA is Hermitian, so Γ_(−l)(i) = ω^(−i·l) · Γ_l(−i)*.
    """
    paths, _, size = adjoint.diagonals.shape[-3:]
    apart = np.subtract.outer(adjoint.offsets, adjoint.offsets)
    lags = np.unique(np.abs(apart))
    # For each lag and diagonal, the one that far from it, or else an added one of zeros.
    meets = apart[None] == lags[:, None, None]
    partners = np.where(meets.any(1), meets.argmax(1), paths)
    own = adjoint.diagonals[0, ..., :length]
    padded = jnp.pad(own, [(0, 0), (0, 1), (0, 0), (0, size - length)])
    wrapped = jnp.concatenate([padded, padded[..., : lags[-1]]], axis=-1)

    def spectrum(lag: Array, rows: Array) -> Complex[Array, "B bins"]:
        later = lax.dynamic_slice_in_dim(wrapped[:, rows], lag, length, axis=3)
        gram = jnp.fft.ifft(total(lax.collapse(later * own.conj(), 0, 2), 0)[0])
        return jnp.concatenate([gram[..., -REACH:], gram[..., : REACH + 1]], axis=-1)

    spectra = lax.map(lambda each: spectrum(*each), (lags, partners))
    turns = np.exp(2j * np.pi * (np.outer(lags[1:], np.arange(REACH + 1)) / length))
    turns = jnp.asarray(turns[:, None], spectra.dtype)
    mirrored = turns * spectra[1:, ..., REACH::-1].conj()
    both = jnp.concatenate([spectra[..., REACH:], mirrored]).transpose(2, 0, 1)
    return response(both, (*lags.tolist(), *(-lags[1:]).tolist()), length)


class _System(NamedTuple):
    """G + D, with the rows of G times `units`, which are zero where x is known to be."""

    matrix: Banded
    adjoint: Banded
    units: Float[Array, "1 Q"]
    shifts: Float[Array, "B Q"]


@bounded_jit
def _matched(system: _System, samples: Complex[Array, "R B M"]) -> Array:
    """T Aᴴ samples, times √Q and the units."""
    sent = system.adjoint(samples)[0, :, : system.shifts.shape[-1]]
    return scale(system.units, jnp.fft.fft(sent))


@bounded_jit
def _apply(system: _System, x: Complex[Array, "B Q"]) -> Complex[Array, "B Q"]:
    matrix = system.matrix
    sent = jnp.fft.ifft(x)[None]
    silence = (0, 0), (0, 0), (0, matrix.diagonals.shape[-1] - sent.shape[-1])
    received = matrix.stored_product(jnp.pad(sent, silence))
    return _matched(system, received) + scale(system.shifts, x)


@bounded_jit
def _conjugate_gradients(
    system: _System,
    root: Banded,
    weights: Float[Array, "B Q"],
    fall: Float[Array, "B 1"],
    rhs: Complex[Array, "B Q"],
) -> Complex[Array, "B Q"]:
    """Iterate until each block's Σ weights·|residual|² has fallen by the factor `fall`."""
    root_adjoint = root.adjoint_function()

    def step(state: tuple) -> tuple:
        count, x, residual, direction, previous, left = state
        half = stored(root.__call__, residual[None])
        current = inner(half[0], half[0])
        direction = root_adjoint(half)[0] + scale(ratio(current, previous), direction)
        product = _apply(system, direction)
        length = jnp.where(left > goal, ratio(current, inner(direction, product)), 0)
        x += scale(length, direction)
        residual -= scale(length, product)
        return count + 1, x, residual, direction, current, size(residual)

    def size(residual: Array) -> Array:
        return (weights * power(residual)).sum(-1, keepdims=True)

    def unfinished(state: tuple) -> Array:
        return (state[0] < _MOST_STEPS) & jnp.any(state[-1] > goal)

    peak = (jnp.abs(rhs.real) + jnp.abs(rhs.imag)).max(-1, keepdims=True)
    rhs = scale(ratio(1.0, peak), rhs)  # So that no square underflows.
    zero, whole = jnp.zeros_like(rhs), size(rhs)
    goal = fall * whole
    start = 0, zero, rhs, zero, whole, whole
    _, x, *_, left = lax.while_loop(unfinished, step, start)
    return jnp.where(left <= goal, scale(peak, x), jnp.nan)


def fourier_solver(
    matrix: Banded, keep: np.ndarray
) -> Callable[[Array, Array, float | None], Solution]:
    """(rhs [R, B, M], d [B, Q], tolerance) -> Solution, differentiated implicitly.

    `keep` says which of the Q > `REACH` coefficients are unknown, and the others are zero.
    If Q < M, no offset may be negative or above M − Q.
    """
    length, live = len(keep), keep[None]
    adjoint = matrix.adjoint()
    band = gram_band(adjoint, length)
    if not keep.all():
        pairs = [live & np.roll(live, -i, axis=-1) for i in range(len(band))]
        band = jnp.where(np.stack(pairs), band, 0)
    peak = lax.stop_gradient(band[0].real.max())

    def solve(rhs: Array, shifts: Array, tolerance: float | None) -> Solution:
        shifts = jnp.maximum(shifts, rounding(peak) + 1e-30)
        unit = 1 / (peak + lax.stop_gradient(shifts.min()))
        shifts *= unit
        root, complements = approximate_inverse(scale(unit, band), shifts)
        # A residual r moves an unbiased estimate by r/s, whose own variance goes as 1/s.
        weights = 1 / (complements + rounding(jnp.ones_like(unit)))
        system = _System(matrix, adjoint, jnp.where(live, unit, 0), shifts)
        # `custom_linear_solve` needs all that it reads to vary alike, constants too.
        system, rhs = varying_like((system, rhs), (system, rhs))
        whole = complements + shifts
        lost = shifts / whole
        if tolerance is None:
            tolerance = TOLERANCES[rhs.dtype.name]
        fall = tolerance**2 * jnp.minimum(lost.min(-1, keepdims=True) / _CLEAR, 1)
        fixed = lax.stop_gradient((system, root, weights, fall))
        run = partial(_conjugate_gradients, *fixed)
        x = lax.custom_linear_solve(
            partial(_apply, system),
            _matched(system, rhs),
            lambda _, b: run(b),
            lambda _, b: run(b.conj()).conj(),
        )
        return Solution(x / length**0.5, complements / whole, lost)

    return solve
