"""NumPy's .npy and .npz files. Nothing is unpickled."""

import math
import zipfile
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from otfs_jax.io.formats.detection import Loaders, check_size


def npy_variables(path: Path) -> Loaders:
    """`samples`, as a memory map."""
    yield "samples", partial(npy.open_memmap, path, "r")


def npz_variables(path: Path) -> Loaders:
    """Each variable's name and loader."""
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    for member in members:
        yield member.removesuffix(".npy"), cache(partial(_load, path, member))


def npy_header(
    dtype: Any, shape: tuple[int, ...], fortran_order: bool = False
) -> dict[str, Any]:
    """The header of an array that is written piece by piece."""
    return {
        "descr": np.dtype(dtype).str,
        "fortran_order": fortran_order,
        "shape": shape,
    }


def _load(path: Path, member: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        major, _ = npy.read_magic(file)
        header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = header(file)
        check_size(path, member.removesuffix(".npy"), math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
