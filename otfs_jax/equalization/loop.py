"""The one loop of expectation propagation, for one frame.

Each iteration solves for the symbols, passes them along the `Chain`, and lets a `Tracker`
estimate the channel again. `detect`, `Receiver` and `residual_noise_var` differ only in the
tracker, the chain and the schedule that they pass.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from otfs_jax.channel.noise import floored
from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.coding.decoder import Decoding
from otfs_jax.equalization.amplifying import Line
from otfs_jax.equalization.belief import Belief, unknown_mean, unknown_rows
from otfs_jax.equalization.chain import Chain
from otfs_jax.equalization.front_end import Heard
from otfs_jax.equalization.propagation import Misfit, solve_frame
from otfs_jax.equalization.solving import Solver, solver_for
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.elementwise import at_least, at_most, reciprocal
from otfs_jax.linalg.planar import power
from otfs_jax.parallel.stopping import unless_done
from otfs_jax.parallel.varying import varying_like
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import to_blocks

DAMPING = 0.8
"""The share of each new belief that is accepted, unless it is tuned."""

# A frame has settled when its symbols move by less than this share of their error's
# power. Stopping there costs about 0.015 dB.
_SETTLED = 0.003
# It must also have a belief whose variance is below this. Above it, a dense constellation
# may move as little and still converge later.
_SETTLED_VAR = 0.25
# A new belief with less than this share of the last one's variance is damped less, in
# proportion. Damping steadies a loop near its fixed point, and only delays one so far from it.
_FAR_SURER = 0.1
# Each iteration corrects the last, so in single precision its solve stops at this error.
_INNER_TOLERANCE = 2e-3


class Schedule(NamedTuple):
    """The settings of each iteration, or of one.

    Attributes:
        damping: The share of the new belief that is accepted.
        var_scale: A factor on the solve's error variance.
        refit: Whether the channel is estimated again.
        floor: The log of a factor on the power that the estimate leaves to empty taps.
    """

    damping: Float[Array, "*steps"]
    var_scale: Float[Array, "*steps"]
    refit: Bool[Array, "*steps"]
    floor: Float[Array, "*steps"]

    @staticmethod
    def plain(steps: int, dtype: Any, damping: ArrayLike = DAMPING) -> "Schedule":
        """The same damping throughout, and no estimation."""
        return Schedule(
            damping=jnp.full(steps, damping, dtype),
            var_scale=jnp.ones(steps, dtype),
            refit=jnp.zeros(steps, bool),
            floor=jnp.zeros(steps, dtype),
        )

    def after(self, passes: int) -> "Schedule":
        """This schedule, after so many steps that only estimate the channel."""
        padded = Schedule(*(jnp.pad(steps, (passes, 0)) for steps in self))
        refit = jnp.pad(self.refit, (passes, 0), constant_values=True)
        return padded._replace(refit=refit)


class Observation(NamedTuple):
    """What an iteration offers for estimating the channel again.

    Attributes:
        received: The frame's samples, as `to_blocks` gives them.
        blocks: The channel that the iteration used.
        belief: The data. Unlike a posterior mean, it does not follow this frame's noise.
        noise_var: The noise and the channel's error together.
    """

    received: Complex[Array, "R B Q"]
    blocks: Banded
    belief: Belief
    noise_var: Float[Array, " #R"]


class Tracker(ABC):
    """Where the loop gets its channel from. The defaults are those of a known channel.

    Attributes:
        start: The first *fit*: a pytree with all that changes between iterations. A
            channel that is known has None.
    """

    start: Any

    @property
    def passes(self) -> int | None:
        """How often `start` must be `filtered` before the first solve. None, if no fit is."""
        return None

    @abstractmethod
    def blocks(self, fit: Any) -> Banded:
        """`time_blocks` of the channel."""

    @abstractmethod
    def solver(self, blocks: Banded) -> Solver:
        """The linear step's solve with those blocks."""

    def error_var(self, fit: Any) -> Float[Array, " R"] | float:
        """The expected power of the channel's error at each antenna."""
        return 0.0

    def refit(self, fit: Any, seen: Observation, floor: Array) -> Any:
        """A better fit."""
        return fit

    def filtered(self, fit: Any, floor: Array) -> Any:
        """The end of a refit, which needs no samples.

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


class State(NamedTuple):
    """What one iteration hands to the next.

    Attributes:
        estimate: What the solve knows of the data.
        misfit: What it left unexplained.
        belief: What the chain adds to the estimate.
        fit: What the tracker knows of the channel.
        noise_var: σ², for all antennas or for each. The loop may have measured it.
        settled: Whether further iterations would change next to nothing. With a code,
            whether its CRCs hold.
        decoding: The decoder's state, if there is a code.
        line: The amplifier around `belief`, if there is one.
        heard: What the front end made of the samples, if there is one.
    """

    estimate: Belief
    misfit: Misfit
    belief: Belief
    fit: Any
    noise_var: Float[Array, " #R"]
    settled: Bool[Array, ""]
    decoding: Decoding | None
    line: Line | None
    heard: Heard | None

    @property
    def sent(self) -> Belief:
        """The belief about what enters the channel."""
        return self.belief if self.line is None else self.line.output


def _has_settled(
    before: Belief, estimate: Belief, belief: Belief, pilot: Pilot
) -> Bool[Array, ""]:
    moved = power(estimate.mean - before.mean) / estimate.var
    moved = moved.mean((1, 2), where=pilot.antenna_mask[None])
    return jnp.all(
        (moved < _SETTLED) & (unknown_mean(belief.var, pilot) < _SETTLED_VAR)
    )


def _hastened(damping: Array, last: Belief, new: Belief, pilot: Pilot) -> Array:
    """The share of `new` to accept: `damping`, or up to all of a belief that is far surer."""
    before, after = (unknown_mean(each.var, pilot) for each in (last, new))
    lag = at_most(after * reciprocal(_FAR_SURER * before), 1).max()
    return 1 - (1 - damping) * lag


def propagate(
    y: Complex[Array, "R M N"],
    tracker: Tracker,
    noise_var: Float[Array, " #R"],
    chain: Chain,
    schedule: Schedule,
    least_noise: Array | float | None = None,
    stop_early: bool = False,
    first_noise: Callable[[Any], Array] | None = None,
) -> State:
    """Run the `schedule` on one received frame.

    With `least_noise`, σ² only starts at `noise_var`, or at `first_noise` of the first fit.
    Each iteration then measures it, and keeps it above `least_noise` plus the channel's
    error. With `stop_early`, the rest of the schedule is skipped once the frame has settled.
    """
    pilot, amplifier, front_end = chain.pilot, chain.amplifier, chain.front_end
    received = to_blocks(y, pilot.frame)
    received_power = power(y).mean()
    # A single solve is the result, so it goes to the end.
    is_inner = len(schedule.damping) > 1 and y.dtype == jnp.complex64
    tolerance = _INNER_TOLERANCE if is_inner else None
    passes = tracker.passes or 0
    settles = stop_early and chain.decoder is None

    def noise_of(state: State, is_first: Array | bool = False) -> Array:
        if least_noise is None:
            return state.noise_var
        first = first_noise(state.fit) if first_noise else state.noise_var
        least = least_noise + tracker.error_var(state.fit)
        return jnp.where(is_first, first, at_least(state.noise_var, least))

    def skips_refit(state: State, step: Schedule) -> Array:
        # Settled symbols would give the same fit again, and no solve would follow.
        return (state.settled & settles) | ~step.refit

    def iterate(state: State, step: Schedule, is_first: Array) -> State:
        blocks = tracker.blocks(state.fit)
        noise_var = noise_of(state, is_first)
        samples, assumed, weights, heard = received, noise_var, None, state.heard
        if front_end and heard:
            heard = front_end(received, blocks, state.sent, noise_var, heard)
            samples, assumed, weights = heard.samples, heard.noise_var, heard.weights
        estimate, misfit = solve_frame(
            samples,
            blocks,
            tracker.solver,
            assumed,
            state.sent,
            pilot,
            tolerance,
            tracker.leverage(state.fit),
            is_fitted=state.fit is not None,
            weights=weights,
        )
        measured = floored(misfit.noise_var, received_power)
        if amplifier and state.line:
            estimate = amplifier.back(state.line, state.belief, estimate)

        tuned = estimate._replace(var=estimate.var * step.var_scale)
        added, decoding = chain(tuned, state.decoding)
        damping = step.damping
        if settles and not chain.has_hardware:
            damping = _hastened(damping, state.belief, added, pilot)
        belief = state.belief.damped(added, damping)
        if heard and (slip := chain.slip(heard)):
            estimate, belief = slip.mend(estimate), slip.mend(belief)
            heard = heard.turned(slip.factors(pilot.frame.num_symbols))
        if decoding:
            settled = decoding.blocks.finished.all()
        else:
            settled = _has_settled(state.estimate, estimate, belief, pilot)
        line = amplifier and amplifier(belief)
        if (
            least_noise is not None and heard
        ):  # It has added its own share to the noise.
            own = measured * noise_var * reciprocal(assumed)
            noise_var = floored(own, received_power)
        elif least_noise is not None:
            noise_var = measured
        fit = state.fit
        state = State(
            estimate, misfit, belief, fit, noise_var, settled, decoding, line, heard
        )
        if fit is None:
            return state
        evened = heard.evened if heard else received
        seen = Observation(evened, blocks, state.sent, measured)
        refit = partial(tracker.refit, seen=seen, floor=step.floor)
        return state._replace(fit=unless_done(skips_refit(state, step), refit, fit))

    def advance(state: State, numbered: tuple[Array, Schedule]) -> tuple[State, None]:
        index, step = numbered
        has_ended = state.settled & stop_early
        one_round = partial(iterate, step=step, is_first=index == 0)
        if stop_early or passes:
            state = unless_done(has_ended | (index < 0), one_round, state)
        else:
            state = one_round(state)
        if tracker.passes is None:
            return state, None
        filtered = partial(tracker.filtered, floor=step.floor)
        fit = unless_done(has_ended | skips_refit(state, step), filtered, state.fit)
        return state._replace(fit=fit), None

    belief, decoding = chain.start(y)
    excess = jnp.ones(belief.var.shape[-1], noise_var.dtype)
    misfit = Misfit(noise_var, excess, excess[0])
    radios = (
        amplifier and amplifier(belief),
        front_end and front_end.start(received, noise_var),
    )
    unsettled = jnp.array(False)
    start = State(
        belief, misfit, belief, tracker.start, noise_var, unsettled, decoding, *radios
    )
    steps = np.arange(-passes, len(schedule.damping)), schedule.after(passes)
    end, _ = lax.scan(advance, varying_like(start, y), steps)
    var = end.estimate.var * schedule.var_scale[-1]
    estimate = end.estimate._replace(var=var)
    return end._replace(estimate=estimate, noise_var=noise_of(end))
