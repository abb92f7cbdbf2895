"""Keep two runs from writing the same files.

A lock is the operating system's, on a hidden file beside the output. So it ends with its
process, however that ends, and a hidden file that a crash leaves behind locks nothing.
"""

import hashlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from otfs_jax.core.atomic import writing

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _acquired(lock: Path, output: Path) -> int:
    """The descriptor of the file `lock`, once it is ours."""
    while True:
        with writing(output):
            lock.parent.mkdir(parents=True, exist_ok=True)
            is_anothers = lock.exists() and not os.access(lock, os.W_OK)
            mode = os.O_RDONLY if is_anothers else os.O_RDWR | os.O_CREAT
            descriptor = os.open(lock, mode, 0o666)
        try:
            _lock(descriptor)
        except (BlockingIOError, PermissionError):
            os.close(descriptor)
            raise FileExistsError(
                f"{output} is locked: another run is writing to it. Wait for that run to "
                "end, or choose another name."
            ) from None
        except OSError as error:  # Some network file systems have no locks.
            warnings.warn(
                f"{output} cannot be locked: {error.strerror}. Start no other run on it.",
                stacklevel=1,
            )
        # The run before may have deleted the file between our opening and locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)


@contextmanager
def _holding(lock: Path, output: Path) -> Iterator[None]:
    new_folders = [folder for folder in lock.parents if not os.path.exists(folder)]
    descriptor = _acquired(lock, output)
    try:
        yield
    finally:
        with suppress(OSError):  # Windows deletes no open file, and so keeps it.
            lock.unlink()
        os.close(descriptor)
        with suppress(OSError):  # Only those that stayed empty go.
            for folder in new_folders:
                folder.rmdir()


def locked_folder(folder: Path) -> AbstractContextManager[None]:
    """Hold a run's folder, or refuse if another run does."""
    return _holding(folder / ".otfs-jax.lock", folder)


@contextmanager
def locked_files(*paths: Path | None) -> Iterator[None]:
    """Hold these outputs, or refuse if another run holds one. Their folder stays open to all."""
    with ExitStack() as stack:
        for path in {os.path.realpath(path): path for path in paths if path}.values():
            name = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]
            stack.enter_context(_holding(path.parent / f".otfs-jax-{name}.lock", path))
        yield
