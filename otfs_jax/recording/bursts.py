"""Decide which of the places after a preamble hold a frame."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

from otfs_jax.recording.correction import Place
from otfs_jax.recording.fine_sync import FineSync
from otfs_jax.recording.reception import UNDECODED, Reception
from otfs_jax.recording.resampling import phase_ramp
from otfs_jax.recording.tracking import SyncTracker

_PATIENCE = 16  # Uncertain frames in a row that fail. Then their burst is over.
# The predicted BER, beyond twice the usual one, that shows a frame is there.
_WELL = 0.03


class _Upcoming(Iterator[Place]):
    """Places, which can be searched for before they are needed."""

    def __init__(self, places: Iterable[Place]) -> None:
        self._rest = iter(places)
        self._ready: deque[Place] = deque()

    def prepare(self, count: int) -> None:
        self._ready.extend(islice(self._rest, max(count - len(self._ready), 0)))

    def __next__(self) -> Place:
        return self._ready.popleft() if self._ready else next(self._rest)


def _batches(tracker: SyncTracker, places: Iterable[Place]) -> Iterator[list[Place]]:
    """A batch ends with a burst that may lose frames, so that all have their numbers."""
    batch: list[Place] = []
    for place in places:
        if batch and not place.index and not batch[-1].certain:
            yield batch
            batch = []
        batch.append(place)
        if len(batch) >= tracker.batch_size:
            yield batch
            batch = []
    if batch:
        yield batch


def receive_bursts(fine_sync: FineSync, places: Iterable[Place]) -> Iterator[Reception]:
    """The frames at `places` that are really there."""
    signal = fine_sync.signal
    tracker = SyncTracker(fine_sync)
    upcoming = _Upcoming(places)
    # One short of a batch, so that a trial of one frame pays for no further search.
    fine_sync.demodulator.meanwhile = lambda: upcoming.prepare(tracker.batch_size - 1)
    latest = signal.length - signal.frame.num_samples + signal.frame.guard_length + 2
    kept = 0
    pending: list[Reception] = []
    usual_ber = 0.0
    longest = 0  # The last index that was ever shown to hold a frame.
    for batch in _batches(tracker, upcoming):
        if not batch[0].index:
            pending = []
        if sum(not each.has_gap for each in pending) >= _PATIENCE:
            continue
        for result in tracker.receive(kept + len(pending), batch):
            place = result.place
            # A fast clock can push it past the end.
            if place.start + min(place.lags, default=0) > latest:
                continue
            pending.append(result)
            # A frame that is cut out some symbols late can seem to decode, but not well.
            is_well = result.has_gap or result.predicted_ber < _WELL + 2 * usual_ber
            is_shown = result.is_decoded and is_well
            if is_shown or place.certain or place.index <= longest:
                yield from (_with_whole_offset(fine_sync, each) for each in pending)
                kept += len(pending)
                pending = []
                usual_ber = min(result.predicted_ber, UNDECODED)
            if is_shown:
                longest = max(longest, place.index)


def _with_whole_offset(fine_sync: FineSync, result: Reception) -> Reception:
    """Count the offset that the channel's estimate took up, if no pilot has told it."""
    if not fine_sync.finds_carrier or fine_sync.carrier_pilot or not result.is_decoded:
        return result
    frame = fine_sync.signal.frame
    rest = float(result.sync_errors.carrier_offset)
    turns = phase_ramp(-rest / frame.sample_rate, frame.num_samples)
    place = replace(result.place, carrier_offset=result.place.carrier_offset + rest)
    taps = result.taps * turns.astype(result.taps.dtype)
    return replace(result, place=place, taps=taps, grid_offset=rest)
