"""How much of a recording's signal lay outside the frames that were found."""

import math

import numpy as np

from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.reception import Reception

_PIECE = 128  # Samples. The power of so much noise varies by 9%.
_PIECES_AT_ONCE = 256


class Coverage:
    """Takes the frames in order, and counts the samples between them that are not noise."""

    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self._end = signal.first
        self._used = 0.0
        self._unused = 0
        self._has_preambles = False
        self._last: Reception | None = None

    def add(self, frame: Reception) -> None:
        """Count a frame, and what lies before it."""
        place = frame.place
        lead = 0 if place.echoes is None else len(place.echoes.preamble)
        self._has_preambles |= lead > 0
        self._last = frame
        self._count_until(place.start - lead)
        self._end = place.start + self._signal.frame.num_samples
        self._used += lead + self._signal.frame.num_samples

    @property
    def leftover(self) -> int:
        """The recording's samples after the last frame, beyond the uncertainty of its place."""
        signal = self._signal
        rest = signal.length - self._end
        slack = signal.frame.guard_length + 1 if self._has_preambles else 0.5
        return round(rest * signal.ratio) if rest > slack else 0

    def unused_share(self) -> float:
        """The share of the time with signal that no frame accounts for."""
        self._count_until(self._signal.length)
        return self._unused / max(self._unused + self._used, 1)

    def _count_until(self, stop: float) -> None:
        if self._last is None:
            return
        signal = self._signal.aligned(self._last.place.lags)
        weights = np.array(
            self._last.place.weights or [1] * (signal.receive_antennas or 1)
        )
        weights = weights**2 / np.count_nonzero(weights)
        first = math.ceil(self._end) + signal.frame.guard_length
        pieces = math.floor((stop - first) / _PIECE)
        if pieces < 1:
            return
        # A frame that was not decoded passes for noise, so that is not trusted far.
        start = round(self._last.place.start)
        samples = signal.read_with_steady_dc(start, signal.frame.num_samples)
        own = weights @ np.ravel(samples.var(-1))
        threshold = np.clip(2 * self._last.noise_var, 0.02 * own, 0.7 * own)
        for piece in range(0, pieces, _PIECES_AT_ONCE):
            count = min(_PIECES_AT_ONCE, pieces - piece)
            samples = signal.read_with_steady_dc(first + piece * _PIECE, count * _PIECE)
            powers = weights @ samples.reshape(-1, count, _PIECE).var(-1)
            self._unused += _PIECE * int((powers > threshold).sum())
