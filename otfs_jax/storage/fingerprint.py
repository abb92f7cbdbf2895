"""A hash of what a function computes, whatever its name and however it gets its numbers."""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal

from otfs_jax.core.checks import plain_numbers


def fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    """Hash the operations and constants that `function` traces to, for such `arguments`.

    So it sees bound arguments, closures, globals and helpers. It is the same on any
    machine, but not under other versions of the libraries that the function calls.
    """
    traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    return hashlib.sha256(" ".join(_words(traced)).encode()).hexdigest()[:16]


def numbers_as_arrays(part: Any, real: Any) -> Any:
    """`part` with its floats as arrays, those that a `functools.partial` binds included."""

    def converted(leaf: Any) -> Any:
        if type(leaf) is partial and not vars(leaf):
            opened = jax.tree_util.Partial(leaf.func, *leaf.args, **leaf.keywords)
            return jax.tree.map(converted, opened)
        return np.array(leaf, real) if type(leaf) is float else leaf

    return jax.tree.map(converted, part)


def with_traced_numbers(
    part: Any, real: Any, use: Callable[..., Any], *arguments: Any
) -> tuple[Any, str]:
    """A user's `part` in the form that compiles least often, and the fingerprint of its use.

    That is `numbers_as_arrays` if `use(part, *arguments)` can be traced with those as
    arguments. The fingerprint then leaves their values out, and as a static argument of
    `jax.jit` it compiles again only for new code, or a new value in a closure or a global.
    """

    def traced_as(form: Any) -> tuple[Any, str]:
        arrays, rest = eqx.partition(form, eqx.is_array)
        hash(tuple(jax.tree.leaves(rest)))

        def used(arrays: Any, *arguments: Any) -> Any:
            return use(eqx.combine(arrays, rest), *arguments)

        return form, fingerprint(used, arrays, *arguments)

    # Code that needs a plain number can fail in any way. A true fault comes again below.
    with suppress(Exception):
        return traced_as(numbers_as_arrays(part, real))
    return traced_as(part)


def _words(value: Any) -> Iterator[str]:
    """Spell out a jaxpr, or one of an operation's parameters."""
    if hasattr(value, "eqns"):
        yield from map(_constant, getattr(value, "consts", ()))
        yield from _operations(getattr(value, "jaxpr", value))
    elif hasattr(value, "consts"):
        yield from map(_constant, value.consts)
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
    array = np.ravel(plain_numbers(value))
    if array.dtype.kind in "biu" or array.size == 1:
        return hashlib.sha256(array.tobytes()).hexdigest()
    parts = np.nan_to_num(array.astype(complex).view(float), nan=3, posinf=5, neginf=7)
    return f"{np.sum(parts * np.sin(np.arange(1.0, parts.size + 1) ** 2)):.5e}"
