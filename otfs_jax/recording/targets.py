"""A recording's paths as ranges and speeds."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from otfs_jax.channel.paths import LIGHT_SPEED
from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.correction import Place, correct_frames
from otfs_jax.sensing.bound import PathBound, path_bound
from otfs_jax.sensing.estimator import estimate_paths, match_map
from otfs_jax.sensing.paths import Paths
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.pulses import RootRaisedCosine

_BATCH = 8
_MARGIN = 1  # Samples before a frame's start, from which paths are looked for.
_REFERENCE_SHARE = (
    0.01  # Of the strongest path's power, the least that the first may have.
)
_ALIASES = (
    3  # Doppler periods that are searched. A shift beyond them shows at its alias.
)
_SHOWN = 3  # Frames that are printed.
# In dB below the whole signal: how far down a radio follows the model, with a pulse and without.
_DYNAMIC_RANGES = 45.0, 25.0

COLUMNS = (
    *("frame", "range_m", "range_error_m", "speed_m_s", "speed_error_m_s"),
    *("strength_db", "strength_error_db", "delay_s", "doppler_hz"),
)


class KnownFrame(NamedTuple):
    """A frame's number and place in a signal, and the grid that was sent."""

    number: int
    place: Place
    sent: Complex[np.ndarray, "... M N"]


@dataclass(frozen=True)
class Geometry:
    """How delays and Doppler shifts become ranges and speeds."""

    carrier: float
    round_trip: bool
    is_relative: bool

    def metres(self, seconds: Any) -> Any:
        return seconds * LIGHT_SPEED / (1 + self.round_trip)

    def speeds(self, hertz: Any) -> Any:
        return self.metres(hertz / self.carrier)

    def __str__(self) -> str:
        way = (
            "a radar's round trip, so a range is half its path's length"
            if self.round_trip
            else "one way, so a range is its path's whole length"
        )
        origin = (
            "Ranges and speeds count from those of each frame's first path."
            if self.is_relative
            else "Ranges count from the recording's start, when the transmission began."
        )
        return (
            f"It assumes {way}. {origin} The carrier is {self.carrier / 1e9:g} GHz, and a "
            "positive speed is an approach."
        )


@dataclass
class Targets:
    """What `sense_file` found. Print it for a summary.

    Attributes:
        table: A NumPy record for each path of each frame, by range. The fields are the columns
            of the file: see docs/sensing.md.
        frames: How many frames were examined.
        notes: What it assumed, and where it looked.
        warnings: What to look into.
    """

    table: np.recarray
    frames: int
    notes: list[str]
    warnings: list[str]
    picture: tuple[Float[np.ndarray, "ranges speeds"], np.ndarray, np.ndarray] = field(
        repr=False
    )

    def __str__(self) -> str:
        shown = np.unique(self.table.frame)[:_SHOWN]
        lines = [
            f"{'Frame':>5}{'Range (m)':>24}{'Speed (m/s)':>24}{'Strength (dB)':>20}"
        ]
        for row in self.table[np.isin(self.table.frame, shown)]:
            ranges, speeds, strengths = (
                _with_error(*row.item()[i : i + 2]) for i in (1, 3, 5)
            )
            lines.append(f"{row.frame:5}{ranges:>24}{speeds:>24}{strengths:>20}")
        count = f"Paths: {len(self.table)}. Frames: {self.frames}"
        more = f", of which up to {_SHOWN} are shown" * (self.frames > _SHOWN)
        summary = f"{count}{more}. Each ± is one standard deviation."
        return "\n".join([*lines, summary, *self.notes])


def _with_error(value: float, error: float) -> str:
    """With as many decimals as give the error two digits."""
    if not 0 < error < np.inf:
        return f"{value:.4g}" + " ± inf" * (error != 0)
    decimals = int(np.clip(1 - math.floor(math.log10(error)), 0, 5))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _modelled(frame: Frame) -> Frame:
    """`frame` with all of its pulse's tails. With none, the signal is nearly band-limited."""
    pulse: Any = frame.pulse or RootRaisedCosine(0.1)
    return replace(
        frame, pulse=replace(pulse, reach=max(pulse.reach, min(pulse.span, 16)))
    )


def _origin(paths: Paths, geometry: Geometry) -> int | None:
    """The path from which the others are measured."""
    powers = np.reshape(abs(paths.gains) ** 2, (-1, len(paths.valid))).mean(0)
    if not geometry.is_relative or not paths.valid.any():
        return None
    is_strong = paths.valid & (powers >= _REFERENCE_SHARE * powers.max())
    return int(np.where(is_strong, paths.delays, np.inf).argmin())


