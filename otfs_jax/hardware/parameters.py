"""The numbers of an impairment, which are arrays so that they can be swept and trained."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from otfs_jax.core.checks import finite_number, is_traced, real_number
from otfs_jax.core.errors import InputError

_MOST_DB = 200


def parameter(
    name: str, value: Any, check: Callable[[str, Any], float] = finite_number
) -> Float[Array, ""]:
    """One real number. Under `jit` only its shape can be seen, and `check` is not asked."""
    if not is_traced(value):
        value = check(name, value)
    elif jnp.ndim(value):
        raise InputError(
            f"`{name}` has shape {jnp.shape(value)}. Give one number, and use jax.vmap for several."
        )
    return jnp.asarray(value, float)


def positive(name: str, value: Any) -> float:
    """A finite number above 0."""
    return real_number(name, value, positive=True)


def decibels(name: str, value: Any) -> float:
    """A level whose power single precision can hold."""
    if abs(level := finite_number(name, value)) > _MOST_DB:
        raise InputError(
            f"`{name}` is {value}. Give from -{_MOST_DB} to {_MOST_DB} dB."
        )
    return level


def table(
    names: tuple[str, str], points: Any, values: Any, kinds: str = "iuf"
) -> tuple[Float[Array, " K"], Inexact[Array, " K"]]:
    """A function's `values`, of NumPy's `kinds`, at `points` that rise from above zero."""
    if is_traced((points, values)):
        return 1.0 * jnp.asarray(points), 1.0 * jnp.asarray(values)
    points, values = np.asarray(points), np.asarray(values)
    if points.ndim != 1 or points.shape != values.shape or not points.size:
        raise InputError(
            f"`{names[0]}` and `{names[1]}` have shapes {points.shape} and {values.shape}. "
            "Give two vectors of the same length."
        )
    for name, array, allowed in (names[0], points, "iuf"), (names[1], values, kinds):
        if array.dtype.kind not in allowed or not np.isfinite(array).all():
            kind = "numbers" if "c" in allowed else "real numbers"
            raise InputError(f"`{name}` is {array!s:.60}. Give finite {kind}.")
    points = points.astype(float)
    if (wrong := np.flatnonzero(np.diff(points, prepend=0) <= 0)).size:
        raise InputError(
            f"`{names[0]}` has {points[wrong[0]]:g} at index {wrong[0]}. Give values above 0 "
            "that rise from each to the next, so that the table is a function."
        )
    return jnp.asarray(points), jnp.asarray(1.0 * values)
