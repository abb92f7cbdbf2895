"""Where a WAV file's samples lie, whatever its header says.

A header can count too few. Its 32-bit size wraps at 4 GiB, and a recorder that is killed
leaves the size that it wrote last. So a size is believed only if chunks follow it, or nothing.
"""

import re
import struct
from pathlib import Path
from typing import IO, Literal, NamedTuple

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.raw import Stretch

# Chunks that programs put after the samples, and tags that they append without one.
_TRAILERS = re.compile(
    rb"LIST|list|auxi|id3 |ID3[ \x02-\x04]|JUNK|junk|PAD |PEAK|bext|iXML|axml|cue |smpl"
    rb"|fact|_PMX|levl|RIFF|RF64"
)
_NAME = re.compile(rb"[\w ]{4}")
_FORMAT_SIZE = 40
_EXTENSIBLE = 0xFFFE
_ID3V1 = 128  # Bytes, from "TAG" to the file's end.
_SEARCHED = 2**20  # Bytes at the file's end, for chunks after uncounted samples.


class _Chunk(NamedTuple):
    name: bytes
    start: int  # Of its contents.
    size: int


class Wave(NamedTuple):
    """What a WAV file says of its samples, and where they lie.

    Attributes:
        tag: The format's number: 1 for integers, and 3 for floats.
        width: The bytes of one channel's value.
        counted: The bytes of samples that the header counts.
    """

    tag: int
    channels: int
    sample_rate: int
    width: int
    order: str
    stretches: list[Stretch]
    counted: int


class _Chunks:
    """The chunks of RIFF, of big-endian RIFX, of RF64, and of Wave64 with its longer fields."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.end = file.seek(0, 2)
        kind = self.read(0, 4)
        if kind not in (b"RIFF", b"RIFX", b"RF64", b"BW64", b"riff"):
            raise ValueError(f"It starts with {kind!r}.")
        self.order: Literal["big", "little"] = "big" if kind == b"RIFX" else "little"
        self._is_wave64 = kind == b"riff"
        self._name, self._size, self._step = (
            (16, 8, 8) if self._is_wave64 else (4, 4, 2)
        )
        self.header = self._name + self._size
        self.first = self.header + self._name

    def read(self, start: int, count: int) -> bytes:
        self._file.seek(start)
        return self._file.read(count)

    def at(self, position: int) -> _Chunk | None:
        head = self.read(position, self.header)
        if len(head) < self.header or not _NAME.fullmatch(head[:4]):
            return None
        size = int.from_bytes(head[self._name :], self.order)
        size = max(size - self.header * self._is_wave64, 0)
        return _Chunk(head[:4], position + self.header, size)

    def after(self, chunk: _Chunk) -> int:
        """Where the next chunk starts. Some programs leave out the padding."""
        end = chunk.start + chunk.size
        return end if self.at(end) else end + -chunk.size % self._step

    def is_last(self, position: int) -> bool:
        """Whether the file ends here, but for padding or an ID3v1 tag."""
        left = self.end - position
        is_tag = left == _ID3V1 and self.read(position, 3) == b"TAG"
        return is_tag or -self._step < left < self._step

    def run_to_the_end(self, position: int) -> bool:
        """Whether whole chunks lead from here to the end, or to more data. Samples never do."""
        while not self.is_last(position) and (chunk := self.at(position)):
            if chunk.name == b"data":
                return True
            position = self.after(chunk)
        return self.is_last(position)

    def ends_the_samples(self, position: int) -> bool:
        is_known = _TRAILERS.match(self.read(position, 4))
        return bool(is_known) or self.run_to_the_end(position)

    def true_size(self, data: _Chunk) -> int:
        """The stated size, with any 4 GiB that it has lost, or else all up to the last chunks."""
        for size in range(data.size, self.end - data.start + 1, 2**32):
            if self.ends_the_samples(self.after(data._replace(size=size))):
                return size
        start = max(self.end - _SEARCHED, data.start)
        tail = self.read(start, _SEARCHED)
        counted = data.start + data.size - start
        if data.size and 0 <= counted <= len(tail) and not any(tail[counted:]):
            return data.size  # Zeros fill the file's last block.
        ends = [start + found.start() for found in _TRAILERS.finditer(tail)]
        ends += [self.end - _ID3V1] * (len(tail) >= _ID3V1)
        return next(filter(self.run_to_the_end, ends), self.end) - data.start


def read_wave(path: Path) -> Wave:
    """The format, and the contents of every data chunk. A KiwiSDR, for one, writes many."""
    form = b""
    stretches = []
    counted = 0
    long_size = None
    with path.open("rb") as file:
        chunks = _Chunks(file)
        position = chunks.first
        while chunk := chunks.at(position):
            if chunk.name in (b"RIFF", b"RF64"):
                raise InputError(
                    f"{path} has a second WAV file after its first {position:,} bytes. Split "
                    "it there, or join the two with a program for audio."
                )
            if chunk.name == b"fmt ":
                form = chunks.read(chunk.start, _FORMAT_SIZE)
            if chunk.name == b"ds64":
                long_size = int.from_bytes(chunks.read(chunk.start + 8, 8), "little")
            if chunk.name == b"data":
                if long_size is not None and chunk.size == 2**32 - 1:
                    chunk = chunk._replace(size=long_size)
                counted += chunk.size
                chunk = chunk._replace(size=chunks.true_size(chunk))
                stretches.append(Stretch(chunk.start, chunk.size))
            position = chunks.after(chunk)
            if position >= chunks.end:
                break
    order = ">" if chunks.order == "big" else "<"
    tag, channels, rate, _, block, bits = struct.unpack_from(f"{order}HHIIHH", form)
    if tag == _EXTENSIBLE:  # Its subformat starts with the plain tag.
        (tag,) = struct.unpack_from(f"{order}I", form, 24)
    # Some programs put 24 bits in 4 bytes, and some leave the block's size at zero.
    width = max(block // channels, -(-bits // 8))
    return Wave(tag, channels, rate, width, chunks.order, stretches, counted)
