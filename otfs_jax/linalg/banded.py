"""The one operator behind every equalizer: cyclic-banded blocks."""

from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg.planar import add_all, each_antenna, power, scale, stored


def _wrap(x: Array, before: int, after: int) -> Array:
    """Extend the last axis cyclically, so that every shift of it is a slice."""
    length = x.shape[-1]
    return jnp.concatenate([x[..., length - before :], x, x[..., :after]], axis=-1)


def _combine(diagonals: Sequence[Array], offsets: Sequence[int], x: Array) -> Array:
    """Σ_p diagonals[p] times the wrapped vector `x` delayed by offsets[p]."""
    length = diagonals[0].shape[-1]
    starts = max(*offsets, 0) - np.array(offsets)
    pairs = zip(diagonals, starts.tolist(), strict=True)
    return add_all([diagonal * x[..., i : i + length] for diagonal, i in pairs])


def delayed(wrapped: Array, offsets: Sequence[int], length: int) -> Array:
    """`[..., P, N, length]`: the stretch of `wrapped` that each offset reads."""

    def stretch(start: Array) -> Array:
        return lax.dynamic_slice_in_dim(wrapped, start, length, wrapped.ndim - 1)

    starts = jnp.asarray(max(*offsets, 0) - np.array(offsets), jnp.uint32)
    return jax.vmap(stretch, out_axes=-3)(starts)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _filtered(diagonals: Array, offsets: tuple[int, ...], wrapped: Array) -> Array:
    return _combine(jnp.unstack(diagonals, axis=-3), offsets, wrapped)


