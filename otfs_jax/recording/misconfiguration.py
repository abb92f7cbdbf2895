"""Signs that a recording was described wrongly, and the argument that mends each."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from otfs_jax.core.errors import InputError
from otfs_jax.recording.constellation_check import EVIDENCE, LEAST_VAR, distances
from otfs_jax.recording.reception import Reception
from otfs_jax.recording.report import listed
from otfs_jax.recording.sync_errors import profile_shift
from otfs_jax.recording.true_bits import TrueBits, best_match, is_no_chance
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import waveform_name
from otfs_jax.waveform.labels import LABELS, binary_words
from otfs_jax.waveform.layout import DATA_ORDERS, Pilot
from otfs_jax.waveform.pilots import EmbeddedPilot, SuperimposedPilot

_DISTANCES = 2**17  # That one test may compute.
_AGREEING_FRAMES = 0.7  # The share that must show the same error.
_GAIN_ERROR = 0.2  # The least by which a pilot's gain must miss 1.
# A busy row holds this many times the typical residual, and at least this much power.
_BUSY_FACTOR = 8
_BUSY_POWER = 0.25


def _rows_text(rows: np.ndarray) -> str:
    return f"{'row' if len(rows) == 1 else 'rows'} {listed(rows.tolist())}"


def likely_causes(failed: Reception, pilot: Pilot) -> str:
    """What to check when frames such as this were not decoded."""
    checks = [
        "the frame's size and guard",
        "`frame.waveform`",
        "`qam`",
        "`sample_rate`",
        "`swap_iq`",
        "`q_delay`",
    ]
    if waveform_name(pilot.frame.waveform) == "afdm":
        checks.append("`AFDM(c1, c2)`")
    if failed.channel.send_axes:
        checks += ["`pilot.send_antennas`", "that the antennas were recorded together"]
    if not failed.is_estimated:
        checks.append("that the channel and `delay_mode` belong to these frames")
    else:
        checks.append("any `max_doppler`")
    if isinstance(pilot, EmbeddedPilot):
        checks += [
            "`pilot.position`",
            "`pilot.boost_db`",
            "`pilot.phase`",
            "`max_delay`",
        ]
    elif isinstance(pilot, SuperimposedPilot):
        checks += ["`pilot.power`", "`max_delay`"]
    return (
        f"The signal may be too weak, or missing there. Otherwise check {', '.join(checks)}"
        ", and where the frames start."
    )


def layout_faults(
    frames: Sequence[Reception],
    pilot: Pilot,
    qam: Constellation,
    origin: float,
) -> Iterator[str]:
    """What the symbols of some frames have against the stated pilot."""
    points = qam.point_table()
    symbols = np.stack([frame.symbols for frame in frames]).astype(complex)
    symbols = symbols[: max(16 * _DISTANCES // (symbols[0].size * len(points)), 1)]
    advice = "Check `pilot`, `frame.guard` and `frame.guard_length`."
    faults = []
    if isinstance(pilot, EmbeddedPilot):
        advice = "Check `pilot.position`, and `pilot.max_delay` or `pilot.delay_guard`."
        if frames[0].is_estimated:
            faults = list(_pilot_faults(frames, symbols, points, pilot, origin))
    yield from faults
    if not frames[0].is_decoded:
        return
    grids = symbols.reshape(-1, *pilot.frame.shape)
    if (empty := _empty_rows(grids, points, pilot.antenna_mask)).size:
        yield f"Data was expected in {_rows_text(empty)}, but none was sent. {advice}"
    elif (busy := _busy_rows(frames)).size and not faults:
        yield f"Nothing that was decoded explains the signal in {_rows_text(busy)}. {advice}"


def _pilot_faults(
    frames: Sequence[Reception],
    symbols: np.ndarray,
    points: np.ndarray,
    pilot: EmbeddedPilot,
    origin: float,
) -> Iterator[str]:
    """A pilot in another cell can pass for a channel, and leave clean symbols in wrong cells."""
    m, n = pilot.frame.shape
    row, column = pilot.position
    is_decoded = frames[0].is_decoded
    rows = _row_error(frames, origin) if is_decoded else 0
    columns = _column_error(symbols, points, pilot, is_decoded)
    if rows or columns:
        sign = (
            f"The echoes are {rows:+d} samples from where the frame's start puts them"
        )
        yield (
            f"{sign if rows else 'The symbols turn from row to row'}, as when the pilot is in "
            "another cell. The bits are then out of order. Try "
            f"`pilot.position={(row + rows) % m, (column + columns) % n}`."
        )
        return
    gains = np.array([frame.sync_errors.pilot_gain for frame in frames], complex)
    gain = gains.mean()
    if abs(gain - 1) > max(_GAIN_ERROR, 2 * gains.std()):
        yield "The pilot does not fit the data. Check `pilot.boost_db` and `pilot.phase`."


def _row_error(frames: Sequence[Reception], origin: float) -> int:
    """By how many samples most frames' pilots are later than their preambles' echoes.

    With no preamble, only a pilot that comes before the signal's `origin` is a sign.
    """
    errors = []
    for frame in frames:
        place = frame.place
        echoes = place.echoes
        first = frame.weighted_taps[..., 0].reshape(-1, len(frame.delays)).T
        taps = np.zeros((max(frame.delays) + 1, first.shape[1]), complex)
        np.add.at(taps, list(frame.delays), first)
        if echoes is not None:
            gains, end = echoes.combined(place.lags, place.weights)
            gains = gains.T
            size = max(len(taps), len(gains))
            early = np.pad(gains, [(0, size - len(gains)), (0, 0)])
            late = np.pad(taps, [(0, size - len(taps)), (0, 0)])
            errors.append(profile_shift(early, late, size) + place.start - end)
        elif not frame.number:
            strongest = np.linalg.norm(taps, axis=1).argmax()
            start = place.start + max(place.lags, default=0)
            errors.append(min(start + strongest - origin + 0.25, 0))
    error, count = Counter(map(round, errors or [0])).most_common(1)[0]
    return error if count > _AGREEING_FRAMES * len(errors) else 0


def _empty_rows(
    symbols: np.ndarray, points: np.ndarray, mask: np.ndarray
) -> np.ndarray:
    """The rows whose symbols are far likelier to be zeros than points."""
    nearest = distances(symbols, points).min(-1)
    powers = np.abs(symbols) ** 2
    gains = np.where(mask, nearest - powers, 0)
    errors = np.minimum(nearest, powers)[:, mask]
    # If the symbols are on too small a scale, every row is small.
    is_small = powers.mean((0, 2)) < np.median(powers[:, mask]) / 2
    is_clear = gains.sum((0, 2)) > EVIDENCE * (errors.mean() + LEAST_VAR)
    return np.flatnonzero(is_small & is_clear)


def _busy_rows(frames: Sequence[Reception]) -> np.ndarray:
    """The rows that hold much more than noise beside the decoded signal."""
    residuals = np.median([frame.sync_errors.unexplained for frame in frames], axis=0)
    limit = max(_BUSY_FACTOR * np.median(residuals), _BUSY_POWER)
    return np.flatnonzero(residuals > limit)


def _column_error(
    symbols: np.ndarray, points: np.ndarray, pilot: Pilot, is_decoded: bool
) -> int:
    """How many columns further on the pilot really is, or 0.

    A pilot k columns away passes for a Doppler shift of k bins. Removing that shift moves
    the data to other columns, and turns row m by 2πkm/(N · symbol length).
    """
    frame = pilot.frame
    n = frame.num_symbols
    rows = np.tile(pilot.data_cells()[-2], len(symbols))
    data = pilot.extract(symbols).ravel()
    step = max(len(data) * len(points) * n // (8 * _DISTANCES), 1)
    rows = rows[::step] - rows.mean()
    data = data[::step]
    shifts = np.fft.fftfreq(n, 1 / n)
    turns = np.exp(2j * np.pi * np.outer(shifts, rows) / (n * frame.symbol_length))
    misfits = distances(data * turns, points).min(-1).mean(-1) + LEAST_VAR
    is_clear = len(data) * np.log(misfits[0] / misfits.min()) > EVIDENCE
    is_clear &= is_decoded or misfits.min() < misfits[0] / 3
    return int(shifts[misfits.argmin()]) if is_clear else 0


def _labellings(qam: Constellation) -> Iterator[tuple[str, np.ndarray]]:
    """The constellation's points under other labels, and the option that gives them."""
    points = qam.point_table()
    yield "", points
    for labels in LABELS:
        with suppress(InputError):
            others = Constellation.named(qam.order, labels).point_table()
            is_same_shape = distances(points, others).min(-1).max() < 1e-6
            if is_same_shape and not np.allclose(points, others):
                yield f'`labels="{labels}"`', others


