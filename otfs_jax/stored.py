"""What all stored formats share: a name, a version, and a record of the run they belong to."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from otfs_jax.atomic import PathLike

MODEL_FORMAT = "otfs-jax model", 2
"""The name and version of saved models, the shipped weights among them."""


def check_format(header: Any, name: str, version: int, path: PathLike) -> None:
    """Refuse a header of another format, or of a version newer than `version`."""
    if not isinstance(header, dict) or header.get("format") != name:
        raise ValueError(f"{path} is not an {name} file. Check the path.")
    if not isinstance(header.get("version"), int) or header["version"] > version:
        raise ValueError(
            f"{path} has format version {header.get('version')}, but this otfs-jax reads "
            f"up to {version}. Upgrade otfs-jax."
        )


def check_same_run(
    stored: dict[str, Any], current: dict[str, Any], path: PathLike
) -> None:
    """Refuse to continue the run at `path` with other settings."""
    current = json.loads(json.dumps(current))
    for key in stored:
        if stored[key] != current.get(key):
            was, now = (str(value)[:60] for value in (stored[key], current.get(key)))
            raise ValueError(
                f"{path} belongs to a run with another {key}: {was}, not {now}. Repeat "
                "that run's settings, or store this one elsewhere."
            )


def digest(tree: Any) -> str:
    """A short hash of the numbers in a pytree, without the last bits that rounding moves."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array | np.ndarray | float | int):
            words = np.ravel(leaf).astype(np.complex64).view(np.uint32)
            state.update((words >> 8).tobytes())
    return state.hexdigest()[:16]
