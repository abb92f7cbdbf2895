"""Steps that a backward pass works out again, so that it keeps only their arguments.

Each array that is kept in a loop or a branch takes memory, and three kernels to compile.
`jax.checkpoint` spares those too, but JAX then goes through the step's operations again for
every loop, branch and platform around it. Here a step is one primitive, and so is each of
its derivatives. They are traced once, when they are lowered.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from otfs_jax.core.checks import is_traced
from otfs_jax.parallel.primitives import ad, define_primitive, filled, only, without


def redone(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of which a backward pass keeps only the arguments and what it closes over."""
    return partial(_run, (function,), 0)


def redone_cond(
    flag: Array, then: Callable[..., Any], otherwise: Callable[..., Any], *operands: Any
) -> Any:
    """`lax.cond`, redone as a whole: the idle branch makes no zeros for what the other keeps."""
    return _run((otherwise, then), flag.astype(jnp.int32), *operands)


def _run(functions: Sequence[Callable[..., Any]], index: Any, *operands: Any) -> Any:
    # A new function each time, since JAX's cache of traces cannot see what one closes over.
    traced = [
        jax.make_jaxpr(partial(function), return_shape=True)(*operands)
        for function in functions
    ]
    jaxprs = tuple(jaxpr for jaxpr, _ in traced)
    captured = {id(c): c for jaxpr in jaxprs for c in jaxpr.consts if is_traced(c)}
    branches = tuple(_opened(jaxpr, list(captured)) for jaxpr in jaxprs)
    arrays = *captured.values(), *jax.tree.leaves(operands)
    # An effect, such as a print or a collective, must stay in JAX's sight.
    if _PRIMITIVE is None or any(jaxpr.effects for jaxpr in jaxprs):
        keep = partial(jax.checkpoint, prevent_cse=False)
        results = keep(_Step(tuple(map(keep, branches))))(index, *arrays)
    else:
        consts = tuple(c for jaxpr in jaxprs for c in jaxpr.consts if not is_traced(c))
        options = {
            "step": _Step(branches, consts),
            "types": tuple(jaxprs[-1].out_avals),
            "jaxprs": tuple(jaxpr.jaxpr for jaxpr in jaxprs),  # Only to be read.
        }
        results = _PRIMITIVE.bind(index, *arrays, **options)
    return jax.tree.structure(traced[-1][1]).unflatten(results)


def _together(*items: Any) -> tuple[Any, ...]:
    return items