def fitting_options(
    frames: Sequence[Reception],
    true: TrueBits,
    pilot: Pilot,
    qam: Constellation,
    data_order: str,
) -> str | None:
    """The options under which clean frames would have the true bits, if any do."""
    words = binary_words(qam.bits_per_symbol).astype(np.uint8)
    orders = sorted(DATA_ORDERS, key=lambda order: order != data_order)
    quarters = range(4 if isinstance(pilot, EmbeddedPilot) else 1)
    frame = min(frames, key=lambda each: each.predicted_ber)
    best = None
    least = 0.05 + 2 * frame.predicted_ber
    for quarter, order, (labels, points) in itertools.product(
        quarters, orders, _labellings(qam)
    ):
        symbols = pilot.extract(frame.symbols, order) * 1j**quarter
        bits = words[distances(symbols, points).argmin(-1)].ravel()
        errors = best_match(true, bits, range(true.frames), 0).errors
        if errors / bits.size >= least or not is_no_chance(errors, bits.size):
            continue
        least = errors / bits.size
        options = [labels, f'`data_order="{order}"`' if order != data_order else ""]
        if quarter and isinstance(pilot, EmbeddedPilot):
            degrees = (np.degrees(pilot.phase) + 90 * quarter) % 360
            options.append(f"`pilot.phase=radians({degrees:g})`")
        best = " ".join(filter(None, options))
    return best or None
