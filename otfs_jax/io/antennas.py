"""A recording's antennas: an axis of one variable, or a variable for each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from otfs_jax.io.source import Source
from otfs_jax.io.variables import Variable
from otfs_jax.recording.conditioning import Samples
from otfs_jax.waveform.antennas import MOST_ANTENNAS, antenna_count
from otfs_jax.waveform.frame import Frame


@dataclass(frozen=True)
class Antennas:
    """Each antenna's signal, all of one shape.

    Attributes:
        note: How they were found, if there are several.
        warning: What the user should look into.
    """

    sources: Sequence[Source]
    note: str | None = None
    warning: str | None = None

    @property
    def count(self) -> int | None:
        """R, if there are several."""
        return len(self.sources) if len(self.sources) > 1 else None

    @property
    def samples(self) -> Samples | Sequence[Samples]:
        """What `condition_recording` takes."""
        return self.sources if self.count else self.sources[0]

    def grids(self) -> Iterator[np.ndarray]:
        """Each frame's grid, or its grids `[R, M, N]` if there are several."""
        for grids in zip(*(source.grids() for source in self.sources), strict=True):
            yield np.stack(grids) if self.count else grids[0]


class _Column:
    """One channel of interleaved samples that are not in memory, sliced as a vector."""

    def __init__(self, samples: Any, index: int) -> None:
        self._samples = samples
        self._index = index
        self.shape = samples.shape[:1]
        self.dtype = samples.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._samples[index][:, self._index]


def _antenna(axis: int, index: int, values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return np.moveaxis(values, axis, 0)[index]
    return _Column(values, index)


def _along(variable: Variable, axis: int, opened: Callable[..., Source]) -> Antennas:
    count = variable.shape[axis]
    views = [variable.view(partial(_antenna, axis, index)) for index in range(count)]
    note = f"Combined the {count} antennas on axis {axis} of {variable}, counting from zero."
    return Antennas([opened(view) for view in views], note)


def _stated_axis(
    variable: Variable, count: int, frame: Frame, opened: Callable[..., Source]
) -> Antennas:
    """Of several axes of that length, the one next to a frame's own axes is the antennas'."""
    shape = variable.shape
    axes = [axis for axis, size in enumerate(shape) if size == count]
    is_frame_first = (
        shape[:2] == frame.shape or shape[0] >= frame.num_samples > shape[-1]
    )
    for axis in axes if is_frame_first else reversed(axes):
        with suppress(ValueError):
            return _along(variable, axis, opened)
    m, n = frame.shape
    raise ValueError(
        f"{variable} has shape {shape}, which does not hold {count} antennas. Give "
        f"[{count}, samples], [frames, {count}, {frame.num_samples}] or [frames, {count}, "
        f"{m}, {n}], or one file for each antenna."
    )


def _side_by_side(sources: list[Source]) -> Antennas:
    first = sources[0]
    for source in sources:
        if source.shape != first.shape and not (source.is_stream and first.is_stream):
            raise ValueError(
                f"{source.variable} has shape {source.shape}, but {first.variable} has "
                f"{first.shape}. Give every antenna the same frames."
            )
    note = f"Combined {len(sources)} antennas, one from each input."
    shortest = min(sources, key=len)
    longest = max(map(len, sources))
    warning = None
    if len(shortest) < longest:
        warning = (
            f"{shortest.variable} has {len(shortest)} samples and another input has {longest}. "
            "The rest was left out. Check that the antennas started together."
        )
    return Antennas([replace(s, shape=shortest.shape) for s in sources], note, warning)


def open_antennas(
    variables: Sequence[Variable],
    role: str | None,
    frame: Frame,
    ratio: float,
    stated: int | None,
    senders: int | None,
) -> Antennas:
    """Find the antennas and the frames, as `Source.open` does for one antenna.

    Unless their number is `stated`, an axis counts antennas only where it cannot count
    frames, or where a frame has as many `senders`.
    """
    opened = partial(Source.open, role=role, frame=frame, ratio=ratio)
    variable = variables[0]
    shape = variable.shape
    is_interleaved = len(shape) == 2 and not isinstance(variable.open(), np.ndarray)
    if len(variables) > 1 or is_interleaved:
        count = len(variables) if len(variables) > 1 else shape[1]
        antenna_count("The recording's number of antennas", count)
        if stated not in (None, count):
            raise ValueError(
                f"The recording has {count} antennas, but --receive-antennas or the model "
                f"has {stated}. Use one for {count}."
            )
        if len(variables) == 1:
            return _along(variable, 1, opened)
        return _side_by_side([opened(each) for each in variables])
    if stated is not None and stated > 1:
        return _stated_axis(variable, stated, frame, opened)
    if stated is None and senders and senders > 1:
        with suppress(ValueError):
            return _stated_axis(variable, senders, frame, opened)
    try:
        return Antennas([opened(variable)])
    except ValueError:
        is_long = max(shape, default=0) >= frame.num_samples * ratio
        if stated or len(shape) != 2 or min(shape) > MOST_ANTENNAS or not is_long:
            raise
        variable.read_complex(slice(1) if shape[0] > shape[1] else np.s_[:, :1])
        return _along(variable, int(np.argmin(shape)), opened)
