"""Spread independent frames over every device of every process."""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from otfs_jax.checks import whole_number
from otfs_jax.linalg.batching import map_frames


def use_cpu_cores(count: int | None = None) -> None:
    """Make each CPU core a JAX device, so that simulation and training use them all.

    One frame is too small to share between cores, so without this they use about one.
    Call it before any array is made. By default it takes the cores that this process
    may run on, unless the devices were already set through JAX's own flags.
    """
    if count is None:
        flags = os.environ.get("XLA_FLAGS", "")
        if "JAX_NUM_CPU_DEVICES" in os.environ or "host_platform_device_count" in flags:
            return
        affinity = getattr(os, "sched_getaffinity", None)
        count = len(affinity(0)) if affinity else os.cpu_count() or 1
    jax.config.update(
        "jax_num_cpu_devices", whole_number("The number of devices", count, 1)
    )


def over_devices(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Turn `function(shared, item)` into one of `(shared, items)`, with stacked results.

    The items are NumPy arrays, or a pytree of them, stacked on the first axis. Each
    device takes an equal run of them, and every process gets all results.
    """
    mesh = Mesh(np.array(jax.devices()), ("frames",))
    specs = {
        "in_specs": (PartitionSpec(), PartitionSpec("frames")),
        "out_specs": PartitionSpec(),
    }

    @jax.jit(static_argnums=2)
    def run(arrays: Any, items: Any, rest: Any) -> Any:
        def local(arrays: Any, items: Any) -> Any:
            shared = eqx.combine(arrays, jax.tree.unflatten(*rest))
            results = map_frames(lambda item: function(shared, item), items)
            return (
                results
                if mesh.size == 1
                else jax.lax.all_gather(results, "frames", tiled=True)
            )

        if mesh.size == 1:
            return local(arrays, items)
        return jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(arrays, items)

    def mapped(shared: Any, items: Any) -> Any:
        arrays, rest = eqx.partition(shared, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        count = len(jax.tree.leaves(items)[0])
        order = np.minimum(np.arange(count + -count % mesh.size), count - 1)
        padded = jax.tree.map(lambda stack: stack[order], items)
        results = run(jax.device_get(arrays), padded, (structure, tuple(leaves)))
        return jax.tree.map(lambda result: np.asarray(result)[:count], results)

    return mapped


def from_first_process(produce: Callable[[], bytes]) -> bytes:
    """Call `produce` in process 0 only, which alone has the files, and share the result."""
    if jax.process_count() == 1:
        return produce()
    data = np.frombuffer(produce() if jax.process_index() == 0 else b"", np.uint8)
    size = int(multihost_utils.broadcast_one_to_all(np.int32(data.size)))
    if not size:
        return b""
    shared = multihost_utils.broadcast_one_to_all(
        np.resize(data, size).astype(np.int32)
    )
    return np.asarray(shared).astype(np.uint8).tobytes()
