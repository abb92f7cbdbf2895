"""Batches outside `jit`, where a new batch size should not mean a new compilation.

On a CPU the frames pass through one compiled program of a fixed capacity, a *chunk* at a
time. NumPy cuts and joins them, since it shares the devices' memory and compiles nothing.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, ArrayLike

from otfs_jax.core.checks import is_traced
from otfs_jax.parallel.bound import Bound, call
from otfs_jax.parallel.brisk import call_briskly
from otfs_jax.parallel.layout import Layout
from otfs_jax.parallel.pieces import leading_size, map_pieces, side_by_side
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.parallel.sharding import moved
from otfs_jax.parallel.threads import in_threads, may_use_threads

Pace = Literal["quick", "usual", "slow"]
"""Whether a frame takes about one solve, a few, or dozens."""

# Grid cells a chunk. This many hide the cost of a call, and add little to the time of a
# single frame. Several devices wait for each other after every call, so they take more.
_CELLS = {"quick": 2**14, "usual": 2**14, "slow": 2**11}
_SHARDED_CELLS = {"quick": 2**18, "usual": 2**16, "slow": 2**16}
# Chunks of one frame go to a thread for each core, which multiplies their working memory.
_LEAST_THREADED = 3
_MOST_THREADED_CELLS = 2**16


@dataclass(frozen=True)
class _Devices:
    """The CPU devices that hold a batch: those of a mesh, or one, or the default."""

    mesh: Mesh | None
    single: Any = None

    def parts(self, array: Array | np.ndarray, spec: jax.P) -> list[np.ndarray]:
        """A view of each device's part of `array`."""
        if self.mesh is None:
            return [np.asarray(array)]
        placed = moved(array, NamedSharding(self.mesh, spec))
        shards = {shard.device: shard.data for shard in placed.addressable_shards}
        return [np.asarray(shards[device]) for device in self.mesh.devices.flat]

    def array(self, parts: Sequence[np.ndarray], spec: jax.P) -> Array:
        """The inverse of `parts`."""
        if self.mesh is None:
            return jax.device_put(parts[0], self.single)
        shape = list(parts[0].shape)
        for axis, names in enumerate(spec):
            shape[axis] *= math.prod(self.mesh.shape[n] for n in jax.tree.leaves(names))
        placed = jax.device_put(list(parts), list(self.mesh.devices.flat))
        sharding = NamedSharding(self.mesh, spec)
        return jax.make_array_from_single_device_arrays(tuple(shape), sharding, placed)

    def argument(self, parts: Sequence[np.ndarray], spec: jax.P) -> Array | np.ndarray:
        """`array`, except that `jit` moves one to the default device faster by itself."""
        return parts[0] if self == _Devices(None) else self.array(parts, spec)


def _devices(layout: Layout, leaves: list[Any]) -> _Devices | None:
    """Where the batch lies, unless that is no place for chunks."""
    arrays = [array for array in leaves if isinstance(array, jax.Array)]
    if not all(array.is_fully_addressable for array in arrays):
        return None
    shardings = [array.sharding for array in arrays if array.committed]
    meshes: list[Any] = [s.mesh for s in shardings if isinstance(s, NamedSharding)]
    if any(layout.split):
        return _Devices(meshes[0])
    if meshes or not jax.sharding.get_abstract_mesh().empty:
        return None
    return _Devices(None, shardings[0] if shardings else None)