def _in_place(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """The inverse of `only`, with None where a flag is not set."""
    rest = iter(items)
    return [next(rest) if flag else None for flag in flags]


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _opened(closed: Any, captured: list[int]) -> Callable[..., list[Array]]:
    """A jaxpr as a function of the `captured` tracers and its operands. It holds no tracer."""
    jaxpr = closed.jaxpr
    places = [captured.index(id(c)) for c in closed.consts if is_traced(c)]
    fixed = [None if is_traced(c) else c for c in closed.consts]

    def branch(*arrays: Array) -> list[Array]:
        consts = filled(_together, fixed, *(arrays[i] for i in places))
        results = jax.core.eval_jaxpr(jaxpr, consts, *arrays[len(captured) :])
        return [*map(jnp.asarray, results)]  # A constant may be NumPy's.

    return branch


@dataclass(frozen=True, eq=False)
class _Step:
    """Functions of the same arrays, of which an index chooses one, or their derivative.

    Attributes:
        consts: The numbers that they hold, for a run's fingerprint to read.
        moving: For a derivative, the arguments that have tangents. Those come last.
        used: For its transpose, the inexact results that have cotangents. Those come last.
    """

    branches: tuple[Callable[..., list[Array]], ...]
    consts: tuple[Any, ...] = ()
    moving: tuple[bool, ...] | None = None
    used: tuple[bool, ...] | None = None

    def __repr__(self) -> str:
        return f"moving {self.moving}, used {self.used}"

    def __call__(self, index: Any, *arrays: Array) -> list[Array]:
        branches = [partial(self._branch, branch) for branch in self.branches]
        return lax.switch(index, branches, *arrays)

    def _branch(self, branch: Callable[..., Any], *arrays: Array) -> list[Array]:
        if (moving := self.moving) is None:
            return branch(*arrays)
        points, vectors = arrays[: len(moving)], list(arrays[len(moving) :])

        def inexact_results(*moved: Array) -> list[Array]:
            results = filled(branch, without(points, moving), *moved)
            results = [*filter(_is_inexact, results)]
            return results if self.used is None else only(results, self.used)

        moved = only(points, moving)
        if self.used is None:
            return jax.jvp(inexact_results, moved, vectors)[1]
        return list(jax.vjp(inexact_results, *moved)[1](vectors))


def _evaluate(*values: Any, step: _Step, **_: Any) -> list[Array]:
    return step(*map(jnp.asarray, values))


def _differentiate(
    values: Sequence[Any], tangents: Sequence[Any], *, step: _Step, **options: Any
) -> tuple[list[Array], list[Any]]:
    moving = tuple(not isinstance(t, ad.Zero) and _is_inexact(t) for t in tangents)
    given = only(tangents, moving)
    if step.moving is not None:  # A second derivative is rare, and takes JAX's own way.
        whole = partial(filled, partial(_evaluate, step=step), without(values, moving))
        return jax.jvp(whole, only(values, moving), given)
    results = _PRIMITIVE.bind(*values, step=step, **options)
    types = [kind.to_tangent_aval() for kind in options["types"]]
    inexact = [*map(_is_inexact, types)]
    options |= {"types": tuple(only(types, inexact)), "jaxprs": None}
    linear = replace(step, moving=moving[1:])
    found = iter(_PRIMITIVE.bind(*values, *given, step=linear, **options))
    pairs = zip(types, inexact, strict=True)
    return results, [next(found) if flag else ad.Zero(kind) for kind, flag in pairs]


def _transpose_linear(
    cotangents: Sequence[Any], values: Sequence[Any], step: _Step, types: tuple
) -> list[Any]:
    """A step that is linear in some arguments is its own derivative in those, at any point."""
    unknown = [*map(ad.is_undefined_primal, values)]
    vectors = only(values, unknown)
    zeros = [ad.instantiate_zeros(ad.Zero(vector.aval)) for vector in vectors]
    points = filled(_together, without(values, unknown), *zeros)
    inexact = only(cotangents, [*map(_is_inexact, types)])
    linear = replace(step, moving=tuple(unknown[1:]))
    found = _transpose(inexact, *points, *vectors, step=linear, types=())
    return _in_place(found[len(points) :], unknown)


def _transpose(
    cotangents: Sequence[Any], *values: Any, step: _Step, types: tuple, **_: Any
) -> list[Any]:
    if step.moving is None:
        return _transpose_linear(cotangents, values, step, types)
    index, *points = values[: 1 + len(step.moving)]
    vectors = values[1 + len(step.moving) :]
    used = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(used):
        return [None] * len(values)
    wanted = [ad.is_undefined_primal(vector) for vector in vectors]
    types = tuple(vector.aval for vector in only(vectors, wanted))
    unknown = iter(wanted)
    moving = tuple(flag and next(unknown) for flag in step.moving)
    backward = replace(step, moving=moving, used=used)
    arrays = *points, *only(cotangents, used)
    found = _PRIMITIVE.bind(index, *arrays, step=backward, types=types, jaxprs=None)
    return [None] * (1 + len(points)) + _in_place(found, wanted)


def _map(
    values: Sequence[Any], axes: Sequence[int | None], *, step: _Step, **options: Any
) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`. It traces nothing if all entries take the same branch."""
    own = tuple(axes[1:] if step.moving is None else axes[1 : 1 + len(step.moving)])
    along = [] if step.moving is None else only(own, step.moving)
    is_alike = step.used is None and list(axes[1 + len(own) :]) == along
    if axes[0] is not None or not is_alike:
        results = jax.vmap(partial(_evaluate, step=step), tuple(axes))(*values)
        return results, [0] * len(results)

    pairs = zip(values, axes, strict=True)
    like, axis = next((jax.typeof(v), axis) for v, axis in pairs if axis is not None)

    def stacked(kind: Any) -> Any:
        spec = jax.P(like.sharding.spec[axis], *kind.sharding.spec)
        sharding = like.sharding.update(spec=spec)
        return kind.update(shape=(like.shape[axis], *kind.shape), sharding=sharding)

    mapped = replace(step, branches=tuple(jax.vmap(b, own) for b in step.branches))
    options["types"] = tuple(map(stacked, options["types"]))
    results = _PRIMITIVE.bind(*values, step=mapped, **options)
    return results, [0] * len(results)


_PRIMITIVE = define_primitive(
    "otfs_redone", _evaluate, _map, _differentiate, _transpose
)
