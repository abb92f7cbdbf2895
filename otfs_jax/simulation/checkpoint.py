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
    counts = Counts([Tally()] * len(points), [])
    if path is None:
        return counts
    file = Path(path)
    data = from_first_process(
        lambda: file.read_bytes() + b" " if file.exists() else b""
    )
    if not data:
        return counts
    try:
        stored = json.loads(data)
        check_format(stored, _FORMAT, _VERSION, path)
        version = stored_versions(stored)["otfs-jax"]
        faults = faults_since(version)
        for name in faults:  # Its description can have changed with the correction.
            stored["run"].pop(f"receiver {name}", None)
        run.check_resumes(stored, path)
        tallies = [Tally(**stored["counts"][i]) for i in range(len(points))]
        counts.superseded.extend(stored.get("superseded", []))
    except (
        json.JSONDecodeError,
        UnicodeDecodeError,
        LookupError,
        TypeError,
        AttributeError,
    ):
        raise UnusableFile(
            f"{path} is damaged. Delete it to start the run again."
        ) from None
    for i, (point, tally) in enumerate(zip(points, tallies, strict=True)):
        if point.name not in faults:
            counts.tallies[i] = tally
            continue
        where = {"receiver": point.name, "snr_db": point.snr_db, "otfs-jax": version}
        counts.superseded.append(
            where | {"fault": faults[point.name]} | tally._asdict()
        )
    for name, fault in faults.items():
        warnings.warn(
            f"Under otfs-jax {version}, the receiver {name} {fault}. Its points start "
            f'again, and {path} keeps the old counts under "superseded".',
            stacklevel=3,
        )
    return counts
