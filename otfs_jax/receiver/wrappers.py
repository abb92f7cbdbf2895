"""Looking inside a callable: what it wraps, what it takes, and what it holds."""

import inspect
import re
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import GetAttrKey

from otfs_jax.core.errors import InputError
from otfs_jax.waveform.layout import NoPilot, Pilot

_LIBRARIES = re.compile(
    r"(otfs_jax|jax|jaxlib|equinox|jaxtyping|beartype|numpy|scipy)\b"
)
_MOST_OBJECTS = 2000  # That a search for a pilot looks at, the nearest first.


def is_partial(layer: Any) -> bool:
    """Whether it is a `partial` of functools, JAX or Equinox."""
    return all(hasattr(layer, name) for name in ("func", "args", "keywords"))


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


def as_pytree(part: Any) -> Any:
    """`part` in a form that passes through `jax.jit`, which a plain function does not."""
    is_leaf = part is not None and jax.tree_util.all_leaves([part])
    return jax.tree_util.Partial(part) if is_leaf else part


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
    found = [receiver]
    seen = {id(receiver)}
    for value in found:  # It grows as it is read.
        if isinstance(value, Pilot):
            if not isinstance(value, NoPilot):
                return True
        elif len(found) < _MOST_OBJECTS:
            new = {id(each): each for each in _held_by(value) if id(each) not in seen}
            seen |= new.keys()
            found += new.values()
    return False


def _held_by(value: Any) -> Iterator[Any]:
    if isinstance(value, dict):
        yield from value.values()
    elif isinstance(value, list | tuple):
        yield from value
    elif inspect.isfunction(value):
        yield from _read_by(value)
    elif inspect.ismethod(value):
        yield from (value.__self__, value.__func__)
    elif not inspect.ismodule(value) and not isinstance(value, type):
        yield from getattr(value, "__dict__", {}).values()
        if is_partial(value):
            yield from (value.func, value.args, value.keywords)
        if callable(value):
            yield inspect.getattr_static(value, "__call__", None)
            yield getattr(value, "__wrapped__", None)


def _read_by(function: Any) -> Iterator[Any]:
    """What a function can read. Of a library's own, only what it wraps."""
    yield getattr(function, "__wrapped__", None)
    if _is_library(function.__globals__):
        return
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The cell is empty.
            yield cell.cell_contents
    names = set(_names(function.__code__))
    for name in sorted(names & function.__globals__.keys()):
        value = function.__globals__[name]
        yield value
        if inspect.ismodule(value) and not _is_library(vars(value)):
            yield from map(vars(value).get, sorted(names & vars(value).keys()))


def _is_library(namespace: dict[str, Any]) -> bool:
    return bool(_LIBRARIES.match(str(namespace.get("__name__"))))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
