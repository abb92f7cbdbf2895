"""All of a machine's devices, and a batch spread over them."""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array

from otfs_jax.core.checks import is_traced, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.core.limits import check_limit
from otfs_jax.parallel.pieces import repeated_to
from otfs_jax.parallel.sharding import moved


def usable_cores() -> int:
    """How many CPU cores this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def use_cpu_cores(count: int | None = None) -> None:
    """Make each CPU core a JAX device, so that simulation, training and `spread` use all.

    One frame is too small to share between cores, so without this they use about one.
    Call it before any array is made. By default it takes the cores that this process
    may run on, unless the devices were already set through JAX's own flags.
    """
    if count is None:
        flags = os.environ.get("XLA_FLAGS", "")
        if "JAX_NUM_CPU_DEVICES" in os.environ or "host_platform_device_count" in flags:
            return
        count = usable_cores()
    count = whole_number("The number of devices", count, 1)
    check_limit("devices", count)
    jax.config.update("jax_num_cpu_devices", count)


def local_sharding() -> NamedSharding:
    """An array's first axis, divided among this process's devices."""
    return NamedSharding(Mesh(np.array(jax.local_devices()), "frames"), jax.P("frames"))


def spread(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `function` share a batch of any size among all of this process's devices.

    The batch is the first axis of the first array argument. Each positional array with
    that same first axis is divided, and all other arguments are passed as they are.
    If the devices divide the batch evenly, the results stay sharded. If not, frames are
    repeated to fill the last device, and the results are gathered and cut to size.

    >>> import otfs_jax as oj
    >>> link = oj.Link(oj.Frame(16, 4, guard_length=5))
    >>> draw = link.draw(jax.random.key(0), 5)
    >>> spread(oj.mmse)(link.receive(draw, 0.1), draw.channel, link.frame, 0.1).shape
    (5, 16, 4)
    """

    def spread_function(*args: Any, **kwargs: Any) -> Any:
        sharding = local_sharding()
        arrays = [a for a in jax.tree.leaves(args) if eqx.is_array(a) and a.ndim]
        if not arrays:
            raise InputError(
                "spread found no batch. Pass the frames by position, as an array with "
                "one entry a frame on its first axis."
            )
        count = len(arrays[0])
        size = count + -count % sharding.num_devices

        def divided(leaf: Any) -> Any:
            if not eqx.is_array(leaf) or leaf.shape[:1] != (count,):
                return leaf
            return moved(repeated_to(size, leaf), sharding)

        def cut(leaf: Array) -> Array:
            if not eqx.is_array(leaf):
                return leaf
            if leaf.shape[:1] != (size,):
                raise InputError(
                    f"spread repeated frames to make {size} of {count}, and a result of "
                    f"shape {leaf.shape} may count them twice. Return one entry a frame, "
                    "and reduce it afterwards."
                )
            return jnp.asarray((leaf if is_traced(leaf) else np.asarray(leaf))[:count])

        results = function(*jax.tree.map(divided, args), **kwargs)
        return results if size == count else jax.tree.map(cut, results)

    return spread_function
