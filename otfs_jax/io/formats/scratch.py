"""Room on disk for what a reader has to unpack or parse."""

import tempfile
import weakref
from pathlib import Path
from typing import IO


def scratch_file() -> IO[bytes]:
    """A temporary file that goes, with no warning, when nothing refers to it any more."""
    raw = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
    # With no buffer, it has nothing to flush if `raw` is closed first.
    file = open(raw.fileno(), "rb+", buffering=0, closefd=False)  # noqa: SIM115
    weakref.finalize(file, raw.close)
    return file


def scratch_beside(path: Path) -> IO[bytes]:
    """A temporary file near `path`, since the system's temporary folder may be in memory."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    return tempfile.TemporaryFile(dir=folder)
