"""Arrays that grow batch by batch on disk, and then become one .npz or .mat file."""

import shutil
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from otfs_jax.core.atomic import replacing
from otfs_jax.io.formats.detection import check_size, format_of
from otfs_jax.io.formats.npy import npy_header
from otfs_jax.io.formats.scratch import scratch_beside


class Spool:
    """Collects arrays along their first axis, in bounded memory. Use it with `with`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._is_mat = format_of(path) == "mat"
        self._files: dict[str, IO[bytes]] = {}
        self._headers: dict[str, dict[str, Any]] = {}

    def __enter__(self) -> "Spool":
        return self

    def __exit__(self, *_: object) -> None:
        for file in self._files.values():
            file.close()

    def add(self, **arrays: np.ndarray) -> None:
        """Append to each named array."""
        for name, array in arrays.items():
            if name not in self._files:
                self._files[name] = scratch_beside(self.path)
                self._headers[name] = npy_header(array.dtype, (0, *array.shape[1:]))
            length = self.length(name) + len(array)
            self._headers[name]["shape"] = (length, *array.shape[1:])
            self._files[name].write(array.tobytes())
        if self._is_mat:
            size = sum(file.tell() for file in self._files.values())
            check_size(self.path, "The result", size)

    def length(self, name: str) -> int:
        """How long an array has grown."""
        return self._headers[name]["shape"][0]

    def read(self, name: str, first: int, count: int) -> np.ndarray:
        """Some rows of a finished array, with zeros beyond its ends."""
        header = self._headers[name]
        values = np.zeros((count, *header["shape"][1:]), header["descr"])
        self._files[name].seek(max(first, 0) * values[:1].nbytes)
        self._files[name].readinto(values[max(-first, 0) :].reshape(-1))  # pyright: ignore
        return values

    def transpose_for_numpy(self, name: str) -> None:
        """Reverse a finished array's axes, unless it goes to MATLAB. No value moves."""
        header = self._headers[name]
        if len(header["shape"]) > 1 and not self._is_mat:
            header.update(shape=header["shape"][::-1], fortran_order=True)

    def copy(self, name: str, target: Any) -> None:
        """Write one array as .npy."""
        np.lib.format.write_array_header_1_0(target, self._headers[name])
        self._files[name].seek(0)
        shutil.copyfileobj(self._files[name], target)

    def save(self, **constants: Any) -> None:
        """Write the arrays and `constants` to the path, atomically."""
        with replacing(self.path) as temporary, temporary.open("wb") as target:
            if self._is_mat:
                import scipy.io  # It is slow to load.

                arrays = {n: self.read(n, 0, self.length(n)) for n in self._files}
                scipy.io.savemat(target, arrays | constants, oned_as="column")
                return
            with zipfile.ZipFile(target, "w") as archive:
                for name in self._files | constants:
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        if name in constants:
                            np.save(member, constants[name], allow_pickle=False)
                        else:
                            self.copy(name, member)
