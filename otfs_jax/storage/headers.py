"""The header of every stored format: its name, its version, and who wrote it."""

from typing import Any

from otfs_jax.core.atomic import PathLike
from otfs_jax.core.errors import InputError

MODEL_FORMAT = "otfs-jax model", 2
"""The name and version of saved models, the shipped weights among them."""

_UNRECORDED_VERSION = "0.1.0"  # The last one whose files did not name it.


def check_format(header: Any, name: str, newest: int, path: PathLike) -> None:
    """Refuse a header of another format, or of a version newer than `newest`."""
    if not isinstance(header, dict) or header.get("format") != name:
        raise InputError(f"{path} is not an {name} file. Check the path.")
    if not isinstance(header.get("version"), int) or header["version"] > newest:
        raise InputError(
            f"{path} has format version {header.get('version')}, but this otfs-jax reads "
            f"up to {newest}. Upgrade otfs-jax."
        )


def stored_versions(header: dict[str, Any]) -> dict[str, str]:
    """The versions of otfs-jax and its libraries that wrote a run's file."""
    return header.get("versions", {"otfs-jax": _UNRECORDED_VERSION})


class UnusableFile(InputError):
    """A stored file is damaged, or belongs to another run."""
