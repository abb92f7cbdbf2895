"""The writer: from received frames to a result file, a payload and a report."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.errors import InputError
from otfs_jax.core.progress import Bar
from otfs_jax.io.contents.payloads import Collector
from otfs_jax.io.formats.detection import WHOLE_LIMIT, format_of
from otfs_jax.io.formats.spool import Spool
from otfs_jax.io.reader import Capture
from otfs_jax.recording.correction import Place
from otfs_jax.recording.iq_check import TRIED
from otfs_jax.recording.reception import Reception
from otfs_jax.recording.report import EqualizeReport
from otfs_jax.recording.scoring import Score
from otfs_jax.recording.true_bits import TrueBits
from otfs_jax.waveform.antennas import antenna_axes
from otfs_jax.waveform.constellation import Constellation

_VERSION = 1


@dataclass(frozen=True)
class Writer:
    """Writes all of a capture's frames to `out`, or none.

    Attributes:
        checks: Each adds what the first frames show to the report.
    """

    out: Path
    capture: Capture
    qam: Constellation
    code: LDPC | None
    finds_carrier: bool
    checks: Sequence[Callable[[EqualizeReport, Sequence[Reception]], None]]

    def check_room(self, places: Iterable[Place]) -> None:
        """Refuse, before the work, a result that will be too large for a .mat file."""
        if format_of(self.out) != "mat":
            return
        pilot = self.capture.pilot
        k = self.qam.bits_per_symbol
        # A symbol, and an LLR and a bit for each of k. Then the data bits once more.
        size = pilot.data_mask.size * (8 + 5 * k) + pilot.num_data * k
        size += self.code.num_bits if self.code else 0
        frames = self.capture.length // pilot.frame.num_samples
        if frames * size > WHOLE_LIMIT and self.capture.frames is None:
            frames = sum(1 for _ in places)
        if frames * size > WHOLE_LIMIT:
            raise InputError(
                f"The result of {frames} frames takes {frames * size / 2**30:.1f} GiB, over the "
                f"limit of 2 GiB for .mat. Write it to {self.out.with_suffix('.npz')}."
            )

    def write(
        self,
        frames: Iterable[Reception],
        true: TrueBits | None,
        data_order: str,
        payload: Path | None,
        progress: bool,
    ) -> EqualizeReport:
        """Store and score each frame as it comes."""
        capture = self.capture
        pilot = capture.pilot
        variable = capture.source.variable
        score = Score(
            pilot, self.qam, true, data_order, capture.signal, bool(capture.stream)
        )
        sums = dict.fromkeys(
            ("carrier_offset", "clock_error", "dc_offset"), np.zeros(())
        )
        bar = Bar(capture.length, unit="sample", unit_scale=True, disable=not progress)
        collector = Collector(payload, self.code) if payload and self.code else None
        first: list[Reception] = []
        with Spool(self.out) as spool, collector or nullcontext(), bar:
            for frame in frames:
                if not np.isfinite(frame.symbols).all():
                    raise InputError(
                        f"Frame {frame.number} in {variable.path} has no solution: its channel is "
                        'singular, or the receiver gives NaN. Use `receiver="mmse"`.'
                    )
                first += [frame] * (len(first) < TRIED)
                row = self._row(frame) | {"data_bits": score.add(frame)}
                spool.add(**{name: value[None] for name, value in row.items()})
                if collector and frame.crc_ok and frame.message is not None:
                    collector.add(frame.message)
                sums = {name: total + row[name] for name, total in sums.items()}
                end = round(frame.place.start) + pilot.frame.num_samples
                bar.advance(min(end, capture.length) - bar.done)
            report = score.finish()
            for check in self.checks:
                check(report, first)
            if not report.frames:
                advice = (
                    "Check the preamble, the frame and `sample_rate`, or raise "
                    "`max_carrier_offset`."
                )
                causes = " ".join(report.warnings + [advice] * (not report.misread))
                raise InputError(
                    f"No whole frame after a preamble was found in {variable}. {causes}"
                )
            spool.save(data_mask=pilot.data_mask, format_version=_VERSION)
            if collector:
                report.payload_ok, text = collector.finish()
                (report.notes if report.payload_ok else report.warnings).append(text)
        means = [np.asarray(total / report.frames) for total in sums.values()]
        report.notes[:0] = self._notes(report.longest_burst, *means)
        return report

    def _row(self, frame: Reception) -> dict[str, np.ndarray]:
        """What is stored of one frame, beside its bits in the order sent."""
        place = frame.place
        signal = self.capture.signal
        start = (place.start + place.first_lag) * (signal.ratio if signal else 1)
        carrier_offset = place.carrier_offset + (signal.carrier_offset if signal else 0)
        antennas = antenna_axes(self.capture.antennas.count)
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
            "dc_offset": np.full(antennas, place.dc_offset, complex),
        }

    def _notes(
        self, burst: int, carrier: np.ndarray, clock: np.ndarray, dc: np.ndarray
    ) -> list[str]:
        """What was corrected on average, and how long the bursts were."""
        notes = []
        if self.finds_carrier and self.capture.signal:
            notes.append(
                f"Carrier offset removed: {round(float(carrier)):+d} Hz on average."
            )
        if abs(ppm := 1e6 * clock) >= 1:
            notes.append(f"Clock error removed: {ppm:+.0f} ppm on average.")
        if dc.any():
            offsets = ", ".join(f"{value:.3g}" for value in dc.ravel())
            notes.append(f"DC offset removed: {offsets} on average.")
        if self.capture.frames is None and burst > 1:
            notes.append(f"Up to {burst} frames follow a preamble.")
        return notes
