"""A channel that a file gives as paths: gains, delays in seconds and Doppler shifts."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otfs_jax.channel.paths import (
    bulk_delay,
    check_delay_mode,
    interpolation,
    whole_delays,
)
from otfs_jax.channel.taps import Channel
from otfs_jax.core.errors import InputError
from otfs_jax.io.contents.channel import PATH_NAMES, GivenChannel
from otfs_jax.io.formats.variable import Variable
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.waveform.frame import Frame

OFF_GRID = 0.05
"""The samples by which a delay may miss a whole number, and still count as it."""
_interpolation = bounded_jit(interpolation, static_argnums=(1, 2))


@dataclass(frozen=True)
class _Paths:
    """Paths, each `[1 or frames, paths]`, with the delays in samples.

    Attributes:
        origin: The time at which the gains hold, or None for each frame's start.
    """

    gains: np.ndarray
    lags: np.ndarray
    dopplers: np.ndarray
    frame: Frame
    is_fractional: bool
    origin: float | None

    @cached_property
    def delays(self) -> np.ndarray:
        """Those of all frames together, so that one compiled program serves them."""
        if self.is_fractional:
            return np.arange(len(self._weights(self.lags[0], self.dopplers[0])))
        return np.unique(self.lags)

    def _weights(self, lags: np.ndarray, dopplers: np.ndarray) -> np.ndarray:
        if self.is_fractional:
            cycles = dopplers / self.frame.sample_rate
            return np.asarray(
                _interpolation(lags, self._longest, self.frame.pulse, cycles)
            )
        return self.delays[:, None] == lags

    @property
    def bulk_delay(self) -> int:
        return bulk_delay(self.frame.pulse) * self.is_fractional

    @cached_property
    def _longest(self) -> float:
        return float(self.lags.max())

    def __call__(self, numbers: np.ndarray, starts: np.ndarray) -> Channel:
        """taps[p, q] = Σ_i weight[p, i] · g_i · exp(j2πν_i(q − l_i)/f_s)."""
        taps = []
        for number, start in zip(numbers, starts, strict=True):
            gains, lags, dopplers = (
                table.take(number, axis=0, mode="clip")
                for table in (self.gains, self.lags, self.dopplers)
            )
            first = 0 if self.origin is None else start - self.origin
            first -= self.bulk_delay
            times = first + np.arange(self.frame.num_samples) - lags[:, None]
            turns = np.exp(
                2j * np.pi * dopplers[:, None] * times / self.frame.sample_rate
            )
            taps.append(self._weights(lags, dopplers) @ (gains[:, None] * turns))
        return Channel(np.stack(taps), self.delays)


def _lags(variable: Variable, frame: Frame, delay_mode: str | None) -> np.ndarray:
    seconds = variable.read()
    if seconds.imag.any() or seconds.real.min(initial=0) * frame.sample_rate < -1e-3:
        raise InputError(f"{variable} is not all real and at least 0. Give seconds.")
    lags = seconds.real * frame.sample_rate
    if lags.max(initial=0) > frame.guard_length + 1 and not (seconds.real % 1).any():
        raise InputError(
            f"{variable} goes up to {seconds.real.max():g}, which looks like samples and "
            f"not seconds. Divide it by the sample rate, {frame.sample_rate:.0f} Hz."
        )
    frame.check_delay(math.floor(lags.max(initial=0)))
    miss = np.abs(lags - np.round(lags))
    if delay_mode is None and miss.max(initial=0) > OFF_GRID:
        raise InputError(
            f"{variable} has a delay of {lags.flat[miss.argmax()]:.2f} samples, between two. "
            "Say how the channel treated it, with `delay_mode`: nearest, up or fractional."
        )
    return (
        lags
        if delay_mode == "fractional"
        else whole_delays(lags, delay_mode or "nearest")
    )


def _tables(
    arrays: list[np.ndarray], by_column: bool, frames: int | None
) -> Iterator[list[np.ndarray]]:
    """Each way to see the arrays as `[1 or frames, paths]`. More paths come first."""
    seen: list[list[np.ndarray]] = []
    sizes = {size for array in arrays for size in array.shape if size}
    for is_turned in by_column, not by_column:
        for paths in sorted(sizes, reverse=True):
            tables = []
            for array in arrays:
                ways = [array.T, array] if is_turned else [array, array.T]
                if array.size == 1:
                    ways = [np.full((1, paths), array.item())]
                tables += [way for way in ways if way.shape[1:] == (paths,)][:1]
            counts = {len(table) for table in tables} - {1}
            is_paired = len(counts) <= 1 and (frames is None or counts <= {frames})
            if len(tables) < len(arrays) or not is_paired or 0 in counts:
                continue
            if not any(all(map(np.array_equal, tables, other)) for other in seen):
                seen.append(tables)
                yield tables


def read_paths(
    variables: Mapping[str, Variable],
    frame: Frame,
    frames: int | None,
    delay_mode: str | None,
    origins: Mapping[str, float | None],
) -> list[GivenChannel]:
    """Each way to read the paths of `frames` frames, or of an unknown number.

    One set of paths for several frames is also tried with each of the time `origins`.
    """
    check_delay_mode(delay_mode or "up", frame.pulse)
    gains, delays, dopplers = (variables[role] for role in PATH_NAMES)
    shifts = dopplers.read()
    if shifts.imag.any():
        raise InputError(f"{dopplers} is complex. Give Doppler shifts in hertz.")
    values = gains.read(), _lags(delays, frame, delay_mode), shifts.real
    arrays = [np.atleast_2d(np.squeeze(each)) for each in values]
    found = []
    for tables in _tables(arrays, gains.is_matlab, frames):
        count = max(map(len, tables))
        paths = tables[0].shape[1]
        shape = f"{paths} for all frames" if count == 1 else f"{paths} in each frame"
        is_shared = len(tables[0]) == 1 and shifts.any()
        for phases, origin in origins.items():
            channels = _Paths(*tables, frame, delay_mode == "fractional", origin)  # pyright: ignore
            longest = int(channels.delays.max())
            frame.check_delay(longest)
            note = f"The paths are {shape}" + (f", and {phases}" if is_shared else "")
            known = str(gains), count, longest, note, True, channels.bulk_delay
            found.append(GivenChannel(channels, *known))
            if not is_shared:
                break
    if not found:
        shapes = ", ".join(f"{v.name} is {v.shape}" for v in (gains, delays, dopplers))
        each = "each frame" if frames is None else f"each of the {frames} frames"
        raise InputError(
            f"In {gains.path}, {shapes}. Give each path a gain, a delay and a Doppler "
            f"shift, for all frames or for {each}."
        )
    return found
