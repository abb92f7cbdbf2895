"""MATLAB .mat files: SciPy reads up to v7, and h5py reads v7.3."""

import math
import warnings
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import Loaders, check_size


def matlab_variables(path: Path) -> Loaders:
    """Each variable's name and loader. A struct's fields are named `struct.field`."""
    return _hdf5(path) if h5py.is_hdf5(path) else _classic(path)


def _classic(path: Path) -> Loaders:
    """Each variable is loaded by itself, so that one which cannot be does no harm."""

    def load(name: str, size: int) -> Any:
        check_size(path, name, size)
        return _load(path, [name])[name]

    try:
        listed = scipy.io.whosmat(path, appendmat=False)
    except TypeError:  # It cannot list MATLAB's objects, such as tables and strings.
        check_size(path, "The data", path.stat().st_size)
        for name, value in _load(path, None).items():
            if not name.startswith("__"):
                yield from _fields(name, value)
        return
    for name, shape, kind in listed:
        size = math.prod(shape) * (8 if kind == "double" else 4)
        fields = [(name, cache(partial(load, name, size)))]
        if kind == "struct":
            with suppress(Exception):  # Its loader fails again if it is asked for.
                fields = list(_fields(name, load(name, size)))
        yield from fields


def _load(path: Path, names: list[str] | None) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        # `mat_dtype=True` would drop imaginary parts.
        return scipy.io.loadmat(path, appendmat=False, variable_names=names)


def _fields(name: str, value: Any) -> Loaders:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value.flat[0][field])
    else:
        yield name, partial(np.asarray, value)


def _hdf5(path: Path) -> Loaders:
    def load(name: str) -> np.ndarray:
        with h5py.File(path) as file:
            data: Any = file[name]
            if data.external or data.is_virtual:
                raise InputError(
                    f"{name} in {path} points to other files. Save its values in this one."
                )
            check_size(path, name, data.nbytes)
            if data.attrs.get("MATLAB_empty"):
                return np.empty(0)
            return np.asarray(data[()]).T  # MATLAB stores the axes in reverse.

    names: list[str] = []
    with h5py.File(path) as file:
        file.visit(names.append)
        names = [name for name in names if isinstance(file[name], h5py.Dataset)]
    for name in names:
        if not name.startswith("#"):
            yield name.replace("/", "."), cache(partial(load, name))
