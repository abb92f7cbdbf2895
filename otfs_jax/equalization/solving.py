"""The solve of the linear step, for one frame, with a shift for each variance of a belief.

    step = (HᴴH + D)⁻¹ Hᴴ residual,    D = diag(shifts)

While whole blocks share a shift, D is diagonal in time too, and the banded solve does it.
With a shift for each subcarrier it is diagonal in frequency, where the same operator gives
the step, and a narrow band the shares. The blocks become dense, at a cost of O(M³) each, if
each cell's shares must be exact, or if several transmit antennas share the subcarriers.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.core.checks import fits_in_memory
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.dense import product
from otfs_jax.linalg.fourier import REACH, fourier_solver
from otfs_jax.linalg.hermitian import shifted_inverse
from otfs_jax.linalg.planar import scale, unitary_dft
from otfs_jax.linalg.precision import rounding
from otfs_jax.linalg.solve import least_squares
from otfs_jax.linalg.trace import LEAST_SHARE, Shares, exact_shares, local_shares
from otfs_jax.waveform.frame import Frame, waveform_of
from otfs_jax.waveform.modem import to_blocks, to_grid

_COPIES = 8  # Of all blocks' matrices, in the working memory.
_FEW_SUBCARRIERS = 4 * REACH  # Up to here the band would be most of a block.


class Solved(NamedTuple):
    """A solve's result, and the shares of each cell that it recovers and loses."""

    step: Complex[Array, "S B Q"]
    recovered: Float[Array, "S #M #N"]
    lost: Float[Array, "S #M #N"]


Solver = Callable[[Array, Array, float | None], Solved]
"""(residual [R, B, Q], shifts [S, #M, #N], tolerance) -> Solved"""


