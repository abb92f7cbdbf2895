"""Code that follows the platform being compiled for, whatever the host has.

A CPU is fastest when a whole iteration stays in one core's cache, so it takes *narrow*
code, which loops over small pieces. An accelerator wants all that its memory holds.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from otfs_jax.parallel.varying import varying_like

ACCELERATOR_BYTES = 2**30
"""The working memory that a call may take on an accelerator whose size is not known."""

Kernel = Callable[..., tuple[Array, ...]]


def is_narrow(platform: str) -> bool:
    """Whether `platform` takes the narrow code. Tests replace this, to run the other."""
    return platform == "cpu"


def by_platform(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(narrow, *arguments)`. Both ways are traced, and one is compiled."""
    return lax.platform_dependent(
        *arguments,
        cpu=partial(function, is_narrow("cpu")),
        default=partial(function, False),
    )


def deferred(
    kernel: Kernel,
    settings: Any,
    shapes: tuple[tuple[int, ...], ...],
    *arrays: Array,
    columns: int = 0,
) -> list[Array]:
    """`kernel(settings, narrow, *arrays)`, traced only when it is lowered.

    The arrays stack independent problems on their first axis. Under `vmap` the new axis
    joins that one, so the kernel still chooses its pieces and a `lax.cond` in it stays
    a branch. It has no derivative: it serves inside `lax.custom_linear_solve`.

    Args:
        kernel: A function that a module defines.
        settings: Anything hashable.
        shapes: The shape of each result for one problem. They take the first array's type.
        arrays: The problems.
        columns: How many of the last arrays hold right-hand sides on their second axis,
            as the results then do. If `vmap` maps only those, its axis joins that one,
            and the problem is factored once.
    """
    return _DEFERRED.bind(
        *varying_like(arrays, arrays),
        kernel=kernel,
        settings=settings,
        shapes=shapes,
        columns=columns,
    )


def _evaluate(*arrays: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_DEFERRED.bind, **parameters))(*arrays)


def _result_types(first: Any, *_: Any, shapes: tuple, **__: Any) -> list[Any]:
    def sharding(rank: int) -> Any:
        spec = jax.P(first.sharding.spec[0], *[None] * rank)
        return first.sharding.update(spec=spec)

    return [
        first.update(shape=(first.shape[0], *shape), sharding=sharding(len(shape)))
        for shape in shapes
    ]


def _lower(platform: str, context: Any, *values: Any, **parameters: Any) -> Any:
    kernel = partial(parameters["kernel"], parameters["settings"], is_narrow(platform))

    def plain(types: Any) -> list[Any]:
        """The kernel need not know what `shard_map` checks around it."""
        return [
            jax.core.ShapedArray(t.shape, t.dtype, sharding=t.sharding) for t in types
        ]

    context = context.replace(
        avals_in=plain(context.avals_in), avals_out=plain(context.avals_out)
    )
    return mlir.lower_fun(kernel, multiple_results=True)(context, *values)


def _join_axis(
    mapped: Any, arrays: Sequence[Array], axes: Sequence[int | None], **parameters: Any
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        results = _DEFERRED.bind(*arrays, **parameters)
        return results, [None] * len(results)
    shared = len(arrays) - parameters["columns"]
    if any(axis is not None for axis in axes[:shared]):
        shared = 0
    place = 1 if shared else 0

    def joined(array: Array, axis: int | None) -> Array:
        if axis is None:
            array = lax.broadcast(array, [mapped.size])
            axis = 0
        return lax.collapse(jnp.moveaxis(array, axis, place), place, place + 2)

    shapes = parameters["shapes"]
    if shared:
        parameters["shapes"] = tuple((mapped.size * k, *rest) for k, *rest in shapes)
    stacks = map(joined, arrays[shared:], axes[shared:])
    results = _DEFERRED.bind(*arrays[:shared], *stacks, **parameters)
    count = np.delete(arrays[0].shape, [] if axes[0] is None else axes[0])[0]
    lead = (count, mapped.size) if shared else (mapped.size, count)
    pairs = zip(results, shapes, strict=True)
    return [r.reshape(*lead, *shape) for r, shape in pairs], [place] * len(results)


_DEFERRED = Primitive("otfs_deferred")
_DEFERRED.multiple_results = True
_DEFERRED.def_impl(_evaluate)
_DEFERRED.def_abstract_eval(_result_types)
mlir.register_lowering(_DEFERRED, partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_DEFERRED, partial(_lower, "accelerator"))
batching.fancy_primitive_batchers[_DEFERRED] = _join_axis
