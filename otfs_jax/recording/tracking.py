"""Track the clock, the carrier and the DC offset from frame to frame."""

from dataclasses import dataclass, replace

import numpy as np

from otfs_jax.recording.combining import Combiner
from otfs_jax.recording.conditioning import TOLERANCE
from otfs_jax.recording.correction import MOST_CLOCK_ERROR, Place, as_dc_offset
from otfs_jax.recording.fine_sync import FineSync, clipped_clock_error, needed_tolerance
from otfs_jax.recording.reception import POOR_BER, Reception
from otfs_jax.recording.sync_errors import profile_shift

BATCH_SAMPLES = 2**15
_MAX_BACKOFF = 64  # Poor frames between two tries, when the tries keep failing.
_SURPRISE = 0.15  # Samples. After a frame this far from its forecast, batches shrink.
_NOTICEABLE = 0.1  # Samples of drift.
_BETTER = 0.95  # Of the misfit.
_AVERAGED = 16  # Preambles, for the DC offset.
_JUMP = 25  # A change in it whose square is this many variances starts the mean anew.


@dataclass
class _Burst:
    """Frames that follow each other directly.

    Attributes:
        reference: The frame against which its drift is measured.
        anchor: Its last frame that was decoded, or else the first.
    """

    reference: Reception
    anchor: Reception


class _DcMean:
    """Each antenna's DC offset, averaged over the last preambles.

    One preamble shows it so roughly that most frames would be decoded a second time.
    """

    def __init__(self) -> None:
        self._mean = np.zeros(1, complex)
        self._count = np.zeros(1)

    def steadied(self, place: Place) -> Place:
        """`place` with the mean, which takes in what its preamble shows."""
        if place.echoes is None or not place.dc_offset:
            return place
        change = np.ravel(place.dc_offset) - self._mean
        variance = place.echoes.noise_vars / len(place.echoes.preamble)
        is_steady = np.abs(change) ** 2 < _JUMP * variance
        self._count = np.minimum(self._count * is_steady + 1, _AVERAGED)
        self._mean = self._mean + change / self._count
        return replace(place, dc_offset=as_dc_offset(self._mean))


