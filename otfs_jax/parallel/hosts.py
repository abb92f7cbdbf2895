"""What several processes tell each other. Each may have any number of devices."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from otfs_jax.core.errors import InputError


def _same(tree: Any) -> Any:
    return tree


def gather(tree: Any) -> Any:
    """Every process's arrays, which have equal shapes, stacked in the processes' order."""
    count = jax.process_count()
    mesh = Mesh(np.array([jax.local_devices(i)[0] for i in range(count)]), "hosts")

    def stacked(array: np.ndarray) -> jax.Array:
        sharding = NamedSharding(mesh, jax.P("hosts"))
        shape = (count, *array.shape)
        return jax.make_array_from_callback(shape, sharding, lambda _: array[None])

    share = jax.jit(_same, out_shardings=NamedSharding(mesh, jax.P()))
    shared = share(jax.tree.map(stacked, tree))
    return jax.tree.map(lambda array: np.asarray(array.addressable_data(0)), shared)


def exchange(data: bytes) -> list[bytes]:
    """Every process's `data`."""
    if jax.process_count() == 1:
        return [data]
    sizes = gather(np.array(len(data), np.int32))
    rows = gather(np.frombuffer(data.ljust(sizes.max() + 1), np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def from_first_process(produce: Callable[[], bytes]) -> bytes:
    """Call `produce` in process 0, which alone has the files. All get its result or error."""
    data = b""
    if jax.process_index() == 0:
        try:
            data = b"+" + produce()
        except (InputError, OSError) as error:
            exchange(b"-" + str(error).encode())
            raise
    data = exchange(data)[0]
    if data.startswith(b"-"):
        raise InputError(f"Process 0 stopped: {data[1:].decode()}")
    return data[1:]


def least_of_hosts(number: int) -> int:
    """The smallest of the processes' numbers."""
    return min(map(int, exchange(str(number).encode())))
