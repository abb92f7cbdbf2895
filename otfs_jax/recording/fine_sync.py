"""Fine synchronisation: decode frames, and move their places for as long as they fit better.

Every move is only a suggestion: the frame is decoded again, and the better one is kept.
So a recording with no faults stays on its own samples, and its result is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from otfs_jax.recording.conditioning import TOLERANCE, Signal
from otfs_jax.recording.correction import (
    MOST_CLOCK_ERROR,
    Place,
    as_dc_offset,
    correct_frames,
    on_pilots_carrier,
)
from otfs_jax.recording.erasures import decode_with_gaps
from otfs_jax.recording.reception import Demodulator, Reception
from otfs_jax.waveform.pilots import EmbeddedPilot

_PASSES = 6
_LONGEST_STEP = 0.3  # Samples. The estimate is linear, and overshoots beyond it.
_SURE = 0.02  # The predicted BER at which an alias of the carrier is believed.
_CLEARLY = 0.85  # Of the misfit. Decoding the same frame anew changes it by less.


def clipped_clock_error(clock_error: float) -> float:
    """A clock error within what radios have."""
    return min(max(clock_error, -MOST_CLOCK_ERROR), MOST_CLOCK_ERROR)


def needed_tolerance(found: Reception) -> float:
    """The error of interpolation that is small beside a frame's other errors."""
    return min(found.misfit / 20, TOLERANCE)


@dataclass(frozen=True)
class FineSync:
    """Decodes frames of one signal.

    Attributes:
        finds_carrier: The carrier offset is unknown. Otherwise that of a place stays.
    """

    signal: Signal
    demodulator: Demodulator
    finds_carrier: bool

    @property
    def carrier_pilot(self) -> EmbeddedPilot | None:
        """The pilot from which each frame's carrier offset is read, if there is one."""
        pilot = self.demodulator.method.pilot
        is_read = self.finds_carrier and isinstance(pilot, EmbeddedPilot)
        return pilot if is_read else None  # pyright: ignore[reportReturnType]

    def decode(self, numbers: Sequence[int], places: list[Place]) -> list[Reception]:
        """Decode each frame once."""
        if not places:
            return []
        signal = self.signal
        if pilot := self.carrier_pilot:
            places = on_pilots_carrier(signal, places, pilot)
        count = signal.frame.num_samples
        shapes = [signal.dc_shape(p.start, count, p.carrier_offset) for p in places]
        y = correct_frames(signal, places)
        missing = [signal.aligned(p.lags).missing(p.start, count) for p in places]
        given = y, missing, np.stack(shapes), numbers, places
        return decode_with_gaps(self.demodulator, *given)

    def samples(self, found: Reception, margin: int) -> np.ndarray:
        """A frame's samples, with `margin` more on each side."""
        place = found.place
        count = self.signal.frame.num_samples + 2 * margin
        signal = self.signal.aligned(place.lags)
        return signal.read(place.start - margin, count, place.carrier_offset)

    def settle(self, numbers: Sequence[int], places: list[Place]) -> list[Reception]:
        """Decode each frame, and correct its residual errors."""
        best = self.decode(numbers, places)
        moving = list(range(len(best)))
        for _ in range(_PASSES):
            moves = {i: place for i in moving if (place := self._suggested(best[i]))}
            trials = self.decode([numbers[i] for i in moves], list(moves.values()))
            moving = []
            for i, trial in zip(moves, trials, strict=True):
                if trial.misfit < best[i].misfit:
                    best[i] = trial
                    moving.append(i)
        return best

    def best_of(self, found: Reception, others: list[Place]) -> Reception:
        """`found`, unless the frame decodes clearly better at one of the other places."""
        trials = self.settle([found.number] * len(others), others)

        def is_credible(trial: Reception) -> bool:
            # In a deep fade, an alias of the carrier can fit a little better by chance.
            jump = abs(trial.place.carrier_offset - found.place.carrier_offset)
            is_alias = jump > self.signal.frame.doppler_limit
            is_sure = trial.predicted_ber <= max(found.predicted_ber / 3, _SURE)
            return trial.is_decoded and (is_sure or not is_alias)

        credible = filter(is_credible, trials)
        best = min(credible, key=lambda trial: trial.misfit, default=found)
        return best if best.misfit < _CLEARLY * found.misfit else found

    def _suggested(self, found: Reception) -> Place | None:
        """The place that a frame's residual errors point to, if it is another."""
        frame = self.signal.frame
        place = found.place
        errors = found.sync_errors
        timing_error = float(
            np.clip(errors.timing_error, -_LONGEST_STEP, _LONGEST_STEP)
        )
        clock_error = clipped_clock_error(place.clock_error - float(errors.clock_drift))
        stretched = (clock_error - place.clock_error) * frame.num_samples
        starts = np.add(place.start, place.lags or 0) * self.signal.ratio
        is_between = bool(np.any(starts % 1) or place.clock_error)

        tolerance = min(place.tolerance, needed_tolerance(found))
        is_rough = self.signal.margin(2 * tolerance) > self.signal.margin(
            place.tolerance
        )
        # The estimated channel takes up an offset, unless it is large. Between samples, a
        # small one also spoils as much of the band as it moves over the band's edge.
        harmless = frame.doppler_limit / 3
        if is_between:
            harmless = min(harmless, found.misfit * frame.sample_rate / 20)
        rest = float(errors.carrier_offset)
        is_off = self.finds_carrier and not self.carrier_pilot and abs(rest) > harmless

        suggested = replace(
            place,
            start=place.start - timing_error - stretched / 2 + float(errors.slip),
            carrier_offset=place.carrier_offset + rest * is_off,
            clock_error=clock_error,
            dc_offset=as_dc_offset(
                np.add(place.dc_offset, errors.dc_offset, dtype=complex)
            ),
            tolerance=tolerance if is_rough and is_between else place.tolerance,
        )
        return None if suggested == place else suggested
