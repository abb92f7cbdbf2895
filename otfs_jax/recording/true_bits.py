"""Pair received frames with the bits that were sent, by their content."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

BITS_AT_ONCE = 2**22
_NEAR = 32  # Frames on each side that are searched, once whole searches keep failing.
_WHOLE_SEARCHES = 8


@dataclass(frozen=True)
class TrueBits:
    """The bits of `frames` frames. `read(first, count)` gives some as `[count, bits]`."""

    frames: int
    read: Callable[[int, int], np.ndarray]


class Match(NamedTuple):
    frame: int
    errors: int


def best_match(true: TrueBits, bits: np.ndarray, among: range, near: int) -> Match:
    """The true frame that differs least from `bits`. Of equals, the next from `near` on."""
    step = max(BITS_AT_ONCE // bits.size, 1)
    errors = np.concatenate(
        [
            (true.read(first, min(step, among.stop - first)) != bits).sum(1)
            for first in among[::step]
        ]
    )
    best = among.start + np.flatnonzero(errors == errors.min())
    return Match(int(best[((best - near) % true.frames).argmin()]), int(errors.min()))


def is_no_chance(errors: int, bits: int) -> bool:
    """Whether so few errors are six standard deviations better than guessing."""
    return errors < bits / 2 - 3 * math.sqrt(bits)


class Pairing:
    """Each frame is paired with the true frame after the last, unless another is plainly it.

    Attributes:
        first: The true frame that the first received frame was paired with.
        skipped: True frames between received ones, which were never received.
        repeats: Whether the true bits were seen to start again.
        unpaired: Received frames beyond the true ones, which matched none.
    """

    def __init__(self, true: TrueBits) -> None:
        self.true = true
        self.first: int | None = None
        self.skipped = 0
        self.repeats = False
        self.unpaired = 0
        self._next = 0
        self._fruitless = 0

    def pair(self, bits: np.ndarray, predicted_ber: float) -> np.ndarray | None:
        """The true bits of the next received frame, or None if it has none."""
        index = self._next % self.true.frames
        sent = self.true.read(index, 1)[0]
        errors = int((sent != bits).sum())
        is_match = is_no_chance(errors, bits.size) or not errors
        if errors > 2 * min(predicted_ber, 0.1) * bits.size:
            other = self._search(bits, index)
            # Choosing the best of many must not flatter the BER.
            is_plain = errors - other.errors > 3 * math.sqrt(errors + other.errors)
            if is_plain and is_no_chance(other.errors, bits.size):
                index = other.frame
                sent = self.true.read(index, 1)[0]
                is_match = True
                self._fruitless = 0
            else:
                self._fruitless += 1
        if index < self._next and self.first is not None:
            self.repeats |= is_match
            if not self.repeats:
                self.unpaired += 1
                return None
        if self.first is None:
            self.first = index
        else:
            self.skipped += (index - self._next) % self.true.frames
        self._next = index + 1
        return sent

    def match(self, bits: np.ndarray, predicted_ber: float) -> np.ndarray | None:
        """`pair`, but None too if the frame is no more like its true bits than chance."""
        sent = self.pair(bits, predicted_ber)
        is_like = sent is not None and is_no_chance(
            int((sent != bits).sum()), sent.size
        )
        return sent if is_like else None

    def notes(self) -> list[str]:
        """How the frames were paired, unless it was one to one."""
        total = self.true.frames
        notes = []
        if self.first:
            notes.append(
                f"The recording starts at frame {self.first} of the true bits."
            )
        if self.repeats:
            notes.append(f"The true bits repeat every {total} frames.")
        elif self._next < total:
            notes.append(
                f"The last {total - self._next} true frames were not received."
            )
        if self.skipped:
            notes.append(
                f"{self.skipped} true frames between others were not received."
            )
        if self.unpaired:
            notes.append(f"{self.unpaired} frames have no true bits, and no BER.")
        return notes

    def _search(self, bits: np.ndarray, near: int) -> Match:
        among = range(self.true.frames)
        # At a power of two, so that a long recording's searches stay few.
        if self._fruitless > _WHOLE_SEARCHES and self._fruitless.bit_count() > 1:
            among = among[max(near - _NEAR, 0) : near + _NEAR]
        return best_match(self.true, bits, among, near)
