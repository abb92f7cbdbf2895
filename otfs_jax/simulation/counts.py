"""Error counts, and the error rates and intervals that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from otfs_jax.core.errors import InputError

_TAIL = 0.025
# Up to this many frames with errors say nothing of how bad the next can be. It was
# chosen for a coverage near 95% in flat Rayleigh fading, with 64 to 32,768 bits a frame.
_FEW_BAD_FRAMES = 4

Swept = dict[str, float]
"""The value of each number that a sweep varies, by its name."""


def swept_label(swept: Swept) -> str:
    return ", ".join(f"{name} = {value:.12g}" for name, value in swept.items())


@dataclass(frozen=True)
class BerPoint:
    """The result for one receiver at one SNR. With a code, the bits are those of the messages.

    Attributes:
        ber: The bit error rate: `bit_errors` over the `bits` of all `frames`.
        ber_low: With `ber_high`, a 95% interval taken over frames. While few frames have
            errors, it allows for a far worse one.
        nmse: The channel estimate's error power, or None if none was estimated.
        overhead: The share of the grid's cells that carry no data.
        block_errors: The frames whose message was wrong or failed its CRC. It and the
            rest are None with no code.
        bler_low: With `bler_high`, Clopper and Pearson's exact 95% interval.
        goodput: The bits of good messages, a second and a hertz, with guards and pilots charged.
        swept: In a sweep, the value of each swept number, by its name.
    """

    receiver: str
    snr_db: float
    frames: int
    bits: int
    bit_errors: int
    ber: float
    ber_low: float
    ber_high: float
    nmse: float | None = None
    overhead: float = 0.0
    block_errors: int | None = None
    bler: float | None = None
    bler_low: float | None = None
    bler_high: float | None = None
    goodput: float | None = None
    swept: Swept = field(default_factory=dict, hash=False)


def swept_names(points: Sequence[BerPoint]) -> list[str]:
    """The names of all numbers that were swept."""
    return list(dict.fromkeys(name for point in points for name in point.swept))


def clopper_pearson(wrong: float, right: float) -> tuple[float, float]:
    """The 95% interval for the share of independent trials that go wrong."""
    low = special.betaincinv(wrong, right + 1, _TAIL) if wrong else 0
    high = special.betaincinv(wrong + 1, right, 1 - _TAIL) if right else 1
    return float(low), float(high)


class Tally(NamedTuple):
    """Running sums over frames. The counts are Python integers, so they cannot overflow."""

    frames: int = 0
    errors: int = 0
    squares: int = 0
    bad_frames: int = 0
    channel_error: float = 0.0
    done: bool = False
    block_errors: int = 0

    def add(
        self,
        errors: np.ndarray,
        channel_errors: np.ndarray,
        block_errors: np.ndarray | int = 0,
    ) -> "Tally":
        """Count more frames, given each one's `Score`."""
        counts = errors.tolist()
        return Tally(
            self.frames + len(counts),
            self.errors + sum(counts),
            self.squares + sum(count * count for count in counts),
            self.bad_frames + sum(count > 0 for count in counts),
            self.channel_error + float(channel_errors.sum(dtype=float)),
            block_errors=self.block_errors + int(np.sum(block_errors)),
        )

    def interval(self, frame_bits: int) -> tuple[float, float]:
        """A 95% interval for the BER that allows for errors clustering in frames.

        It is Clopper and Pearson's, for as many independent bits as would give the
        spread seen between frames (Korn and Graubard, 1998). With no errors nothing is
        known of the clustering, so it is the bound on the share of frames with any.
        With few frames that have errors, `_with_a_worse_frame` may raise the upper end.
        """
        n = self.frames
        ber = self.errors / (self.frames * frame_bits)
        if not self.errors:
            return 0.0, 1 - _TAIL ** (1 / n)
        if n == 1 or ber == 1:
            return 0.0, 1.0
        scatter = n * self.squares - self.errors**2
        variance = scatter / (n * n * (n - 1) * frame_bits**2)
        bits = min(ber * (1 - ber) / variance if variance else math.inf, n * frame_bits)
        # The spread is itself estimated, and only from the frames that have errors.
        freedom = min(self.bad_frames + 1, n - 1)
        bits *= (special.ndtri(_TAIL) / special.stdtrit(freedom, _TAIL)) ** 2
        low, high = clopper_pearson(bits * ber, bits * (1 - ber))
        return low, max(high, self._with_a_worse_frame(frame_bits))

    def _with_a_worse_frame(self, frame_bits: int) -> float:
        """An upper bound on the BER that allows for a deeper fade than any seen.

        The count is taken to be gamma-distributed, with one more frame of w errors
        (Fay and Feuer, 1997). As more frames have errors, w falls from half the frame's
        bits to the size of the cluster that a typical error lies in.
        """
        cluster = self.squares / self.errors
        clean = 1 - self.bad_frames / self.frames
        exponent = min(math.sqrt(clean * _FEW_BAD_FRAMES / self.bad_frames), 1)
        worse = cluster * max(frame_bits / 2 / cluster, 1) ** exponent
        mean = self.errors + worse
        variance = self.squares - self.errors**2 / self.frames + worse**2
        count = special.gammaincinv(mean**2 / variance, 1 - _TAIL) * variance / mean
        return min(float(count) / (self.frames * frame_bits), 1.0)


