"""What GNU Radio's File Meta Sink writes: segments of samples, each with a header.

A header is a serialised PMT dictionary of 149 bytes, and then one of extras, which is not
needed here. The headers stand before their segments, or are detached in NAME.hdr.
"""

import re
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import GNU_RADIO_HEADER, Loaders, detached_header
from otfs_jax.io.formats.raw import RawSamples, Stretch

_HEADER_SIZE = 149
_TYPES = ("<i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")  # By `gr_file_types`.
# PMT's tags, each of which stands before its value.
_SYMBOL, _TUPLE = 2, 12
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_SAME_RATE = (
    1e-4  # A radio's tag has the rate that it achieved, and not the one asked for.
)


class _Segment(NamedTuple):
    header_size: int  # With the extras.
    size: int  # The sink fills this in when the segment ends.
    item_size: int
    part: np.dtype
    sample_rate: float
    time: tuple[int, float]  # Of the first sample: whole seconds, and the rest.


def _value(data: bytes) -> Any:
    """The value that `data` starts with. The only tuple is the time."""
    if data[0] == _TUPLE:
        return _value(data[5:]), _value(data[14:])
    return struct.unpack_from(_NUMBERS[data[0]], data, 1)[0]


def _segment(header: bytes) -> _Segment:
    def entry(key: bytes) -> Any:
        symbol = re.escape(struct.pack(">BH", _SYMBOL, len(key)) + key)
        return _value(re.split(symbol, header, maxsplit=1)[1])

    return _Segment(
        header_size=entry(b"strt"),
        size=entry(b"bytes"),
        item_size=entry(b"size"),
        part=np.dtype(_TYPES[entry(b"type")]),
        sample_rate=entry(b"rx_rate"),
        time=entry(b"rx_time"),
    )


def _segments(path: Path, is_inline: bool) -> Iterator[tuple[_Segment, int]]:
    """Each header in a file, and the place after it."""
    end = path.stat().st_size
    position = 0
    with path.open("rb") as file:

        def header_at(position: int) -> bytes:
            file.seek(position)
            return file.read(_HEADER_SIZE)

        while len(header := header_at(position)) == _HEADER_SIZE:
            segment = _segment(header) if GNU_RADIO_HEADER.match(header) else None
            if segment is None or segment.header_size < _HEADER_SIZE:
                raise InputError(
                    f"{path} has no header of GNU Radio's at byte {position:,}, where a "
                    "segment ends. It is damaged: copy it again."
                )
            position += segment.header_size
            if is_inline:
                left = max(end - position, 0)
                # A sink that was killed has left its last segment's size at zero.
                is_open = not (
                    segment.size or GNU_RADIO_HEADER.match(header_at(position))
                )
                segment = segment._replace(
                    size=left if is_open else min(segment.size, left)
                )
            yield segment, position
            position += segment.size * is_inline


def _lost_samples(segments: list[_Segment], path: Path) -> list[str]:
    """A warning if the time stamps jump ahead, as they do when a radio overflows."""
    first = segments[0]
    count = lost = 0
    places = []
    for segment in segments:
        seconds = segment.time[0] - first.time[0] + segment.time[1] - first.time[1]
        if (ahead := round(seconds * segment.sample_rate) - count) > lost + 1:
            lost = ahead
            places.append(count)
        count += segment.size // segment.item_size
    if not places:
        return []
    return [
        f"By its time stamps, {path} lacks {lost:,} samples before {len(places)} of its segments, "
        f"first after sample {places[0]:,}. A frame across such a place is lost."
    ]


def gnuradio_variables(
    path: Path, notes: list[str], warnings: list[str], channels: int, is_iq: bool
) -> Loaders:
    """`samples` and `sample_rate`. An item that is a vector holds a sample of each channel.

    Otherwise `channels` take turns. Items that are real numbers are I and Q if `is_iq`.
    """
    if path.suffix == ".hdr":
        path = path.with_suffix("")
        if not path.is_file():
            raise InputError(f"{path} is missing. Keep it beside its .hdr file.")
    headers = detached_header(path)
    found = list(_segments(headers or path, headers is None))
    if headers:
        stretches = [Stretch(0, path.stat().st_size)]
    else:
        stretches = [Stretch(start, segment.size) for segment, start in found]
    segments = [segment for segment, _ in found if segment.size] or [found[-1][0]]
    first = segments[0]
    for other in segments:
        if abs(other.sample_rate - first.sample_rate) > _SAME_RATE * first.sample_rate:
            raise InputError(
                f"The sample rate in {path} changes from {first.sample_rate:.0f} to "
                f"{other.sample_rate:.0f} Hz. Record at one rate."
            )
    warnings += _lost_samples(segments, path)
    per_item, odd = divmod(first.item_size, 2 * first.part.itemsize)
    if odd and not is_iq:
        raise InputError(
            f"{path} holds real numbers of {first.part.name}. Record complex ones, or if I "
            "and Q take turns, say so with `sample_type`."
        )
    channels = per_item if per_item > 1 else channels
    opened = partial(path.open, "rb")
    samples = RawSamples(opened, first.part, stretches, path, notes, channels)
    yield "samples", lambda: samples
    if first.sample_rate > 1:  # The sink's default.
        yield "sample_rate", partial(np.asarray, first.sample_rate)
