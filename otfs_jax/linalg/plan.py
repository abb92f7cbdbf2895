"""What is known of a batch of solves when it is compiled, and what each method would cost."""

from dataclasses import dataclass

import numpy as np

from otfs_jax.linalg.front import front_size
from otfs_jax.parallel.pieces import even_size

LANES = 32  # XLA does not vectorise a shorter last axis well.
_FEW_BLOCKS = 8  # So few would leave most lanes idle, and are factored one by one.
ONE_LANE_COST = 3  # The factor on a block's time then.
# The largest front and factor that a CPU works on in all lanes at once.
_CACHED_FRONT = 96
_CACHED_ENTRIES = 2**19
_WIDE_ENTRIES = 2**25  # Of the factors that an accelerator holds at once.
# Beside their products, the costs of a column of a factor and of a row of a CG step.
_COLUMN_COST = 600
_STEP_COST = 10
_TRIAL_COST = 4  # The CG steps that a step of BiCGStab counts as.
_TALL_COST = 6  # The factor on a QR's time if it has more rows than columns.
_TRIAL_STEPS = range(20, 65)  # Fewer seldom suffice, and more seldom help.


@dataclass(frozen=True)
class Plan:
    """What is known of a batch of problems when it is compiled.

    `keep` has one flag for each row of a *segment*, a stretch of a block over which
    the diagonals change little. Rows with a false flag are zero, and so is u there.
    `wants_u` says that u is the answer, and so must be accurate, and not x. `rough` is as in
    `least_squares`. `narrow` is known last, and says whether the code is a CPU's.
    """

    offsets: tuple[int, ...]
    antennas: tuple[int, int]
    keep: tuple[bool, ...]
    solver: str
    tolerance: float
    wants_u: bool = False
    rough: bool = False
    narrow: bool = True

    def live(self, length: int) -> np.ndarray:
        return np.tile(self.keep, length // len(self.keep))

    def front(self, length: int) -> int:
        return front_size(self.offsets, length, self.antennas[0])

    def lanes(self, length: int, count: int) -> int:
        """How many of `count` blocks to factor side by side."""
        front = self.front(length)
        entries = self.antennas[0] * length * front
        if not self.narrow:
            return even_size(count, _WIDE_ENTRIES // entries)
        is_cached = front <= _CACHED_FRONT and entries <= _CACHED_ENTRIES
        return LANES if count > _FEW_BLOCKS and is_cached else 1

    def cg_steps(self, length: int, blocks: int) -> int:
        """How many CG steps cost as much as a factorisation, as measured on a CPU."""
        penalty = 1 if blocks > _FEW_BLOCKS else ONE_LANE_COST
        factoring = self.front(length) ** 2 + _COLUMN_COST
        step = self.antennas[1] * len(self.offsets) + _STEP_COST
        return penalty * factoring // step

    def trial_steps(self, length: int, blocks: int, columns: int) -> int:
        """How many BiCGStab steps to try on each column before QR, which may be none.

        They cost about one QR in all. With equal antennas at both ends they pay only for
        several, and for blocks near a circulant: of one segment, and with no known zeros.
        """
        is_tall = self.antennas[0] < self.antennas[1]
        is_cyclic = sum(self.keep) == length
        if not is_tall and (self.antennas[0] == 1 or not is_cyclic):
            return 0
        penalty = _TALL_COST if is_tall else 1
        steps = penalty * self.cg_steps(length, blocks) // (_TRIAL_COST * (columns + 1))
        return min(steps, _TRIAL_STEPS[-1]) if steps >= _TRIAL_STEPS[0] else 0
