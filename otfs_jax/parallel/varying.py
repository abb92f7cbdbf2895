"""Loops that pass the type check of `jax.shard_map`."""

from typing import Any

import jax
from jax import lax


def _axes(array: Any) -> frozenset:
    # JAX has renamed this before. Without it, only a `shard_map` that checks types can fail.
    axes = getattr(jax.typeof(array), "manual_axis_type", None)
    return getattr(axes, "varying", frozenset())


def varying_like(tree: Any, source: Any) -> Any:
    """Mark `tree` as differing between devices wherever any array of `source` does.

    Inside `shard_map` that is part of an array's type, so a loop that starts from
    constants must say what it will depend on. Anywhere else this does nothing.
    """
    axes = frozenset().union(*map(_axes, jax.tree.leaves(source)))

    def mark(array: Any) -> Any:
        missing = tuple(sorted(axes - _axes(array), key=str))
        return lax.pcast(array, missing, to="varying") if missing else array

    return jax.tree.map(mark, tree)