class SyncTracker:
    """Receives batches of frames in order. It learns the clock, the carrier and the DC.

    Attributes:
        batch_size: How many frames it can safely forecast at once.
    """

    def __init__(self, fine_sync: FineSync) -> None:
        self.batch_size = 1
        self._fine_sync = fine_sync
        self._frame = fine_sync.signal.frame
        self._burst: _Burst | None = None
        self._last: Reception | None = None  # The last frame that was decoded.
        # The clock error is all the drift that was seen, over the time that it took.
        self._drift = 0.0
        self._elapsed = 0
        self._dc_mean = _DcMean()
        self._failures = 0
        self._backoff = 0
        self._combiner = Combiner(
            fine_sync.demodulator,
            lambda number, place: fine_sync.settle([number], [place])[0],
            fine_sync.samples,
            has_samples=True,
        )

    def receive(self, first_number: int, found: list[Place]) -> list[Reception]:
        """Decode the frames at the places that `find_frames` gave."""
        places = dict(enumerate(found, first_number))
        # The frames that open a burst go first, since the others are placed from them.
        firsts = {n: p for n, p in places.items() if not p.index or not self._burst}
        options = {n: self._first_places(n, place) for n, place in firsts.items()}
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
        return clipped_clock_error(self._drift / max(self._elapsed, 1))

    @property
    def _tolerance(self) -> float:
        return TOLERANCE if self._last is None else needed_tolerance(self._last)

    def _first_places(self, number: int, found: Place) -> list[Place]:
        """A burst's first place and its rivals, with what is known. The likeliest is first."""
        options = self._dc_mean.steadied(found), *found.rivals
        places = [self._with_tracked_state(number, place) for place in options]
        if self._last is not None and self._fine_sync.finds_carrier:
            # An oscillator does not jump. Sorting is stable, so equals keep their order.
            offset = self._last.place.carrier_offset
            limit = self._frame.doppler_limit
            places.sort(key=lambda place: abs(place.carrier_offset - offset) > limit)
        return places

    def _with_tracked_state(self, number: int, place: Place) -> Place:
        place = self._combiner.with_known(place)
        start = place.start
        offset = place.carrier_offset
        channels = self._fine_sync.demodulator.channels
        if place.echoes is not None:
            if channels is not None:
                known = channels(np.array([number]), np.array([start]))
                powers = np.sum(np.abs(np.asarray(known.pairs)[0, ..., 0]) ** 2, 1)
                amplitudes = np.sqrt([np.bincount(known.delays, p) for p in powers])
                start = place.echoes.matching_start(
                    amplitudes, place.lags, place.weights
                )
            elif place.lags or place.weights:
                start = place.echoes.middle_start(place.lags, place.weights)
            start += self._clock_error * len(place.echoes.preamble) / 2
            offset *= self._fine_sync.finds_carrier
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
        if self._fine_sync.carrier_pilot:
            # Each frame's pilot tells its own offset, up to a multiple of this.
            alias = 2 * self._frame.doppler_limit
            base = found.carrier_offset
            offset = base + alias * round((offset - base) / alias)
        return replace(
            self._combiner.with_known(found),
            start=anchor.start + samples * (1 + self._clock_error),
            carrier_offset=offset,
            clock_error=self._clock_error,
            dc_offset=anchor.dc_offset,
            tolerance=self._tolerance,
        )

    def _receive_options(self, options: dict[int, list[Place]]) -> dict[int, Reception]:
        """Each frame at the first of its places, or at another if it decodes poorly."""
        places = [each[0] for each in options.values()]
        results = self._fine_sync.settle(list(options), places)
        best = {}
        for (number, (origin, *rivals)), result in zip(
            options.items(), results, strict=True
        ):
            found = self._combiner.review(result, origin)
            antennas = {"lags": found.place.lags, "weights": found.place.weights}
            other = self._reacquired(found, [replace(p, **antennas) for p in rivals])
            if other is not found:
                other = self._combiner.review(other, other.place)
            best[number] = other
        return best

    def _reacquired(self, found: Reception, rivals: list[Place]) -> Reception:
        is_poor = found.predicted_ber > POOR_BER
        if not is_poor:
            is_first = self._last is None and not found.place.index
            return self._fine_sync.best_of(found, rivals) if is_first else found
        if not found.place.certain and not found.is_decoded and self._failures:
            return found
        if found.has_gap and self._last is not None and not rivals[1:]:
            return found  # The gap explains it.
        if self._backoff:
            self._backoff -= 1
            return found
        if not self._fine_sync.finds_carrier:
            offset = found.place.carrier_offset
            rivals = [replace(rival, carrier_offset=offset) for rival in rivals]
        best = self._fine_sync.best_of(
            found, rivals + self._far_candidates(found.place)
        )
        self._failures = self._failures + 1 if best is found else 0
        self._backoff = min(2**self._failures // 4, _MAX_BACKOFF)
        return best

    def _far_candidates(self, place: Place) -> list[Place]:
        """Places that are too far away for fine synchronisation to reach."""
        frame = self._frame
        guesses = [replace(place, start=place.start + shift) for shift in (-0.5, 0.5)]
        if place.dc_offset:
            guesses.append(replace(place, dc_offset=0j))
        if frame.num_samples * 1e-4 > _NOTICEABLE:
            guesses += [replace(place, clock_error=error) for error in (-1e-4, 1e-4)]
        if self._fine_sync.carrier_pilot:
            offsets = place.carrier_offset + frame.doppler_limit * np.array([-2, 2])
            guesses += [replace(place, carrier_offset=f) for f in offsets.tolist()]
        return guesses

    def _undo_drift(self, results: dict[int, Reception]) -> dict[int, Reception]:
        """Decode the last frames anew if their echoes have moved, and keep what is better.

        Fine synchronisation is linear, and misses a drift of half a sample or more.
        """
        assert self._burst is not None
        if self._fine_sync.demodulator.channels is not None:
            return {}
        length = self._frame.num_samples
        reference = self._burst.reference
        last = max(results.values(), key=lambda each: (each.is_decoded, each.number))
        span = (last.place.index - reference.place.index + 0.5) * length
        if last.place.lags != reference.place.lags:
            return {}
        early = reference.weighted_taps[..., : length // 2 + 1]
        late = last.weighted_taps[..., length // 2 :]
        shift = profile_shift(early, late, MOST_CLOCK_ERROR * span)
        if abs(shift) < _NOTICEABLE:
            return {}

        def stretched(place: Place) -> Place:
            elapsed = (place.index - reference.place.index) * length
            return replace(
                place,
                start=place.start + shift / span * elapsed,
                clock_error=clipped_clock_error(place.clock_error + shift / span),
            )

        # In a fading channel the profile moves by itself, so the move must prove its worth.
        (trial,) = self._fine_sync.settle([last.number], [stretched(last.place)])
        if trial.misfit >= _BETTER * last.misfit:
            return {}
        places = [stretched(result.place) for result in results.values()]
        trials = self._fine_sync.settle(list(results), places)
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
        if place.lags != burst.reference.place.lags:
            burst.reference = result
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
