"""What tells one run from another, so that it resumes only from its own file."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import numpy as np

from otfs_jax.core.atomic import PathLike
from otfs_jax.core.checks import plain_numbers
from otfs_jax.core.errors import InputError
from otfs_jax.core.version import __version__
from otfs_jax.parallel.hosts import exchange
from otfs_jax.storage.headers import UnusableFile, stored_versions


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
    functions: dict[str, Any]

    def header(self) -> dict[str, Any]:
        """The run as it is stored, with the versions that a fingerprint depends on."""
        versions = {"otfs-jax": __version__} | {n: version(n) for n in ("jax", "optax")}
        header = {
            "run": self.settings,
            "functions": self.functions,
            "versions": versions,
        }
        return json.loads(json.dumps(header))

    def check_hosts_agree(self, **others: Any) -> None:
        """Refuse, in every process, to add up the work of processes with other settings."""
        header = self.header()
        settings = json.dumps(header.pop("run") | others | header, default=str)
        first, *rest = map(json.loads, exchange(settings.encode()))
        for index, other in enumerate(rest, start=1):
            if found := difference(first, other, first | other):
                raise InputError(
                    f"Process {index} has another {found.key} than process 0: {found.now}, "
                    f"not {found.was}. Run the same command, and the same versions, on "
                    "every host."
                )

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
    for leaf in map(plain_numbers, jax.tree.leaves(tree)):
        if isinstance(leaf, jax.Array | np.ndarray | float | int):
            words = np.ravel(leaf).astype(np.complex64).view(np.uint32)
            state.update((words >> 8).tobytes())
    return state.hexdigest()[:16]
