"""The one loop of expectation propagation, for one frame.

Each iteration solves for the symbols, passes them along the `Chain`, and lets a `Tracker`
estimate the channel again. `detect`, `Receiver` and `residual_noise_var` differ only in the
tracker, the chain and the schedule that they pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from otfs_jax.channel.noise import floored
from otfs_jax.coding.decoder import Decoding
from otfs_jax.equalization.amplifying import Line
from otfs_jax.equalization.belief import Belief, unknown_mean
from otfs_jax.equalization.chain import Chain
from otfs_jax.equalization.front_end import Heard
from otfs_jax.equalization.propagation import Misfit, solve_frame
from otfs_jax.equalization.tracker import Observation, Tracker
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


@dataclass(frozen=True)
class _Loop:
    """All that stays the same while `propagate` works on a frame."""

    received: Complex[Array, "R B Q"]
    received_power: Float[Array, ""]
    tracker: Tracker
    chain: Chain
    tolerance: float | None
    least_noise: Array | float | None
    stop_early: bool
    first_noise: Callable[[Any], Array] | None

    @property
    def settles(self) -> bool:
        """Whether a frame stops when its symbols do. With a code, its CRC stops it."""
        return self.stop_early and self.chain.decoder is None

    def noise_of(self, state: State, is_first: Array | bool = False) -> Array:
        """The σ² of the solve that follows `state`."""
        if self.least_noise is None:
            return state.noise_var
        first = self.first_noise(state.fit) if self.first_noise else state.noise_var
        least = self.least_noise + self.tracker.error_var(state.fit)
        return jnp.where(is_first, first, at_least(state.noise_var, least))

    def skips_refit(self, state: State, step: Schedule) -> Bool[Array, ""]:
        """Settled symbols would give the same fit again, and no solve would follow."""
        return (state.settled & self.settles) | ~step.refit

    def solve(self, state: State, blocks: Banded, noise_var: Array) -> State:
        """The front end, the linear solve and the way back through the amplifier."""
        chain, tracker = self.chain, self.tracker
        samples, assumed, weights, heard = self.received, noise_var, None, state.heard
        if chain.front_end and heard:
            heard = chain.front_end(samples, blocks, state.sent, noise_var, heard)
            samples, assumed, weights = heard.samples, heard.noise_var, heard.weights
        estimate, misfit = solve_frame(
            samples,
            blocks,
            tracker.solver,
            assumed,
            state.sent,
            chain.pilot,
            self.tolerance,
            tracker.leverage(state.fit),
            is_fitted=state.fit is not None,
            weights=weights,
        )
        if chain.amplifier and state.line:
            estimate = chain.amplifier.back(state.line, state.belief, estimate)
        if self.least_noise is not None:
            measured = floored(misfit.noise_var, self.received_power)
            if heard:  # It has added its own share to the noise.
                measured *= noise_var * reciprocal(assumed)
                measured = floored(measured, self.received_power)
            noise_var = measured
        return state._replace(
            estimate=estimate, misfit=misfit, noise_var=noise_var, heard=heard
        )

    def demap(self, state: State, step: Schedule, before: Belief) -> State:
        """The next belief, from the `state` that the solve left. `before` is the last estimate."""
        chain, estimate, heard = self.chain, state.estimate, state.heard
        tuned = estimate._replace(var=estimate.var * step.var_scale)
        added, decoding = chain(tuned, state.decoding)
        damping = step.damping
        if self.settles and not chain.has_hardware:
            damping = _hastened(damping, state.belief, added, chain.pilot)
        belief = state.belief.damped(added, damping)
        if heard and (slip := chain.slip(heard)):
            estimate, belief = slip.mend(estimate), slip.mend(belief)
            heard = heard.turned(slip.factors(chain.pilot.frame.num_symbols))
        if decoding:
            settled = decoding.blocks.finished.all()
        else:
            settled = _has_settled(before, estimate, belief, chain.pilot)
        return state._replace(
            estimate=estimate,
            belief=belief,
            settled=settled,
            decoding=decoding,
            line=chain.amplifier and chain.amplifier(belief),
            heard=heard,
        )

    def iterate(self, state: State, step: Schedule, is_first: Array) -> State:
        """One round, but for the tracker's filter."""
        blocks = self.tracker.blocks(state.fit)
        solved = self.solve(state, blocks, self.noise_of(state, is_first))
        state = self.demap(solved, step, state.estimate)
        if state.fit is None:
            return state
        samples = state.heard.evened if state.heard else self.received
        measured = floored(state.misfit.noise_var, self.received_power)
        seen = Observation(samples, self.received_power, blocks, state.sent, measured)
        refit = partial(self.tracker.refit, seen=seen)
        return state._replace(
            fit=unless_done(self.skips_refit(state, step), refit, state.fit)
        )

    def advance(self, state: State, index: Array, step: Schedule) -> State:
        """The step of this `index`. Below zero, it is only a pass of the tracker's filter."""
        has_ended = state.settled & self.stop_early
        iterate = partial(self.iterate, step=step, is_first=index == 0)
        if self.stop_early or self.tracker.passes:
            state = unless_done(has_ended | (index < 0), iterate, state)
        else:
            state = iterate(state)
        if state.fit is None:
            return state
        filtered = partial(self.tracker.filtered, floor=step.floor)
        is_skipped = has_ended | self.skips_refit(state, step)
        return state._replace(fit=unless_done(is_skipped, filtered, state.fit))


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
    received = to_blocks(y, chain.pilot.frame)
    # A single solve is the result, so it goes to the end.
    is_inner = len(schedule.damping) > 1 and y.dtype == jnp.complex64
    tolerance = _INNER_TOLERANCE if is_inner else None
    settings = tolerance, least_noise, stop_early, first_noise
    loop = _Loop(received, power(y).mean(), tracker, chain, *settings)

    belief, decoding = chain.start(y)
    excess = jnp.ones(belief.var.shape[-1], noise_var.dtype)
    start = State(
        estimate=belief,
        misfit=Misfit(noise_var, excess, excess[0]),
        belief=belief,
        fit=tracker.start,
        noise_var=noise_var,
        settled=jnp.array(False),
        decoding=decoding,
        line=chain.amplifier and chain.amplifier(belief),
        heard=chain.front_end and chain.front_end.start(received, noise_var),
    )
    indices = jnp.arange(-tracker.passes, len(schedule.damping))
    steps = indices, schedule.after(tracker.passes)
    end, _ = lax.scan(
        lambda state, step: (loop.advance(state, *step), None),
        varying_like(start, y),
        steps,
    )
    estimate = end.estimate._replace(var=end.estimate.var * schedule.var_scale[-1])
    return end._replace(estimate=estimate, noise_var=loop.noise_of(end))
