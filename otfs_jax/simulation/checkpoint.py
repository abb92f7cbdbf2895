"""The file from which an interrupted simulation resumes."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from otfs_jax.core.atomic import PathLike, write_text
from otfs_jax.parallel.hosts import from_first_process
from otfs_jax.simulation.counts import Tally
from otfs_jax.simulation.points import Point
from otfs_jax.storage.headers import UnusableFile, check_format, stored_versions
from otfs_jax.storage.runs import Run

_FORMAT = "otfs-jax simulation"
_VERSION = 1

SAVE_EVERY = 2.0
"""The seconds between two checkpoints of a simulation, or of a training run."""


class Counts(NamedTuple):
    """Each point's tally, and as JSON the counts that a correction has `superseded`."""

    tallies: list[Tally]
    superseded: list[dict[str, Any]]


def save_counts(path: PathLike | None, run: Run, counts: Counts) -> None:
    """Store the counts with the run that they belong to."""
    if path is None or jax.process_index() != 0:
        return
    stored = {"format": _FORMAT, "version": _VERSION, **run.header()}
    stored["counts"] = [tally._asdict() for tally in counts.tallies]
    if counts.superseded:
        stored["superseded"] = counts.superseded
    write_text(path, json.dumps(stored))


def load_counts(
    path: PathLike | None,
    run: Run,
    points: list[Point],
    faults_since: Callable[[str], dict[str, str]],
) -> Counts:
    """The counts stored for this same run, or zeros if there is no file yet.

    `faults_since` names the receivers that a version counted wrongly. Theirs start again.
    """
    data = b""
    if path is not None:  # The space tells an empty file, which is damaged, from none.
        file = Path(path)
        data = from_first_process(
            lambda: file.read_bytes() + b" " if file.exists() else b""
        )
    if path is None or not data:
        return Counts([Tally()] * len(points), [])
    damaged = UnusableFile(f"{path} is damaged. Delete it to start the run again.")
    try:
        stored = json.loads(data)
        check_format(stored, _FORMAT, _VERSION, path)
        version = str(stored_versions(stored)["otfs-jax"])
        settings = {**stored["run"]}
        tallies = [Tally(**tally) for tally in stored["counts"]]
        superseded = [*stored.get("superseded", [])]
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
        raise damaged from None
    faults = faults_since(version)
    for name in faults:  # Its description can have changed with the correction.
        settings.pop(f"receiver {name}", None)
    run.check_resumes(stored | {"run": settings}, path)
    if len(tallies) != len(points):
        raise damaged
    for i, point in enumerate(points):
        if fault := faults.get(point.name):
            old = {"receiver": point.name, "snr_db": point.snr_db, "otfs-jax": version}
            superseded.append(old | {"fault": fault} | tallies[i]._asdict())
            tallies[i] = Tally()
    for name, fault in faults.items():
        warnings.warn(
            f"Under otfs-jax {version}, the receiver {name} {fault}. Its points start "
            f'again, and {path} keeps the old counts under "superseded".',
            stacklevel=3,
        )
    return Counts(tallies, superseded)
