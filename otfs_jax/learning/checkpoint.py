"""A training run's state, and the file from which it resumes."""

from pathlib import Path
from typing import Any, NamedTuple

import jax

from otfs_jax.core.atomic import PathLike
from otfs_jax.parallel.hosts import from_first_process
from otfs_jax.storage.archive import fill, read_archive, write_archive
from otfs_jax.storage.runs import Run

_FORMAT = "otfs-jax training"
_VERSION = 2


class TrainingState(NamedTuple):
    """All that changes while a model trains.

    Attributes:
        parameters: The arrays that are trained.
        optimizer_state: optax's.
        best: The parameters with the lowest of the `scores`.
        losses: The mean loss of each step so far.
        scores: The validation loss, by the number of steps before it was taken.
    """

    parameters: Any
    optimizer_state: Any
    best: Any
    losses: list[float]
    scores: dict[int, float]


def save_state(path: PathLike | None, run: Run, now: TrainingState) -> None:
    """Store `now` with the run that it belongs to, once a step has been made."""
    if path is None or not now.losses or jax.process_index() != 0:
        return
    header = {"format": _FORMAT, "version": _VERSION, **run.header()}
    header |= {"losses": now.losses, "scores": list(now.scores.items())}
    write_archive(path, header, (now.parameters, now.optimizer_state, now.best))


def load_state(path: PathLike | None, run: Run, start: TrainingState) -> TrainingState:
    """What is stored for this same run, or `start` if there is no file yet."""
    if path is None:
        return start
    file = Path(path)
    data = from_first_process(lambda: file.read_bytes() if file.exists() else b"")
    if not data:
        return start
    header, arrays = read_archive(data, _FORMAT, _VERSION, path)
    run.check_resumes(header, path)
    trees = start.parameters, start.optimizer_state
    if header["version"] == 1:  # It has no validation, which begins from here.
        parameters, state = fill(trees, arrays, path)
        return TrainingState(parameters, state, parameters, header["losses"], {})
    stored = fill((*trees, start.best), arrays, path)
    return TrainingState(
        *stored, losses=header["losses"], scores=dict(header["scores"])
    )
