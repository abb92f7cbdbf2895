"""Looking inside a callable: what it wraps, what it takes, and what it holds."""

import inspect
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import GetAttrKey

from otfs_jax.core.errors import InputError
from otfs_jax.core.inspection import is_partial, reachable
from otfs_jax.parallel.bound import as_pytree
from otfs_jax.waveform.layout import NoPilot, Pilot


def layers_of(receiver: Any) -> Iterator[Any]:
    """`receiver`, and all that it wraps, from the outside in."""
    while receiver is not None:
        yield receiver
        is_call = getattr(receiver, "__name__", None) == "__call__"
        if is_partial(receiver):
            receiver = receiver.func
        elif is_call and hasattr(receiver, "__self__"):
            receiver = receiver.__self__
        else:
            receiver = getattr(receiver, "__wrapped__", None)


def as_field(receiver: Any) -> Any:
    """`receiver` as a module may hold it. Equinox warns of a bare `jax.jit(model)`."""
    wraps_a_model = isinstance(getattr(receiver, "__wrapped__", None), eqx.Module)
    return as_pytree(receiver) if wraps_a_model else receiver


def _is_inference_flag(path: tuple, leaf: Any) -> bool:
    return isinstance(leaf, bool) and path[-1:] == (GetAttrKey("inference"),)


def has_inference_flag(model: Any) -> bool:
    """Whether any part of it has Equinox's flag `inference`, as a dropout layer does."""
    return any(_is_inference_flag(*each) for each in jax.tree.leaves_with_path(model))


def inference_mode(model: Any) -> Any:
    """`model` with every such flag set. One that has none is left as the same object."""
    if not has_inference_flag(model):
        return model
    return jax.tree.map_with_path(lambda p, x: _is_inference_flag(p, x) or x, model)


def arguments_of(layers: tuple) -> tuple[list[inspect.Parameter], dict[str, Any]]:
    """The parameters that are still free, and the values that partials have bound.

    A wrapper that passes no further keywords on is taken at its own signature.
    """

    def is_closed(layer: Any) -> bool:
        variadic = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
        return inspect.isfunction(layer) and not layer.__code__.co_flags & variadic

    depth = next((i for i, layer in enumerate(layers) if is_closed(layer)), -1)
    try:
        signature = inspect.signature(layers[depth], follow_wrapped=depth < 0)
    except ValueError:  # It is not written in Python.
        raise InputError(
            f"The receiver {layers[depth]!r} does not name its arguments. Wrap it in a function."
        ) from None
    partials = list(filter(is_partial, reversed(layers[:depth])))
    leading = [value for each in partials for value in each.args]
    bound = dict(signature.bind_partial(*leading).arguments)
    for each in partials:
        bound |= each.keywords
    return [p for p in signature.parameters.values() if p.name not in bound], bound


def holds_a_pilot(receiver: Any) -> bool:
    """Whether it reaches a pilot through its fields, defaults, closure, globals or helpers."""
    found = reachable(receiver, leaves=Pilot)
    return any(isinstance(x, Pilot) and not isinstance(x, NoPilot) for x in found)
