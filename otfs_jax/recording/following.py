"""Carry what decoded frames showed of the radio on to the frames after them."""

from dataclasses import dataclass, replace

import numpy as np

from otfs_jax.recording.clues import profile_shift
from otfs_jax.recording.conditioning import TOLERANCE
from otfs_jax.recording.places import MOST_CLOCK_ERROR, Place
from otfs_jax.recording.reception import Reception
from otfs_jax.recording.refining import Refiner, limited, needed_tolerance

BATCH_SAMPLES = 2**15
_TROUBLED = 0.02  # The predicted BER at which other places are tried.
_MOST_REST = 64  # Troubled frames between two tries, when the tries keep failing.
_SURPRISE = 0.15  # Samples. After a frame this far from its forecast, batches shrink.
_NOTICEABLE = 0.1  # Samples of drift.
_BETTER = 0.95  # Of the misfit.


@dataclass
class _Burst:
    """Frames that follow each other directly.

    Attributes:
        reference: The frame against which its drift is measured.
        anchor: Its last frame that was decoded, or else the first.
    """

    reference: Reception
    anchor: Reception


class Follower:
    """Receives batches of frames in order. It learns the clock, the carrier and the DC.

    Attributes:
        batch_size: How many frames it can safely forecast at once.
    """

    def __init__(self, refiner: Refiner) -> None:
        self.batch_size = 1
        self._refiner = refiner
        self._frame = refiner.signal.frame
        self._burst: _Burst | None = None
        self._last: Reception | None = None  # The last frame that was decoded.
        # The clock error is all the drift that was seen, over the time that it took.
        self._drift = 0.0
        self._elapsed = 0
        self._failures = 0
        self._rest = 0

    def receive(self, first_number: int, found: list[Place]) -> list[Reception]:
        """Decode the frames at the places that `find_frames` gave."""
        places = dict(enumerate(found, first_number))
        # The frames that open a burst go first, since the others are placed from them.
        firsts = {n: p for n, p in places.items() if not p.index or not self._burst}
        options = {n: self._openings(n, place) for n, place in firsts.items()}
        results = self._receive_options(options)

        bursts: dict[int, _Burst] = {}
        options = {}
        for number, place in places.items():
            if number in firsts:
                self._burst = _Burst(results[number], results[number])
            assert self._burst is not None
            bursts[number] = self._burst
            if number not in firsts:
                options[number] = [self._forecast(self._burst, place), place]
        results |= self._receive_options(options)

        current = [n for n in places if bursts[n] is self._burst]
        undone = self._undo_drift({n: results[n] for n in current})
        results |= undone
        for number in places:
            self._learn(bursts[number], results[number], bool(undone))
        misses = [abs(results[n].place.start - options[n][0].start) for n in options]
        self._resize(max(misses, default=0.0))
        return [results[number] for number in places]

    @property
    def _clock_error(self) -> float:
        return limited(self._drift / max(self._elapsed, 1))

    @property
    def _tolerance(self) -> float:
        return TOLERANCE if self._last is None else needed_tolerance(self._last)

    def _openings(self, number: int, found: Place) -> list[Place]:
        """A burst's first place and its rivals, with what is known. The likeliest is first."""
        places = [self._informed(number, place) for place in (found, *found.rivals)]
        if self._last is not None and self._refiner.finds_carrier:
            # An oscillator does not jump. Sorting is stable, so equals keep their order.
            offset = self._last.place.carrier_offset
            limit = self._frame.doppler_limit
            places.sort(key=lambda place: abs(place.carrier_offset - offset) > limit)
        return places

    def _informed(self, number: int, place: Place) -> Place:
        start = place.start
        offset = place.carrier_offset
        channels = self._refiner.demodulator.channels
        if place.echoes is not None:
            if channels is not None:
                known = channels(np.array([number]), np.array([start]))
                powers = np.sum(np.abs(np.asarray(known.pairs)[0, ..., 0]) ** 2, (0, 1))
                amplitudes = np.sqrt(np.bincount(known.delays, powers))
                start = place.echoes.matching_start(amplitudes)
            start += self._clock_error * len(place.echoes.preamble) / 2
            offset *= self._refiner.finds_carrier
        dc_offset = place.dc_offset
        if self._last is not None and not dc_offset:
            dc_offset = self._last.place.dc_offset
        return replace(
            place,
            start=start,
            carrier_offset=offset,
            clock_error=self._clock_error,
            dc_offset=dc_offset,
            tolerance=self._tolerance,
            rivals=(),
        )

    def _forecast(self, burst: _Burst, found: Place) -> Place:
        anchor = burst.anchor.place
        samples = (found.index - anchor.index) * self._frame.num_samples
        offset = anchor.carrier_offset
        if self._refiner.carrier_pilot:
            # Each frame's pilot tells its own offset, up to a multiple of this.
            alias = 2 * self._frame.doppler_limit
            base = found.carrier_offset
            offset = base + alias * round((offset - base) / alias)
        return replace(
            found,
            start=anchor.start + samples * (1 + self._clock_error),
            carrier_offset=offset,
            clock_error=self._clock_error,
            dc_offset=anchor.dc_offset,
            tolerance=self._tolerance,
        )

    def _receive_options(self, options: dict[int, list[Place]]) -> dict[int, Reception]:
        """Each frame at the first of its places, or at another if it is in trouble."""
        places = [each[0] for each in options.values()]
        results = self._refiner.settle(list(options), places)
        return {
            number: self._rescued(result, options[number][1:])
            for number, result in zip(options, results, strict=True)
        }

    def _rescued(self, found: Reception, rivals: list[Place]) -> Reception:
        is_troubled = found.predicted_ber > _TROUBLED
        if not is_troubled:
            is_first = self._last is None and not found.place.index
            return self._refiner.best_of(found, rivals) if is_first else found
        if not found.place.certain and not found.is_decoded and self._failures:
            return found
        if self._rest:
            self._rest -= 1
            return found
        if not self._refiner.finds_carrier:
            offset = found.place.carrier_offset
            rivals = [replace(rival, carrier_offset=offset) for rival in rivals]
        best = self._refiner.best_of(found, rivals + self._guesses(found.place))
        self._failures = self._failures + 1 if best is found else 0
        self._rest = min(2**self._failures // 4, _MOST_REST)
        return best

    def _guesses(self, place: Place) -> list[Place]:
        """Places that are too far away for a frame's clues to lead to."""
        frame = self._frame
        guesses = [replace(place, start=place.start + shift) for shift in (-0.5, 0.5)]
        if place.dc_offset:
            guesses.append(replace(place, dc_offset=0j))
        if frame.num_samples * 1e-4 > _NOTICEABLE:
            guesses += [replace(place, clock_error=error) for error in (-1e-4, 1e-4)]
        if self._refiner.carrier_pilot:
            offsets = place.carrier_offset + frame.doppler_limit * np.array([-2, 2])
            guesses += [replace(place, carrier_offset=f) for f in offsets.tolist()]
        return guesses

    def _undo_drift(self, results: dict[int, Reception]) -> dict[int, Reception]:
        """Decode the last frames anew if their echoes have moved, and keep what is better.

        A frame's clues are linear, and miss a drift of half a sample or more.
        """
        assert self._burst is not None
        if self._refiner.demodulator.channels is not None:
            return {}
        length = self._frame.num_samples
        reference = self._burst.reference
        last = max(results.values(), key=lambda each: (each.is_decoded, each.number))
        span = (last.place.index - reference.place.index + 0.5) * length
        early = reference.taps[..., : length // 2 + 1]
        late = last.taps[..., length // 2 :]
        shift = profile_shift(early, late, MOST_CLOCK_ERROR * span)
        if abs(shift) < _NOTICEABLE:
            return {}

        def stretched(place: Place) -> Place:
            elapsed = (place.index - reference.place.index) * length
            return replace(
                place,
                start=place.start + shift / span * elapsed,
                clock_error=limited(place.clock_error + shift / span),
            )

        # In a fading channel the profile moves by itself, so the move must prove its worth.
        (trial,) = self._refiner.settle([last.number], [stretched(last.place)])
        if trial.misfit >= _BETTER * last.misfit:
            return {}
        places = [stretched(result.place) for result in results.values()]
        trials = self._refiner.settle(list(results), places)
        return {t.number: t for t in trials if t.misfit < results[t.number].misfit}

    def _learn(self, burst: _Burst, result: Reception, has_drifted: bool) -> None:
        place = result.place
        anchor = burst.anchor
        is_first = result.number == anchor.number or not anchor.is_decoded
        if result.is_decoded or result.number == anchor.number:
            burst.anchor = result
            burst.reference = result if is_first else burst.reference
        if not result.is_decoded:
            return
        elapsed = self._frame.num_samples
        drift = place.clock_error * elapsed
        if not is_first:
            elapsed *= place.index - anchor.place.index
            drift = place.start - anchor.place.start - elapsed
            # A slip by whole samples follows the echoes, and says nothing of the clock.
            if not has_drifted and (slip := round(drift - self._clock_error * elapsed)):
                drift -= slip
                burst.reference = result
        self._drift += drift
        self._elapsed += elapsed
        self._last = result

    def _resize(self, miss: float) -> None:
        most = max(BATCH_SAMPLES // self._frame.num_samples, 1)
        if miss > _SURPRISE:
            self.batch_size = max(self.batch_size // 2, 1)
        else:
            self.batch_size = min(2 * self.batch_size, most)
