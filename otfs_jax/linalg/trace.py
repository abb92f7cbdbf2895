"""How much of each unknown vector a regularised solve recovers, on average.

With a shift d_s for each of the S vectors and D = diag(d), the share of vector s that is
*lost* is the mean over its entries of the diagonal of (AᴴA + D)⁻¹D. The rest is
*recovered*. They add to one, but each can be too small to get from the other.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg import frontal, small
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.spectrum import response

# Callers divide by the recovered share, and its square must not underflow in a gradient.
_LEAST = 1e-9

Shares = Callable[[Array], tuple[Array, Array]]
"""shift [S] -> (recovered [S], lost [S])"""


def _momentary_adjoint(matrix: Banded, length: int) -> Complex[Array, "S R N length"]:
    """Aᴴ at each frequency, in the middle of each segment of `length`."""
    segments = matrix.diagonals.reshape(*matrix.diagonals.shape[:3], -1, length)
    gains = response(segments[..., length // 2], matrix.offsets, length)
    return gains.swapaxes(0, 1).conj()


def _resolvable(shift: Float[Array, " S"], least: Array) -> Float[Array, " S"]:
    """Raise several vectors' shifts alike, until rounding hides none.

    Vectors that A cannot tell apart lose a share that depends only on their ratios.
    """
    if len(shift) == 1:
        return shift
    return shift * lax.stop_gradient(jnp.maximum(least.ravel() / shift, 1).max())


def _edge_term(
    inverse: Float[Array, "S N length"], shift: Float[Array, " S"], unknowns: int
) -> Float[Array, " S"]:
    """What is lost less, since unknowns next to known zeros are easier.

    It is the derivative of the edge term in the strong form of Szegő's theorem, with
    each vector taken to see a scalar channel that has the others in its noise.
    """
    lags = np.minimum(np.arange(inverse.shape[-1] // 2 + 1), unknowns)
    series = jnp.stack([-jnp.log(inverse), inverse])
    cepstrum, slope = jnp.fft.rfft(series, norm="forward")
    terms = lags.astype(inverse.dtype)[None, None] * (cepstrum.conj() * slope).real
    return terms.sum(-1).mean(-1) * 2 * shift / unknowns


def local_shares(matrix: Banded, keep: np.ndarray) -> Shares:
    """Approximate the shares of one matrix by Szegő's theorem.

    The eigenvalues of a slowly varying filter are distributed like those of its momentary
    frequency response. `keep` is as in `least_squares`.
    """
    gram = small.gram(_momentary_adjoint(matrix, len(keep)))

    def shares(shift: Float[Array, " S"]) -> tuple[Array, Array]:
        shift = _resolvable(shift, small.least_shift(gram))
        inverse = small.shifted_inverse(gram, shift[:, None, None])
        own = small.diagonal(inverse)
        recovered = (inverse * gram.conj()).real.sum(1).mean((1, 2))
        recovered = jnp.maximum(recovered, _LEAST)
        lost = shift * own.mean((1, 2))
        if keep.all():
            return recovered, lost
        edge = jnp.clip(_edge_term(own, shift, int(keep.sum())), -0.75 * lost, 0)
        return recovered - edge, lost + edge

    return shares


def row_leverage(
    matrix: Banded, length: int, shift: Float[Array, " S"]
) -> Float[Array, " R"]:
    """The share of each right-hand side that a solve explains, by the same theorem.

    It is the mean diagonal of A (AᴴA + D)⁻¹ Aᴴ, on segments of `length`.
    """
    adjoint = _momentary_adjoint(matrix, length)
    gram = small.gram(adjoint)
    shift = _resolvable(shift, small.least_shift(gram))
    inverse = small.shifted_inverse(gram, shift[:, None, None])
    columns = adjoint.swapaxes(0, 1)
    products = columns.conj() * small.times(inverse[None], columns)
    return products.real.sum(1).mean((1, 2))


def _kept_adjoint(matrix: Banded, keep: np.ndarray) -> tuple[Banded, np.ndarray]:
    """Aᴴ on the unknowns only, and which of a block's entries those are."""
    live = np.tile(keep, matrix.diagonals.shape[-1] // len(keep))
    return matrix.adjoint().keep_rows(live), live


def _mean_log_pivot(
    adjoint: Banded, live: np.ndarray, shift: Float[Array, " S"]
) -> Float[Array, ""]:
    """ln det(AᴴA + D) over the number of unknowns, by a Cholesky factorisation."""
    shifts = jnp.repeat(shift[:, None], adjoint.diagonals.shape[-2], axis=1)
    pivots = frontal.cholesky(adjoint, shifts).pivots
    return jnp.log(pivots[np.repeat(live, len(shift))]).mean()


def log_determinant(matrix: Banded, keep: np.ndarray, shift: Array) -> Array:
    """The mean of ln(1 + λ/shift) over the eigenvalues of AᴴA.

    A shift that rounding would hide counts as the least that it does not.
    """
    adjoint, live = _kept_adjoint(matrix, keep)
    shift = jnp.maximum(shift, frontal.least_shift(adjoint).max() + 1e-30)
    shifts = jnp.full(matrix.antennas[1], shift)
    return _mean_log_pivot(adjoint, live, shifts) - jnp.log(shift)


def exact_shares(matrix: Banded, keep: np.ndarray) -> Shares:
    """The shares from the derivatives of a log-determinant: 3S factorisations' work."""
    adjoint, live = _kept_adjoint(matrix, keep)
    energy = adjoint.row_energy()[..., live].mean((1, 2))
    least = frontal.least_shift(adjoint).max(-1)
    mean_log_pivot = partial(_mean_log_pivot, adjoint, live)

    def shares(shift: Float[Array, " S"]) -> tuple[Array, Array]:
        shift = _resolvable(shift, least)

        def slope(step: Array) -> Array:
            return jax.jvp(mean_log_pivot, (jnp.maximum(shift, least),), (step,))[1]

        lost = len(shift) * lax.map(slope, jnp.diag(shift))
        # Near one, the difference would be all rounding, and the first order is enough.
        recovered = jnp.where(lost > 0.999, energy / (energy + shift), 1 - lost)
        return jnp.maximum(recovered, _LEAST), lost

    return shares
