"""The ways in which a file can be read, and the one that its samples bear out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from otfs_jax.io.contents.antennas import Antennas
from otfs_jax.io.contents.channel import GivenChannel, read_pairs
from otfs_jax.io.contents.paths import read_paths
from otfs_jax.io.contents.samples import Source
from otfs_jax.io.contents.taps import read_taps
from otfs_jax.io.formats.variable import Variable
from otfs_jax.recording.acquisition import find_frames, unaided_place
from otfs_jax.recording.bursts import receive_bursts
from otfs_jax.recording.conditioning import Signal, condition_recording
from otfs_jax.recording.correction import Place
from otfs_jax.recording.fine_sync import FineSync
from otfs_jax.recording.methods import Method
from otfs_jax.recording.receiving import check_count, paired, receive_grids
from otfs_jax.recording.reception import Demodulator, Reception
from otfs_jax.recording.tracking import BATCH_SAMPLES

_TRIED = 4  # Frames, at the least.


@dataclass(frozen=True)
class Reading:
    """A file's signal at one sample rate, with one meaning of its channel.

    Attributes:
        antennas: The samples or grids.
        signal: The conditioned samples, or None for grids.
        frames: How many frames there are, if no preamble has to be found.
        search: The arguments of `find_frames` after the pilot.
        carrier_offset: One that is known for frames that are cut out, or else 0.
        notes: What to tell the user of it.
        warnings: What the user should look into.
    """

    antennas: Antennas
    signal: Signal | None
    frames: int | None
    method: Method
    search: Mapping[str, Any]
    carrier_offset: float
    finds_carrier: bool
    noise_vars: np.ndarray | None
    channel: GivenChannel | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def source(self) -> Source:
        """The first antenna's signal, which has the shape of them all."""
        return self.antennas.sources[0]

    def places(self) -> Iterator[Place]:
        """Where the frames lie in the signal."""
        assert self.signal is not None
        if self.source.is_stream:
            search = dict(self.search)
            if self.channel:
                search["max_delay"] = self.channel.longest
            yield from find_frames(self.signal, self.method.pilot, **search)
            return
        first = unaided_place(self.signal, 0.0)
        length = self.source.shape[1] / self.signal.ratio
        for number in range(self.source.shape[0]):
            place = Place(number * length) if number else first
            yield replace(place, carrier_offset=self.carrier_offset)

    def receptions(self) -> Iterator[Reception]:
        """Each frame, decoded."""
        channels = self.channel.channels if self.channel else None
        demodulator = Demodulator(self.method, channels, self.noise_vars)
        if self.signal is None:
            return receive_grids(demodulator, self.antennas.grids())
        fine_sync = FineSync(self.signal, demodulator, self.finds_carrier)
        return receive_bursts(fine_sync, self.places())

    def paired_receptions(self) -> Iterator[Reception]:
        """`receptions`, unless what is given for each frame is for another number of them."""
        counts = {}
        if self.channel:
            counts[self.channel.name] = self.channel.frames
        if self.noise_vars is not None:
            counts["noise_var"] = len(self.noise_vars)
        for name, count in counts.items():
            if self.frames is not None:
                check_count(name, count, self.frames)
        return paired(self.receptions(), counts)

    def with_preambles(self) -> Iterator["Reading"]:
        """This reading, and one for a preamble that was saved at the recording's rate."""
        yield self
        preamble = self.search["preamble"]
        if preamble is None or self.signal is None or self.signal.ratio <= 1:
            return
        frame = self.signal.frame
        rate = self.signal.ratio * frame.sample_rate
        own = condition_recording(preamble, frame, sample_rate=rate)
        if own.length >= 16:
            slow = own.read(0.0, round(own.length))
            yield replace(self, search={**self.search, "preamble": slow})

    def with_channels(
        self, variables: Mapping[str, Variable], delay_mode: str | None
    ) -> list["Reading"]:
        """This reading with each meaning that the channel's variables can have."""
        if not variables:
            return [self]
        frame = self.method.pilot.frame
        is_stream = self.source.is_stream
        receivers = self.method.receive_antennas
        antennas = (receivers, self.method.pilot.num_senders) if receivers else None
        read = partial(read_pairs, variables, antennas)
        if "taps" in variables:
            span = None
            if is_stream and self.signal is not None:
                span = round(self.signal.length) - frame.num_samples + 1
            channels = read(read_taps, frame, self.frames, span)
        else:
            origins: dict[str, float | None] = {
                "their phases start anew in each frame": None
            }
            if is_stream and self.signal is not None:
                origins["their phases run on from the recording's start"] = 0.0
            channels = read(read_paths, frame, self.frames, delay_mode, origins)
            # Paths that depend on their origin already have a reading for each.
            is_open = is_stream and len(channels) > 1
            if is_open and (start := self._first_start(channels[0])):
                origins["their phases run on from the first frame"] = start
                channels = read(read_paths, frame, self.frames, delay_mode, origins)
        return [replace(self, channel=channel) for channel in channels]

    def _first_start(self, channel: GivenChannel) -> float:
        if self.frames is not None:
            return self.signal.first if self.signal else 0.0
        first = next(replace(self, channel=channel).receptions(), None)
        return 0.0 if first is None else first.place.start


def best_reading(groups: Iterator[list[Reading]], is_open: bool) -> Reading:
    """The best reading of the first group that decodes, or else the very first reading.

    With one group, not `is_open`, and one reading in it, nothing is tried.
    """
    first = None
    for group in groups:
        first = first or group[0]
        if len(group) == 1 and not is_open:
            break
        length = group[0].method.pilot.frame.num_samples
        count = max(BATCH_SAMPLES // length, _TRIED) if len(group) > 1 else _TRIED
        trials = [list(islice(each.receptions(), count)) for each in group]
        misfits = [
            np.log([f.misfit for f in trial] or [np.inf]).mean() for trial in trials
        ]
        best = int(np.argmin(misfits))
        if any(frame.is_decoded for frame in trials[best]):
            chosen = group[best]
            if chosen.channel and len(group) > 1:
                note = f"{chosen.channel.note}, which fits the samples best."
                return replace(chosen, notes=[*chosen.notes, note])
            return chosen
    assert first is not None
    return first
