"""Any supported file as a set of named variables."""

import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from otfs_jax.atomic import PathLike
from otfs_jax.io.formats import FileError, check_size, format_of, raw_type
from otfs_jax.io.matlab import Loaders, matlab_variables
from otfs_jax.io.sigmf_files import Stretch, read_sigmf
from otfs_jax.io.variables import Variable


class Recording:
    """A file's variables. A format without names has the one variable "samples"."""

    def __init__(
        self, path: PathLike, sample_type: str | None = None, byte_order: str = "little"
    ) -> None:
        self.path = Path(path)
        self.format = format_of(self.path)
        if not self.path.is_file():
            raise FileNotFoundError(f"{self.path} is not a file. Check the path.")
        if self.format == "raw":
            dtype = raw_type(self.path, sample_type, byte_order)
            loaders = {
                "samples": _mapper(self.path, dtype, [(0, self.path.stat().st_size)])
            }
        else:
            with self._reading():
                loaders = dict(_READERS[self.format](self.path))
        self.variables = {
            name: Variable(name, self.path, partial(self._open, loader))
            for name, loader in loaders.items()
        }

    def find(self, *names: str) -> Variable | None:
        """The first of `names` that is present, at the top or inside a struct."""
        for name in names:
            if name in self.variables:
                return self.variables[name]
            found = [
                key
                for key in self.variables
                if f".{key}".lower().endswith(f".{name}".lower())
            ]
            if len(found) > 1:
                raise ValueError(
                    f"{self.path} has {' and '.join(found)}. Name the one to use in full."
                )
            if found:
                return self.variables[found[0]]
        return None

    def require(self, option: str, *names: str) -> Variable:
        """`find`, with an error that lists what is present."""
        if variable := self.find(*names):
            return variable
        raise ValueError(
            f"{self.path} has no variable {' or '.join(map(repr, names))}. It has: "
            f"{', '.join(self.variables) or 'nothing'}. Name the right one with {option}."
        )

    def lookup(self, option: str, source: PathLike, default: str) -> Variable:
        """The variable that `source` names: one of this file's, or another file's."""
        if isinstance(source, str) and (variable := self.find(source)):
            return variable
        if not Path(source).suffix or not Path(source).is_file():
            return self.require(option, str(source))
        other = Recording(source)
        return other.require(
            option, *([default] if len(other.variables) != 1 else other.variables)
        )

    def _open(self, loader: Callable[[], Any]) -> Any:
        with self._reading():
            return loader()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (
            Exception
        ) as error:  # Each parser has its own ways to fail on a broken file.
            if isinstance(error, FileError | PermissionError):
                raise
            if "pickle" in str(error) or "Python objects" in str(error):
                fix = (
                    "It holds pickled objects or is not NumPy's, and nothing is "
                    "unpickled. Save numeric arrays."
                )
            else:
                fix = "It is truncated, damaged or of another format. Save or copy it again."
            raise ValueError(
                f"{self.path} cannot be read as {self.format}. {fix}"
            ) from error


class _Joined:
    """Memory-mapped stretches of a file, sliced as if they were one vector."""

    def __init__(self, parts: Sequence[np.ndarray]) -> None:
        self.parts, self.shape = parts, (sum(map(len, parts)),)

    def __getitem__(self, index: Any) -> np.ndarray:
        start, stop, _ = (slice(None) if index is ... else index).indices(self.shape[0])
        firsts = np.cumsum([0, *map(len, self.parts[:-1])])
        pairs = zip(self.parts, firsts, strict=True)
        return np.concatenate(
            [part[max(start - at, 0) : max(stop - at, 0)] for part, at in pairs]
        )


def _mapper(path: Path, dtype: np.dtype, stretches: list[Stretch]) -> Callable[[], Any]:
    stretches = [stretch for stretch in stretches if stretch[1]]
    if not stretches:
        raise FileError(f"{path} holds no samples. Check the recording.")
    if any(size < 0 or size % dtype.itemsize for _, size in stretches):
        raise FileError(
            f"{path} has {stretches[-1][1]} bytes of samples, which is not a multiple of "
            f"{dtype.itemsize}. It is truncated or of another type: check the "
            "type, or copy it again."
        )

    def open_parts() -> Any:
        parts = [
            np.memmap(path, dtype, "r", at, size // dtype.itemsize)
            for at, size in stretches
        ]
        return parts[0] if len(parts) == 1 else _Joined(parts)

    return open_parts


def _npy(path: Path) -> Loaders:
    yield "samples", partial(np.lib.format.open_memmap, path, "r")


def _npz(path: Path) -> Loaders:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            major, _ = np.lib.format.read_magic(file)
            header = (
                np.lib.format.read_array_header_1_0
                if major == 1
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = header(file)
            check_size(
                path, member.removesuffix(".npy"), math.prod(shape) * dtype.itemsize
            )
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    for member in members:
        yield member.removesuffix(".npy"), cache(partial(load, member))


def _sigmf(path: Path) -> Loaders:
    data, dtype, stretches, sample_rate = read_sigmf(path)
    yield "samples", _mapper(data, dtype, stretches)
    if sample_rate is not None:
        yield "sample_rate", partial(np.asarray, sample_rate)


_READERS = {"npy": _npy, "npz": _npz, "mat": matlab_variables, "sigmf": _sigmf}
