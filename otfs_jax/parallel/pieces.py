"""Loops over the leading axis, a piece at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def leading_size(tree: Any) -> int:
    """The length of the first axis, which all arrays of `tree` share."""
    return len(jax.tree.leaves(tree)[0])


def flatten_batch(array: Array, batch: tuple[int, ...], rank: int) -> Array:
    """Broadcast all but the last `rank` axes to `batch`, and merge them into one."""
    tail = array.shape[array.ndim - rank :]
    return lax.collapse(jnp.broadcast_to(array, (1, *batch, *tail)), 0, len(batch) + 1)


def flatten_frames(
    trees: tuple[Any, ...], ranks: tuple[int, ...], batch: tuple[int, ...]
) -> tuple[Any, ...]:
    """`flatten_batch` for all arrays of several arguments."""
    return tuple(
        jax.tree.map(partial(flatten_batch, batch=batch, rank=rank), tree)
        for tree, rank in zip(trees, ranks, strict=True)
    )


def repeated_to(size: int, tree: Any) -> Any:
    """Lengthen the first axis by repeats. Zeros could give NaN, and spoil a gradient."""
    count = leading_size(tree)
    if size == count:
        return tree
    return jax.tree.map(lambda array: array[np.arange(size) % count], tree)


def even_size(count: int, most: int) -> int:
    """The size of the fewest equal pieces, of at most `most`, that hold `count` entries."""
    pieces = max(-(-count // max(most, 1)), 1)
    return max(-(-count // pieces), 1)


def map_pieces(function: Callable[..., Any], size: int, *stacks: Any) -> Any:
    """Apply `function` to `size` entries of each stack at a time, and join the results."""
    count = leading_size(stacks)
    if size == count:
        return function(*stacks)
    pieces = -(-count // size)
    cut = jax.tree.map(
        lambda array: array.reshape(pieces, size, *array.shape[1:]),
        repeated_to(pieces * size, stacks),
    )
    results = lax.map(lambda piece: function(*piece), cut)
    return jax.tree.map(lambda result: lax.collapse(result, 0, 2)[:count], results)


def side_by_side(function: Callable[..., Any], *stacks: Any) -> Any:
    """`vmap`, except that one entry is not mapped, so a `lax.cond` stays a branch."""
    if leading_size(stacks) != 1:
        return jax.vmap(function)(*stacks)
    result = function(*jax.tree.map(lambda array: array[0], stacks))
    return jax.tree.map(lambda array: array[None], result)
