"""`jax.vmap` over a sharded axis, which becomes one more axis of the batch.

`vmap` hides its axis from the function, which therefore cannot divide it among the
devices. So where a mesh is in sight, the map over a batch is traced as one primitive,
whose rule for `vmap` maps over the larger batch.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, NamedSharding
from jaxtyping import Array

from otfs_jax.core.checks import is_traced
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.layout import Argument, Layout, mesh_of
from otfs_jax.parallel.primitives import ad, define_primitive, filled, only, without

_NO_MESH = AbstractMesh((), ())


@dataclass(frozen=True, eq=False)
class _Map:
    """A function of one frame's arrays, whose `ranks` these are, and a way to map it."""

    function: Bound
    ranks: tuple[int, ...]
    mapper: Callable[..., Any]

    def __repr__(self) -> str:
        return f"ranks {self.ranks}"

    def __call__(self, *arrays: Array) -> Any:
        function, arguments = self._arguments(arrays)
        return self.mapper(function, *arguments)

    def _arguments(self, arrays: Sequence[Array]) -> tuple[Bound, list[Argument]]:
        """Bind the arrays that all frames share. The first one, the grid, is never bound."""
        pairs = list(zip(arrays, self.ranks, strict=True))
        own = [i == 0 or a.ndim > rank for i, (a, rank) in enumerate(pairs)]
        function = Bound(filled, self.function, without(arrays, own))
        return function, only(pairs, own)

    def traced(self, *arrays: Array) -> Any:
        """The same result, from the primitive wherever that can stand for it."""
        mesh = mesh_of(list(arrays))
        function, arguments = self._arguments(arrays)
        if mesh is None or not may_be_vmapped_over_devices(function, arguments):
            return self(*arrays)
        is_split = any(Layout.of(function, *arguments).split)
        trace = jax.make_jaxpr(partial(self), return_shape=True)
        if is_split or not mesh.explicit_axes:
            jaxpr, shapes = trace(*arrays)
            types = tuple(jaxpr.out_avals)
        else:  # Inside `vmap`, `shard_map` may refuse the axes that `vmap` has taken.
            with jax.sharding.use_abstract_mesh(_NO_MESH):
                jaxpr, shapes = trace(*(_on(_NO_MESH, jax.typeof(a)) for a in arrays))
            types = tuple(_on(mesh, kind) for kind in jaxpr.out_avals)
        if jaxpr.effects or is_traced(jaxpr.consts):  # The function closes over those.
            return self(*arrays)
        # The jaxpr is only there to be read, by people and by a run's fingerprint.
        options = {"types": types, "is_split": is_split, "jaxpr": jaxpr}
        results = _PRIMITIVE.bind(*arrays, work=self, **options)
        return jax.tree.structure(shapes).unflatten(results)


def _on(mesh: AbstractMesh, kind: Any) -> Any:
    """The type `kind`, whole on each device of `mesh`."""
    return kind.update(sharding=NamedSharding(mesh, jax.P(*[None] * kind.ndim)))


def may_be_vmapped_over_devices(function: Bound, arguments: Sequence[Argument]) -> bool:
    """Whether `joining_vmap` has anything to do."""
    arrays = jax.tree.leaves((function, [tree for tree, _ in arguments]))
    mesh = mesh_of(arrays)
    if _PRIMITIVE is None or mesh is None or mesh.manual_axes:
        return False
    if is_traced(arrays):
        return mesh.size > 1 or bool(mesh.explicit_axes)
    # Even arrays that `vmap` does not map cannot use the explicit axes that it has taken.
    return bool(mesh.explicit_axes) and not any(Layout.of(function, *arguments).split)


def joining_vmap(
    mapper: Callable[..., Any], function: Bound, arguments: Sequence[Argument]
) -> Any:
    """`mapper(function, *arguments)`, whose batch takes in the axis of any `vmap` around it."""
    arrays, structure = jax.tree.flatten(([tree for tree, _ in arguments], function))
    ranks = [rank for tree, rank in arguments for _ in jax.tree.leaves(tree)]
    ranks += [array.ndim for array in arrays[len(ranks) :]]
    work = _Map(Bound(_unflattened, structure), tuple(ranks), mapper)
    return work.traced(*map(jnp.asarray, arrays))


def _unflattened(structure: Any, *arrays: Array) -> Any:
    trees, function = structure.unflatten(arrays)
    return function(*trees)


def _evaluate(*values: Any, work: _Map, **_: Any) -> list[Array]:
    return jax.tree.leaves(work(*map(jnp.asarray, values)))


