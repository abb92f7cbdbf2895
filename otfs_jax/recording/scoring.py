"""The last stage: count the errors, and say what seems to be wrong."""

import warnings
from collections.abc import Iterable

import numpy as np
from jaxtyping import ArrayLike

from otfs_jax.core import defaults
from otfs_jax.core.checks import check_bits
from otfs_jax.core.errors import InputError
from otfs_jax.recording.antenna_log import AntennaLog
from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.coverage import Coverage
from otfs_jax.recording.diagnostics import Diagnostics
from otfs_jax.recording.gaps import gap_warnings
from otfs_jax.recording.reception import Reception
from otfs_jax.recording.report import EqualizeReport, listed
from otfs_jax.recording.true_bits import Pairing, TrueBits
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot

_PLOTTED = 20_000  # Symbols.
_LARGE_SHARE = 0.1


def score_frames(
    receptions: Iterable[Reception],
    qam: Constellation,
    pilot: Pilot,
    *,
    bits: ArrayLike | None = None,
    data_order: str = defaults.DATA_ORDER,
    signal: Signal | None = None,
) -> EqualizeReport:
    """Sum up the frames, and warn of those that were not decoded and of the likely cause.

    Args:
        receptions: From `receive_frames`.
        qam: The constellation.
        pilot: The pilot that was sent, or a `NoPilot`.
        bits: The true bits of whole frames, in the order sent or as grids `[..., M, N, k]`.
            Each frame is paired with its own, even if the recording starts late or the
            bits repeat.
        data_order: "columns" or "rows", as for `Pilot.place`.
        signal: Also report how much of this signal went unused, and where its gaps are.
    """
    true = None
    if bits is not None:
        check_bits(bits)
        grid = *pilot.squeezed().shape, qam.bits_per_symbol
        size = pilot.num_data * qam.bits_per_symbol
        if np.shape(bits)[-len(grid) :] == grid:
            bits = np.asarray(bits)[..., *pilot.squeezed().data_cells(data_order), :]
        flat = np.ravel(bits).astype(np.uint8)
        if not flat.size or flat.size % size:
            raise InputError(
                f"bits has {flat.size} values, but a frame carries {size}. Give the bits "
                "of whole frames."
            )
        table = flat.reshape(-1, size)
        true = TrueBits(len(table), lambda first, count: table[first : first + count])
    score = Score(pilot, qam, true, data_order, signal)
    for reception in receptions:
        score.add(reception)
    report = score.finish()
    for text in report.warnings:
        warnings.warn(text, stacklevel=2)
    return report


class Score:
    """A running score, in bounded memory."""

    def __init__(
        self,
        pilot: Pilot,
        qam: Constellation,
        true: TrueBits | None,
        data_order: str,
        signal: Signal | None,
        is_stream: bool = True,
    ) -> None:
        pilot = pilot.squeezed()
        self._report = EqualizeReport()
        self._cells = pilot.data_cells(data_order)
        self._points = qam.point_table()
        self._weights = 2 ** np.arange(qam.bits_per_symbol)[::-1]
        self._pairing = None if true is None else Pairing(true)
        self._signal = signal
        self._coverage = Coverage(signal) if signal and is_stream else None
        self._antennas = AntennaLog()
        self._with_gaps: list[int] = []
        origin = 0.0 if signal is None else signal.first
        self._diagnostics = Diagnostics(pilot, qam, true, data_order, origin)

    def add(self, frame: Reception) -> np.ndarray:
        """Count the next frame, and return its decisions in the order sent."""
        report = self._report
        bits = frame.bits[self._cells].ravel()
        true = self._pairing.pair(bits, frame.predicted_ber) if self._pairing else None
        ber = None
        if true is not None:
            errors = int((bits != true).sum())
            ber = errors / bits.size
            report.bits += bits.size
            report.bit_errors += errors

        symbols = frame.symbols[self._cells]
        words = (bits if true is None else true).reshape(len(symbols), -1)
        sent = self._points[words @ self._weights]
        report.error_power += float(np.mean(np.abs(symbols - sent) ** 2))
        if report.symbols.size < _PLOTTED:
            report.symbols = np.append(report.symbols, symbols)
        if not report.frames:
            report.channel = frame.channel
        if frame.crc_ok is not None:
            report.failed_blocks = report.failed_blocks or []
            report.failed_blocks += [frame.number] * (not frame.crc_ok)
        report.frames += 1
        report.longest_burst = max(report.longest_burst, frame.place.index + 1)
        change = frame.predicted_ber - report.predicted_ber
        report.predicted_ber += change / report.frames
        self._diagnostics.add(frame, ber)
        self._antennas.add(frame)
        if frame.has_gap and (self._signal or not any(frame.place.lags)):
            self._with_gaps.append(frame.number)
        if self._coverage:
            self._coverage.add(frame)
        return bits

    def _gap_warnings(self) -> list[str]:
        if self._signal is None:
            return gap_warnings([], None, self._with_gaps)
        gaps = self._signal.gaps  # A moved antenna's missing ends are not among them.
        frames = self._with_gaps if gaps else []
        return gap_warnings(gaps, self._signal.receive_antennas, frames)

    def finish(self) -> EqualizeReport:
        """The report, with what can be said only of the whole recording."""
        report = self._report
        report.undecoded = self._diagnostics.undecoded
        report.mismatched = self._diagnostics.mismatched
        report.warnings += self._diagnostics.warnings()
        if failed := report.failed_blocks:
            advice = "A lower code rate would need less SNR."
            if len(failed) == report.frames:
                advice = "If the symbols look clean, check `code`."
            report.warnings.append(
                f"The CRC fails in {len(failed)} of {report.frames} frames, counting from "
                f"zero: {listed(failed)}. {advice}"
            )
        if self._pairing:
            report.notes += self._pairing.notes()
        if self._coverage:
            report.leftover = self._coverage.leftover
            report.unused = self._coverage.unused_share()
        signal = self._signal
        report.set_aside = self._antennas.set_aside
        report.notes += self._antennas.notes(signal.ratio if signal else 1)
        report.warnings[:0] = self._gap_warnings() + self._antennas.warnings()
        if report.unused > _LARGE_SHARE:
            report.warnings.append(
                f"{report.unused:.0%} of the signal went unused: it lies outside the frames "
                "that were found. If it is not another transmitter's, check the frame's size "
                "and guard, `frames_per_preamble` and `max_carrier_offset`."
            )
        return report
