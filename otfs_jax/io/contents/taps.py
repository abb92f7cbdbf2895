"""A channel that a file gives as taps, with one row for each delay."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from otfs_jax.channel.taps import Channel
from otfs_jax.core.errors import InputError
from otfs_jax.io.contents.channel import GivenChannel
from otfs_jax.io.contents.paths import OFF_GRID
from otfs_jax.io.formats.variable import Variable
from otfs_jax.waveform.frame import Frame

# For each rank, the ways to see an array as [frames, delays, time]. The usual is first.
_VIEWS: dict[int, dict[str, Callable[[np.ndarray], np.ndarray]]] = {
    0: {"one gain": lambda taps: taps.reshape(1, 1, 1)},
    1: {
        "[delays]": lambda taps: taps.reshape(1, -1, 1),
        "[time]": lambda taps: taps.reshape(1, 1, -1),
        "[frames]": lambda taps: taps.reshape(-1, 1, 1),
    },
    2: {
        "[delays, time]": lambda taps: taps[None],
        "[time, delays]": lambda taps: taps.T[None],
        "[frames, delays]": lambda taps: taps[:, :, None],
        "[delays, frames]": lambda taps: taps.T[:, :, None],
        "[frames, time]": lambda taps: taps[:, None],
        "[time, frames]": lambda taps: taps.T[:, None],
    },
    3: {
        "[frames, delays, time]": lambda taps: taps,
        "[delays, time, frames]": lambda taps: taps.transpose(2, 0, 1),
        "[frames, time, delays]": lambda taps: taps.transpose(0, 2, 1),
        "[time, delays, frames]": lambda taps: taps.transpose(2, 1, 0),
    },
}


@dataclass(frozen=True)
class _Taps:
    """Taps `[1 or frames, delays, time]`, for one instant, a frame or the whole recording."""

    variable: Variable
    delays: tuple[int, ...]
    frame: Frame

    def __call__(self, numbers: np.ndarray, starts: np.ndarray) -> Channel:
        frames, _, times = self.variable.shape
        length = self.frame.num_samples
        rows = slice(len(self.delays))
        taps = []
        for number, start in zip(numbers, starts, strict=True):
            first = min(max(round(start), 0), times - 1) if times > length else 0
            index = (min(number, frames - 1), rows, slice(first, first + length))
            values = self.variable.read(index)
            taps.append(np.pad(values, [(0, 0), (0, length - values.shape[1])], "edge"))
        return Channel(np.stack(taps).astype(complex), self.delays)


def _listed_delays(variable: Variable, frame: Frame) -> tuple[int, ...]:
    """Whole numbers are samples, and anything else is seconds."""
    values = variable.read().real.ravel()
    lags = values * frame.sample_rate if (values % 1).any() else values
    if not lags.size or lags.min() < 0 or np.abs(lags - lags.round()).max() > OFF_GRID:
        raise InputError(
            f"{variable} is {values[:6]}, but taps lie on whole samples. List each row's "
            "delay in samples or seconds, or give paths."
        )
    return tuple(lags.round().astype(int).tolist())


def read_taps(
    variables: Mapping[str, Variable],
    frame: Frame,
    frames: int | None,
    span: int | None,
) -> list[GivenChannel]:
    """Each way to read the taps of `frames` frames, or of an unknown number.

    In a stream, taps that last for `span` samples or more run along the recording.
    """
    variable = variables["taps"].view(lambda taps: np.squeeze(taps[...]))
    listed = (
        _listed_delays(variables["delays"], frame) if "delays" in variables else None
    )
    covered = frame.guard_length + 1
    found = []
    too_long = []
    for axes, change in _VIEWS.get(len(variable.shape), {}).items():
        view = variable.view(change)
        count, rows, times = view.shape
        runs_along = span is not None and count == 1 and times >= span
        is_timed = times in (1, frame.num_samples) or runs_along
        is_paired = frames is None or count in (1, frames)
        if not (is_timed and is_paired and rows) or (listed and rows != len(listed)):
            continue
        delays = listed or tuple(range(min(rows, covered)))
        if max(delays) >= covered or view.read(np.s_[:, len(delays) :]).any():
            too_long.append(max(listed or [rows - 1]))
            continue
        channels = _Taps(view, delays, frame)
        note = f"The taps are {axes}"
        found.append(
            GivenChannel(channels, str(variable), count, max(delays), note, False)
        )
    if not found:
        frame.check_delay(min(too_long, default=0))
        rows = f"{len(listed)} delays" if listed else "delays"
        each = "frames" if frames is None else f"{frames} frames"
        raise InputError(
            f"{variable} has shape {variables['taps'].shape}. Give [{rows}], [{rows}, "
            f"{frame.num_samples} samples] or [{each}, {rows}, {frame.num_samples} samples]."
        )
    return found