def map_in_chunks(
    function: Bound, layout: Layout, trees: tuple[Any, ...], together: int, pace: Pace
) -> Any | None:
    """`map_batch` for arrays at hand on a CPU, or None if they lie where it cannot work."""
    leaves, structure = jax.tree.flatten(trees)
    devices = _devices(layout, leaves + jax.tree.leaves(function))
    if devices is None:
        return None
    if devices.mesh is not None:
        function = jax.device_put(function, NamedSharding(devices.mesh, jax.P()))
    batch = layout.local_batch
    count = math.prod(batch)
    cells = math.prod(leaves[0].shape[leaves[0].ndim - layout.ranks[0] :])
    wanted = (_CELLS if devices.mesh is None else _SHARDED_CELLS)[pace]
    capacity = together * max(wanted // (together * cells), 1)
    # A chunk of one frame needs no axis, and its result no joining.
    is_plain = capacity == 1 and devices.mesh is None
    # A chunk has one axis, which all of the mesh's axes divide.
    flat = Layout((), (), (sum(layout.split, ()),), layout.mesh)

    pairs = zip(trees, layout.ranks, strict=True)
    ranks = [rank for tree, rank in pairs for _ in jax.tree.leaves(tree)]
    specs = jax.tree.leaves(layout.specs(trees))
    frames = [
        [_as_frames(part, batch, rank) for part in devices.parts(leaf, spec)]
        for leaf, rank, spec in zip(leaves, ranks, specs, strict=True)
    ]

    def arguments(start: int) -> tuple[Any, ...]:
        if is_plain:
            index = *np.unravel_index(start, (1, *batch)), ...
            frame = [devices.argument([p[index]], jax.P()) for (p,) in frames]
            return structure.unflatten(frame)
        cuts = [[_cut(p, batch, start, capacity) for p in parts] for parts in frames]
        chunk = [devices.argument(parts, flat.batch_spec) for parts in cuts]
        size = np.int32(min(capacity, count - start))
        return flat, structure.unflatten(chunk), size, together

    def join(*chunks: Any) -> Array:
        if is_plain:
            stack = np.stack(chunks).reshape(batch + chunks[0].shape)
            return devices.array([stack], layout.batch_spec)
        by_chunk = [devices.parts(chunk, flat.batch_spec) for chunk in chunks]
        parts = [_joined(stacks, batch) for stacks in zip(*by_chunk, strict=True)]
        return devices.array(parts, layout.batch_spec)

    plain = call_briskly if pace == "slow" else call
    run = partial(plain if is_plain else _work, function)
    first = run(*arguments(0))
    if is_traced(first):  # The function closes over something that is differentiated.
        return None
    if is_plain and not batch:
        return first
    calls = map(arguments, range(capacity, count, capacity))
    is_worth_threads = count >= _LEAST_THREADED and cells <= _MOST_THREADED_CELLS
    if is_plain and is_worth_threads and may_use_threads(function):
        program = partial(plain.compiled(function, *arguments(0)), function)
        return jax.tree.map(join, first, *in_threads(program, calls))
    return jax.tree.map(join, first, *itertools.starmap(run, calls))


def _as_frames(array: np.ndarray, batch: tuple[int, ...], rank: int) -> np.ndarray:
    """A view of `array` with all the batch axes, after one more of length 1."""
    return np.broadcast_to(array, (1, *batch, *array.shape[array.ndim - rank :]))


def _cut(frames: np.ndarray, batch: tuple, start: int, size: int) -> np.ndarray:
    """`size` frames from `start` on. Past the end, the first ones come again."""
    count = math.prod(batch)
    if frames.flags.c_contiguous and start + size <= count:  # A view will do.
        stack = frames.reshape(count, *frames.shape[1 + len(batch) :])
        return stack[start : start + size]
    return frames[np.unravel_index(np.arange(start, start + size) % count, (1, *batch))]


def _joined(stacks: Sequence[np.ndarray], batch: tuple[int, ...]) -> np.ndarray:
    """The results of all chunks, without the room that the last one did not use."""
    *full, last = stacks
    used = math.prod(batch) - sum(map(len, full))
    return np.concatenate([*full, last[:used]]).reshape((*batch, *last.shape[1:]))


@bounded_jit(static_argnums=4)
def _work(
    function: Bound, flat: Layout, chunk: Any, size: ArrayLike, together: int
) -> Any:
    """Map over the first `size` frames of each device's chunk."""

    def work(function: Bound, chunk: Any, size: Array) -> Any:
        def run(start: Array) -> Any:
            frames = jax.tree.map(
                lambda stack: lax.dynamic_slice_in_dim(stack, start, together), chunk
            )
            return side_by_side(partial(call, function), *frames)

        def skip(start: Array) -> Any:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(run, start))

        def piece(indices: Array) -> Any:
            return lax.cond(indices[0] < size, run, skip, indices[0])

        return map_pieces(piece, together, jnp.arange(leading_size(chunk)))

    spec = flat.batch_spec
    specs = jax.P(), spec, jax.P()
    return flat.on_each_device(work, (function, chunk, size), specs, spec)
