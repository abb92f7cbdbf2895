"""The file from which an interrupted simulation resumes."""

import json
from pathlib import Path
from typing import Any

import jax

from otfs_jax.atomic import PathLike, write_text
from otfs_jax.simulation.counts import Tally
from otfs_jax.simulation.devices import from_first_process
from otfs_jax.stored import check_format, check_same_run

_FORMAT, _VERSION = "otfs-jax simulation", 1


def save_counts(path: PathLike, run: dict[str, Any], tallies: list[Tally]) -> None:
    """Store the counts with the settings that they belong to."""
    if jax.process_index() == 0:
        counts = [tally._asdict() for tally in tallies]
        write_text(
            path,
            json.dumps(
                {"format": _FORMAT, "version": _VERSION, "run": run, "counts": counts}
            ),
        )


def load_counts(path: PathLike, run: dict[str, Any], points: int) -> list[Tally]:
    """The counts stored for this same run, or zeros if there is no file yet."""
    data = from_first_process(
        lambda: Path(path).read_bytes() + b" " if Path(path).exists() else b""
    )
    if not data:
        return [Tally()] * points
    try:
        stored = json.loads(data)
        check_format(stored, _FORMAT, _VERSION, path)
        check_same_run(stored["run"], run, path)
        return [Tally(**stored["counts"][point]) for point in range(points)]
    except (json.JSONDecodeError, UnicodeDecodeError, LookupError, TypeError):
        raise ValueError(
            f"{path} is damaged. Delete it to start the run again."
        ) from None
