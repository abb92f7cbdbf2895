"""A recording's antennas: an axis of one variable, or a variable for each."""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from otfs_jax.core.errors import InputError
from otfs_jax.io.contents.samples import Source
from otfs_jax.io.formats.variable import Variable
from otfs_jax.waveform.antennas import MOST_ANTENNAS, antenna_count
from otfs_jax.waveform.frame import Frame

_SEVERAL = range(2, MOST_ANTENNAS + 1)


@dataclass(frozen=True)
class Antennas:
    """Each antenna's signal, all of one shape.

    Attributes:
        notes: What to tell the user of how they were found.
        warnings: What the user should look into.
    """

    sources: Sequence[Source]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @property
    def count(self) -> int | None:
        """R, if there are several."""
        return len(self.sources) if len(self.sources) > 1 else None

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


def _channels(variable: Variable) -> list[Variable]:
    """Each channel of a stream that has several, or else the variable itself."""
    if not variable.is_interleaved:
        return [variable]
    return [variable.view(partial(_antenna, 1, i)) for i in range(variable.shape[1])]


def _along(variable: Variable, axis: int, opened: Callable[..., Source]) -> Antennas:
    count = variable.shape[axis]
    views = [variable.view(partial(_antenna, axis, index)) for index in range(count)]
    note = f"Combined the {count} antennas on axis {axis} of {variable}, counting from zero."
    return Antennas([opened(view) for view in views], [note])


def _on_some_axis(
    variable: Variable,
    counts: Container[int],
    frame: Frame,
    opened: Callable[..., Source],
) -> Antennas | None:
    """The antennas on an axis of one of these lengths: the one nearest a frame's own axes."""
    shape = variable.shape
    axes = [axis for axis, size in enumerate(shape) if size in counts]
    if not axes:
        return None
    ends_in_a_frame = shape[-2:] == frame.shape or shape[-1] >= frame.num_samples
    for axis in reversed(axes) if ends_in_a_frame else axes:
        with suppress(InputError):
            return _along(variable, axis, opened)
    return None


def _side_by_side(sources: list[Source]) -> Antennas:
    first = sources[0]
    for source in sources:
        if source.shape != first.shape and not (source.is_stream and first.is_stream):
            raise InputError(
                f"{source.variable} has shape {source.shape}, but {first.variable} has "
                f"{first.shape}. Give every antenna the same frames."
            )
    note = f"Combined {len(sources)} antennas, in the order of the inputs."
    shortest = min(sources, key=len)
    longest = max(map(len, sources))
    warning = (
        f"{shortest.variable} has {len(shortest)} samples and another input has {longest}. "
        "The rest was left out. Check that the antennas started together."
    )
    sources = [replace(source, shape=shortest.shape) for source in sources]
    return Antennas(sources, [note], [warning] if len(shortest) < longest else [])


def _check_count(count: int, stated: int | None) -> None:
    antenna_count("The recording's number of antennas", count)
    if stated not in (None, count):
        raise InputError(
            f"The recording has {count} antennas, but `receive_antennas` or the model has "
            f"{stated}. Use one for {count}."
        )


def _unless_it_is_one(
    variable: Variable, frame: Frame, opened: Callable[..., Source]
) -> Antennas:
    """One antenna's signal, or else a few long rows or columns as several."""
    shape = variable.shape
    try:
        source = opened(variable)
    except InputError:
        is_few = len(shape) == 2 and min(shape) in _SEVERAL
        if not is_few or max(shape) < frame.num_samples:
            raise
        # Columns of I and Q are not antennas.
        variable.read_complex(np.s_[:1, :1], gaps=True)
        return _along(variable, int(np.argmin(shape)), opened)
    leading = shape[: len(shape) + 1 - len(source.shape)]  # Those that count frames.
    count = leading[-1] if leading else 1
    if np.prod(leading[:-1]) == 1 or count not in _SEVERAL:
        return Antennas([source])
    note = (
        f"All leading axes of {variable} were read as frames. If the last of them counts "
        f"antennas, give `receive_antennas={count}`."
    )
    return Antennas([source], [note])


def open_antennas(
    variables: Sequence[Variable],
    role: str | None,
    frame: Frame,
    ratio: float,
    stated: int | None,
    send_antennas: int | None,
) -> Antennas:
    """Find the antennas and the frames, as `Source.open` does for one antenna.

    Unless their number is `stated`, an axis counts antennas only where it cannot count
    frames, or where there are several `send_antennas`, which need them.
    """
    opened = partial(Source.open, role=role, frame=frame, ratio=ratio)
    variable = variables[0]
    if len(variables) > 1:
        channels = [channel for each in variables for channel in _channels(each)]
        _check_count(len(channels), stated)
        return _side_by_side([opened(each) for each in channels])
    if variable.is_interleaved:
        _check_count(variable.shape[1], stated)
        return _along(variable, 1, opened)
    if stated == 1:
        return Antennas([opened(variable)])
    if stated is None:
        found = (send_antennas or 1) > 1 and _on_some_axis(
            variable, _SEVERAL, frame, opened
        )
        return found or _unless_it_is_one(variable, frame, opened)
    if found := _on_some_axis(variable, [stated], frame, opened):
        return found
    m, n = frame.shape
    raise InputError(
        f"{variable} has shape {variable.shape}, which does not hold {stated} antennas. Give "
        f"[{stated}, samples], [frames, {stated}, {frame.num_samples}] or [frames, {stated}, "
        f"{m}, {n}], or one file for each antenna."
    )
