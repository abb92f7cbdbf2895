"""A known channel in a file, as paths or as taps.

An array's shape does not always tell its axes apart: six gains can be six paths, or one
path in each of six frames. So each reader gives all that fit, for the samples to decide.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from otfs_jax.channel.taps import MimoChannel
from otfs_jax.core.atomic import PathLike
from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.data_file import DataFile
from otfs_jax.io.formats.references import split_reference
from otfs_jax.io.formats.variable import Variable
from otfs_jax.recording.reception import Channels

PATH_NAMES = ("gains", "delays", "dopplers")
CHANNEL_NAMES = (*PATH_NAMES, "taps")


class GivenChannel(NamedTuple):
    """One way to read a file's channel.

    Attributes:
        channels: Builds the frames' channels, always with the same delays.
        name: Where it is from.
        frames: How many frames it has values for, or 1 for all.
        longest: Its largest delay, in samples.
        note: What to tell the user if the samples choose it over others.
        has_paths: False for taps.
        bulk_delay: The samples by which its taps are later than its paths.
    """

    channels: Channels
    name: str
    frames: int
    longest: int
    note: str
    has_paths: bool
    bulk_delay: int = 0


def channel_variables(
    data: DataFile,
    signal: Variable,
    paths: PathLike | None,
    names: Mapping[str, str],
) -> dict[str, Variable]:
    """The variables `gains`, `delays` and `dopplers`, or `taps` and perhaps `delays`."""
    beside = signal
    if paths is not None:
        file, name = split_reference(paths)
        data = DataFile(file, is_recording=False)
        beside = None
        if name is not None or list(data.variables) == ["samples"]:
            names = {"taps": name or "samples", **names}

    def variable(role: str) -> Variable:
        parameter = f'names["{role}"]'
        if role in names:
            return data.lookup(parameter, names[role], role)
        fix = f"`{parameter}`, or describe a pilot with `pilot`"
        return data.require(fix, role, beside=beside)

    def is_there(role: str) -> bool:
        return role in names or bool(data.matches(role))

    if "taps" in names and {"gains", "dopplers"} & set(names):
        raise InputError("Both taps and paths are named. Give the channel in one way.")
    has_paths = all(map(is_there, PATH_NAMES)) or {"gains", "dopplers"} & set(names)
    if "taps" in names or (is_there("taps") and not has_paths):
        return {role: variable(role) for role in ("taps", "delays") if is_there(role)}
    return {role: variable(role) for role in PATH_NAMES}


def _pairs_first(
    variable: Variable, antennas: tuple[int, int], own_axes: int
) -> Variable:
    """View an array as `[R·S, ...]`. An end with one antenna needs no axis.

    The antennas' axes are looked for before the last `own_axes`, and then from the first on.
    """
    wanted = tuple(count for count in antennas if count > 1)
    shape = tuple(size for size in variable.shape if size > 1)
    usual = max(len(shape) - own_axes - len(wanted), 0)
    for start in usual, *range(len(shape)):
        if shape[start : start + len(wanted)] == wanted:
            merged = (*shape[:start], math.prod(wanted), *shape[start + len(wanted) :])
            pairs = variable.view(partial(_reshaped, merged))
            return pairs.view(partial(np.moveaxis, source=start, destination=0))
    raise InputError(
        f"{variable} has shape {variable.shape}, but the link has {antennas[0]} receive and "
        f"{antennas[1]} transmit antennas. Give it those two axes, or correct "
        "`pilot.send_antennas`."
    )


def _reshaped(shape: tuple[int, ...], values: Any) -> np.ndarray:
    return values[...].reshape(shape)


def _joined(
    pairs: tuple[Channels, ...],
    antennas: tuple[int, int],
    numbers: np.ndarray,
    starts: np.ndarray,
) -> MimoChannel:
    channels = [pair(numbers, starts) for pair in pairs]
    taps = np.stack([channel.taps for channel in channels], axis=1)
    return MimoChannel(taps.reshape(-1, *antennas, *taps.shape[2:]), channels[0].delays)


def read_pairs(
    variables: Mapping[str, Variable],
    antennas: tuple[int, int] | None,
    reader: Callable[..., list[GivenChannel]],
    *arguments: Any,
) -> list[GivenChannel]:
    """`reader(variables, *arguments)`, for each pair of (R, S) `antennas` if there are any.

    Each pair has its own taps or gains. They share the delays and the Doppler shifts.
    """
    if antennas is None:
        return reader(variables, *arguments)
    role, own_axes = ("taps", 2) if "taps" in variables else ("gains", 1)
    stack = _pairs_first(variables[role], antennas, own_axes)
    readings = []
    for index in range(stack.shape[0]):
        pair = stack.view(lambda values, index=index: values[index, ...])
        found = reader({**variables, role: pair}, *arguments)
        readings.append({each.note: each for each in found})
    shared = [note for note in readings[0] if all(note in pair for pair in readings)]
    if not shared:
        raise InputError(
            f"{stack} fits no one way to read all pairs of antennas. Give [R, S, delays, time]."
        )
    joined = {n: tuple(pair[n].channels for pair in readings) for n in shared}
    return [
        readings[0][note]._replace(channels=partial(_joined, pairs, antennas))
        for note, pairs in joined.items()
    ]
