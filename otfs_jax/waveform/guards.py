"""The guards. A guard only says where a frame's blocks lie in its samples.

    | prefix | the block, whose last samples may be silent | tail | prefix | …

Zak-OTFS has a window in time, under whose two ramps the block goes on cyclically:

    | silent prefix | ramp up | the middle of the block | ramp down |

Whichever it is, the channel then acts on each block as a cyclic filter.
"""

from dataclasses import dataclass
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Inexact

Samples = TypeVar("Samples", Array, np.ndarray)

GUARDS = {
    "cp": (True, "prefix"),
    "rcp": (False, "prefix"),
    "zp": (True, "silent"),
    "rzp": (False, "tail"),
}
"""Whether each symbol is a block of its own, and the part of `Blocks` that the guard fills."""


@dataclass(frozen=True)
class Blocks:
    """Where the blocks of a frame of M×N cells lie.

    Attributes:
        shape: (M, N).
        per_symbol: Each of the N symbols is a block. Otherwise the whole frame is one.
        prefix: The samples before each block, which repeat its end.
        silent: The samples at the end of each block that are sent as zeros.
        tail: The zeros after each block. What arrives there is added onto its start.
        ramp: The even length of a window's ramps, which are centred on the block's ends.
    """

    shape: tuple[int, int]
    per_symbol: bool
    prefix: int = 0
    silent: int = 0
    tail: int = 0
    ramp: int = 0

    @property
    def count(self) -> int:
        """B, the number of blocks."""
        return self.shape[1] if self.per_symbol else 1

    @property
    def length(self) -> int:
        """Q, the samples in a block, silent ones included."""
        return self.shape[0] * self.shape[1] // self.count

    @property
    def sent(self) -> int:
        """The samples of a block that are not silent."""
        return self.length - self.silent

    @property
    def reach(self) -> int:
        """The longest delay that the guard covers."""
        return self.prefix + self.silent + self.tail

    @property
    def period(self) -> int:
        """The samples from one block's start to the next one's."""
        return self.prefix + self.length + self.tail + self.ramp

    @property
    def start(self) -> int:
        """The first sample of the first block."""
        return self.prefix + self.ramp // 2

    @property
    def overlaps(self) -> bool:
        """Whether `fold` adds samples to each other."""
        return bool(self.tail or self.ramp)

    @property
    def window(self) -> np.ndarray:
        """A gain for each of the T samples. Its squares, a block apart, sum to one."""
        rise = np.sin(np.pi / 2 * (np.arange(self.ramp) + 0.5) / self.ramp)
        middle = np.ones(self.length - self.ramp)
        return np.concatenate([np.zeros(self.prefix), rise, middle, rise[::-1]])

    def repeated(self, blocks: Samples) -> Samples:
        """A windowed frame's block `[..., 1, Q]`, going on cyclically over all T samples."""
        return blocks[..., 0, (np.arange(self.period) - self.start) % self.length]

    def join(
        self, blocks: Complex[Array, "... B Q"], phases: np.ndarray | None
    ) -> Complex[Array, "... T"]:
        """The samples to send. `phases` are factors on a block's end, where it is repeated."""
        if self.ramp:
            return _weighted(self.window, self.repeated(blocks))
        start = self.length - self.prefix
        prefix = blocks[..., start:]
        if phases is not None:
            factors = jnp.asarray(phases[start:], blocks.dtype)
            prefix *= lax.broadcast_to_rank(factors, blocks.ndim)
        tail = jnp.zeros_like(blocks[..., : self.tail])
        periods = jnp.concatenate([prefix, blocks, tail], -1)
        return lax.collapse(periods, blocks.ndim - 2)

    def cut(self, samples: Samples) -> Samples:
        """`[..., T]` as `[..., B, Q]`, without the prefixes and tails."""
        return self._periods(samples)[..., self.start : self.start + self.length]

    def fold(self, samples: Inexact[Array, "... T"]) -> Inexact[Array, "... B Q"]:
        """The received blocks: `cut`, with each tail added onto its block's start."""
        if self.ramp:
            return self._wrapped(_weighted(self.window, samples))
        blocks = self.cut(samples)
        if not self.tail:
            return blocks
        tails = self._periods(samples)[..., -self.tail :]
        rest = jnp.zeros_like(blocks[..., self.tail :])
        return blocks + jnp.concatenate([tails, rest], -1)

    def fold_taps(
        self, taps: Complex[Array, "... P T"], delays: tuple[int, ...]
    ) -> Complex[Array, "... P B Q"]:
        """The gain of the echo at each delay, in each sample that `fold` gives."""
        if self.ramp:
            sent = [np.pad(self.window, (delay, 0))[: self.period] for delay in delays]
            return self._wrapped(_weighted(self.window * np.array(sent), taps))
        gains = self.cut(taps)
        if not self.tail:
            return gains
        # The first samples' echoes come from the tail that was added onto them.
        tails = self._periods(taps)[..., -self.tail :]
        is_late = np.arange(self.tail) < np.array(delays)[:, None, None]
        is_late = np.broadcast_to(is_late, tails.shape)
        first = jnp.where(is_late, tails, gains[..., : self.tail])
        return gains.at[..., : self.tail].set(first)

    def _wrapped(self, samples: Array) -> Array:
        """The block, with what lies beyond each of its ends added onto the other."""
        half = self.ramp // 2
        early = samples[..., self.prefix : self.start]
        middle = jnp.zeros_like(samples[..., : self.length - self.ramp])
        beyond = jnp.concatenate([samples[..., -half:], middle, early], -1)
        return self.cut(samples) + beyond[..., None, :]

    def _periods(self, samples: Samples) -> Samples:
        return samples.reshape(*samples.shape[:-1], self.count, self.period)

    def to_columns(self, samples: Array) -> Array:
        """`[..., B, Q]` as `[..., M, N]`, with a column for each symbol."""
        return samples.reshape(*samples.shape[:-2], *self.shape[::-1]).mT

    def from_columns(self, columns: Array) -> Array:
        """The inverse of `to_columns`."""
        return columns.mT.reshape(*columns.shape[:-2], self.count, self.length)

    def symbols_late(self, rows: np.ndarray) -> np.ndarray:
        """Without a guard on each symbol, an echo past the last row lands a symbol late."""
        return rows // self.shape[0] * (not self.per_symbol)

    def arrivals(self, rows: np.ndarray) -> np.ndarray:
        """`[rows, N]`: when an echo that lands in a row of each symbol is received.

        A row may lie beyond the symbol's last.
        """
        m, n = self.shape
        blocks, starts = np.divmod(m * np.arange(n), self.length)
        positions = starts + rows[:, None]
        if (
            self.prefix or self.ramp
        ):  # What runs over the block's end is seen at its start.
            positions %= self.length
        return blocks * self.period + self.start + positions


def _weighted(gains: np.ndarray, samples: Array) -> Array:
    return samples * lax.broadcast_to_rank(gains.astype(samples.dtype), samples.ndim)