def _rows(
    number: int,
    paths: Paths,
    bound: PathBound,
    origin: int | None,
    zero: np.ndarray,
    geometry: Geometry,
) -> list[tuple]:
    """One frame's rows, measured from the delay and the shift in `zero`: any `origin` path's."""
    delays, dopplers = np.array([paths.delays, paths.dopplers], float) - zero[:, None]
    variances = np.array([bound.delays, bound.dopplers], float)
    if origin is not None:
        variances += variances[:, origin, None].copy()
        variances[:, origin] = 0
    powers, spreads = (
        np.reshape(each, (-1, len(delays))).astype(float)
        for each in (abs(paths.gains) ** 2, bound.magnitudes)
    )
    return [
        (
            number,
            *(geometry.metres(each) for each in (delays[k], variances[0, k] ** 0.5)),
            *(geometry.speeds(each) for each in (dopplers[k], variances[1, k] ** 0.5)),
            10 * np.log10(powers[:, k].mean()),
            20
            / np.log(10)
            * np.sqrt(powers[:, k] @ spreads[:, k])
            / powers[:, k].sum(),
            delays[k],
            dopplers[k],
        )
        for k in np.argsort(delays)
        if paths.valid[k]
    ]


def _batches(frames: Iterable[KnownFrame]) -> Iterator[list[KnownFrame]]:
    remaining = iter(frames)
    while batch := list(islice(remaining, _BATCH)):
        yield batch


def find_targets(
    signal: Signal,
    frames: Iterable[KnownFrame],
    geometry: Geometry,
    max_paths: int,
    max_delay: int,
    max_doppler: float | None,
    dynamic_range_db: float | None,
) -> Targets | None:
    """The paths of each frame, or None if there is no frame. See `estimate_paths`."""
    frame = _modelled(signal.frame)
    assert frame.pulse is not None
    if dynamic_range_db is None:
        dynamic_range_db = _DYNAMIC_RANGES[signal.frame.pulse is None]
    if max_doppler is None:
        max_doppler = min(_ALIASES * frame.doppler_limit, frame.sample_rate / 4)
    # A receiver's frame starts up to a guard before its first path.
    unsure = _MARGIN + frame.guard_length * geometry.is_relative
    longest = max(min(max_delay + unsure, frame.block_shape[1] - 1), max_delay)
    early = frame.pulse.reach + _MARGIN
    rows, count, crowded, picture = [], 0, 0, None
    for batch in _batches(frames):
        places = [
            replace(each.place, start=each.place.start - early, echoes=None)
            for each in batch
        ]
        y, x = correct_frames(signal, places), np.stack([each.sent for each in batch])
        y, x = (grids.reshape(len(batch), -1, *frame.shape) for grids in (y, x))
        paths = estimate_paths(
            *(y, x, frame, max_paths),
            max_delay=longest,
            max_doppler=max_doppler,
            dynamic_range_db=dynamic_range_db,
            receive_antennas=y.shape[1],
            send_antennas=x.shape[1],
        )
        assert paths.noise_var is not None
        bound = path_bound(paths, x, frame, paths.noise_var, max_delay=longest)
        results = jax.device_get((paths, bound))
        for i, known in enumerate(batch):
            found, errors = jax.tree.map(lambda each, i=i: each[i], results)
            zero = np.array([_MARGIN / frame.sample_rate, 0.0])
            if (origin := _origin(found, geometry)) is not None:
                zero = np.array([found.delays[origin], found.dopplers[origin]], float)
            if not rows:  # The picture is of the first frame that has a path.
                shown = max(
                    min(frame.doppler_limit, max_doppler),
                    1.2 * abs(found.dopplers).max(),
                )
                given = (
                    y[i],
                    x[i],
                    frame,
                    longest,
                    min(float(shown), frame.sample_rate / 4),
                )
                energies, delays, dopplers = match_map(*given)
                picture = (
                    energies,
                    geometry.metres(delays - zero[0]),
                    geometry.speeds(dopplers - zero[1]),
                )
            rows += _rows(known.number, found, errors, origin, zero, geometry)
            count, crowded = count + 1, crowded + (not found.complete)
    if picture is None:
        return None
    notes = [
        str(geometry),
        f"It looked over {geometry.metres(max_delay / frame.sample_rate):.4g} m (`max_delay`), "
        f"±{geometry.speeds(max_doppler):.4g} m/s (`max_doppler`) and {dynamic_range_db:g} dB "
        "(`dynamic_range_db`).",
    ]
    if signal.frame.pulse is None:
        notes.append("With no `frame.pulse`, the signal is taken to be band-limited.")
    warnings = [
        f"{crowded} frames show more than {max_paths} paths, or one beyond the search, so their "
        "rows can be wrong. Raise `max_paths`, `max_delay` or `max_doppler`, or check "
        "`frame.pulse`."
    ] * bool(crowded)
    kinds = [(name, int if name == "frame" else float) for name in COLUMNS]
    return Targets(
        np.array(rows, kinds).view(np.recarray), count, notes, warnings, picture
    )
