"""Write a file whole or not at all, and name it if that fails."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from otfs_jax.core.errors import InputError, WriteError, WritePermissionError

PathLike = str | os.PathLike[str]

_FIXES = {
    errno.ENOSPC: "Make room, or write to another disk.",
    errno.EDQUOT: "Make room, or write to another disk.",
    errno.EFBIG: "Raise the limit on a file's size, or write to another disk.",
}


@contextmanager
def writing(what: PathLike, fix: str | None = None) -> Iterator[None]:
    """Name `what` in any `OSError`. The system names no file, or only a temporary one."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        kind = (
            WritePermissionError if isinstance(error, PermissionError) else WriteError
        )
        fix = fix or _FIXES.get(error.errno or 0)
        named = kind(
            f"{what} could not be written: {error.strerror or error}. "
            f"{fix or 'Check its folder and the room there, or write elsewhere.'}"
        )
        named.errno = error.errno
        raise named from error


def nearest_folder(path: Path) -> Path:
    """The folder of `path`, or if that is still to be made, the nearest one above it."""
    return next(parent for parent in path.absolute().parents if os.path.exists(parent))


def check_room(path: Path, size: int) -> None:
    """Refuse, before the work, to write `size` bytes to a disk that lacks the room."""
    with writing(path):
        disk = shutil.disk_usage(nearest_folder(path))
        if disk.total and size > disk.free:  # Some network file systems report no size.
            raise OSError(
                errno.ENOSPC,
                f"it needs {size / 1e6:,.1f} MB with its temporary files, and the disk has "
                f"{disk.free / 1e6:,.1f} MB free",
            )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place if all goes well."""
    target = Path(path)
    temporary = target.with_name(f".{secrets.token_hex(4)}.part{target.suffix}")
    try:
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def refuse_existing(*paths: PathLike, parameter: str) -> None:
    """Protect earlier results from a run that was not told to overwrite them."""
    for path in paths:
        if Path(path).exists():
            raise FileExistsError(
                f"{path} already exists. Choose another name with `{parameter}`, or pass "
                "`overwrite=True`."
            )


def refuse_same(path: Path, *others: Path, role: str = "payload") -> None:
    """Protect a file and the run's other files from each other."""
    for other in others:
        is_linked = path.exists() and other.exists() and path.samefile(other)
        if is_linked or path.resolve() == other.resolve():
            raise InputError(
                f"The {role} {path} is also this run's {other}. Give one another name."
            )
