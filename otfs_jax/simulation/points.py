"""One receiver at one SNR: when it has run long enough, and what it then reports."""

import math
from dataclasses import dataclass, replace

import numpy as np

from otfs_jax.simulation.counts import BerPoint, Swept, Tally, clopper_pearson
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.schemes import Scheme

# Frames. Fixed, so that where a point stops depends on no batch size.
_CHECK_EVERY = 256
_CHECK_CODED_EVERY = 32


@dataclass(frozen=True)
class Point:
    """A point of a simulation.

    Attributes:
        limit: The most frames.
        tolerance: With no code, it stops once its BER is known to within this share.
        block_errors: With a code, it stops once it has this many.
    """

    name: str
    snr_db: float
    scheme: Scheme
    link: Link
    limit: int
    tolerance: float
    block_errors: int
    swept: Swept

    def advance(self, tally: Tally, scores: list[np.ndarray]) -> Tally:
        """Count a batch's frames, up to where the point stops."""
        every = _CHECK_CODED_EVERY if self.scheme.code else _CHECK_EVERY
        while len(scores[0]) and not tally.done:
            count = every - tally.frames % every
            tally = tally.add(*(part[:count] for part in scores))
            scores = [part[count:] for part in scores]
            is_checked = tally.frames % every == 0
            if tally.frames >= self.limit or (is_checked and self._is_enough(tally)):
                tally = tally._replace(done=True)
        return tally

    def result(self, tally: Tally) -> BerPoint:
        bits = self.scheme.frame_bits(self.link)
        point = BerPoint(
            self.name,
            self.snr_db,
            tally.frames,
            tally.frames * bits,
            tally.errors,
            tally.errors / (tally.frames * bits),
            *tally.interval(bits),
            tally.channel_error / tally.frames or None,
            self.scheme.layout(self.link).overhead,
            swept=dict(self.swept),
        )
        if not self.scheme.code:
            return point
        if self.scheme.contract.traits.is_limit:
            point = replace(point, bits=0, ber=math.nan, ber_low=0.0, ber_high=1.0)
        bler = tally.block_errors / tally.frames
        low, high = clopper_pearson(
            tally.block_errors, tally.frames - tally.block_errors
        )
        return replace(
            point,
            block_errors=tally.block_errors,
            bler=bler,
            bler_low=low,
            bler_high=high,
            # The bandwidth is the sample rate, so this is bits a sample.
            goodput=(1 - bler) * bits / self.link.frame.num_samples,
        )

    def _is_enough(self, tally: Tally) -> bool:
        if self.scheme.code:
            return tally.block_errors >= self.block_errors
        bits = self.scheme.frame_bits(self.link)
        low, high = tally.interval(bits)
        return high - low <= 2 * self.tolerance * tally.errors / (tally.frames * bits)
