"""Complex arithmetic spelled out where XLA would otherwise do needless work."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from otfs_jax.parallel.recomputing import redone_cond
from otfs_jax.parallel.varying import varying_like

_MOST_SLICES = 48  # In one sum. More take longer to compile than they save.


def stored(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, computed once into memory.

    XLA would fuse it into each operation that reads it, where it runs again, and not
    vectorised if that one transposes or sums. jaxlib 0.10 fuses across a barrier, but not
    across a branch, and this one is always taken.
    """
    like = jax.eval_shape(function, *arguments)

    def never(*arguments: Any) -> Any:
        zeros = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), like)
        return varying_like(zeros, arguments)

    return redone_cond(lax.optimization_barrier(True), function, never, *arguments)


def power(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|x|², with no square root and so with a gradient at zero."""
    return x.real**2 + x.imag**2


def scale(
    factor: Float[Array, "..."] | float, x: Complex[Array, "..."]
) -> Complex[Array, "..."]:
    """A real factor times a complex array, in two multiplications and not four."""
    return lax.complex(factor * x.real, factor * x.imag)


def unitary_dft(
    x: Complex[Array, "*shape"], inverse: bool = False
) -> Complex[Array, "*shape"]:
    """Along the last axis. `norm="ortho"` compiles a complex square root for the factor."""
    result = (jnp.fft.ifft if inverse else jnp.fft.fft)(x)
    return scale(x.shape[-1] ** (0.5 if inverse else -0.5), result)


def phasor(angle: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(j·angle), with no real exponential to compute."""
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


def outer_phasor(first: Any, second: Any, real: Any) -> Complex[Array, "..."]:
    """exp(j·a·b) for every a in `first` and b in `second`, whose axes come last."""
    return phasor(jnp.tensordot(jnp.asarray(first, real), jnp.asarray(second, real), 0))


def ratio(
    top: Float[Array, "..."] | float, bottom: Float[Array, "..."]
) -> Float[Array, "..."]:
    """top / bottom, and zero, with a finite gradient, where bottom is zero."""
    empty = bottom == 0
    return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))


def each_antenna(x: Array) -> list[Array]:
    """`[..., A, N, M]` as A arrays that keep the axis, so that they broadcast along it."""
    return jnp.split(x, x.shape[-3], axis=-3)


def add_all(terms: list[Array]) -> Array:
    """The sum of a few arrays, which XLA fuses with the products that made them."""
    return sum(terms[1:], terms[0])


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def total(terms: Array, axis: int, slices: int = _MOST_SLICES) -> Array:
    """A sum that keeps its axis, taken by adding at most `slices` slices.

    On a CPU, slices fuse with the products that made them, and a reduction does not.
    """
    length = terms.shape[axis]
    width = max(-(-length // slices), 1)
    parts = [
        lax.slice_in_dim(terms, start, start + width, axis=axis)
        for start in range(0, length - width + 1, width)
    ]
    result = jnp.sum(add_all(parts) if parts else terms, axis, keepdims=True)
    if rest := length % width:
        tail = lax.slice_in_dim(terms, -rest, None, axis=axis)
        result += jnp.sum(tail, axis, keepdims=True)
    return result


@total.defjvp
def _(axis: int, slices: int, terms: tuple, tangents: tuple) -> tuple[Array, Array]:
    # A plain sum transposes into one broadcast, and slices into a pad each.
    return total(terms[0], axis, slices), jnp.sum(tangents[0], axis, keepdims=True)


def inner(
    x: Complex[Array, "... M"], y: Complex[Array, "... M"]
) -> Float[Array, "... 1"]:
    """Re(xᴴy) along the last axis."""
    return total(x.real * y.real + x.imag * y.imag, x.ndim - 1, slices=8)


def mix(
    weights: Complex[Array, "... A B"], rows: Float[Array, "B C"]
) -> Complex[Array, "... A C"]:
    """A complex matrix times a real one, as one real product at full precision."""
    parts = jnp.stack([weights.real, weights.imag])
    return lax.complex(*jnp.unstack(jnp.tensordot(parts, rows, 1, precision="highest")))


class Planes(eqx.Module):
    """A complex array as two real ones, which vectorise without shuffles."""

    real: Array
    imag: Array

    @staticmethod
    def of(x: Array) -> "Planes":
        return Planes(x.real, x.imag)

    def conj(self) -> "Planes":
        return Planes(self.real, -self.imag)

    def __getitem__(self, index: Any) -> "Planes":
        return Planes(self.real[index], self.imag[index])

    def __add__(self, other: "Planes") -> "Planes":
        return Planes(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Planes") -> "Planes":
        return Planes(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Planes | Array") -> "Planes":
        """The product with other planes, or with a real array."""
        if not isinstance(other, Planes):
            return Planes(other * self.real, other * self.imag)
        return Planes(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def dot(self, other: "Planes") -> "Planes":
        """Σ self·other over the first axis, which is kept."""
        length = len(self.real)
        if not 0 < length <= _MOST_SLICES:
            return jax.tree.map(lambda plane: total(plane, 0), self * other)
        # Each slice is cut before it is multiplied, or XLA would store all the products.
        first, *others = (self[i : i + 1] * other[i : i + 1] for i in range(length))
        return sum(others, first)