def _join_axis(
    values: Sequence[Any], axes: Sequence[int | None], *, work: _Map, **options: Any
) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`: its axis goes before those of the batch."""
    arrays = [*map(jnp.asarray, values)]
    triples = list(zip(arrays, axes, work.ranks, strict=True))
    depth = max(a.ndim - rank - (axis is not None) for a, axis, rank in triples)

    def leading(array: Array, axis: int | None, rank: int) -> Array:
        if axis is None:
            return array
        missing = range(1, 2 + depth + rank - array.ndim)
        return jnp.expand_dims(jnp.moveaxis(array, axis, 0), tuple(missing))

    if options["is_split"] and _sweeps_a_sharded_batch(triples):
        results = jax.vmap(work, tuple(axes))(*arrays)
    else:
        results = work.traced(*(leading(*triple) for triple in triples))
    results = jax.tree.leaves(results)
    return results, [0] * len(results)


def _sweeps_a_sharded_batch(triples: list[tuple[Array, int | None, int]]) -> bool:
    """Whether `vmap` leaves a batch alone that may be sharded unseen, as in a sweep of SNRs."""
    return any(
        axis is None
        and is_traced(array)
        and jax.typeof(array).sharding.mesh.auto_axes
        and math.prod(array.shape[: array.ndim - rank]) > 1
        for array, axis, rank in triples
    )


def _slopes(
    function: Callable[..., Any], moving: tuple[bool, ...], *arrays: Array
) -> list[Array]:
    """The tangents of the inexact results. Those of the `moving` arrays come last."""
    points, tangents = arrays[: len(moving)], arrays[len(moving) :]
    of_moving = partial(filled, function, without(points, moving))
    slopes = jax.jvp(of_moving, tuple(only(points, moving)), tangents)[1]
    return [s for s in jax.tree.leaves(slopes) if s.dtype != jax.dtypes.float0]


def _differentiate(
    values: Sequence[Any], tangents: Sequence[Any], *, work: _Map, **options: Any
) -> tuple[list[Array], list[Any]]:
    """The rule for `jvp`. Its tangents are a map too, since `vmap` may be yet to come."""
    arrays = [*map(jnp.asarray, values)]
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    given = only(tangents, moving)
    if options["is_split"]:  # The devices are taken, so JAX's own way serves.
        whole = partial(_evaluate, work=work)
        of_moving = partial(filled, whole, without(arrays, moving))
        return jax.jvp(of_moving, only(arrays, moving), given)
    results = _PRIMITIVE.bind(*arrays, work=work, **options)
    types = [kind.to_tangent_aval() for kind in options["types"]]
    inexact = [kind.dtype != jax.dtypes.float0 for kind in types]
    function = Bound(_slopes, work.function, moving)
    linear = _Map(function, (*work.ranks, *only(work.ranks, moving)), work.mapper)
    # These are not traced until they must be, as a `custom_vjp` can only be transposed.
    options |= {"types": tuple(only(types, inexact)), "jaxpr": None}
    found = iter(_PRIMITIVE.bind(*arrays, *given, work=linear, **options))
    pairs = zip(types, inexact, strict=True)
    return results, [next(found) if flag else ad.Zero(kind) for kind, flag in pairs]


def _pulled_back(
    function: Bound, inputs: tuple[Any, ...], used: tuple[bool, ...], *arrays: Array
) -> Any:
    """The transpose in those `inputs` that are not None. The cotangents come last."""
    rest = iter(arrays)
    known = [next(rest) if kind is None else None for kind in inputs]

    def linear(*unknown: Array) -> list[Array]:
        return only(jax.tree.leaves(filled(function, known, *unknown)), used)

    unknown = [jnp.zeros(*kind) for kind in inputs if kind is not None]
    return jax.linear_transpose(linear, *unknown)(list(rest))


def _transpose(
    cotangents: Sequence[Any], *values: Any, work: _Map, **_: Any
) -> list[Array | None]:
    """The rule for the transpose: each frame's, summed where frames share an array."""
    unknown = [ad.is_undefined_primal(value) for value in values]
    known = [not flag for flag in unknown]
    used = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(used):
        return [None] * len(values)
    kinds = [
        v.aval if u else jax.typeof(v) for v, u in zip(values, unknown, strict=True)
    ]
    pairs = list(zip(kinds, work.ranks, strict=True))
    depth = max(kind.ndim - rank for kind, rank in pairs)
    frames = [(kind.shape[kind.ndim - rank :], kind.dtype) for kind, rank in pairs]
    function = Bound(_pulled_back, work.function, tuple(without(frames, known)), used)
    arrays = [*map(jnp.asarray, only(values, known))]
    given = [*map(jnp.asarray, only(cotangents, used))]
    ranks = *only(work.ranks, known), *(array.ndim - depth for array in given)
    found = replace(work, function=function, ranks=ranks).traced(*arrays, *given)
    sums = map(_summed_to, found, only(kinds, unknown))
    return [next(sums) if flag else None for flag in unknown]


def _summed_to(array: Array, kind: Any) -> Array:
    """The transpose of a broadcast from the shape of `kind`."""
    array = array.sum(tuple(range(array.ndim - kind.ndim)))
    return array.sum(
        tuple(i for i, n in enumerate(kind.shape) if n == 1), keepdims=True
    )


_PRIMITIVE = define_primitive(
    "otfs_map", _evaluate, _join_axis, _differentiate, _transpose
)
