"""What can be said of a whole recording."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from otfs_jax.channel.taps import AnyChannel

_LISTED = 10


def listed(numbers: Sequence[int]) -> str:
    """Rising numbers as text, with runs as ranges, and cut short if they are many."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return listed_runs([(int(run[0]), int(run[-1])) for run in runs])


def listed_runs(runs: Sequence[tuple[int, int]]) -> str:
    """`listed`, from the first and the last number of each run."""
    texts = [f"{first}" if first == last else f"{first}–{last}" for first, last in runs]
    return ", ".join(texts[:_LISTED] + ["…"] * (len(texts) > _LISTED))


@dataclass
class EqualizeReport:
    """What `equalize_file` or `score_frames` found. `str()` gives it as the command prints it.

    Attributes:
        frames: The number of frames.
        leftover: The samples after the last whole frame.
        bits: The bits that were compared with true ones, and `bit_errors` among them.
        symbols: The first frames' unbiased data symbols, for a plot.
        channel: The first frame's channel, as given or estimated.
        notes: Anything else that the user should know.
        error_power: The sum over frames of the symbols' mean squared error.
        undecoded: How many frames have a predicted BER above 0.15.
        mismatched: How many look decoded, but are far from their true bits.
        predicted_ber: The mean of the frames' predicted BERs.
        unused: The share of the time with signal that lay outside the frames.
        longest_burst: The most frames that followed each other directly.
        warnings: What seems to be wrong, and what to try.
        failed_blocks: With a code, the numbers of the frames whose CRC fails.
        payload_ok: Whether the payload arrived whole, if one was asked for.
        set_aside: The receive antennas that were left out of a quarter or more of the
            decoded frames, from zero.
        misread: Whether the bits are wrong because the recording's I and Q are.
    """

    frames: int = 0
    leftover: int = 0
    bits: int = 0
    bit_errors: int = 0
    symbols: np.ndarray = field(default_factory=lambda: np.empty(0))
    channel: AnyChannel | None = None
    notes: list[str] = field(default_factory=list)
    error_power: float = field(default=0.0, repr=False)
    undecoded: int = 0
    mismatched: int = 0
    predicted_ber: float = 0.0
    unused: float = 0.0
    longest_burst: int = 0
    warnings: list[str] = field(default_factory=list)
    failed_blocks: list[int] | None = None
    payload_ok: bool | None = None
    set_aside: list[int] = field(default_factory=list)
    misread: bool = False

    @property
    def evm(self) -> float:
        """The rms error of the unbiased symbols, from the true ones or else the nearest."""
        return math.sqrt(self.error_power / self.frames)

    @property
    def failed(self) -> bool:
        """Whether no frame at all came out right, or a payload did not arrive whole."""
        if self.payload_ok is not None:
            return not self.payload_ok
        if self.misread or len(self.failed_blocks or []) >= self.frames:
            return True
        return self.undecoded + self.mismatched >= self.frames

    def __str__(self) -> str:
        lines = [f"Frames: {self.frames}"]
        if self.frames:
            decibels = 20 * math.log10(self.evm + 1e-12)
            lines.append(f"EVM: {self.evm:.2%} ({decibels:.1f} dB)")
        if self.bits:
            ber = self.bit_errors / self.bits
            lines.append(f"BER: {ber:.3g} ({self.bit_errors} of {self.bits} bits)")
        if self.failed_blocks is not None:
            good = self.frames - len(self.failed_blocks)
            lines.append(f"CRC: holds in {good} of {self.frames} blocks")
        elif self.frames:
            predicted = self.predicted_ber
            text = f"{predicted:.2g}" if predicted > 1e-9 else "below 1e-09"
            lines.append(f"Predicted BER, from the symbols alone: {text}")
        if self.leftover:
            lines.append(
                f"{self.leftover} samples were left over after the last whole frame."
            )
        return "\n".join(lines + self.notes)
