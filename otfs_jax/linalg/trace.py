"""How much of each unknown vector a regularised solve recovers, on average.

With a shift d_s for each of the S vectors and D = diag(d), the share of vector s that is
*lost* is the mean over its entries of the diagonal of (AᴴA + D)⁻¹D. The rest is
*recovered*. They add to one, but each can be too small to get from the other.

The blocks of A are all one group, or each is a group with its own shifts and shares.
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
from otfs_jax.linalg.elementwise import at_least, within
from otfs_jax.linalg.planar import power
from otfs_jax.linalg.spectrum import response

LEAST_SHARE = 1e-9
"""Callers divide by the recovered share, and its square must not underflow in a gradient."""

# Of the response in a block that has its own shares. One suffices for a mean over many.
_MOMENTS = 4
# The edge term is asymptotic, and may take away at most this much of the lost share.
_MAX_EDGE_SHARE = 0.75
# Above this lost share, one minus it would be all rounding, and the first order is enough.
_NEARLY_LOST = 0.999
_FAINT = 1e-6  # Of the mean energy. A column with less counts as empty.

Shares = Callable[[Array], tuple[Array, Array]]
"""shift [S, G] -> (recovered [S, G], lost [S, G])"""


def _momentary_adjoint(
    matrix: Banded, length: int, moments: int = 1
) -> Complex[Array, "S R moments length"]:
    """Aᴴ at each frequency, at evenly spaced `moments` in each segment of `length`."""
    segments = matrix.diagonals.reshape(*matrix.diagonals.shape[:3], -1, length)
    stride = max(length // moments, 1)
    taps = lax.collapse(segments[..., stride // 2 :: stride], 3)
    return response(taps, matrix.offsets, length).swapaxes(0, 1).conj()


def _resolvable(shift: Float[Array, "S G"], least: Array) -> Float[Array, "S G"]:
    """Raise several vectors' shifts alike, until rounding hides none.

    Vectors that A cannot tell apart lose a share that depends only on their ratios.
    """
    if len(shift) == 1:
        return shift
    factors = jnp.maximum(least.reshape(-1, 1) / shift, 1)
    return shift * lax.stop_gradient(factors.max(0, keepdims=True))


def _local_inverse(gram: Array, shift: Float[Array, "S G"]) -> tuple[Array, Array]:
    """(gram + D)⁻¹ at each moment and frequency, and the shifts that were used."""
    shift = _resolvable(shift, small.least_shift(gram))
    groups = shift.shape[1]
    each = shift if groups == 1 else shift.repeat(gram.shape[-2] // groups, axis=1)
    return small.shifted_inverse(gram, each[..., None]), shift


def _group_means(values: Float[Array, "S _ _"], groups: int) -> Float[Array, "S G"]:
    return values.reshape(len(values), groups, -1).mean(-1)


def _edge_term(
    inverse: Float[Array, "S N length"], shift: Float[Array, "S G"], unknowns: int
) -> Float[Array, "S G"]:
    """What is lost less, since unknowns next to known zeros are easier.

    It is the derivative of the edge term in the strong form of Szegő's theorem, with
    each vector taken to see a scalar channel that has the others in its noise.
    """
    lags = np.minimum(np.arange(inverse.shape[-1] // 2 + 1), unknowns)
    series = jnp.stack([-jnp.log(inverse), inverse])
    cepstrum, slope = jnp.fft.rfft(series, norm="forward")
    terms = lags.astype(inverse.dtype)[None, None] * (cepstrum.conj() * slope).real
    return _group_means(terms, shift.shape[1]) * len(lags) * 2 * shift / unknowns


def local_shares(matrix: Banded, keep: np.ndarray, groups: int = 1) -> Shares:
    """Approximate the shares of one matrix by Szegő's theorem.

    The eigenvalues of a slowly varying filter are distributed like those of its momentary
    frequency response. `keep` is as in `least_squares`.
    """
    moments = 1 if groups == 1 else _MOMENTS
    gram = small.gram(_momentary_adjoint(matrix, len(keep), moments))

    def shares(shift: Float[Array, "S G"]) -> tuple[Array, Array]:
        inverse, shift = _local_inverse(gram, shift)
        own = small.diagonal(inverse)
        recovered = _group_means((inverse * gram.conj()).real.sum(1), groups)
        recovered = at_least(recovered, LEAST_SHARE)
        lost = shift * _group_means(own, groups)
        if keep.all():
            return recovered, lost
        edge = _edge_term(own, shift, int(keep.sum()))
        edge = within(edge, -_MAX_EDGE_SHARE * lost, 0)
        return recovered - edge, lost + edge

    return shares


def row_leverage(
    matrix: Banded, length: int, shift: Float[Array, "S G"]
) -> Float[Array, " R"]:
    """The share of each right-hand side that a solve explains, by the same theorem.

    It is the mean diagonal of A (AᴴA + D)⁻¹ Aᴴ, on segments of `length`.
    """
    adjoint = _momentary_adjoint(matrix, length)
    inverse, _ = _local_inverse(small.gram(adjoint), shift)
    columns = adjoint.swapaxes(0, 1)
    products = columns.conj() * small.times(inverse[None], columns)
    return products.real.sum(1).mean((1, 2))


def correlation_cubes(
    matrix: Banded, length: int, shape: tuple[int, ...]
) -> Float[Array, "S #M #N"]:
    """Σ|ρ|³ over the correlations ρ of one column of A with all others, by the same theorem.

    The unknowns are spread over all frequencies, and over all segments of `length`, where
    their `shape` (#M, #N) has a 1. Along those axes ρ is the DFT of the momentary AᴴA.
    """
    gram = small.gram(_momentary_adjoint(matrix, length)).mT
    axes = tuple(axis for axis in (-2, -1) if shape[axis] == 1)
    energy = small.diagonal(gram).mean(axes, keepdims=True)
    unit = lax.rsqrt(energy + _FAINT * energy.mean() + 1e-20)
    gram = gram * (unit[:, None] * unit[None]).astype(gram.dtype)
    squares = power(
        jnp.fft.fftn(gram, axes=axes, norm="forward") if axes else gram + 0j
    )
    is_own = np.zeros(squares.shape, bool)
    is_own[
        (*np.diag_indices(len(gram)), *(0 if n == 1 else slice(None) for n in shape))
    ] = True
    return jnp.where(is_own, 0, squares**1.5).sum(axes, keepdims=True).sum(1)


def _kept_adjoint(matrix: Banded, keep: np.ndarray) -> tuple[Banded, np.ndarray]:
    """Aᴴ on the unknowns only, and which of a block's entries those are."""
    live = np.tile(keep, matrix.diagonals.shape[-1] // len(keep))
    return matrix.adjoint().keep_rows(live), live


def _mean_log_pivots(
    adjoint: Banded, live: np.ndarray, shift: Float[Array, "S G"]
) -> Float[Array, " G"]:
    """ln det(AᴴA + D) over the number of unknowns, by a Cholesky factorisation."""
    antennas, groups = shift.shape
    shifts = jnp.broadcast_to(shift, (antennas, adjoint.diagonals.shape[-2]))
    pivots = frontal.cholesky(adjoint, shifts).pivots
    return jnp.log(pivots[np.repeat(live, antennas)]).reshape(-1, groups).mean(0)


def log_determinant(matrix: Banded, keep: np.ndarray, shift: Array) -> Array:
    """The mean of ln(1 + λ/shift) over the eigenvalues of AᴴA.

    A shift that rounding would hide counts as the least that it does not.
    """
    adjoint, live = _kept_adjoint(matrix, keep)
    shift = jnp.maximum(shift, frontal.least_shift(adjoint).max() + 1e-30)
    shifts = jnp.full((matrix.antennas[1], 1), shift)
    return _mean_log_pivots(adjoint, live, shifts)[0] - jnp.log(shift)


def exact_shares(matrix: Banded, keep: np.ndarray, groups: int = 1) -> Shares:
    """The shares from the derivatives of a log-determinant: 3S factorisations' work."""
    adjoint, live = _kept_adjoint(matrix, keep)
    energy = _group_means(adjoint.row_energy()[..., live], groups)
    least = frontal.least_shift(adjoint).max(-1, keepdims=True)
    mean_log_pivots = partial(_mean_log_pivots, adjoint, live)

    def shares(shift: Float[Array, "S G"]) -> tuple[Array, Array]:
        shift = _resolvable(shift, least)

        def slope(is_own: Array) -> Array:
            step = jnp.where(is_own[:, None], shift, 0)
            return jax.jvp(mean_log_pivots, (jnp.maximum(shift, least),), (step,))[1]

        lost = len(shift) * lax.map(slope, jnp.eye(len(shift), dtype=bool))
        recovered = jnp.where(lost > _NEARLY_LOST, energy / (energy + shift), 1 - lost)
        return jnp.maximum(recovered, LEAST_SHARE), lost

    return shares
