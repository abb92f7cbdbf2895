"""Code that follows the platform being compiled for, whatever the host has.

A CPU is fastest when a whole iteration stays in one core's cache, so it takes *narrow*
code, which loops over small pieces. An accelerator wants all that its memory holds.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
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
    bind = _traced_at_once if _PRIMITIVE is None else _PRIMITIVE.bind
    kernel_options = {"kernel": kernel, "settings": settings, "columns": columns}
    return bind(*varying_like(arrays, arrays), shapes=shapes, **kernel_options)


def _traced_at_once(*arrays: Array, **options: Any) -> list[Array]:
    """`deferred` by JAX's stable functions alone. It traces each kernel several times."""

    @jax.custom_batching.custom_vmap
    def run(*arrays: Array) -> list[Array]:
        kernel = partial(options["kernel"], options["settings"])
        return list(by_platform(kernel, *arrays))

    @run.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[list, list[bool]]:
        axes = [0 if is_batched else None for is_batched in batched]
        results, axes = _join_axis(arrays, axes, **options)
        return [jnp.moveaxis(r, axes[0], 0) for r in results], [True] * len(results)

    return run(*arrays)


def _join_axis(
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    *,
    kernel: Kernel,
    settings: Any,
    shapes: tuple[tuple[int, ...], ...],
    columns: int,
) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`: its axis joins that of the problems, or of the right-hand sides."""
    size = next(a.shape[i] for a, i in zip(arrays, axes, strict=True) if i is not None)
    shared = len(arrays) - columns
    if any(axis is not None for axis in axes[:shared]):
        shared = 0
    place = 1 if shared else 0

    def joined(array: Array, axis: int | None) -> Array:
        if axis is None:
            array, axis = lax.broadcast(array, [size]), 0
        return lax.collapse(jnp.moveaxis(array, axis, place), place, place + 2)

    stacks = *arrays[:shared], *map(joined, arrays[shared:], axes[shared:])
    wider = tuple((size * k, *rest) for k, *rest in shapes) if shared else shapes
    results = deferred(kernel, settings, wider, *stacks, columns=columns)
    count = np.delete(arrays[0].shape, [] if axes[0] is None else axes[0])[0]
    lead = (count, size) if shared else (size, count)
    pairs = zip(results, shapes, strict=True)
    return [r.reshape(*lead, *shape) for r, shape in pairs], [place] * len(results)


def _result_types(first: Any, *_: Any, shapes: tuple, **__: Any) -> list[Any]:
    def result(shape: tuple[int, ...]) -> Any:
        spec = jax.P(first.sharding.spec[0], *[None] * len(shape))
        sharding = first.sharding.update(spec=spec)
        return first.update(shape=(first.shape[0], *shape), sharding=sharding)

    return [*map(result, shapes)]


def _define_primitive() -> Any:
    """The primitive behind `deferred`, or None if JAX no longer has a hook that it needs."""

    def evaluate(*arrays: Array, **options: Any) -> list[Array]:
        with jax.disable_jit(False):
            return jax.jit(partial(primitive.bind, **options))(*arrays)

    def run(platform: str, *arrays: Array, **options: Any) -> tuple[Array, ...]:
        return options["kernel"](options["settings"], is_narrow(platform), *arrays)

    try:
        from jax.extend.core import Primitive
        from jax.interpreters import batching, mlir

        primitive = Primitive("otfs_deferred")
        primitive.multiple_results = True
        primitive.def_impl(evaluate)
        primitive.def_abstract_eval(_result_types)
        mlir.register_lowering(primitive, mlir.lower_fun(partial(run, "cpu")), "cpu")
        mlir.register_lowering(primitive, mlir.lower_fun(partial(run, "accelerator")))
        batching.primitive_batchers[primitive] = _join_axis
        # Try the rule for types too, which reads JAX's own.
        jax.eval_shape(partial(primitive.bind, shapes=((),)), np.zeros(1, np.float32))
    except (ImportError, AttributeError, TypeError):
        return None
    return primitive


_PRIMITIVE = _define_primitive()
