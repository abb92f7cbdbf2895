"""Octave's text format, which its `save` writes unless it is told otherwise."""

import math
import re
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import Loaders, check_size

_NAME = re.compile(r"^# name: (.*)\n", re.MULTILINE)
_KEY = re.compile(r"^# (\w+): *(.*)$", re.MULTILINE)
_COMMENT = re.compile(r"^#.*$", re.MULTILINE)
_NUMERIC = re.compile(
    r"(global )?(float |u?int\d+ )?(complex |bool )?(scalar|matrix)|bool"
)
_HOLDERS = ("scalar struct", "struct", "class", "function handle")


def _entries(path: Path) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each variable's name, keys and values. Those in a struct or cell come after it."""
    check_size(path, "The data", path.stat().st_size)
    _, *parts = _NAME.split(path.read_text(encoding="utf-8", errors="replace"))
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        yield name.strip(), dict(_KEY.findall(body)), body


def _shape(keys: dict[str, str], body: str) -> tuple[int, ...]:
    if "ndims" in keys:
        sizes = _COMMENT.sub("", body).split(maxsplit=int(keys["ndims"]))
        return tuple(map(int, sizes[: int(keys["ndims"])]))
    return int(keys.get("rows", 1)), int(keys.get("columns", 1))


def _array(path: Path, name: str, keys: dict[str, str], body: str) -> np.ndarray:
    kind = keys.get("type", "").strip()
    text = re.sub(r"[(,)]", " ", _COMMENT.sub("", body)).replace("NA", "nan")
    if kind.endswith("range"):
        first, last, step = map(float, text.split()[:3])
        return first + step * np.arange(math.floor((last - first) / step + 1e-9) + 1)
    if not _NUMERIC.fullmatch(kind):
        raise InputError(
            f"{name} in {path} is a {kind}. Save it as a full numeric array."
        )
    values = np.array(text.split(), float)[int(keys.get("ndims", 0)) :]
    values = values.view(complex) if "complex" in kind else values
    # A matrix is written row by row, and an array with `ndims` column by column.
    return values.reshape(_shape(keys, body), order="F" if "ndims" in keys else "C")


def octave_variables(path: Path) -> Loaders:
    """Each variable's name and loader. A struct's fields are named `struct.field`."""
    entries = _entries(path)

    def walk(prefix: str, name: str, keys: dict[str, str], body: str) -> Loaders:
        kind = keys.get("type", "").strip().removeprefix("global ")
        inside = 0
        if kind in _HOLDERS:
            inside = int(keys.get("length", 0))
        elif kind == "cell":
            inside = math.prod(_shape(keys, body))
        fields = [
            field for _ in range(inside) for field in walk(f"{name}.", *next(entries))
        ]
        if kind == "scalar struct":
            yield from ((prefix + field, load) for field, load in fields)
        else:
            yield prefix + name, cache(partial(_array, path, prefix + name, keys, body))

    for entry in entries:
        yield from walk("", *entry)
