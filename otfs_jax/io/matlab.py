"""MATLAB .mat files: SciPy reads up to v7, and h5py reads v7.3."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from otfs_jax.io.formats import FileError, check_size

Loaders = Iterator[tuple[str, Callable[[], Any]]]


def matlab_variables(path: Path) -> Loaders:
    """Each variable's name and loader. A struct's fields are named `struct.field`."""
    return _hdf5(path) if h5py.is_hdf5(path) else _classic(path)


def _classic(path: Path) -> Loaders:
    check_size(path, "The data", path.stat().st_size)
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        check_size(path, name, math.prod(shape) * (8 if kind == "double" else 4))
    # `mat_dtype=True` would drop imaginary parts.
    for name, value in scipy.io.loadmat(path, appendmat=False).items():
        if not name.startswith("__"):
            yield from _fields(name, value)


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
                raise FileError(
                    f"{name} in {path} points to other files. Save its values in this one."
                )
            check_size(path, name, data.nbytes)
            if data.attrs.get("MATLAB_empty"):
                return np.empty(0)
            return np.asarray(data[()]).T  # MATLAB stores the axes in reverse.

    names: list[str] = []
    with h5py.File(path) as file:
        file.visititems(
            lambda name, item: (
                names.append(name) if isinstance(item, h5py.Dataset) else None
            )
        )
    for name in names:
        if not name.startswith("#"):
            yield name.replace("/", "."), cache(partial(load, name))
