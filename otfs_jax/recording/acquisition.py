"""The second stage, acquisition: where the frames are."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import ArrayLike

from otfs_jax.core.checks import real_number, whole_number
from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.correction import (
    MOST_CLOCK_ERROR,
    DcOffset,
    Place,
    as_dc_offset,
)
from otfs_jax.recording.preambles import PreambleSearch
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.pilots import EmbeddedPilot

_MOST_FADED = 8  # Frames in a row, after which a burst is taken to be over.
_DC_SAMPLES = 2**14


def find_frames(
    signal: Signal,
    pilot: Pilot,
    preamble: ArrayLike | None = None,
    *,
    frames_per_preamble: int | None = None,
    max_delay: int | None = None,
    max_carrier_offset: float | None = None,
) -> Iterator[Place]:
    """The place of each frame, as far as it can be told without decoding.

    Args:
        signal: From `condition_recording`.
        pilot: The pilot that was sent, or a `NoPilot`.
        preamble: The known samples before each burst of frames, at the frame's rate.
            With none, frames follow each other from the signal's start.
        frames_per_preamble: By default a burst lasts until the next preamble, or for
            as long as there is signal. `receive_frames` drops what then is no frame.
        max_delay: The largest delay in samples. The default is what the guards cover.
        max_carrier_offset: How far to search, in hertz. The default is the subcarrier
            spacing.
    """
    frame = signal.frame
    pilot.check_frame(frame)
    if preamble is None:
        return _back_to_back(signal)
    if frames_per_preamble is not None:
        frames_per_preamble = whole_number(
            "frames_per_preamble", frames_per_preamble, 1
        )
    max_delay = pilot.covered_delay if max_delay is None else max_delay
    max_delay = whole_number("max_delay", max_delay, 0)
    reach = frame.subcarrier_spacing
    if max_carrier_offset is not None:
        reach = real_number("max_carrier_offset", max_carrier_offset)
    search = PreambleSearch(
        signal,
        np.asarray(preamble),
        max_delay,
        min(reach, frame.sample_rate / 2),
        pilot if isinstance(pilot, EmbeddedPilot) else None,
    )
    return _bursts(signal, search, max_delay, frames_per_preamble)


def unaided_place(signal: Signal, start: float) -> Place:
    """The place of a first frame with no preamble. Only decoding can choose among its rivals.

    The samples' mean is a DC offset, unless the data has one of its own.
    """
    count = min(math.floor(signal.length - start), _DC_SAMPLES)
    samples = signal.read_with_steady_dc(start, count)
    means = samples.mean(-1)
    stands_out = count * np.abs(means) ** 2 > 4 * samples.var(-1)
    dc_offsets: list[DcOffset] = [0j]
    if stands_out.any():
        dc_offsets.append(as_dc_offset(means * stands_out))
    best, *rivals = (
        Place(start + shift, dc_offset=dc_offset)
        for dc_offset in dc_offsets
        for shift in (0, -0.5, 0.5)
    )
    return replace(best, rivals=tuple(rivals))


def _back_to_back(signal: Signal) -> Iterator[Place]:
    length = signal.frame.num_samples
    room = signal.length - signal.first + 1 - min(1 / signal.ratio, 1)
    whole = math.floor(room / length + 1e-9)
    if whole < 1:
        return
    yield unaided_place(signal, signal.first)
    # A slow clock fits more frames into the same samples.
    for index in range(1, math.floor((room * (1 + MOST_CLOCK_ERROR) + 1) / length)):
        yield Place(signal.first + index * length, index=index, certain=index < whole)


def _bursts(
    signal: Signal, search: PreambleSearch, max_delay: int, stated: int | None
) -> Iterator[Place]:
    length = signal.frame.num_samples
    slack = max_delay + 2  # Between a frame's end as it is placed, and as it was sent.
    hit = search.next_hit(math.ceil(signal.first))
    while hit is not None:
        place = search.place(hit)
        if place.start + length > signal.length + slack / 2:
            return
        yield place
        resume = max(math.floor(place.start) + length - slack, hit + search.length)
        hit = search.next_hit(resume)
        room = (signal.length if hit is None else hit) - place.start
        margin = slack + room * MOST_CLOCK_ERROR
        count = math.floor((room + margin) / length)
        if stated is not None:
            for index in range(1, min(stated, count)):
                yield _follower(place, index, length, certain=True)
            continue
        occupied = _count_occupied(signal, place, count)
        is_full = hit is not None and room - occupied * length <= margin
        for index in range(1, occupied):
            yield _follower(place, index, length, certain=is_full)


def _follower(first: Place, index: int, length: int, certain: bool) -> Place:
    start = first.start + index * length
    given = start, first.carrier_offset, 0.0, first.dc_offset, index, certain
    return Place(*given, lags=first.lags)


def _count_occupied(signal: Signal, first: Place, most: int) -> int:
    """How many frames' time after a preamble holds more than noise, up to `most`."""
    length = signal.frame.num_samples
    signal = signal.aligned(first.lags)
    start = round(first.start)

    def power(index: int) -> np.ndarray:
        samples = signal.read_with_steady_dc(start + index * length, length)
        return np.atleast_2d(samples).var(-1)

    if most <= 1:
        return 1
    assert first.echoes is not None
    # The preamble's noise includes what its fit missed, so it is not trusted far.
    own = power(0)
    threshold = np.clip(1.5 * first.echoes.noise_vars, 1e-3 * own, 0.5 * own)
    threshold[~first.echoes.gains.any(1)] = np.inf  # Such antennas hear none of it.
    count = 1
    faded = 0
    for index in range(1, most):
        if (power(index) > threshold).any():
            count = index + 1
            faded = 0
        elif not signal.missing(start + index * length, length).any(1).all():
            faded += 1
        if faded >= _MOST_FADED:
            break
    return count
