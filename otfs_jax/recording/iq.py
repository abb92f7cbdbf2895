"""Undo a radio's or a file's mistake with I and Q."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from otfs_jax.recording.resampling import time_shifted

_MARGIN = 1024  # Samples on each side of a Q that is read between two.


@runtime_checkable
class Samples(Protocol):
    """A vector, which need not be in memory."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: slice, /) -> Any: ...


@dataclass(frozen=True)
class IqFault:
    """What is wrong with a recording's I and Q. `condition_recording` documents the parts."""

    swap_iq: bool = False
    conjugate: bool = False
    q_delay: float = 0.0

    @property
    def is_mirrored(self) -> bool:
        """Whether the spectrum is the wrong way round."""
        return self.swap_iq != self.conjugate

    def read(self, samples: Samples, first: int, stop: int) -> np.ndarray:
        """`samples[first:stop]` as they should be. Those that are not finite stay so."""
        values: Any = np.array(samples[first:stop], complex)
        if self.q_delay:
            values.imag = self._timely_q(samples, first, stop)
        if self.swap_iq:
            values.real, values.imag = values.imag.copy(), values.real.copy()
        return values.conj() if self.conjugate else values

    def _timely_q(self, samples: Samples, first: int, stop: int) -> np.ndarray:
        whole = math.floor(self.q_delay + 0.5)
        fraction = self.q_delay - whole
        margin = _MARGIN if fraction else 0
        begin, end = first + whole - margin, stop + whole + margin
        q = np.zeros(end - begin)
        low, high = max(begin, 0), min(end, len(samples))
        if low < high:
            q[low - begin : high - begin] = np.imag(samples[low:high])
        if fraction:
            is_finite = np.isfinite(q)
            known = np.where(is_finite, q, 0).astype(complex)
            q = np.where(
                is_finite, time_shifted(known, np.array([fraction]))[0].real, q
            )
        return q[margin : len(q) - margin]
