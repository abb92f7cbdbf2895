"""Circulant approximations of banded blocks, which an FFT diagonalises."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from otfs_jax.linalg import small
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.elementwise import at_least
from otfs_jax.linalg.planar import add_all, power, stored, total


def _means(values: Array, keep: np.ndarray) -> Array:
    """`[..., N, M]` as `[..., segments, 1]`: the mean over each segment's kept rows."""
    *lead, blocks, length = values.shape
    segments = values.reshape(*lead, blocks * length // len(keep), len(keep))
    return total(segments, segments.ndim - 1, slices=8) / int(keep.sum())


def segment_means(
    matrix: Banded, keep: np.ndarray
) -> Complex[Array, "... R S P segments"]:
    """Average the diagonals over the kept rows of each segment of `len(keep)` rows.

    Rows that are not kept must be zero already.
    """
    return _means(matrix.diagonals, keep)[..., 0]


def response(
    means: Complex[Array, "... P segments"], offsets: tuple[int, ...], length: int
) -> Complex[Array, "... segments length"]:
    """The eigenvalues of circulants of `length` with `means` at `offsets`."""
    if offsets == tuple(range(min(len(offsets), length))):  # These need no scatter.
        return jnp.fft.fft(means.mT, length)
    column = jnp.zeros((*means.shape[:-2], means.shape[-1], length), means.dtype)
    column = column.at[..., np.array(offsets) % length].add(means.swapaxes(-1, -2))
    return jnp.fft.fft(column)


def variation(matrix: Banded, keep: np.ndarray) -> Float[Array, "... R segments 1"]:
    """The energy that a row has beyond the means of its diagonals over a segment."""
    steady = power(segment_means(matrix, keep)).sum((-3, -2))[..., None]
    return at_least(_means(stored(Banded.row_energy, matrix), keep) - steady, 0)


def circulant_inverse(
    matrix: Banded, keep: np.ndarray, shift: Float[Array, "..."]
) -> Inexact[Array, "... R R segments length"]:
    """(A Aᴴ + shift)⁻¹ at each frequency, as if A were circulant on each segment.

    What the diagonals do beyond their means is taken as white, and lifts the nulls.
    """
    gains = response(segment_means(matrix, keep), matrix.offsets, len(keep))
    gram = small.gram(gains)
    if matrix.antennas[0] > 1:
        shift += small.least_shift(gram)
    return small.shifted_inverse(gram, variation(matrix, keep) + shift)


def circulant_right_inverse(
    matrix: Banded, keep: np.ndarray
) -> Complex[Array, "... S R segments length"]:
    """Aᴴ(A Aᴴ)⁻¹ at each frequency, likewise, with the nulls lifted only above rounding."""
    gains = response(segment_means(matrix, keep), matrix.offsets, len(keep))
    gram = stored(small.gram, gains)
    inverse = stored(small.shifted_inverse, gram, small.least_shift(gram))
    pairs = zip(jnp.unstack(gains, axis=-4), jnp.unstack(inverse, axis=-4), strict=True)
    return add_all(
        [g[..., None, :, :].conj() * i[..., None, :, :, :] for g, i in pairs]
    )
