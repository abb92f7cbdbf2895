"""Independent items, shared among every device of every process."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from otfs_jax.parallel import platforms
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.devices import local_sharding
from otfs_jax.parallel.hosts import gather
from otfs_jax.parallel.pieces import leading_size, map_pieces, side_by_side
from otfs_jax.parallel.programs import bounded_jit


def over_devices(function: Bound, items: Any, first: Bound | None = None) -> Any:
    """`function` of each of the `items`, stacked. Every process gets all results.

    The items are NumPy arrays, or a pytree of them, stacked on the first axis. Each
    device takes an equal run of them. A process's devices never wait for each other,
    since XLA aborts a collective in which one lags by 40 seconds.

    `first` is a program of its own that the items pass through before, on their devices.
    It comes from `on_all_devices`.
    """
    count = leading_size(items)
    each = -(-count // jax.device_count())
    shares = [each * len(jax.local_devices(i)) for i in range(jax.process_count())]
    host = jax.process_index()
    own = np.minimum(sum(shares[:host]) + np.arange(shares[host]), count - 1)

    sharding = local_sharding()
    narrow = platforms.is_narrow(jax.local_devices()[0].platform)
    mine = jax.device_put(jax.tree.map(lambda stack: stack[own], items), sharding)
    if first is not None:
        mine = _run(first, mine, sharding, narrow)
    results = jax.device_get(_run(jax.device_get(function), mine, sharding, narrow))
    if len(shares) > 1:
        results = _from_all_hosts(results, shares)
    return jax.tree.map(lambda stack: stack[:count], results)


def on_all_devices(function: Bound) -> Bound:
    """`function` with its arrays on each of this process's devices, for many calls."""
    return jax.device_put(function, NamedSharding(local_sharding().mesh, jax.P()))


@bounded_jit(static_argnums=(2, 3))
def _run(function: Bound, items: Any, sharding: NamedSharding, narrow: bool) -> Any:
    def local(function: Bound, items: Any) -> Any:
        size = 1 if narrow else leading_size(items)
        return map_pieces(partial(side_by_side, function), size, items)

    if sharding.num_devices == 1:
        return local(function, items)
    return jax.shard_map(
        local,
        mesh=sharding.mesh,
        in_specs=(jax.P(), sharding.spec),
        out_specs=sharding.spec,
        check_vma=False,
    )(function, items)


def _from_all_hosts(results: Any, shares: list[int]) -> Any:
    """Join the processes' results, of which process i has `shares[i]`."""

    def padded(stack: np.ndarray) -> np.ndarray:
        return np.resize(stack, (max(shares), *stack.shape[1:]))

    def joined(stacks: np.ndarray) -> np.ndarray:
        pairs = zip(stacks, shares, strict=True)
        return np.concatenate([stack[:share] for stack, share in pairs])

    return jax.tree.map(joined, gather(jax.tree.map(padded, results)))
