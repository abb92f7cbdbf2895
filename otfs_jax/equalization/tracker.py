"""Where the loop gets its channel from. Those that estimate it are in `estimation/`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Array, Complex, Float

from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.equalization.belief import Belief, unknown_rows
from otfs_jax.equalization.solving import Solver, solver_for
from otfs_jax.linalg.banded import Banded
from otfs_jax.waveform.layout import Pilot


class Observation(NamedTuple):
    """What an iteration offers for estimating the channel again.

    Attributes:
        received: The frame's samples, as `to_blocks` gives them.
        received_power: Their mean power, before any front end.
        blocks: The channel that the iteration used.
        belief: The data. Unlike a posterior mean, it does not follow this frame's noise.
        noise_var: The noise and the channel's error together.
    """

    received: Complex[Array, "R B Q"]
    received_power: Float[Array, ""]
    blocks: Banded
    belief: Belief
    noise_var: Float[Array, " #R"]


class Tracker(ABC):
    """The channel of each iteration. The defaults are those of a known channel.

    Attributes:
        start: The first *fit*: a pytree with all that changes between iterations. A
            channel that is known has None.
        passes: How often `start` must be `filtered` before the first solve.
    """

    start: Any
    passes: int = 0

    @abstractmethod
    def blocks(self, fit: Any) -> Banded:
        """`time_blocks` of the channel."""

    @abstractmethod
    def solver(self, blocks: Banded) -> Solver:
        """The linear step's solve with those blocks."""

    def error_var(self, fit: Any) -> Float[Array, " R"] | float:
        """The expected power of the channel's error at each antenna."""
        return 0.0

    def refit(self, fit: Any, seen: Observation) -> Any:
        """`fit`, with what the samples show of its error."""
        return fit

    def filtered(self, fit: Any, floor: Array) -> Any:
        """The better fit that follows from that.

        The first estimate consists of it too. As a step of the loop it is compiled once.
        """
        return fit

    def leverage(self, fit: Any) -> Float[Array, " R"] | None:
        """The share of each symbol's own disturbance that `fit` has absorbed, if known."""
        return None

    def overfit(self, fit: Any) -> Float[Array, ""] | float:
        """The mean `leverage`, if the fit can follow wrong decisions even so."""
        return 0.0


@dataclass(frozen=True)
class KnownChannel(Tracker):
    """A channel that is taken as it is. Its antennas share one σ², so its solver stays."""

    known_blocks: Banded
    known_solver: Solver
    start: None = None

    @staticmethod
    def of(channel: AnyChannel, pilot: Pilot, exact: bool = False) -> "KnownChannel":
        blocks = time_blocks(channel, pilot.frame)
        solver = solver_for(blocks, pilot.frame, unknown_rows(pilot), exact)
        return KnownChannel(blocks, solver)

    def blocks(self, fit: None) -> Banded:
        return self.known_blocks

    def solver(self, blocks: Banded) -> Solver:
        return self.known_solver
