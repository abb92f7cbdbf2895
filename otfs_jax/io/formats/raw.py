"""Raw IQ: pairs of numbers with nothing to describe them."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from otfs_jax.core import defaults
from otfs_jax.core.checks import one_of
from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import READ

# The type of I and of Q, and the extensions that stand for it.
_TYPES = {
    "complex64": ("f4", ".cf32 .fc32 .cfile .complex"),
    "complex128": ("f8", ".cf64 .fc64"),
    "int16": ("i2", ".ci16 .cs16 .sc16 .complex32s"),
    "int8": ("i1", ".ci8 .cs8 .sc8 .s8 .complex16s"),
    "uint8": ("u1", ".cu8 .uc8 .u8 .complex16u"),
}


class Stretch(NamedTuple):
    """Where samples lie in a file, in bytes."""

    start: int
    size: int


def part_type(path: Path, sample_type: str | None, byte_order: str) -> np.dtype:
    """The type of a raw file's I and Q, which the user or its extension must state."""
    suffix = path.suffix.lower()
    named = (name for name, (_, ends) in _TYPES.items() if suffix in ends.split())
    sample_type = sample_type or next(named, None)
    if sample_type is None:
        raise InputError(
            f"{path} has no extension of {READ}. If it is raw IQ, state its type with "
            f"`sample_type`: {', '.join(_TYPES)}."
        )
    one_of("sample type", sample_type, _TYPES)
    one_of("byte order", byte_order, ("little", "big"))
    return np.dtype(("<" if byte_order == "little" else ">") + _TYPES[sample_type][0])


def unused_raw_options(
    path: Path, sample_type: str | None, byte_order: str
) -> list[str]:
    """A warning, if either was set for a file that is not raw IQ."""
    text = f"`sample_type` and `byte_order` have no effect: {path} is not raw IQ."
    return [text] if sample_type or byte_order != defaults.BYTE_ORDER else []


def zero_level(part: np.dtype) -> float:
    """The value that stands for zero: the middle of the range, if the type has no sign."""
    return np.iinfo(part).max / 2 if part.kind == "u" else 0.0


class RawSamples:
    """Stretches of a file, sliced as if they were one complex vector.

    Args:
        opened: Gives the open file, for a `with`.
        part: The type of I and of Q.
        stretches: Where the samples lie. The last may end inside a sample.
        name: The file, for messages.
        notes: Takes a note if the last sample is cut.
        channels: How many take turns. With several, the samples are `[count, channels]`.
    """

    dtype = np.dtype(complex)

    def __init__(
        self,
        opened: Callable[[], AbstractContextManager[IO[bytes]]],
        part: np.dtype,
        stretches: Sequence[Stretch],
        name: Path,
        notes: list[str],
        channels: int = 1,
    ) -> None:
        self._opened = opened
        self._part = part
        self._width = 2 * part.itemsize * channels
        self._stretches = stretches
        if any(stretch.size < 0 for stretch in stretches):
            raise InputError(
                f"{name} is shorter than its metadata says. It is truncated: copy it again."
            )
        counts = [stretch.size // self._width for stretch in stretches]
        self._firsts = [0, *itertools.accumulate(counts)]
        self.shape = (self._firsts[-1], *[channels] * (channels > 1))
        if not self._firsts[-1]:
            raise InputError(f"{name} holds no samples. Check the recording.")
        if cut := stretches[-1].size % self._width:
            notes.append(f"{name} ends {cut} bytes into a sample, which was dropped.")

    def __getitem__(self, index: Any) -> np.ndarray:
        start, stop, _ = (slice(None) if index is ... else index).indices(self.shape[0])
        data = bytearray()
        with self._opened() as file:
            while start < stop:
                number = bisect.bisect_right(self._firsts, start) - 1
                count = min(stop, self._firsts[number + 1]) - start
                skipped = (start - self._firsts[number]) * self._width
                file.seek(self._stretches[number].start + skipped)
                data += file.read(count * self._width)
                start += count
        return self._decoded(data).view(complex).reshape(-1, *self.shape[1:])

    def _decoded(self, data: bytearray) -> np.ndarray:
        """I and Q in turn, in double precision."""
        # A wrong type gives NaN, which is reported.
        with np.errstate(invalid="ignore"):
            return np.frombuffer(data, self._part).astype(float) - zero_level(
                self._part
            )
