"""From a recording of known frames to a table of ranges and speeds."""

import csv
import io
import warnings
from collections.abc import Iterator, Mapping
from itertools import count, islice
from pathlib import Path

import numpy as np

from otfs_jax.core import defaults
from otfs_jax.core.atomic import PathLike, refuse_existing, refuse_same, write_text
from otfs_jax.core.checks import check_types, one_of, real_number, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.io.arguments import settled_link
from otfs_jax.io.contents import metadata
from otfs_jax.io.reader import Capture, Reader, split_inputs
from otfs_jax.recording.correction import Place
from otfs_jax.recording.receiving import receive_frames
from otfs_jax.recording.targets import (
    COLUMNS,
    Geometry,
    KnownFrame,
    Targets,
    find_targets,
)
from otfs_jax.recording.true_bits import Pairing, TrueBits
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import NoPilot, Pilot

_VERSION = 1
_REFERENCES = "start", "first-path"
_CLEAR_DB = 1.2  # The error in the strength of a path that noise does not imitate.
_DECODED = 0.01  # The predicted BER up to which decisions can stand for the true bits.

_Words = Iterator[tuple[int, Place, np.ndarray]]


def _schedule(capture: Capture, burst: int, gap: int) -> Iterator[Place]:
    """Where `transmit_file` put the frames, in a recording that began with them."""
    signal, frame = capture.signal, capture.pilot.frame
    assert signal is not None
    if not capture.stream:
        yield from capture.places()
        return
    lead = 0 if capture.preamble is None else len(capture.preamble)
    first = signal.first + lead
    if frame.pulse and signal.is_matched and lead:
        first += frame.pulse.span  # The first pulse's tail.
    for n in count():
        start = first + n * frame.num_samples + n // burst * (lead + gap)
        if start + frame.num_samples > signal.length + 1:
            return
        yield Place(start)


def _as_scheduled(
    capture: Capture, true: TrueBits | None, burst: int, gap: int, max_delay: int
) -> _Words:
    """The frames of the schedule, unless a preamble shows that they are elsewhere."""
    if true is None:
        raise InputError(
            "No `bits` say what was sent. Give them, or decode the frames with "
            '`reference="first-path"`.'
        )
    places = list(_schedule(capture, burst, gap))
    # A pilot repeats in every symbol, so frames that are elsewhere can show false paths.
    if capture.signal and capture.preamble is not None and places:
        slack = capture.pilot.frame.guard_length + 2
        for found in islice(capture.places(frames_per_preamble=1), 2):
            late = min((found.start - each.start for each in places), key=abs)
            if not -slack <= late <= max_delay + slack:
                raise InputError(
                    f"A preamble lies {abs(late) * capture.signal.ratio:.0f} of the recording's "
                    f"samples {'after' if late > 0 else 'before'} where it was sent. If the "
                    "recording did not begin with the transmission, give `offset`, or "
                    '`reference="first-path"`. Otherwise check `gap`, or raise `max_delay`.'
                )
    for number, place in enumerate(places):
        yield number, place, true.read(number % true.frames, 1)[0]


def _as_decoded(
    capture: Capture,
    true: TrueBits | None,
    qam: Constellation,
    order: str,
    burst: int | None,
) -> _Words:
    """Frames that a receiver finds, with their true bits or else its decisions."""
    assert capture.signal is not None
    if isinstance(capture.pilot, NoPilot):
        raise InputError(
            "With no `pilot`, the frames cannot be found. Give the one that was sent, or "
            '`reference="start"`.'
        )
    cells, pairing = capture.pilot.data_cells(order), true and Pairing(true)
    places = capture.places(frames_per_preamble=burst)
    unknown = 0
    for frame in receive_frames(capture.signal, places, qam, capture.pilot):
        decided = frame.bits[cells].ravel()
        sent = decided if frame.predicted_ber <= _DECODED else None
        if pairing:
            sent = pairing.match(decided, frame.predicted_ber)
        if sent is None:
            unknown += 1
        else:
            yield frame.number, frame.place, sent
    if unknown:
        capture.warnings.append(f"{unknown} frames were not decoded, and have no rows.")


def _write(out: Path, targets: Targets, geometry: Geometry) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*COLUMNS, "round_trip", "from_first_path", "format_version"])
    same = int(geometry.round_trip), int(geometry.is_relative), _VERSION
    for number, *values in targets.table.tolist():
        writer.writerow([number, *(f"{value:.9g}" for value in values), *same])
    write_text(out, text.getvalue())


