"""Room on disk for what has to be unpacked, parsed or collected."""

import io
import os
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from otfs_jax.core.atomic import nearest_folder, writing


class _Scratch(io.FileIO):
    """A file with no name. If a write fails, `naming` says what it was for."""

    def __init__(
        self, folder: Path | str, naming: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._naming = naming
        with naming(), tempfile.TemporaryFile(dir=folder) as file:
            super().__init__(os.dup(file.fileno()), "rb+")

    def write(self, data: Any) -> int:
        with self._naming():
            return super().write(data)

    def __del__(self) -> None:
        self.close()  # In a cycle of references, it may be collected before its buffer.


class _Buffered(io.BufferedRandom):
    """It goes, with no warning, when nothing refers to it any more."""

    def close(self) -> None:
        with suppress(OSError):  # Nobody will read what is left to flush.
            super().close()

    def __del__(self) -> None:
        self.close()


def scratch_file(source: Path) -> IO[bytes]:
    """A file in the system's temporary folder, for the contents of `source`."""
    folder = tempfile.gettempdir()
    what = f"A temporary copy of {source} in {folder}"
    fix = "Make room there, or set TMPDIR to another folder."
    return _Buffered(_Scratch(folder, partial(writing, what, fix)))


def scratch_beside(path: Path) -> IO[bytes]:
    """A temporary file near `path`, since the system's temporary folder may be in memory."""
    return _Buffered(_Scratch(nearest_folder(path), partial(writing, path)))
