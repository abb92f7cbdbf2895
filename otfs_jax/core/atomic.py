"""Write a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from otfs_jax.core.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place if all goes well."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{secrets.token_hex(4)}.part{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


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
