"""What the package's own JAX primitives share."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array

ad: Any
try:
    from jax.interpreters import ad
except ImportError:
    ad = None


def only(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """The items whose flag is set."""
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def without(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """The items, with None in the place of those whose flag is set."""
    return [None if flag else item for item, flag in zip(items, flags, strict=True)]


def filled(function: Callable[..., Any], arrays: list[Any], *missing: Array) -> Any:
    """Call `function` with `missing` in the place of each None."""
    rest = iter(missing)
    return function(*(next(rest) if array is None else array for array in arrays))


def define_primitive(
    name: str, evaluate: Callable, vmap: Callable, jvp: Callable, transpose: Callable
) -> Any:
    """A primitive with these rules, or None if JAX no longer has a hook that it needs.

    It is lowered as `evaluate`, and its option `types` gives the types of its results.
    """
    try:
        from jax.extend.core import Primitive
        from jax.interpreters import batching, mlir

        primitive = Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(evaluate)
        primitive.def_abstract_eval(lambda *_, types, **__: list(types))
        mlir.register_lowering(primitive, mlir.lower_fun(evaluate))
        batching.primitive_batchers[primitive] = vmap
        ad.primitive_jvps[primitive] = jvp
        ad.primitive_transposes[primitive] = transpose
    except (ImportError, AttributeError, TypeError):
        return None
    return primitive
