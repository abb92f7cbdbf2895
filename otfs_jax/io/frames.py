"""Cut a recording into frames: by its shape, from an offset, or after each preamble."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from otfs_jax.estimation.sync import echo_powers, preamble_scores, remove_carrier_offset
from otfs_jax.io.variables import Variable
from otfs_jax.waveform.frame import Frame

_CHUNK = 2**15  # Samples searched at once.


class Found(NamedTuple):
    """One frame's samples or grid, where it starts, and the carrier offset seen so far."""

    values: np.ndarray
    start: int
    offset_hz: float = 0.0
    slack: int = 0  # How much later the frame may really start.


def frames_first(
    variable: Variable, tail: tuple[int, ...], matlab: bool
) -> Variable | None:
    """View `variable` as `[frames, *tail]`, if it is that or `[*tail, frames]`."""
    shape, rank = variable.shape, len(tail)
    leading, trailing = shape[-rank:] == tail, shape[:-1] == tail
    if trailing and (matlab or not leading):
        return variable.view(lambda values: np.moveaxis(values, -1, 0))
    return variable.view(lambda values: values.reshape(-1, *tail)) if leading else None


def as_vector(variable: Variable) -> Variable | None:
    """View a row or a column as a plain vector."""
    if len(variable.shape) == 1:
        return variable
    is_vector = sum(size != 1 for size in variable.shape) <= 1
    return variable.view(lambda values: values.reshape(-1)) if is_vector else None


def from_stack(stack: Variable, frame: Frame) -> Iterator[Found]:
    """The frames of a variable that has one in each row."""
    for index in range(stack.shape[0]):
        yield Found(stack.read_complex(index), index * frame.num_samples)


def back_to_back(vector: Variable, frame: Frame, offset: int) -> Iterator[Found]:
    """Every whole frame from `offset` on."""
    length = frame.num_samples
    for start in range(offset, vector.shape[0] - length + 1, length):
        yield Found(vector.read_complex(slice(start, start + length)), start)


@dataclass(frozen=True)
class Search:
    """A search for frames that each follow a known preamble.

    Attributes:
        max_delay: The frame is placed so that all echoes have delays up to this.
        max_offset: The largest carrier offset to try, in hertz.
        profile: The power at each delay, if the channel is known.
    """

    vector: Variable
    frame: Frame
    preamble: np.ndarray
    max_delay: int
    max_offset: float
    profile: np.ndarray | None = None

    def frames(self, position: int) -> Iterator[Found]:
        """Every whole frame from `position` on."""
        total, lead, length = (
            self.vector.shape[0],
            len(self.preamble),
            self.frame.num_samples,
        )
        size = min(max(_CHUNK, 4 * lead), 2 ** int(total).bit_length())
        # Noise passes this once in 10¹⁰ tries.
        threshold = 1 - 1e-10 ** (1 / (lead - 1))
        while position + lead <= total:
            first = position
            scores = self._scores(first, size, self._offsets(2)).max(0)
            position += len(scores)
            resume = first
            for hit in (first + np.flatnonzero(scores > threshold)).tolist():
                if hit < resume:
                    continue
                start, offset = self._align(hit)
                if start + length > total + self.max_delay // 2:
                    return
                yield Found(self._read(start, length), start, offset, self.max_delay)
                resume = max(start + length - self.max_delay - 1, hit + lead)
                position = max(position, resume)

    def _offsets(self, density: int) -> np.ndarray:
        """Carrier offsets to try, `density` for each turn of phase over the preamble."""
        count = int(
            np.ceil(
                self.max_offset * density * len(self.preamble) / self.frame.sample_rate
            )
        )
        return np.linspace(-self.max_offset, self.max_offset, 2 * count + 1)

    def _read(self, start: int, count: int) -> np.ndarray:
        """Samples, with zeros beyond the recording's ends."""
        values = self.vector.read_complex(slice(max(start, 0), start + count))
        before = max(-start, 0)
        return np.pad(values, (before, count - before - len(values)))

    def _scores(self, start: int, count: int, offsets: np.ndarray) -> np.ndarray:
        samples = self._read(start, count)
        return np.asarray(
            preamble_scores(samples, self.preamble, offsets, self.frame.sample_rate)
        )

    def _align(self, hit: int) -> tuple[int, float]:
        """The start of the frame whose preamble shows at `hit`, and its carrier offset."""
        lead, reach, offsets = len(self.preamble), self.max_delay, self._offsets(32)
        scores = self._scores(hit, 2 * lead + reach, offsets)
        # A chirp matches as well one sample later at another offset. Prefer the smaller.
        preference = 1 - 0.1 * (offsets / (self.max_offset or 1)) ** 2
        peak = int(np.argmax((scores * preference[:, None]).max(0)))
        offset = float(offsets[np.argmax(scores[:, peak])])

        first = hit + peak - reach
        samples = self._read(first, lead + 2 * reach)
        samples = remove_carrier_offset(
            samples / np.abs(samples).max(), offset, self.frame.sample_rate
        )
        powers = np.asarray(
            echo_powers(samples, jnp.asarray(self.preamble, samples.dtype)), float
        )
        # The strongest echo need not be the first. Of the placings that cover the most
        # power, the middle one leaves room on both sides for echoes too weak to see.
        window = np.ones(reach + 1) if self.profile is None else self.profile
        covered = np.correlate(powers, window, "valid")
        best = np.flatnonzero(covered >= covered.max() * (1 - 1e-9))
        return first + int(best[len(best) // 2]) + lead, offset
