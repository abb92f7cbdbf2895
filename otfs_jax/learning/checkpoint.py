"""A training run's state, and the file from which it resumes."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from otfs_jax.core.atomic import PathLike
from otfs_jax.core.errors import InputError
from otfs_jax.parallel.hosts import from_first_process
from otfs_jax.storage.archive import fill, read_archive, write_archive
from otfs_jax.storage.headers import UnusableFile, stored_versions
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
        aux: The loss's other values, or None, for each of the `losses`.
        validation_aux: The same for each of the `scores`.
    """

    parameters: Any
    optimizer_state: Any
    best: Any
    losses: list[float]
    scores: dict[int, float]
    aux: list[Any]
    validation_aux: list[Any]


def stacked(records: list[Any]) -> Any:
    """Pytrees as one, with a first axis that counts them. None if there are none."""
    return jax.tree.map(lambda *each: np.stack(each), *records) if records else None


def save_state(path: PathLike | None, run: Run, now: TrainingState) -> None:
    """Store `now` with the run that it belongs to, once a step has been made."""
    if path is None or not now.losses or jax.process_index() != 0:
        return
    header = {"format": _FORMAT, "version": _VERSION, **run.header()}
    header |= {"losses": now.losses, "scores": list(now.scores.items())}
    records = stacked(now.aux), stacked(now.validation_aux)
    write_archive(
        path, header, (now.parameters, now.optimizer_state, now.best, *records)
    )


def load_state(
    path: PathLike | None, run: Run, start: TrainingState, aux_like: Any
) -> tuple[TrainingState, int | None]:
    """What is stored for this same run, or `start` if there is no file yet.

    The stored run may have been planned for fewer steps, and that number comes second.
    """
    if path is None:
        return start, None
    file = Path(path)
    data = from_first_process(lambda: file.read_bytes() if file.exists() else b"")
    if not data:
        return start, None
    header, arrays = read_archive(data, _FORMAT, _VERSION, path)
    planned = header["run"]["steps"]
    is_longer = planned < run.settings["steps"]
    run.check_resumes(_extended(header, run) if is_longer else header, path)
    losses = header["losses"]
    scores = dict(header.get("scores", []))

    def records(count: int) -> Any:
        return stacked([aux_like] * count)

    like = [start.parameters, start.optimizer_state]
    if header["version"] > 1:
        like += [start.best, records(len(losses)), records(len(scores))]
    try:
        parameters, state, *rest = fill(like, arrays, path)
    except InputError as error:
        raise UnusableFile(
            f"{path} belongs to a run with another model or kind of optimiser. Repeat that "
            "run's, or store this one elsewhere."
        ) from error
    # Version 1 has no validation, which begins from here.
    best, aux, validation_aux = jax.device_get(rest) or (parameters, None, None)
    if is_longer and _has_another_optimizer(header, run):
        warnings.warn(
            f"The optimiser is not the one that {path} was trained with. It takes over that "
            f"one's state, and its count of {len(losses)} steps.",
            stacklevel=3,
        )
    recorded = _unstacked(aux, len(losses)), _unstacked(validation_aux, len(scores))
    return TrainingState(parameters, state, best, losses, scores, *recorded), planned


def _unstacked(stacks: Any, count: int) -> list[Any]:
    return [jax.tree.map(lambda stack, i=i: stack[i], stacks) for i in range(count)]


def _extended(header: dict[str, Any], run: Run) -> dict[str, Any]:
    """A stored header with the longer run's steps, and its optimiser, which may depend on them."""
    functions = header.get("functions", {}) | {"optimiser": run.functions["optimiser"]}
    settings = header["run"] | {"steps": run.settings["steps"]}
    return header | {"run": settings, "functions": functions}


def _has_another_optimizer(header: dict[str, Any], run: Run) -> bool:
    is_comparable = stored_versions(header) == run.header()["versions"]
    return (
        is_comparable and header["functions"]["optimiser"] != run.functions["optimiser"]
    )
