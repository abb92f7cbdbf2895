"""Run many independent problems in pieces that suit the device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# A CPU is fastest when a whole iteration stays in one core's cache. An accelerator
# wants as much at once as its memory holds.
_ACCELERATOR_FACTOR = 1024


def piece_size(on_cpu: int) -> int:
    """How much to work on at once, given the amount that suits a CPU."""
    return on_cpu if jax.default_backend() == "cpu" else on_cpu * _ACCELERATOR_FACTOR


def map_frames(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Map over the leading axis: one by one on a CPU, together on an accelerator."""
    size = piece_size(1)
    return lax.map(function, inputs, batch_size=None if size == 1 else size)


def map_pieces(
    function: Callable[..., Any], width: Callable[[int], int], *arrays: Array
) -> Any:
    """Apply `function` to pieces of the leading axis, `width(count)` entries each.

    Under `vmap` the new axis joins the leading one, so the pieces keep their size and
    a `lax.cond` inside stays a branch. Not differentiable: it serves inside
    `lax.custom_linear_solve`.
    """

    @jax.custom_batching.custom_vmap
    def mapped(*arrays: Array) -> Any:
        count = len(arrays[0])
        size = max(width(count), 1)
        pieces = -(-count // size)

        def split(array: Array) -> Array:
            if pieces * size > count:
                array = array[np.arange(pieces * size) % count]
            return array.reshape(pieces, size, *array.shape[1:])

        results = lax.map(lambda piece: function(*piece), [split(a) for a in arrays])
        return jax.tree.map(lambda r: lax.collapse(r, 0, 2)[:count], results)

    @mapped.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        full = [
            array if has_axis else jnp.broadcast_to(array, (size, *array.shape))
            for array, has_axis in zip(arrays, batched, strict=True)
        ]
        results = mapped(*(lax.collapse(array, 0, 2) for array in full))
        results = jax.tree.map(
            lambda r: r.reshape(*full[0].shape[:2], *r.shape[1:]), results
        )
        return results, jax.tree.map(lambda _: True, results)

    return mapped(*arrays)


def map_batch(function: Callable[..., Any], *arguments: tuple[Any, int]) -> Any:
    """`map_frames` over any batch axes, which broadcast.

    Each argument comes with the rank that its arrays have for one frame.
    """
    shapes = [
        leaf.shape[: leaf.ndim - rank]
        for tree, rank in arguments
        for leaf in jax.tree.leaves(tree)
    ]
    batch = np.broadcast_shapes(*shapes)
    if not batch:
        return function(*(tree for tree, _ in arguments))
    flat = [
        jax.tree.map(partial(flatten_batch, batch=batch, rank=rank), tree)
        for tree, rank in arguments
    ]
    results = map_frames(lambda frame: function(*frame), flat)
    return jax.tree.map(lambda r: r.reshape((*batch, *r.shape[1:])), results)


def flatten_batch(array: Array, batch: tuple[int, ...], rank: int) -> Array:
    """Broadcast all but the last `rank` axes to `batch`, and merge them into one."""
    tail = array.shape[array.ndim - rank :]
    return lax.collapse(jnp.broadcast_to(array, (1, *batch, *tail)), 0, len(batch) + 1)
