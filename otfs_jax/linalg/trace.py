"""How much of an unknown vector a regularised solve recovers, on average.

For the eigenvalues λ of AᴴA and a shift s, the share that is *recovered* is the mean of
λ/(λ + s), and the share that is *lost* is the mean of s/(λ + s). They add to one, but
each can be too small to get from the other.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from otfs_jax.linalg import frontal
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import power
from otfs_jax.linalg.spectrum import response

# Callers divide by the recovered share, and its square must not underflow in a gradient.
_LEAST = 1e-9

Shares = Callable[[Array], tuple[Array, Array]]
"""shift -> (recovered, lost)"""


def local_shares(matrix: Banded, keep: np.ndarray) -> Shares:
    """Approximate the shares of one matrix, [P, N, M], by Szegő's theorem.

    The eigenvalues of a slowly varying filter are distributed like its momentary
    frequency response. `keep` is as in `least_squares`.
    """
    length, unknowns = len(keep), int(keep.sum())
    segments = matrix.diagonals.reshape(len(matrix.offsets), -1, length)
    gains = power(response(segments[..., length // 2], matrix.offsets, length))
    lags = np.minimum(np.arange(length // 2 + 1), unknowns).astype(gains.dtype)[None]

    def shares(shift: Array) -> tuple[Array, Array]:
        inverse = 1 / (gains + shift)
        recovered, lost = jnp.mean(gains * inverse), shift * jnp.mean(inverse)
        recovered = jnp.maximum(recovered, _LEAST)
        if unknowns == length:
            return recovered, lost
        # Unknowns next to known zeros are easier. This is the derivative of the
        # edge term in the strong form of the theorem.
        cepstrum, slope = jnp.fft.rfft(
            jnp.stack([-jnp.log(inverse), inverse]), norm="forward"
        )
        edge = (
            jnp.sum(lags * (cepstrum.conj() * slope).real, -1).mean()
            * 2
            * shift
            / unknowns
        )
        edge = jnp.clip(edge, -0.75 * lost, 0)
        return recovered - edge, lost + edge

    return shares


def _kept_adjoint(matrix: Banded, keep: np.ndarray) -> tuple[Banded, np.ndarray]:
    """Aᴴ on the unknowns only, and which of a block's entries those are."""
    live = np.tile(keep, matrix.diagonals.shape[-1] // len(keep))
    return matrix.adjoint().keep_rows(live), live


def _mean_log_pivot(adjoint: Banded, live: np.ndarray, shift: Array) -> Array:
    """The mean of ln(λ + s), by a Cholesky factorisation."""
    shifts = jnp.full(adjoint.diagonals.shape[1], shift)
    return jnp.log(frontal.cholesky(adjoint, shifts).pivots[live]).mean()


def log_determinant(matrix: Banded, keep: np.ndarray, shift: Array) -> Array:
    """The mean of ln(1 + λ/s). A shift that rounding would hide counts as the least."""
    adjoint, live = _kept_adjoint(matrix, keep)
    shift = jnp.maximum(shift, frontal.least_shift(adjoint).max() + 1e-30)
    return _mean_log_pivot(adjoint, live, shift) - jnp.log(shift)


def exact_shares(matrix: Banded, keep: np.ndarray) -> Shares:
    """The shares from the derivative of a log-determinant: three factorisations' work."""
    adjoint, live = _kept_adjoint(matrix, keep)
    energy = adjoint.row_energy()[:, live].mean()
    least = frontal.least_shift(adjoint).max()
    mean_log_pivot = partial(_mean_log_pivot, adjoint, live)

    def shares(shift: Array) -> tuple[Array, Array]:
        lost = jax.jvp(mean_log_pivot, (jnp.maximum(shift, least),), (shift,))[1]
        # Near one, the difference would be all rounding, and the first order is enough.
        recovered = jnp.where(lost > 0.999, energy / (energy + shift), 1 - lost)
        return jnp.maximum(recovered, _LEAST), lost

    return shares
