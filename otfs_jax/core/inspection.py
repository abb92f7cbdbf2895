"""What a user's callable can reach, and what in it would go wrong unseen once it is compiled."""

import dis
import inspect
import pickle
import random
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from types import CodeType
from typing import Any

import numpy as np

_LIBRARIES = re.compile(
    r"(otfs_jax|jax|jaxlib|equinox|jaxtyping|beartype|numpy|scipy)\b"
)
_MOST_OBJECTS = 2000  # That a search looks at, the nearest first.


def is_partial(layer: Any) -> bool:
    """Whether it is a `partial` of functools, JAX or Equinox."""
    return all(hasattr(layer, name) for name in ("func", "args", "keywords"))


def reachable(start: Any, leaves: Any = ()) -> Iterator[Any]:
    """All in its fields, defaults, closure, globals and helpers, but not inside `leaves`."""
    found = [start]
    seen = {id(start)}
    for value in found:  # It grows as it is read.
        yield value
        if not isinstance(value, leaves) and len(found) < _MOST_OBJECTS:
            new = {id(each): each for each in _held_by(value) if id(each) not in seen}
            seen |= new.keys()
            found += new.values()


def watch_generators(part: Any) -> Callable[[], bool]:
    """A function that says whether `part` has since drawn from NumPy's or Python's generators.

    Tracing would freeze such a draw into a constant. Python's global generator is left out,
    since runtime type checkers draw from it too.
    """
    kinds = np.random.Generator, np.random.RandomState, random.Random
    own = [x for x in reachable(part) if isinstance(x, kinds)]
    shared = getattr(random.random, "__self__", None)
    own = [x for x in own if x is not shared and not isinstance(x, random.SystemRandom)]

    def states() -> bytes:
        return pickle.dumps([np.random.get_state(legacy=False), own])

    before = states()
    return lambda: states() != before


def catches_errors(part: Any) -> bool:
    """Whether the user's code in `part` has an `except`, which can hide a failure to trace."""

    def catches(code: CodeType) -> bool:
        steps = pairwise(step.opname for step in dis.get_instructions(code))
        nested = (each for each in code.co_consts if isinstance(each, CodeType))
        has_one = any(
            a == "PUSH_EXC_INFO" and b != "WITH_EXCEPT_START" for a, b in steps
        )
        return has_one or any(map(catches, nested))

    functions = filter(inspect.isfunction, reachable(part))
    return any(catches(f.__code__) for f in functions if not _is_library(f.__globals__))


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
