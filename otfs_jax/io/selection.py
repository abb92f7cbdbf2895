"""A file can be ambiguous in its sample rate, its preamble's rate and its channel's axes.

So each meaning is tried on a few frames, and the one that they bear out is chosen.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from otfs_jax.core.errors import InputError
from otfs_jax.io.contents.channel import read_pairs
from otfs_jax.io.contents.paths import read_paths
from otfs_jax.io.contents.taps import read_taps
from otfs_jax.io.formats.variable import Variable
from otfs_jax.io.reader import Capture
from otfs_jax.recording.conditioning import condition_recording
from otfs_jax.recording.receiving import UnpairedError
from otfs_jax.recording.reception import Reception
from otfs_jax.recording.tracking import BATCH_SAMPLES

Receive = Callable[[Capture], Iterator[Reception]]
_TRIED = 4  # Frames, at the least.


def with_preambles(capture: Capture) -> Iterator[Capture]:
    """`capture`, and one for a preamble that was saved at the recording's rate."""
    yield capture
    signal = capture.signal
    if capture.preamble is not None and signal and signal.ratio > 1:
        rate = signal.ratio * signal.frame.sample_rate
        own = condition_recording(capture.preamble, signal.frame, sample_rate=rate)
        if own.length >= 16:
            yield replace(capture, preamble=own.read(0.0, round(own.length)))


def with_channels(
    capture: Capture,
    variables: Mapping[str, Variable],
    receive_antennas: int | None,
    delay_mode: str | None,
    receive: Receive,
) -> list[Capture]:
    """`capture` with each meaning that the channel's `variables`, if any, can have."""
    if not variables:
        return [capture]
    frame = capture.pilot.frame
    stream = capture.stream
    pairs = (receive_antennas, capture.pilot.num_senders) if receive_antennas else None

    def read(reader: Callable, *options: object) -> list[Capture]:
        found = read_pairs(variables, pairs, reader, frame, capture.frames, *options)
        return [replace(capture, channel=channel) for channel in found]

    if "taps" in variables:
        return read(read_taps, stream and capture.length - frame.num_samples + 1)
    origins: dict[str, float | None] = {"their phases start anew in each frame": None}
    if stream:
        origins["their phases run on from the recording's start"] = 0.0
    found = read(read_paths, delay_mode, origins)
    if not stream or len(found) == 1:  # Paths that depend on their origin have several.
        return found
    starts = (frame.place.start for frame in receive(found[0]))
    start = stream.first if capture.frames else next(starts, 0.0)
    if not start:
        return found
    origins["their phases run on from the first frame"] = start
    return read(read_paths, delay_mode, origins)


def best_capture(
    rates: Mapping[float, str],
    groups: Callable[[float], Iterator[list[Capture]]],
    receive: Receive,
) -> Capture:
    """The best capture of the first group that decodes, or else the very first capture.

    Args:
        rates: The sample rates to try, the likeliest first, and who states each.
        groups: The captures at one rate. Those in a group differ only in their channel.
        receive: Decodes a capture.
    """
    likeliest = next(iter(rates))
    refusals: dict[float, InputError] = {}

    def at_each_rate() -> Iterator[tuple[float, list[Capture]]]:
        for rate in rates:
            try:
                yield from ((rate, group) for group in groups(rate))
            except InputError as error:  # The file may still fit another rate.
                refusals[rate] = error

    first = None
    for rate, group in at_each_rate():
        first = first or group[0]
        if len(group) == 1 and list(rates) == [first.pilot.frame.sample_rate]:
            return first
        if chosen := _best_of(group, receive):
            if rate != likeliest:
                chosen.warnings.append(
                    f"Nothing decodes at the {likeliest:.0f} Hz of {rates[likeliest]}, so "
                    f"the sample rate of {rates[rate]} was used, {rate:.0f} Hz."
                )
            return chosen
    if first is None or likeliest in refusals:
        raise refusals[likeliest]
    return first


def _best_of(group: list[Capture], receive: Receive) -> Capture | None:
    """The capture whose first frames fit best, if any of them decodes."""
    batch = BATCH_SAMPLES // group[0].pilot.frame.num_samples
    count = max(batch, _TRIED) if len(group) > 1 else _TRIED
    trials: list[list[Reception]] = [[] for _ in group]
    for capture, trial in zip(group, trials, strict=True):
        with suppress(UnpairedError):  # If it is chosen, the whole run reports that.
            trial.extend(islice(receive(capture), count))
    misfits = [np.log([f.misfit for f in each] or [np.inf]).mean() for each in trials]
    best = int(np.argmin(misfits))
    chosen = group[best]
    if not any(frame.is_decoded for frame in trials[best]):
        return None
    if chosen.channel and len(group) > 1:
        chosen.notes.append(f"{chosen.channel.note}, which fits the samples best.")
    return chosen
