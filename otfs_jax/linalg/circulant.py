"""Block-circulant matrices, and the paper's Fourier transform of a set of matrices."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.core.checks import as_complex, as_noise_var, batch_shape, fits_in_memory
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.dense import least_squares
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.sharding import on_shards


def _as_blocks(blocks: ArrayLike) -> Array:
    array = as_complex(blocks)
    if array.ndim < 3 or array.shape[-1] != array.shape[-2]:
        raise InputError(
            f"blocks has shape {array.shape}. Give N square matrices, as [..., N, M, M]."
        )
    return array


def fft_mtx(blocks: ArrayLike) -> Complex[Array, "... N M M"]:
    """The paper's FFT_Mtx: a DFT across N matrices, entry by entry, unscaled."""
    return jnp.fft.fft(_as_blocks(blocks), axis=-3)


def ifft_mtx(blocks: ArrayLike) -> Complex[Array, "... N M M"]:
    """The exact inverse of `fft_mtx`, so it carries the factor 1/N."""
    return jnp.fft.ifft(_as_blocks(blocks), axis=-3)


class BlockCirculant(eqx.Module):
    """An MN×MN matrix whose block (i, k) is `blocks[(i − k) mod N]`.

    It acts on M×N grids vectorised column by column. `a @ b` is the product of two,
    and `a @ grid` is `a.apply(grid)`.

    Attributes:
        blocks: The first block column, `[..., N, M, M]`.

    >>> a = BlockCirculant(jnp.array([2.0, 1.0]).reshape(2, 1, 1))
    >>> a.to_dense().real.tolist()
    [[2.0, 1.0], [1.0, 2.0]]
    >>> bool(jnp.allclose((a @ a.inverse()).to_dense(), jnp.eye(2), atol=1e-6))
    True
    """

    blocks: Complex[Array, "... N M M"]

    def __init__(self, blocks: ArrayLike) -> None:
        self.blocks = _as_blocks(blocks)

    @staticmethod
    def from_diagonal(blocks: ArrayLike) -> "BlockCirculant":
        """(F_N ⊗ I) · diag(blocks) · (F_Nᴴ ⊗ I), with a unitary F_N."""
        spectrum = fft_mtx(blocks)
        return BlockCirculant(spectrum / spectrum.shape[-3])

    def to_diagonal(self) -> Complex[Array, "... N M M"]:
        """The N blocks that `from_diagonal` would need to give this matrix."""
        return ifft_mtx(self.blocks) * self.blocks.shape[-3]

    def to_dense(self) -> Complex[Array, "... MN MN"]:
        """The whole matrix."""
        *batch, n, m, _ = self.blocks.shape
        fits_in_memory("A dense matrix", (*batch, m * n, m * n), self.blocks.dtype)
        tiles = self.blocks[..., (np.arange(n)[:, None] - np.arange(n)) % n, :, :]
        return tiles.swapaxes(-3, -2).reshape(*batch, m * n, m * n)

    def adjoint(self) -> "BlockCirculant":
        """The conjugate transpose."""
        reflected = self.blocks[..., -np.arange(self.blocks.shape[-3]), :, :]
        return BlockCirculant(reflected.conj().mT)

    def inverse(self) -> "BlockCirculant":
        """The inverse, by N dense QRs. It is all NaN if the matrix is singular."""
        return self.pseudo_inverse()

    def pseudo_inverse(
        self, shift: ArrayLike | list | None = None, *, unknowns: int | None = None
    ) -> "BlockCirculant":
        """(AᴴA + shift·I)⁻¹Aᴴ: the matrix that `solve` applies."""
        eye = jnp.eye(self.blocks.shape[-1], dtype=self.blocks.dtype)
        return BlockCirculant.from_diagonal(self._solve(eye[None], shift, unknowns))

    def apply(self, grid: ArrayLike) -> Complex[Array, "... M N"]:
        """Multiply grids `[..., M, N]` by the matrix."""
        grids = self._checked(grid)
        return on_shards(Bound(BlockCirculant._apply), (self, 3), (grids, 2))

    def _apply(self, grid: Array) -> Array:
        pair = self.to_diagonal(), jnp.fft.ifft(grid)
        return jnp.fft.fft(
            jnp.einsum("...nij,...jn->...in", *pair, precision="highest")
        )

    def solve(
        self,
        grid: ArrayLike,
        shift: ArrayLike | list | None = None,
        *,
        unknowns: int | None = None,
    ) -> Complex[Array, "... M N"]:
        """Minimise ‖grid − A x‖² + shift·‖x‖², by N dense QRs.

        With `unknowns`, only that many leading rows of x are free, and the rest zero.
        """
        samples = jnp.fft.ifft(self._checked(grid)).mT[..., None]
        return jnp.fft.fft(self._solve(samples, shift, unknowns)[..., 0].mT)

    def __matmul__(self, other: Any) -> Any:
        """The product with another block-circulant matrix, or with grids as in `apply`."""
        if not isinstance(other, BlockCirculant):
            return self.apply(other)
        if self.blocks.shape[-3:] != other.blocks.shape[-3:]:
            raise InputError(
                f"Blocks of shapes {self.blocks.shape} and {other.blocks.shape} cannot "
                "be multiplied. Give both the same N and M."
            )
        pair = self.to_diagonal(), other.to_diagonal()
        blocks = jnp.einsum("...ij,...jk->...ik", *pair, precision="highest")
        return self.from_diagonal(blocks)

    def _checked(self, grid: ArrayLike) -> Array:
        array = as_complex(grid)
        n, m = self.blocks.shape[-3:-1]
        if array.shape[-2:] != (m, n):
            raise InputError(
                f"grid has shape {array.shape}, but this matrix acts on {(m, n)}: "
                "delay first, then Doppler. Transpose or reshape it."
            )
        batch_shape(grid=array.shape[:-2], blocks=self.blocks.shape[:-3])
        return array

    def _solve(self, rhs: Array, shift: Any, unknowns: int | None) -> Array:
        matrix = as_complex(self.to_diagonal()[..., :unknowns], rhs)
        weight = as_noise_var(0.0 if shift is None else shift, matrix.dtype)
        shapes = {"grid": rhs.shape[:-3], "blocks": matrix.shape[:-3]}
        rank = len(batch_shape(**shapes, noise_var=weight.shape)) + 3
        matrix, rhs = (lax.broadcast_to_rank(a, rank) for a in (matrix, rhs))
        weight = lax.broadcast_to_rank(weight[..., None], rank - 2)
        weight = None if shift is None else weight
        x = least_squares(matrix, rhs.astype(matrix.dtype), weight)
        missing = self.blocks.shape[-1] - x.shape[-2]
        return jnp.pad(x, [(0, 0)] * (rank - 2) + [(0, missing), (0, 0)])
