"""Batches that are sharded over devices, each of which then works on its own frames.

XLA cannot partition a loop over frames, or on jax 0.10 an FFT, and would give every
device the whole batch. So the work runs under `shard_map`.
"""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array

from otfs_jax.core.checks import is_traced
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.layout import Argument, Layout
from otfs_jax.parallel.pieces import flatten_frames
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.parallel.vmapping import joining_vmap, may_be_vmapped_over_devices


def moved(array: Array | np.ndarray, sharding: NamedSharding) -> Array:
    """`array` with this sharding. From one CPU device, the parts share its memory."""
    if is_traced(array):
        return jax.lax.with_sharding_constraint(array, sharding)
    devices = array.devices() if isinstance(array, jax.Array) else set()
    on_one_cpu = [device.platform for device in devices] == ["cpu"]
    on_one_cpu &= not jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return jax.device_put(np.asarray(array) if on_one_cpu else array, sharding)


def on_shards(function: Bound, *arguments: Argument) -> Any:
    """Apply a function that takes batch axes itself, and keep its results sharded."""
    if may_be_vmapped_over_devices(function, arguments):
        return joining_vmap(_all_at_once, function, arguments)
    trees = tuple(tree for tree, _ in arguments)
    return run_on_shards(function, Layout.of(function, *arguments), trees)


def _all_at_once(function: Bound, *arguments: Argument) -> Any:
    """`on_shards` for a function that may know of no batch axes."""
    layout = Layout.of(function, *arguments)
    trees = tuple(tree for tree, _ in arguments)
    return run_on_shards(Bound(_vmapped, function, layout), layout, trees)


def _vmapped(function: Bound, layout: Layout, *trees: Any) -> Any:
    batch = layout.local_batch
    if not batch:
        return function(*trees)
    results = jax.vmap(function)(*flatten_frames(trees, layout.ranks, batch))
    return jax.tree.map(lambda r: r.reshape((*batch, *r.shape[1:])), results)


@bounded_jit
def run_on_shards(function: Bound, layout: Layout, trees: tuple[Any, ...]) -> Any:
    """`on_shards` for a known layout."""
    specs = (jax.P(), *layout.specs(trees)), layout.batch_spec
    return layout.on_each_device(operator.call, (function, *trees), *specs)
