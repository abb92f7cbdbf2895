"""Complex arithmetic spelled out where XLA would otherwise do needless work."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact


def power(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|x|², with no square root and so with a gradient at zero."""
    return x.real**2 + x.imag**2


def scale(
    factor: Float[Array, "..."], x: Complex[Array, "..."]
) -> Complex[Array, "..."]:
    """A real factor times a complex array, in two multiplications and not four."""
    return lax.complex(factor * x.real, factor * x.imag)


def phasor(angle: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(j·angle), with no real exponential to compute."""
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


def ratio(
    top: Float[Array, "..."] | float, bottom: Float[Array, "..."]
) -> Float[Array, "..."]:
    """top / bottom, and zero, with a finite gradient, where bottom is zero."""
    empty = bottom == 0
    return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def total(terms: Array, axis: int, slices: int = 48) -> Array:
    """A sum that keeps its axis, taken by adding at most `slices` slices.

    On a CPU, slices fuse with the products that made them, and a reduction does not.
    """
    length = terms.shape[axis]
    width = max(-(-length // slices), 1)
    parts = [
        lax.slice_in_dim(terms, start, start + width, axis=axis)
        for start in range(0, length - width + 1, width)
    ]
    result = jnp.sum(sum(parts[1:], parts[0]) if parts else terms, axis, keepdims=True)
    if rest := length % width:
        result += jnp.sum(
            lax.slice_in_dim(terms, -rest, None, axis=axis), axis, keepdims=True
        )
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
    """A complex matrix times a real one, as two real products at full precision."""
    parts = weights.real, weights.imag
    return lax.complex(
        *(jnp.tensordot(part, rows, 1, precision="highest") for part in parts)
    )


class Planes(NamedTuple):
    """A complex array as two real ones, which vectorise without shuffles."""

    real: Array
    imag: Array

    @staticmethod
    def of(x: Array) -> "Planes":
        return Planes(x.real, x.imag)

    def join(self) -> Array:
        return lax.complex(self.real, self.imag)

    def at(self, index: tuple) -> "Planes":
        return Planes(self.real[index], self.imag[index])

    def conj(self) -> "Planes":
        return Planes(self.real, -self.imag)

    def scaled(self, factor: Array) -> "Planes":
        return Planes(factor * self.real, factor * self.imag)

    def times(self, other: "Planes") -> "Planes":
        (a, b), (c, d) = self, other
        return Planes(a * c - b * d, a * d + b * c)

    def plus(self, other: "Planes") -> "Planes":
        return Planes(self.real + other.real, self.imag + other.imag)

    def minus(self, other: "Planes") -> "Planes":
        return Planes(self.real - other.real, self.imag - other.imag)

    def total(self, axis: int) -> "Planes":
        return Planes(total(self.real, axis), total(self.imag, axis))
