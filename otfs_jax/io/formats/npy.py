"""NumPy's .npy and .npz files. Nothing is unpickled."""

import math
import zipfile
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import Loaders, check_size


def npy_variables(path: Path, notes: list[str]) -> Loaders:
    """`samples`, as a memory map, with any that were appended after the header was written."""
    array = npy.open_memmap(path, "r")
    end = array.offset + array.nbytes
    extra = path.stat().st_size - end
    if extra < max(array.itemsize, 1):
        yield "samples", partial(npy.open_memmap, path, "r")
        return
    # An array can grow only along the axis that changes slowest.
    order = "F" if np.isfortran(array) else "C"
    shape = list(array.shape[:: -1 if order == "F" else 1])
    row = math.prod(shape[1:]) * array.itemsize
    with path.open("rb") as file:
        file.seek(end)
        is_another = file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX
    if is_another or not shape or not row or (len(shape) > 1 and extra % row):
        raise InputError(
            f"{path} has {'further arrays' if is_another else f'{extra:,} more bytes'} after "
            f"its array of shape {array.shape}. Join them, and save one array."
        )
    shape[0] += extra // row
    whole = tuple(shape[:: -1 if order == "F" else 1])
    notes.append(
        f"The header of {path} has the shape {array.shape}, but the file holds {whole}. All "
        "of that was read."
    )
    yield (
        "samples",
        partial(np.memmap, path, array.dtype, "r", array.offset, whole, order),
    )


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
