"""Functions, with some of their arguments, in forms that pass through `jax.jit`."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import equinox as eqx
import jax

from otfs_jax.parallel.programs import bounded_jit


class Bound(eqx.Module):
    """`functools.partial`, whose arrays are traced while all else is static.

    Two with the same function and static arguments share what was compiled, so
    `function` should be one that a module defines, and not a closure.
    """

    arrays: list[Any]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        leaves, self.structure = jax.tree.flatten((function, args, kwargs))
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)

    def __call__(self, *later: Any) -> Any:
        pairs = zip(self.arrays, self.others, strict=True)
        leaves = [other if array is None else array for array, other in pairs]
        function, args, kwargs = jax.tree.unflatten(self.structure, leaves)
        return function(*args, *later, **kwargs)


class Jittable(eqx.Module):
    """A module that `jax.jit` can wrap. That hashes and compares it, which arrays do not allow."""

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> Any:
        return self is other or super().__eq__(other)


def as_pytree(part: Any) -> Any:
    """`part` in a form that passes through `jax.jit`, which a plain function does not."""
    is_leaf = part is not None and jax.tree_util.all_leaves([part])
    return jax.tree_util.Partial(part) if is_leaf else part


@bounded_jit
def call(function: Bound, *arguments: Any) -> Any:
    """Call `function`, tracing it once however often it is used."""
    return function(*arguments)


def bounded_filter_jit(function: Callable[..., Any]) -> Any:
    """`bounded_jit` that traces the arrays among the arguments, and nothing else."""
    return wraps(function)(lambda *args: call(Bound(function, *args)))
