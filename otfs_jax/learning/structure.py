"""All of a model but its weights, as JSON that outlasts the process and the libraries' versions.

Each part is listed under its path. Only the paths that two models share are compared, so a
field that a later version of a library adds makes no difference. A part that one model
lacks still shows, as None or in its container's keys.
"""

import dataclasses
import enum
import inspect
import json
import numbers
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from otfs_jax.core.checks import plain_numbers
from otfs_jax.core.inspection import is_partial
from otfs_jax.storage.runs import Difference
from otfs_jax.waveform.constellation import Constellation

_WEIGHT = "a weight"
_VALUES = np.array([-100, -7, -2.5, -1.1, -0.3, 0.2, 0.9, 2.3, 7.5, 100], np.float32)
_PROBES = {
    "vector": _VALUES,
    "matrix": _VALUES[2:8].reshape(2, 3),
    "complex": _VALUES[3:7] + 1j * _VALUES[[5, 3, 6, 4]],
}
_DEEPEST = 24  # Objects that are no pytrees can hold each other in a circle.
_MOST_NUMBERS = 16

Facts = Iterator[tuple[str, Any]]


def structure_of(model: Any) -> dict[str, Any]:
    """The classes, functions and static settings in `model`, by their paths."""
    return json.loads(json.dumps(dict(_facts(model, (), True))))


def first_difference(
    stored: dict[str, Any], given: dict[str, Any]
) -> Difference | None:
    """The first part that two structures both have, and that is not the same."""
    for path in (path for path in stored if path in given):
        if not _is_same(stored[path], given[path]):
            facts = stored[path], given[path]
            names = [f["name"] if isinstance(f, dict) else str(f) for f in facts]
            other = "another " * (names[0] == names[1])
            return Difference(path or "the whole", names[0], other + names[1])
    return None


def _is_same(first: Any, second: Any) -> bool:
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return first == second
    shared = first.keys() & second.keys() - {"name"}
    if not shared:
        return first["name"] == second["name"]
    pairs = [(first[key], second[key]) for key in shared]
    return all(len(a) == len(b) and np.allclose(a, b, 1e-5, 1e-5) for a, b in pairs)


def _facts(value: Any, path: tuple[str, ...], is_leaf: bool) -> Facts:
    """`is_leaf` says that a number here is a leaf of the model, which the file stores."""
    here = ".".join(path)
    if is_leaf and eqx.is_array_like(value):
        yield here, _WEIGHT
    elif isinstance(value, enum.Enum):
        yield here, f"{type(value).__name__}.{value.name}"
    elif isinstance(value, bytes | PurePath):
        yield here, str(value)
    elif value is None or isinstance(value, str | bool | int):
        yield here, value
    elif isinstance(value, numbers.Number) or eqx.is_array(value):
        yield here, _numbers(value)
    elif isinstance(value, Constellation):
        yield here, _numbers(value.point_table()) | {"name": value.name}
    elif _is_function(value):
        yield here, _function(value)
    elif len(path) < _DEEPEST:
        kind, parts = _opened(value)
        yield here, kind
        for name, part, in_tree in parts:
            yield from _facts(part, (*path, str(name)), is_leaf and in_tree)


def _numbers(value: Any) -> Any:
    array = np.asarray(plain_numbers(value))
    if not array.ndim and array.dtype.kind in "biuf":
        return array.item() if np.isfinite(array) else str(array)
    parts = np.nan_to_num(array.astype(complex).ravel().view(float), posinf=5, neginf=7)
    if (
        parts.size > _MOST_NUMBERS
    ):  # A few sums that depend on every value and its place.
        places = np.arange(1.0, parts.size + 1) ** 2
        parts = np.array([parts @ np.sin(k * places) for k in range(1, 6)])
    return {"name": f"array of shape {array.shape}", "values": parts.tolist()}


def _is_function(value: Any) -> bool:
    """Whether it is code with no weights in it. A class or a dtype counts, by its name."""
    if not is_partial(value):
        is_named = hasattr(value, "__name__") and jax.tree_util.all_leaves([value])
        return is_named and callable(value)
    has_weights = any(map(eqx.is_array_like, jax.tree.leaves(value)))
    return not has_weights and bool(_probed(value))


def _probed(function: Any) -> dict[str, list[float]]:
    """What a function of one array, such as an activation, makes of a few fixed ones."""
    results = {}
    for name, probe in {} if isinstance(function, type) else _PROBES.items():
        # Any other function can fail in any way.
        with suppress(Exception), jax.ensure_compile_time_eval():
            inspect.signature(function).bind(None)
            first, again = (np.ravel(function(jnp.asarray(probe))) for _ in range(2))
            if np.array_equal(first, again, equal_nan=True):
                values = np.real(first) + 0.6 * np.imag(first)
                results[name] = np.nan_to_num(values[:_MOST_NUMBERS]).tolist()
    return results


def _function(function: Any) -> dict[str, Any]:
    """A function is known by its values if it takes one array, and otherwise by its name."""
    named = function.func if is_partial(function) else function
    name = getattr(named, "__name__", "a function")
    if results := _probed(function):
        return {"name": name, **results}
    if inspect.isfunction(function) and not function.__module__.startswith("otfs_jax."):
        if name == "<lambda>" and (used := sorted(function.__code__.co_names)):
            name += f" that uses {', '.join(used)}"
        with suppress(ValueError):  # A cell is empty.
            held = inspect.getclosurevars(function).nonlocals
            plain = {k: v for k, v in held.items() if isinstance(v, str | int | float)}
            name += f" with {plain}" if plain else ""
    return {"name": name}


def _opened(value: Any) -> tuple[str, list[tuple[Any, Any, bool]]]:
    """What kind of thing `value` is, and each part's name, value and whether it is in the tree."""
    is_tree = not jax.tree_util.all_leaves([value])
    if isinstance(value, dict):
        keys = sorted(map(str, value))
        return f"a dict of {', '.join(keys)}", [
            (k, v, is_tree) for k, v in value.items()
        ]
    if isinstance(value, list | tuple):
        return f"a sequence of {len(value)}", [
            (i, v, is_tree) for i, v in enumerate(value)
        ]
    if isinstance(value, set | frozenset | np.dtype | range | slice):
        return str(
            sorted(map(str, value)) if isinstance(value, set | frozenset) else value
        ), []
    if is_partial(value):
        parts = [("func", value.func, isinstance(value, eqx.Module))]
        bound = (
            ("args", value.args, is_tree),
            ("keywords", dict(value.keywords), is_tree),
        )
        return "a partial", [*parts, *bound]

    kind = type(value).__name__
    pairs, tree = jax.tree.flatten_with_path(
        value, is_leaf=lambda part: part is not value
    )
    children = {
        jax.tree_util.keystr(path, simple=True): part for path, part in pairs if path
    }
    parts = [(name, part, True) for name, part in children.items()]
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        static = {n: getattr(value, n, None) for n in names if n not in children}
    elif is_tree:
        static = {"static": (tree.node_data() or (None, None))[1]}
    else:
        static = {
            n: v for n, v in getattr(value, "__dict__", {}).items() if n[0] != "_"
        }
    return kind, parts + [(name, part, False) for name, part in static.items()]
