"""The shape of a batch, and how a mesh of devices divides it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jaxtyping import Array

from otfs_jax.core.checks import is_traced
from otfs_jax.parallel.bound import Bound

Argument = tuple[Any, int]
"""A pytree, with the rank that its arrays have for one frame."""

_Split = tuple[tuple[Any, ...], ...]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The shape of a batch, and where its frames lie.

    Attributes:
        batch: The arguments' batch axes, broadcast.
        ranks: The rank of each argument for one frame.
        split: For each batch axis, the names of the mesh's axes that divide it.
        mesh: The devices, or None if there is nothing to divide.
    """

    batch: tuple[int, ...]
    ranks: tuple[int, ...]
    split: _Split
    mesh: AbstractMesh | None = None

    @staticmethod
    def of(function: Bound, *arguments: Argument) -> "Layout":
        ranks = tuple(rank for _, rank in arguments)
        arrays = [(a, rank) for tree, rank in arguments for a in jax.tree.leaves(tree)]
        batch = np.broadcast_shapes(*(a.shape[: a.ndim - rank] for a, rank in arrays))
        whole = Layout(batch, ranks, ((),) * len(batch))
        mesh = mesh_of([array for array, _ in arrays] + jax.tree.leaves(function))
        if mesh is None:
            return whole
        stated = (_stated_split(a, a.ndim - rank, len(batch)) for a, rank in arrays)
        split = next(filter(any, stated), whole.split)
        if not any(split) and any(is_traced(array) for array, _ in arrays):
            split = _assumed_split(mesh, batch)
        if not any(split) and not mesh.explicit_axes:
            return whole
        return Layout(batch, ranks, split, mesh)

    @property
    def local_batch(self) -> tuple[int, ...]:
        """The batch axes on one device."""
        sizes = self.mesh.shape if self.mesh else {}
        return tuple(
            length // math.prod(sizes[name] for name in names)
            for length, names in zip(self.batch, self.split, strict=True)
        )

    @property
    def batch_spec(self) -> jax.P:
        """The partition of an array with all the batch axes."""
        return jax.P(*(names or None for names in self.split))

    def specs(self, trees: tuple[Any, ...]) -> tuple[Any, ...]:
        """The partition of each array of the arguments. One that broadcasts is whole."""

        def spec(lengths: tuple[int, ...]) -> jax.P:
            split = self.split[len(self.split) - len(lengths) :]
            pairs = zip(lengths, split, strict=True)
            return jax.P(*(names if n > 1 and names else None for n, names in pairs))

        return tuple(
            jax.tree.map(lambda a, rank=rank: spec(a.shape[: a.ndim - rank]), tree)
            for tree, rank in zip(trees, self.ranks, strict=True)
        )

    def on_each_device(
        self, function: Callable[..., Any], trees: tuple, specs: tuple, result: jax.P
    ) -> Any:
        """Run `function` on each device's part of `trees`, whose partitions are `specs`."""
        mesh = self.mesh
        if mesh is None:
            return function(*trees)

        def placed(spec: jax.P, tree: Any) -> Any:
            return jax.reshard(tree, NamedSharding(mesh, spec))

        if mesh.are_all_axes_explicit:
            trees = jax.tree.map(placed, specs, trees)
        free = mesh.auto_axes + mesh.explicit_axes if mesh.manual_axes else ()
        return jax.shard_map(
            function,
            mesh=mesh,
            in_specs=specs,
            out_specs=result,
            axis_names=frozenset(free),
            check_vma=bool(mesh.manual_axes),
        )(*trees)


def mesh_of(arrays: list[Array | np.ndarray]) -> AbstractMesh | None:
    """The mesh in force or that of the arrays, unless `shard_map` has taken all of it."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(array).sharding.mesh for array in arrays]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return mesh if mesh and (mesh.auto_axes or mesh.explicit_axes) else None


def _stated_split(array: Array, own_axes: int, batch_axes: int) -> _Split:
    """How an array divides the batch, as far as it shows."""
    described = jax.typeof(array) if is_traced(array) else array
    sharding = getattr(described, "sharding", None)
    spec = tuple(sharding.spec) if isinstance(sharding, NamedSharding) else ()
    entries = (None,) * (batch_axes - own_axes) + (spec + (None,) * own_axes)[:own_axes]
    return tuple(tuple(jax.tree.leaves(entry)) for entry in entries)


def _assumed_split(mesh: AbstractMesh, batch: tuple[int, ...]) -> _Split:
    """Under `jit` an array shows its mesh, but not its use of automatic axes.

    Each is taken to divide the first batch axis that it can.
    """
    lengths = list(batch)
    split: list[tuple[Any, ...]] = [()] * len(batch)
    for (name, size), kind in zip(mesh.shape.items(), mesh.axis_types, strict=True):
        fits = [axis for axis, length in enumerate(lengths) if length % size == 0]
        if kind == AxisType.Auto and size > 1 and fits:
            lengths[fits[0]] //= size
            split[fits[0]] += (name,)
    return tuple(split)
