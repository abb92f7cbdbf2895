"""FILE:NAME, the way to name a variable in another file. This module needs no JAX."""

import os
from pathlib import Path

from otfs_jax.core.atomic import PathLike
from otfs_jax.core.errors import InputTypeError


def split_reference(reference: PathLike) -> tuple[Path, str | None]:
    """The file and the variable's name, if there is one. A file's own name may hold a colon."""
    if not isinstance(reference, str | os.PathLike):
        raise InputTypeError(
            f"A {type(reference).__name__} is no file's name. Save it, and name the file."
        )
    text = os.fspath(reference)
    file, _, name = text.rpartition(":")
    has_name = Path(file).suffix and not {"/", "\\"} & set(name)
    if has_name and not os.path.isfile(text):
        return Path(file), name
    return Path(text), None


def names_a_file(reference: PathLike) -> bool:
    """Whether FILE or FILE:NAME leads to a file that is there."""
    return split_reference(reference)[0].is_file()
