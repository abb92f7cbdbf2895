"""Bounds and reciprocals whose derivatives compile to no kernels of their own.

XLA gives a kernel to each division whose result is read twice. JAX's derivative of `a / b`
has two divisions, and that of `maximum` has one, to share out a tie.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def at_least(x: Array, least: ArrayLike) -> Array:
    """`maximum`. A NaN in `x` stays."""
    return jnp.where(x < least, least, x)


def at_most(x: Array, most: ArrayLike) -> Array:
    """`minimum`. A NaN in `x` stays."""
    return jnp.where(x > most, most, x)


def within(x: Array, least: ArrayLike, most: ArrayLike) -> Array:
    """`clip`."""
    return at_most(at_least(x, least), most)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x. Its derivative never forms x², which could underflow."""
    return 1 / x


@reciprocal.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    result = reciprocal(primals[0])
    return result, -(tangents[0] * result) * result
