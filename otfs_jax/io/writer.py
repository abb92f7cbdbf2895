"""The file that `equalize_file` writes."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np

from otfs_jax.core.errors import InputError
from otfs_jax.core.progress import Bar
from otfs_jax.io.contents.payloads import Collector
from otfs_jax.io.formats.detection import WHOLE_LIMIT, format_of
from otfs_jax.io.formats.spool import Spool
from otfs_jax.io.selection import Reading
from otfs_jax.recording.reception import Reception
from otfs_jax.recording.report import EqualizeReport
from otfs_jax.recording.scoring import Score
from otfs_jax.recording.true_bits import TrueBits
from otfs_jax.waveform.antennas import antenna_axes

_VERSION = 1
# So few samples need no bar in a log, where an error should stand alone.
_SHORT = 2**19


def _span(reading: Reading) -> int:
    """The source's length in the frame's samples."""
    if reading.signal is not None:
        return round(reading.signal.length)
    return reading.source.shape[0] * reading.method.pilot.frame.num_samples


def check_room(out: Path, reading: Reading) -> None:
    """Refuse, before the work, a result that will be too large for a .mat file."""
    if format_of(out) != "mat":
        return
    pilot = reading.method.pilot
    k = reading.method.qam.bits_per_symbol
    # A symbol, and an LLR and a bit for each of k. Then the data bits once more.
    size = pilot.data_mask.size * (8 + 5 * k) + pilot.num_data * k
    size += reading.method.code.num_bits if reading.method.code else 0
    frames = _span(reading) // pilot.frame.num_samples
    if frames * size > WHOLE_LIMIT and reading.frames is None:
        frames = sum(1 for _ in reading.places())
    if frames * size > WHOLE_LIMIT:
        raise InputError(
            f"The result of {frames} frames takes {frames * size / 2**30:.1f} GiB, over the "
            f"limit of 2 GiB for .mat. Write it to {out.with_suffix('.npz')}."
        )


def _row(reading: Reading, frame: Reception) -> dict[str, np.ndarray]:
    """What is stored of one frame, beside its bits in the order sent."""
    place = frame.place
    signal = reading.signal
    start = place.start * (signal.ratio if signal else 1)
    carrier_offset = place.carrier_offset + (signal.carrier_offset if signal else 0)
    real = frame.llrs.dtype
    coded = {}
    if frame.message is not None:
        coded = {"message_bits": frame.message, "crc_ok": np.array(frame.crc_ok)}
    return coded | {
        "symbols": frame.equalized,
        "bits": frame.bits,
        "llrs": frame.llrs,
        "noise_var": np.array(frame.noise_var, real),
        "predicted_ber": np.array(frame.predicted_ber, real),
        "starts": np.array(round(start), np.int64),
        "exact_starts": np.array(start, float),
        "carrier_offset": np.array(carrier_offset, float),
        "clock_error": np.array(place.clock_error, float),
        "dc_offset": np.full(
            antenna_axes(reading.antennas.count), place.dc_offset, complex
        ),
    }


def _corrections(means: dict[str, np.ndarray], finds_carrier: bool) -> list[str]:
    notes = []
    if finds_carrier:
        offset = round(float(means["carrier_offset"]))
        notes.append(f"Carrier offset removed: {offset:+d} Hz on average.")
    if abs(ppm := 1e6 * means["clock_error"]) >= 1:
        notes.append(f"Clock error removed: {ppm:+.0f} ppm on average.")
    if means["dc_offset"].any():
        offsets = ", ".join(f"{value:.3g}" for value in means["dc_offset"].ravel())
        notes.append(f"DC offset removed: {offsets} on average.")
    return notes


def write_result(
    out: Path,
    reading: Reading,
    true: TrueBits | None,
    data_order: str,
    payload: Path | None,
    progress: bool,
) -> EqualizeReport:
    """Decode every frame, and write them all to `out` or none."""
    method = reading.method
    pilot = method.pilot
    stream = reading.signal if reading.source.is_stream else None
    score = Score(pilot, method.qam, true, data_order, stream)
    sums = dict.fromkeys(("carrier_offset", "clock_error", "dc_offset"), np.zeros(()))
    span = _span(reading)
    is_hidden = not progress
    if progress and span <= _SHORT:
        is_hidden = None  # Shown on a terminal alone.
    bar = Bar(span, unit="sample", unit_scale=True, disable=is_hidden)
    collector = Collector(payload, method.code) if payload and method.code else None
    with Spool(out) as spool, collector or nullcontext(), bar:
        for frame in reading.paired_receptions():
            if not np.isfinite(frame.symbols).all():
                raise InputError(
                    f"The channel of frame {frame.number} in {reading.source.variable.path} "
                    "is singular, so it has no solution. Use --receiver mmse."
                )
            row = _row(reading, frame) | {"data_bits": score.add(frame)}
            spool.add(**{name: value[None] for name, value in row.items()})
            if collector and frame.crc_ok and frame.message is not None:
                collector.add(frame.message)
            sums = {name: total + row[name] for name, total in sums.items()}
            end = round(frame.place.start) + pilot.frame.num_samples
            bar.advance(min(end, span) - bar.done)
        report = score.finish()
        if not report.frames:
            raise InputError(
                f"No whole frame after a preamble was found in {reading.source.variable}. "
                "Check the preamble, the frame and --sample-rate, or raise --max-carrier-offset."
            )
        spool.save(data_mask=pilot.data_mask, format_version=_VERSION)
        if collector:
            report.payload_ok, text = collector.finish()
            (report.notes if report.payload_ok else report.warnings).append(text)
    means = {name: np.asarray(total / report.frames) for name, total in sums.items()}
    if reading.frames is None and report.longest_burst > 1:
        report.notes.insert(
            0, f"Up to {report.longest_burst} frames follow a preamble."
        )
    report.notes[:0] = _corrections(means, reading.finds_carrier)
    return report
