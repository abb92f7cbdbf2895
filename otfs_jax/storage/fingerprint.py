"""A hash of what a function computes, whatever its name and however it gets its numbers."""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal


def fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    """Hash the operations and constants that `function` traces to, for such `arguments`.

    So it sees bound arguments, closures, globals and helpers. It is the same on any
    machine, but not under other versions of the libraries that the function calls.
    """
    traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    return hashlib.sha256(" ".join(_words(traced)).encode()).hexdigest()[:16]


def _words(value: Any) -> Iterator[str]:
    """Spell out a jaxpr, or one of an operation's parameters."""
    if hasattr(value, "eqns"):
        yield from map(_constant, getattr(value, "consts", ()))
        yield from _operations(getattr(value, "jaxpr", value))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _words(item)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(str, value))
    elif not callable(value):
        yield re.sub(r"0x[0-9a-f]+", "", str(value))


def _operations(jaxpr: Any) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> str:
        if isinstance(variable, Literal):
            return _constant(variable.val)
        number = numbers.setdefault(variable, len(numbers))
        return f"{number}:{variable.aval.str_short()}"

    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(name, [*equation.invars, *equation.outvars])
        for key in sorted(equation.params.keys() - {"name"}):
            yield from _words(equation.params[key])
    yield from map(name, jaxpr.outvars)


def _constant(value: Any) -> str:
    """An array as a few digits, so that another machine's rounding does not show."""
    if isinstance(value, jax.Array) and jnp.issubdtype(
        value.dtype, jax.dtypes.prng_key
    ):
        value = jax.random.key_data(value)
    array = np.ravel(value)
    if array.dtype.kind in "biu" or array.size == 1:
        return hashlib.sha256(array.tobytes()).hexdigest()
    parts = np.nan_to_num(array.astype(complex).view(float), nan=3, posinf=5, neginf=7)
    return f"{np.sum(parts * np.sin(np.arange(1.0, parts.size + 1) ** 2)):.5e}"