def sense_file(
    path: PathLike | list[PathLike],
    out: PathLike,
    frame: Frame | None = None,
    qam: Constellation | None = None,
    *,
    carrier: float,
    round_trip: bool = True,
    reference: str | None = None,
    pilot: Pilot | None = None,
    bits: PathLike | None = None,
    data_order: str = defaults.DATA_ORDER,
    preamble: PathLike | np.ndarray | None = None,
    frames_per_preamble: int | None = None,
    gap: int = 0,
    max_paths: int = defaults.MAX_PATHS,
    max_delay: int | None = None,
    max_doppler: float | None = None,
    dynamic_range_db: float | None = None,
    sample_rate: float | None = None,
    offset: int = 0,
    carrier_offset: float | None = None,
    names: Mapping[str, str] | None = None,
    sample_type: str | None = None,
    byte_order: str = defaults.BYTE_ORDER,
    receive_antennas: int | None = None,
    overwrite: bool = False,
) -> Targets:
    """Find the range, speed and strength of each frame's paths, and write them as a table.

    The arguments that are not listed are those of `equalize_file`. See docs/sensing.md.

    Args:
        path: A recording of samples, or a list with one for each antenna.
        out: A .csv file.
        carrier: The carrier frequency, in hertz.
        round_trip: Each path goes to a target and back, as a radar's does. That halves its range
            and its speed.
        reference: What ranges count from. "start" is for a receiver that shares the
            transmitter's clock and oscillator: the transmission begins at `offset`, and `bits`
            says what it was. With "first-path" the frames are found and decoded, and ranges
            and speeds count from each one's first path. The default is "start" for a round
            trip, and otherwise "first-path".
        gap: With "start", the frame's samples of silence after each burst.
        max_paths: The most paths in a frame.
        max_delay: The largest delay to look for, in samples. The default is the guard's length.
        max_doppler: The largest shift, in hertz. The default is three times `frame.doppler_limit`.
        dynamic_range_db: How far below the whole signal to look. The default is 45 dB with a
            shaped pulse, and 25 dB without.
    """
    check_types(
        frame=(frame, Frame),
        qam=(qam, Constellation),
        pilot=(pilot, Pilot),
        optional=True,
    )
    for role in names or {}:
        one_of("kind of variable", role, ("samples",))
    reference = reference or _REFERENCES[not round_trip]
    one_of("reference", reference, _REFERENCES)
    carrier = real_number("carrier", carrier, positive=True)
    geometry = Geometry(carrier, bool(round_trip), reference == "first-path")
    sent, constellation = settled_link(defaults.RECEIVER, frame, qam, pilot)
    if carrier < sent.frame.sample_rate / 2:
        raise InputError(
            f"carrier is {carrier:g} Hz, within the signal's own band. Give the radio's, such "
            "as 24e9."
        )
    out, inputs = Path(out), split_inputs(path)
    if out.suffix.lower() != ".csv":
        raise InputError(f"The output is {out}. Give a name that ends in .csv.")
    for file, _ in inputs:
        refuse_same(file, out, role="recording")
    if not overwrite:
        refuse_existing(out, parameter="out")

    reader = Reader(
        inputs, sent, names or {}, receive_antennas, sample_type, byte_order
    )
    file, variable = reader.files[0], reader.signals[0]
    true = metadata.true_bits(file, variable, bits, sent, constellation, data_order)
    rate = next(iter(metadata.sample_rates(file, variable, sent.frame, sample_rate)))
    capture = reader.capture(
        rate, offset, carrier_offset, metadata.preamble(file, preamble)
    )
    if capture.signal is None:
        raise InputError(
            f"{variable} holds grids, which have lost the time that a range needs. Give the "
            "samples, or pass the grids to estimate_paths."
        )
    longest = (
        sent.frame.guard_length
        if max_delay is None
        else whole_number("max_delay", max_delay, 0)
    )
    if geometry.is_relative:
        words = _as_decoded(
            capture, true, constellation, data_order, frames_per_preamble
        )
    else:
        burst = whole_number("frames_per_preamble", frames_per_preamble or 1, 1)
        gap = whole_number("gap", gap, 0)
        words = _as_scheduled(capture, true, burst, gap, longest)

    def known(number: int, place: Place, bits: np.ndarray) -> KnownFrame:
        data = sent.place(
            constellation.map(bits.reshape(sent.num_data, -1)), data_order
        )
        return KnownFrame(number, place, np.asarray(sent.embed(data)))

    frames = (known(*each) for each in words)
    targets = find_targets(
        capture.signal,
        frames,
        geometry,
        max_paths,
        longest,
        max_doppler,
        dynamic_range_db,
    )
    _check_found(targets, str(variable), geometry)
    assert targets is not None
    _write(out, targets, geometry)
    targets.notes[:0] = [
        note for each in (*reader.files, capture) for note in each.notes
    ]
    targets.warnings += [
        text for each in (*reader.files, capture) for text in each.warnings
    ]
    for text in targets.warnings:
        warnings.warn(text, stacklevel=2)
    return targets


def _check_found(targets: Targets | None, name: str, geometry: Geometry) -> None:
    advice = "Check the frame, `bits` and `sample_rate`."
    if not geometry.is_relative:
        advice += (
            " If the recording did not begin with the transmission, give `offset`, or "
            '`reference="first-path"`. For a far target, raise `max_delay`.'
        )
    if targets is None:
        raise InputError(f"No whole frame of known bits was found in {name}. {advice}")
    seen = len(set(targets.table.frame))
    is_clear = (targets.table.strength_error_db < _CLEAR_DB).any()
    if not is_clear and 2 * seen <= targets.frames:
        raise InputError(
            f"The {targets.frames} frames in {name} show no path above the noise. {advice}"
        )
    if not is_clear:
        targets.warnings.append(
            "No path stands clear of the noise and of the others. Noise passes for one in 1% "
            "of frames."
        )
    elif 2 * seen <= targets.frames:
        gap = " Check `gap` and `frames_per_preamble` too." * (not geometry.is_relative)
        targets.warnings.append(
            f"Only {seen} of {targets.frames} frames show a path. {advice}{gap}"
        )
