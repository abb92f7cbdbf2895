"""The size and guard of an OTFS frame."""

from dataclasses import dataclass
from typing import Literal, get_args

import jax
import numpy as np

from otfs_jax.checks import one_of, real_number, whole_number

Guard = Literal["cp", "rcp", "zp", "rzp"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Frame:
    """An M×N delay-Doppler grid and its guard. The defaults are the paper's.

    A frame is hashable, and passes through `jax.jit` as an ordinary argument.

    Attributes:
        num_subcarriers: M, the number of delay bins.
        num_symbols: N, the number of Doppler bins.
        guard_length: L, in samples.
        guard: "cp" puts a cyclic prefix on each symbol and "rcp" one on the frame.
            "zp" sends the last L delay rows as zeros, and "rzp" sends L zeros after
            the frame.
        subcarrier_spacing: Δf, in hertz.

    >>> Frame(64, 32, 21).num_samples
    2720
    """

    num_subcarriers: int = 64
    num_symbols: int = 32
    guard_length: int = 21
    guard: Guard | str = "cp"
    subcarrier_spacing: float = 15e3

    def __post_init__(self) -> None:
        for name, least in (
            ("num_subcarriers", 1),
            ("num_symbols", 1),
            ("guard_length", 0),
        ):
            object.__setattr__(
                self, name, whole_number(name, getattr(self, name), least)
            )
        spacing = real_number(
            "subcarrier_spacing", self.subcarrier_spacing, positive=True
        )
        object.__setattr__(self, "subcarrier_spacing", spacing)
        one_of("guard", self.guard, get_args(Guard))
        longest = self.block_shape[1] - (self.guard == "zp")
        if self.guard_length > longest:
            raise ValueError(
                f"guard_length is {self.guard_length}, but a {self.guard!r} frame of "
                f"{self.shape} allows at most {longest}. Shorten the guard, or use more "
                "subcarriers."
            )

    @property
    def shape(self) -> tuple[int, int]:
        """The grid's shape, (M, N)."""
        return self.num_subcarriers, self.num_symbols

    @property
    def block_shape(self) -> tuple[int, int]:
        """How many blocks the guard separates, and their length: (N, M) or (1, MN)."""
        m, n = self.shape
        return (n, m) if self.guard in ("cp", "zp") else (1, m * n)

    @property
    def num_samples(self) -> int:
        """T, the samples sent for one frame, guards included."""
        blocks, length = self.block_shape
        return blocks * (length + (0 if self.guard == "zp" else self.guard_length))

    @property
    def symbol_length(self) -> int:
        """The samples from one symbol's start to the next one's."""
        return self.num_subcarriers + self.guard_length * (self.guard == "cp")

    @property
    def sample_rate(self) -> float:
        """M·Δf, in hertz."""
        return self.num_subcarriers * self.subcarrier_spacing

    @property
    def doppler_resolution(self) -> float:
        """The width of a Doppler bin, in hertz: one over the time that N symbols span."""
        return self.sample_rate / (self.num_symbols * self.symbol_length)

    @property
    def doppler_limit(self) -> float:
        """The largest Doppler shift that the frame can resolve, in hertz: N/2 bins."""
        return self.sample_rate / (2 * self.symbol_length)

    @property
    def sent_rows(self) -> np.ndarray:
        """[M] booleans: the delay rows that are sent. Only "zp" leaves any out."""
        silent = self.guard_length if self.guard == "zp" else 0
        return np.arange(self.num_subcarriers) < self.num_subcarriers - silent

    def check_grid(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse an array of `shape` that is not a batch of this frame's grids."""
        if shape[-2:] == self.shape:
            return
        if shape[-2:] == self.shape[::-1]:
            fix = "Transpose it."
        elif shape[-1:] == (self.num_samples,):
            fix = "If these are samples, demodulate them first."
        else:
            fix = "Reshape it, or correct the frame's size."
        raise ValueError(
            f"{name} has shape {shape}, but this frame's grids are {self.shape}: "
            f"delay first, then Doppler. {fix}"
        )

    def check_samples(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse an array of `shape` whose last axis is not one frame long."""
        if shape[-1:] != (self.num_samples,):
            raise ValueError(
                f"{name} has shape {shape}, but this frame has {self.num_samples} "
                "samples, guards included. Give that many along the last axis, or "
                "correct the frame's size and guard."
            )

    def check_delay(self, delay: int) -> None:
        """Refuse a delay that the guard does not cover."""
        if delay > self.guard_length:
            raise ValueError(
                f"A delay of {delay} samples is beyond the guard of {self.guard_length}, "
                f"so the blocks interfere. Use a guard_length of at least {delay}."
            )
