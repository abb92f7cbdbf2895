"""A function of one frame, applied to a batch of any shape on any devices."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from otfs_jax.core.checks import is_traced
from otfs_jax.parallel import platforms
from otfs_jax.parallel.bound import Bound, call
from otfs_jax.parallel.eager import Pace, map_in_chunks
from otfs_jax.parallel.layout import Argument, Layout
from otfs_jax.parallel.pieces import (
    even_size,
    flatten_frames,
    leading_size,
    map_pieces,
    repeated_to,
    side_by_side,
)
from otfs_jax.parallel.sharding import run_on_shards
from otfs_jax.parallel.varying import varying_like
from otfs_jax.parallel.vmapping import joining_vmap, may_be_vmapped_over_devices

# The equalizers and the receiver work in up to this many times a frame's own arrays.
_WORKING_COPIES = 16


def map_batch(
    function: Bound,
    *arguments: Argument,
    together: int = 1,
    extra_bytes: int = 0,
    pace: Pace = "usual",
) -> Any:
    """Map `function` over the arguments' batch axes, which broadcast.

    Args:
        function: It takes one frame of each argument. The first is the grid.
        arguments: Each with the rank that its arrays have for one frame.
        together: How many frames a CPU should work on at once.
        extra_bytes: A frame's working memory, if it is far more than its own arrays.
        pace: How long a frame takes.
    """
    mapper = partial(_map_batch, together, extra_bytes, pace)
    if may_be_vmapped_over_devices(function, arguments):
        return joining_vmap(mapper, function, arguments)
    return mapper(function, *arguments)


def _map_batch(
    together: int, extra_bytes: int, pace: Pace, function: Bound, *arguments: Argument
) -> Any:
    layout = Layout.of(function, *arguments)
    trees = tuple(tree for tree, _ in arguments)

    def whole(layout: Layout, trees: tuple[Any, ...]) -> Any:
        local = Bound(_map_local, function, layout, together, extra_bytes)
        return run_on_shards(local, layout, trees)

    count = math.prod(layout.batch)
    # Under `jit`, even an operation on constants gives a tracer.
    if is_traced((function, trees, jnp.negative(1))) or not count:
        return whole(layout, trees)
    if platforms.is_narrow(next(iter(jax.tree.leaves(trees)[0].devices())).platform):
        results = map_in_chunks(function, layout, trees, together, pace)
        return whole(layout, trees) if results is None else results
    if layout.mesh is not None:
        return whole(layout, trees)

    # An accelerator works on all that it is given, so it compiles for each power of 2.
    size = 2 ** math.ceil(math.log2(count))
    frames = repeated_to(size, flatten_frames(trees, layout.ranks, layout.batch))
    results = whole(Layout((size,), layout.ranks, ((),)), frames)
    batch = layout.batch
    return jax.tree.map(lambda r: r[:count].reshape(batch + r.shape[1:]), results)


def _map_local(
    function: Bound, layout: Layout, together: int, extra_bytes: int, *trees: Any
) -> Any:
    """Map over one device's frames."""
    batch = layout.local_batch
    function, trees = varying_like((function, trees), (function, trees))
    if not batch:
        return call(function, *trees)
    frames = flatten_frames(trees, layout.ranks, batch)
    in_pieces = partial(_map_stack, together, extra_bytes)
    results = platforms.by_platform(in_pieces, function, frames)
    return jax.tree.map(lambda r: r.reshape((*batch, *r.shape[1:])), results)


def _map_stack(
    together: int, extra_bytes: int, narrow: bool, function: Bound, frames: tuple
) -> Any:
    count = leading_size(frames)
    size = min(together, max(count, 1))
    if not narrow and count:
        first = jax.tree.map(lambda stack: stack[0], frames)
        arrays = jax.tree.leaves(
            (first, jax.eval_shape(partial(call, function), *first))
        )
        own = sum(array.size * array.dtype.itemsize for array in arrays)
        each = _WORKING_COPIES * own + extra_bytes
        size = even_size(count, platforms.ACCELERATOR_BYTES // each)
    return map_pieces(partial(side_by_side, partial(call, function)), size, *frames)
