"""Any file as the messages of coded frames, and back.

A message holds its block's number and the next piece of a stream, which is a header and
then the file. So blocks may be lost or repeated, and the others still find their place.

    message = number (3 bytes), piece, zeros
    header = version (1 byte), the file's length (5 bytes), its SHA-256's first 8 bytes

Numbers have their highest byte first, and bytes their highest bit.
"""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.atomic import replacing
from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.scratch import scratch_beside
from otfs_jax.recording.report import listed
from otfs_jax.recording.true_bits import TrueBits

_VERSION = 1
_NUMBER = 3
_LENGTH = 5
_DIGEST = 8
_HEADER = 1 + _LENGTH + _DIGEST


def _piece_size(code: LDPC) -> int:
    size = code.num_bits // 8 - _NUMBER
    if size < 1:
        raise InputError(
            f"A frame's message has {code.num_bits} bits, too few for a payload. Give it at "
            f"least {8 * (_NUMBER + 1)}, by a higher code rate or a larger frame."
        )
    return size


def _blocks(length: int, size: int) -> int:
    return -(-(_HEADER + length) // size)


def payload_messages(path: Path, code: LDPC) -> TrueBits:
    """The messages that carry a file. It is read as they are needed."""
    size = _piece_size(code)
    if not path.is_file():
        raise FileNotFoundError(f"The payload {path} is not a file. Check the path.")
    length = path.stat().st_size
    if _blocks(length, size) > 256**_NUMBER:
        raise InputError(
            f"{path} has {length:,} bytes, but these frames carry at most "
            f"{size * 256**_NUMBER - _HEADER:,}. Split it, or use a larger frame."
        )
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").digest()
    header = bytes([_VERSION]) + length.to_bytes(_LENGTH) + digest[:_DIGEST]

    def message(number: int) -> np.ndarray:
        piece = header[number * size :][:size]
        with path.open("rb") as file:
            file.seek(max(number * size - _HEADER, 0))
            piece += file.read(size - len(piece))
        data = np.frombuffer(number.to_bytes(_NUMBER) + piece, np.uint8)
        return np.unpackbits(data, count=code.num_bits)

    def read(first: int, count: int) -> np.ndarray:
        return np.stack([message(number) for number in range(first, first + count)])

    return TrueBits(_blocks(length, size), read)


def damaged_name(path: Path) -> Path:
    """Where a payload goes that did not arrive whole."""
    return path.with_name(f"{path.stem}.damaged{path.suffix}")


class Delivery(NamedTuple):
    """Whether a payload arrived whole, and what to tell the user."""

    is_whole: bool
    text: str


class Collector:
    """Keeps the pieces of good blocks on disk, and then writes the file. Use it with `with`."""

    def __init__(self, path: Path, code: LDPC) -> None:
        self._path = path
        self._size = _piece_size(code)
        self._places: dict[int, int] = {}
        self._pieces = scratch_beside(path)

    def __enter__(self) -> "Collector":
        return self

    def __exit__(self, *_: object) -> None:
        self._pieces.close()

    def add(self, message: np.ndarray) -> None:
        """Take the bits of a block whose CRC holds."""
        data = np.packbits(message).tobytes()
        number = int.from_bytes(data[:_NUMBER])
        if number not in self._places:
            self._places[number] = self._pieces.tell()
            self._pieces.write(data[_NUMBER:][: self._size])

    def finish(self) -> Delivery:
        """Write the file under its name if it is whole, and else under `damaged_name`."""
        first = range(_blocks(0, self._size))
        if lost := self._missing(first):
            return Delivery(
                False,
                f"{self._path} was not written: block {lost[0]}, which tells its length, did "
                "not arrive. Check that a `payload` was sent, and recorded from its start.",
            )
        header = b"".join(map(self._piece, first))[:_HEADER]
        length = int.from_bytes(header[1:-_DIGEST])
        blocks = range(_blocks(length, self._size))
        if header[0] != _VERSION or len(blocks) > 256**_NUMBER:
            return Delivery(
                False,
                f"{self._path} was not written: the frames hold no payload of version "
                f"{_VERSION}. Check that a `payload` was sent, or upgrade otfs-jax.",
            )
        digest = hashlib.sha256()
        for part in self._parts(length):
            digest.update(part)
        missing = self._missing(blocks)
        is_whole = not missing and digest.digest()[:_DIGEST] == header[-_DIGEST:]
        target = self._path if is_whole else damaged_name(self._path)
        with replacing(target) as temporary, temporary.open("wb") as file:
            file.writelines(self._parts(length))
        if is_whole:
            return Delivery(True, f"Payload: {length:,} bytes, with the right SHA-256.")
        fault = "its SHA-256 is wrong, as when a recording holds two payloads"
        if missing:
            fault = (
                f"{len(missing)} of its {len(blocks)} blocks did not arrive, counting from "
                f"zero: {listed(missing)}"
            )
        return Delivery(
            False,
            f"{self._path} was not written: {fault}. {target} has what arrived, with zeros "
            "in any gaps.",
        )

    def _missing(self, numbers: range) -> list[int]:
        return [number for number in numbers if number not in self._places]

    def _piece(self, number: int) -> bytes:
        if number not in self._places:
            return bytes(self._size)
        self._pieces.seek(self._places[number])
        return self._pieces.read(self._size)

    def _parts(self, length: int) -> Iterator[bytes]:
        """The file: the stream without its header and its last zeros."""
        for number in range(_blocks(length, self._size)):
            start = number * self._size - _HEADER
            yield self._piece(number)[max(-start, 0) : length - start]