def snr_at_ber(points: Sequence[BerPoint], receiver: str, ber: float) -> float:
    """The SNR in dB at which a receiver's curve first falls through `ber`, or NaN.

    It interpolates the logarithm of the BER, and never extrapolates.
    """
    return _crossing([(p.snr_db, p.ber) for p in _curve(points, receiver)], ber)


def snr_at_bler(points: Sequence[BerPoint], receiver: str, bler: float) -> float:
    """The SNR in dB at which a block error rate is reached, found as in `snr_at_ber`."""
    own = _curve(points, receiver)
    if any(p.bler is None for p in own):
        raise InputError(f"{receiver} has no block error rate. Simulate with a code.")
    return _crossing([(p.snr_db, p.bler or 0.0) for p in own], bler)


def _curve(points: Sequence[BerPoint], receiver: str) -> list[BerPoint]:
    own = [p for p in points if p.receiver == receiver]
    if any(p.swept != own[0].swept for p in own):
        raise InputError(
            f"{receiver} has a curve for each {' and '.join(swept_names(own))}. Give the "
            f"points of one, such as those with p.swept == {own[0].swept}."
        )
    return own


def _crossing(curve: list[tuple[float, float]], rate: float) -> float:
    seen = sorted(point for point in curve if point[1] > 0)
    for (left, above), (right, below) in pairwise(seen):
        if above >= rate >= below and above > below:
            share = math.log(above / rate) / math.log(above / below)
            return left + (right - left) * share
    return math.nan


def _rate_cells(errors: int, rate: float, low: float, high: float) -> list[str]:
    if not errors:
        return ["0", "none seen", f"below {high:.2e}"]
    return [str(errors), f"{rate:.3e}", f"{low:.2e} to {high:.2e}"]


def _bit_cells(p: BerPoint) -> list[str]:
    if not p.bits:
        return ["-"] * 3
    return _rate_cells(p.bit_errors, p.ber, p.ber_low, p.ber_high)


def _block_cells(p: BerPoint) -> list[str]:
    """A coded point's cells, where the BER matters less and has no interval."""
    blocks = ["-"] * 4
    if p.block_errors is not None:
        rates = (rate or 0.0 for rate in (p.bler, p.bler_low, p.bler_high))
        blocks = [*_rate_cells(p.block_errors, *rates), f"{p.goodput:.3f}"]
    return [*blocks, _bit_cells(p)[1]]


def format_ber_table(points: Sequence[BerPoint]) -> str:
    """The points as a plain-text table. With a code it leads with the block errors."""
    names = ["bit_errors", "ber", "95% interval"]
    cells = _bit_cells
    if any(point.bler is not None for point in points):
        names = ["block_errors", "bler", "95% interval", "goodput", "ber"]
        cells = _block_cells
    pilots = any(point.nmse is not None or point.overhead for point in points)
    swept = swept_names(points)
    header = ["receiver", *swept, "snr_db", "frames", *names]
    rows = [header + ["nmse_db", "overhead"] * pilots]
    for p in points:
        nmse = f"{10 * math.log10(p.nmse):.1f}" if p.nmse else "-"
        values = [f"{p.swept[name]:g}" if name in p.swept else "-" for name in swept]
        row = [p.receiver, *values, f"{p.snr_db:g}", str(p.frames), *cells(p)]
        rows.append(row + [nmse, f"{p.overhead:.0%}"] * pilots)
    return align(rows)


def align(rows: Sequence[Sequence[str]]) -> str:
    """Rows as text, with the first column flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in rows
    )
