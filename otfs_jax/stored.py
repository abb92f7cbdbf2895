"""What all stored formats share: a name, a version, and a record of the run they belong to."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import numpy as np

from otfs_jax.atomic import PathLike

MODEL_FORMAT = "otfs-jax model", 2
"""The name and version of saved models, the shipped weights among them."""

_UNRECORDED_VERSION = "0.1.0"  # The last one whose files did not name it.


def check_format(header: Any, name: str, newest: int, path: PathLike) -> None:
    """Refuse a header of another format, or of a version newer than `newest`."""
    if not isinstance(header, dict) or header.get("format") != name:
        raise ValueError(f"{path} is not an {name} file. Check the path.")
    if not isinstance(header.get("version"), int) or header["version"] > newest:
        raise ValueError(
            f"{path} has format version {header.get('version')}, but this otfs-jax reads "
            f"up to {newest}. Upgrade otfs-jax."
        )


def stored_versions(header: dict[str, Any]) -> dict[str, str]:
    """The versions of otfs-jax and its libraries that wrote a run's file."""
    return header.get("versions", {"otfs-jax": _UNRECORDED_VERSION})


class UnusableFile(ValueError):
    """A stored file is damaged, or belongs to another run."""


class Difference(NamedTuple):
    """A setting that two runs do not share, with its two values as text."""

    key: str
    was: str
    now: str


def difference(was: dict, now: dict, keys: Iterable[str]) -> Difference | None:
    """The first of `keys` on which two JSON objects differ, down to the part that does."""
    for key in keys:
        old = was.get(key)
        new = now.get(key)
        if old == new:
            continue
        if isinstance(old, dict) and isinstance(new, dict):
            inner = difference(old, new, old | new)
            if inner:
                return inner._replace(key=f"{key} {inner.key}")
        return Difference(key, str(old)[:60], str(new)[:60])
    return None


@dataclass(frozen=True)
class Run:
    """What tells one simulation or training run from another.

    Attributes:
        settings: JSON. A later version may add keys, which older files are not asked for.
        functions: The `fingerprint` of each function that the user supplied.
    """

    settings: dict[str, Any]
    functions: dict[str, str]

    def header(self) -> dict[str, Any]:
        """The run as it is stored, with the versions that a fingerprint depends on."""
        versions = {name: version(name) for name in ("otfs-jax", "jax", "optax")}
        header = {
            "run": self.settings,
            "functions": self.functions,
            "versions": versions,
        }
        return json.loads(json.dumps(header))

    def check_resumes(self, stored: dict[str, Any], path: PathLike) -> None:
        """Refuse to continue another run's file, and warn of one from other versions."""
        current = self.header()
        advice = "Repeat that run's settings, or store this one elsewhere."
        if found := difference(stored["run"], current["run"], stored["run"]):
            raise UnusableFile(
                f"{path} belongs to a run with another {found.key}: {found.was}, not "
                f"{found.now}. {advice}"
            )
        functions = stored.get("functions", {})
        versions = stored_versions(stored)
        if found := difference(versions, current["versions"], versions):
            warnings.warn(
                f"{path} was written with version {found.was} of {found.key}, and this is "
                f"{found.now}. The run goes on from it, but results can differ between "
                "versions, and a change to your own functions would go unnoticed. Delete "
                "it to start again.",
                stacklevel=4,
            )
        elif found := difference(functions, self.functions, functions | self.functions):
            raise UnusableFile(
                f"{path} belongs to a run with another {found.key}: its code, or a value "
                f"that it uses, has changed. {advice}"
            )


def digest(tree: Any) -> str:
    """A short hash of the numbers in a pytree, without the last bits that rounding moves."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array | np.ndarray | float | int):
            words = np.ravel(leaf).astype(np.complex64).view(np.uint32)
            state.update((words >> 8).tobytes())
    return state.hexdigest()[:16]