@partial(_filtered.defjvp, symbolic_zeros=True)
def _(offsets: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Slices run fastest, but each transposes into a pad. One gather does not.
    diagonals, wrapped = primals
    length = primals[0].shape[-1]
    terms = [
        (weights * delayed(values, offsets, length)).sum(-3)
        for weights, values in ((tangents[0], wrapped), (diagonals, tangents[1]))
        if not any(isinstance(v, SymbolicZero) for v in (weights, values))
    ]
    return _filtered(diagonals, offsets, wrapped), add_all(terms)


def filtered(
    diagonals: Complex[Array, "... R S P N M"],
    offsets: tuple[int, ...],
    wrapped: Complex[Array, "... S N wrapped"],
) -> Complex[Array, "... R N M"]:
    """Σ_s Σ_p diagonals[r, s, p] times `wrapped[s]` delayed by offsets[p].

    `wrapped` starts with as many extra entries as the largest offset.
    """
    pairs = zip(jnp.unstack(diagonals, axis=-4), each_antenna(wrapped), strict=True)
    return add_all([_filtered(own, offsets, x) for own, x in pairs])


class Banded(eqx.Module):
    """N independent blocks, each R×S matrices of M×M with P cyclic diagonals.

        (A x)[r, n, q] = Σ_s Σ_p diagonals[r, s, p, n, q] · x[s, n, (q − offsets[p]) mod M]

    R and S count the antennas at the two ends, and are 1 for a plain channel. The offsets
    are distinct, and lie less than M from zero and from each other.
    """

    diagonals: Complex[Array, "... R S P N M"]
    offsets: tuple[int, ...] = eqx.field(static=True)

    @property
    def antennas(self) -> tuple[int, int]:
        """(R, S)."""
        return self.diagonals.shape[-5], self.diagonals.shape[-4]

    @property
    def margins(self) -> tuple[int, int]:
        """How many entries `wrap` adds before and after a block."""
        return max(*self.offsets, 0), -min(*self.offsets, 0)

    def wrap(self, x: Complex[Array, "... N M"]) -> Complex[Array, "... N wrapped"]:
        """Extend `x` cyclically, so that what each diagonal multiplies is a slice."""
        return _wrap(x, *self.margins)

    def __call__(self, x: Complex[Array, "... S N M"]) -> Complex[Array, "... R N M"]:
        """Apply the blocks to `x`, which has as many batch axes as they do."""
        return filtered(self.diagonals, self.offsets, self.wrap(x))

    def stored_product(self, x: Complex[Array, "S N M"]) -> Complex[Array, "R N M"]:
        """`self(x)`, for a result that is read more than once."""
        return stored(Banded.__call__, self, x)

    def powers(self, var: Float[Array, "S N M"]) -> Float[Array, "R N M"]:
        """The variance of `self(x)`, for independent entries of x with these variances."""
        return stored(_powers, self, var)

    def _columns(self, wrapped: Array) -> list[list[Array]]:
        """The adjoint's diagonals for each r, as views of the `wrapped` diagonals."""
        length = self.diagonals.shape[-1]
        starts = [self.margins[1] + d for d in self.offsets]
        rows = (jnp.unstack(row, axis=-3) for row in jnp.unstack(wrapped, axis=-5))
        return [
            [row[p][..., i : i + length].conj() for p, i in enumerate(starts)]
            for row in rows
        ]

    def adjoint(self) -> "Banded":
        """The conjugate transpose of every block."""
        wrapped = _wrap(self.diagonals, *self.margins[::-1])
        length = self.diagonals.shape[-1]

        def stretch(diagonal: Array, start: Array) -> Array:
            return lax.dynamic_slice_in_dim(diagonal, start, length, diagonal.ndim - 1)

        # One gather. A stack of slices would compile a kernel for each diagonal.
        starts = jnp.asarray(self.margins[1] + np.array(self.offsets), jnp.uint32)
        columns = jax.vmap(stretch, (-3, 0), -3)(wrapped, starts)
        return Banded(columns.swapaxes(-5, -4).conj(), tuple(-d for d in self.offsets))

    def adjoint_function(self) -> Callable[[Array], Array]:
        """`self.adjoint()` as a function, whose views are free inside a loop."""
        diagonals = _wrap(self.diagonals, *self.margins[::-1])
        offsets = [-d for d in self.offsets]

        def adjoint(y: Array) -> Array:
            wrapped = each_antenna(_wrap(y, *self.margins[::-1]))
            pairs = zip(self._columns(diagonals), wrapped, strict=True)
            return add_all([_combine(own, offsets, each) for own, each in pairs])

        return adjoint

    def keep_rows(self, keep: np.ndarray) -> "Banded":
        """Zero the rows of every block where `keep`, of length M, is false."""
        keep = np.broadcast_to(keep, (1,) * (self.diagonals.ndim - 1) + keep.shape)
        return Banded(jnp.where(keep, self.diagonals, 0), self.offsets)

    def scaled(self, factors: Float[Array, "#R #S #N"]) -> "Banded":
        """Each block of each pair of antennas times its factor."""
        return Banded(scale(factors[:, :, None, :, None], self.diagonals), self.offsets)

    def weighted(self, factors: Float[Array, "R N M"]) -> "Banded":
        """Each row times its factor."""
        return Banded(scale(factors[:, None, None], self.diagonals), self.offsets)

    def row_energy(self) -> Float[Array, "... R N M"]:
        """The squared norm of each row."""
        pairs = jnp.unstack(power(self.diagonals), axis=-4)
        return add_all([each for pair in pairs for each in jnp.unstack(pair, axis=-3)])

    def to_dense(self) -> Complex[Array, "... N RM SM"]:
        """The blocks as dense matrices, with one antenna's rows or columns after another's."""
        *batch, _, _, _, blocks, length = self.diagonals.shape
        rows = np.arange(length)[None, :]
        columns = (rows - np.array(self.offsets)[:, None]) % length
        values = jnp.moveaxis(self.diagonals, -2, -5)
        dense = jnp.zeros((*values.shape[:-2], length, length), values.dtype)
        dense = dense.at[..., rows, columns].set(values).swapaxes(-3, -2)
        return dense.reshape(*batch, blocks, *(n * length for n in self.antennas))


def _powers(matrix: Banded, var: Array) -> Array:
    wrapped = each_antenna(_wrap(var, *matrix.margins))
    pairs = zip(jnp.unstack(power(matrix.diagonals), axis=-4), wrapped, strict=True)
    return add_all([_filtered(own, matrix.offsets, x) for own, x in pairs])