def balance(variances: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The factors on amplitudes that bring all `variances` to the least of them."""
    # Not a division, whose gradient would square them and underflow.
    return jnp.exp((jnp.log(variances.min()) - jnp.log(variances)) / 2)


def has_cell_variances(frame: Frame) -> bool:
    """Whether a belief about this frame has a variance for each cell."""
    return waveform_of(frame).variance_shape[0] > 1


def _is_dense(frame: Frame, senders: int, exact: bool) -> bool:
    waveform = waveform_of(frame)
    is_wide = waveform.has_subcarriers and waveform.blocks.sent > _FEW_SUBCARRIERS
    return has_cell_variances(frame) and (exact or senders > 1 or not is_wide)


def solver_bytes(
    frame: Frame, antennas: tuple[int, int], dtype: np.dtype, exact: bool
) -> int:
    """The memory that a frame's dense blocks or their bands take, if it has any."""
    if not has_cell_variances(frame):
        return 0
    m, n = frame.shape
    size = max(antennas) * m
    width = size if _is_dense(frame, antennas[1], exact) else 2 * REACH
    return _COPIES * n * size * width * dtype.itemsize


def solver_for(
    blocks: Banded,
    frame: Frame,
    rows: np.ndarray,
    exact: bool = False,
    is_fitted: bool = False,
) -> Solver:
    """The solver for the cells in `rows`. What does not depend on the shifts is done here.

    A channel that `is_fitted` is no surer than its estimate, so a loop's solves may be rough.
    """
    if _is_dense(frame, blocks.antennas[1], exact):
        return _dense_solver(blocks, frame, rows)
    if has_cell_variances(frame):
        return _subcarrier_solver(blocks, frame, rows)
    groups = waveform_of(frame).variance_shape[1]
    shares = (exact_shares if exact else local_shares)(blocks, rows, groups)
    return partial(_solve_banded, blocks, rows, shares, is_fitted)


def _solve_banded(
    blocks: Banded,
    rows: np.ndarray,
    shares: Shares,
    is_fitted: bool,
    residual: Complex[Array, "R B Q"],
    shifts: Float[Array, "S 1 #B"],
    tolerance: float | None,
) -> Solved:
    def solve(matrix: Banded) -> Array:
        settings = rows, "auto", tolerance, is_fitted and tolerance is not None
        return least_squares(matrix, residual[None], shifts.min(), *settings)[0]

    recovered, lost = (share[:, None] for share in shares(shifts[:, 0]))
    if shifts.size == 1:
        return Solved(solve(blocks), recovered, lost)
    # Scaling each transmit antenna's blocks leaves one shift for all.
    factors = balance(shifts[:, 0])
    step = scale(factors[..., None], solve(blocks.scaled(factors[None])))
    return Solved(step, recovered, lost)


def _subcarrier_solver(blocks: Banded, frame: Frame, rows: np.ndarray) -> Solver:
    sent = waveform_of(frame).blocks.sent
    silence = (0, 0), (0, 0), (0, frame.num_subcarriers - sent)
    solve_spectra = fourier_solver(blocks, rows[:sent])

    def solve(residual: Array, shifts: Array, tolerance: float | None) -> Solved:
        solution = solve_spectra(residual, shifts[0, :sent].T, tolerance)
        x, recovered, lost = (part[None] for part in solution)
        return Solved(
            jnp.pad(unitary_dft(x, inverse=True), silence),
            jnp.maximum(jnp.pad(recovered, silence), LEAST_SHARE).mT,
            jnp.pad(lost, silence, constant_values=1).mT,
        )

    return solve


def _dense_solver(blocks: Banded, frame: Frame, rows: np.ndarray) -> Solver:
    m, n = frame.shape
    size = max(blocks.antennas) * m
    dtype = blocks.diagonals.dtype
    fits_in_memory("A matrix for each symbol", (n, size, size), dtype, _COPIES)

    def as_grids(columns: Array) -> Array:
        """`[N, S·M]` as `[S, M, N]`."""
        return columns.T.reshape(-1, m, n)

    # Row r of H, conjugated, is a block of samples. On the grid it is column r of Hᴴ.
    samples = blocks.to_dense().conj().reshape(n, -1, blocks.antennas[1], m)
    cells = to_grid(samples.transpose(1, 2, 0, 3), frame)
    cells = jnp.where(rows[None, None, :, None], cells, 0)
    adjoint = cells.reshape(len(cells), -1, n).T
    gram = product(adjoint, adjoint.conj().mT)
    least = rounding(lax.stop_gradient(jnp.diagonal(gram, 0, 1, 2).real.max())) + 1e-30

    def solve(residual: Array, shifts: Array, _: float | None) -> Solved:
        shifts = jnp.maximum(shifts.reshape(-1, n).T, least)
        inverse = shifted_inverse(gram, shifts)
        matched = (adjoint * residual.swapaxes(0, 1).reshape(n, 1, -1)).sum(-1)
        step = (inverse * matched[:, None]).sum(-1)
        recovered = (inverse * gram.conj()).real.sum(-1)
        lost = shifts * jnp.diagonal(inverse, 0, 1, 2).real
        recovered = as_grids(jnp.maximum(recovered, LEAST_SHARE))
        return Solved(to_blocks(as_grids(step), frame), recovered, as_grids(lost))

    return solve


def mmse_shares(
    blocks: Banded, frame: Frame, noise_var: Array, exact: bool = False
) -> tuple[Float[Array, "S #M #N"], Float[Array, "S #M #N"]]:
    """The shares of each cell that `mmse` recovers and loses. A cell's own are exact."""
    receivers, transmitters = blocks.antennas
    exact = exact or has_cell_variances(frame)
    shifts = jnp.full((transmitters, *waveform_of(frame).variance_shape), noise_var)
    nothing = jnp.zeros_like(blocks.diagonals, shape=(receivers, *frame.block_shape))
    solved = solver_for(blocks, frame, frame.sent_rows, exact)(nothing, shifts, None)
    return solved.recovered, solved.lost


def zf_noise_gains(blocks: Banded, frame: Frame) -> Float[Array, "S #M #N"]:
    """The factor on σ² in each cell of `zf`'s result: the limit of MMSE's, as σ² vanishes."""
    # A diagonal of HᴴH sums over the antennas, and OFDM's has peaks where the taps add up.
    typical = 4 * blocks.antennas[0] * blocks.row_energy().max()
    peak = jnp.maximum(typical, waveform_of(frame).energies(blocks).max())
    shift = rounding(peak) + 1e-30
    recovered, lost = mmse_shares(blocks, frame, shift, exact=True)
    return lost / (recovered * shift)
