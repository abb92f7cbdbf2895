"""The two steps of expectation propagation, for one frame.

The linear step takes the symbols for Gaussian and solves in time. The symbol step
knows the constellation and works cell by cell. Each tells the other only what it has
added itself: a `Belief` with the other's own contribution divided out.

Every array here has an antenna axis, which for a plain `Channel` has length 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.noise import floored
from otfs_jax.channel.taps import AnyChannel
from otfs_jax.equalization.solving import Solver, balance
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import power, scale
from otfs_jax.linalg.trace import row_leverage
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import waveform_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import to_blocks, to_grid

_TINY = 1e-12
# No belief is surer than this, so the share that a solve recovers stays measurable.
_LEAST_VAR = 1e-6
_LEAST_FREEDOM = 1e-5  # Of the samples. With more senders than receivers it nears zero.
# The share of the estimate that is divided out of a belief. A single cell between two points
# often reaches its limit, and would then mislead the estimate of the channel.
_MOST_KEPT = 0.95
_MOST_KEPT_BY_A_CELL = 0.7
_CHANCE_EXCESS = (
    2.0  # Up to this factor, a block's misfit exceeds the frame's by chance.
)


class Belief(NamedTuple):
    """A Gaussian belief about the data. Cells that fade alike share a variance."""

    mean: Complex[Array, "S M N"]
    var: Float[Array, "S #M #N"]


def on_antennas(
    factors: Float[Array, " #A"], x: Complex[Array, "A _ _"]
) -> Complex[Array, "A _ _"]:
    """Each antenna's grid or blocks times its factor."""
    return scale(factors[:, None, None], x)


def unknown_rows(pilot: Pilot) -> np.ndarray:
    """[M] booleans: the rows with data. The solve itself holds the others at zero."""
    return np.asarray(pilot.sender_mask.any(axis=1))


def _pool(mean: Array, var: Array, pilot: Pilot) -> Belief:
    """Cells' own beliefs as a `Belief`, given that the cells without data are known zeros."""
    mask = pilot.sender_mask[None]
    pooled = _shared_means(jnp.where(mask, var, 0), pilot) + _TINY
    return Belief(jnp.where(mask, mean, 0), pooled)


def _shared_means(
    values: Float[Array, "S M N"], pilot: Pilot
) -> Float[Array, "S #M #N"]:
    """The mean of `values` over the unknown cells that share a variance."""
    rows, columns = waveform_of(pilot.frame).variance_shape
    if rows > 1:
        return values
    sums = values.sum((1,) if columns > 1 else (1, 2), keepdims=True)
    return sums / (int(unknown_rows(pilot).sum()) * values.shape[2] // columns)


def _over_rows(values: Float[Array, "S #M #N"], pilot: Pilot) -> Float[Array, "S #N"]:
    has_rows = values.shape[1] > 1
    return (values[:, unknown_rows(pilot)] if has_rows else values).mean(1)


def unknown_mean(values: Float[Array, "S #M #N"], pilot: Pilot) -> Float[Array, " S"]:
    """The mean of a belief's variances, or of such `values`, over the rows with data."""
    return _over_rows(values, pilot).mean(1)


def first_belief(
    pilot: Pilot, qam: Constellation, prior: Array | None, senders: int, like: Array
) -> Belief:
    """What is known of the data before the frame is seen."""
    zeros = jnp.zeros_like(like, shape=(senders, *pilot.frame.shape))
    if prior is None:
        return _pool(zeros, zeros.real + 1, pilot)
    mean, var = _pool(*qam.posterior(zeros, 1e30, prior=prior), pilot)
    return Belief(mean, jnp.maximum(var, _LEAST_VAR))


def expected_grid(belief: Belief, pilot: Pilot) -> Complex[Array, "S M N"]:
    """The mean of what was sent, pilot included."""
    amplitude = jnp.asarray(pilot.data_amplitude, belief.var.dtype)
    known = pilot.grid(belief.mean.dtype).reshape(-1, *pilot.frame.shape)
    return scale(amplitude, belief.mean) + known


def floored_shift(noise_var: Array, blocks: Banded) -> Array:
    """Keep the noise above the rounding of the channel's power."""
    return floored(noise_var, lax.stop_gradient(blocks).row_energy().mean())


def equal_noise(
    y: Complex[Array, "R M N"], channel: AnyChannel, noise_var: Float[Array, " R"]
) -> tuple[Array, AnyChannel, Float[Array, ""]]:
    """Scale each antenna so that it has the least σ² of all."""
    if len(y) == 1:
        return y, channel, noise_var[0]
    factors = balance(noise_var)
    taps = scale(factors[:, None, None, None], channel.taps)
    return on_antennas(factors, y), channel.with_taps(taps), noise_var.min()


def _doubt(excess: Float[Array, " B"]) -> Float[Array, " B"]:
    """The factor on the variance of blocks whose misfit is `excess` times the noise.

    A block that is decoded by itself can settle on a wrong channel, with symbols to match.
    Its misfit then shows only part of its error. The square was fitted to error rates.
    """
    return jnp.maximum(excess / _CHANCE_EXCESS, 1) ** 2


def linear_step(
    received: Complex[Array, "R B Q"],
    blocks: Banded,
    solver_for: Callable[[Banded], Solver],
    noise_var: Float[Array, " #R"],
    belief: Belief,
    pilot: Pilot,
    tolerance: float | None,
    leverage: Float[Array, " R"] | None = None,
) -> tuple[Belief, Float[Array, " #R"]]:
    """The unbiased MMSE estimate given `belief`, and the noise variance that its fit implies.

    For a belief (m, v) and the shifts d = σ²/v,

        mean = m + (HᴴH + diag(d))⁻¹ Hᴴ (received − H m) / recovered
        var = v · lost / recovered

    A channel that was fitted to this same belief has absorbed a share `leverage` of
    the residual, and so confirms wrong decisions. Dividing by 1 − `leverage` gives the
    residual of a fit that had left each symbol out.

    With a σ² for each antenna, all are first scaled to the least of them.
    """
    frame = pilot.frame
    rows = unknown_rows(pilot)
    residual = received - blocks(to_blocks(expected_grid(belief, pilot), frame))
    if leverage is not None:
        residual = on_antennas(1 / (1 - leverage), residual)
    has_own_noise = len(noise_var) > 1
    gains = jnp.ones_like(noise_var)
    if has_own_noise:
        gains = balance(noise_var)
        blocks = blocks.scaled(gains[:, None])
        residual = on_antennas(gains, residual)

    amplitude = jnp.asarray(pilot.data_amplitude, belief.var.dtype)
    shifts = floored_shift(noise_var.min(), blocks) / (belief.var * amplitude**2)
    step, recovered, lost = solver_for(blocks)(residual, shifts, tolerance)
    mean = belief.mean + scale(1 / (amplitude * recovered), to_grid(step, frame))
    var = belief.var * lost / recovered

    # The misfit is the power that is left, over the share of it that the solve is not free to take.
    rest = power(residual - blocks(step))
    share = float(rows.mean())
    load = share * len(shifts) / len(received)
    freedoms = 1 - load + load * _over_rows(lost, pilot).mean(0)
    freedoms = jnp.maximum(freedoms, _LEAST_FREEDOM * (load > 1))
    if leverage is not None and len(freedoms) > 1:
        var *= _doubt(rest.mean((0, 2)) / (freedoms * noise_var.min()))[None, None]
    estimate = Belief(mean, var)
    left = rest.mean((1, 2))
    freedom = freedoms.mean()
    if not has_own_noise:
        return estimate, left.mean(keepdims=True) / freedom
    typical = 1 / unknown_mean(1 / shifts, pilot)[:, None]
    spare = 1 - share * row_leverage(blocks, len(rows), typical)
    spare = jnp.maximum(spare, _LEAST_FREEDOM)
    return estimate, left / (gains**2 * freedom * spare / spare.mean())


def symbol_step(
    estimate: Belief,
    belief: Belief,
    pilot: Pilot,
    qam: Constellation,
    prior: Array | None,
    damping: Array | float,
) -> Belief:
    """Move `belief` towards what the constellation adds to `estimate`."""
    after = _pool(*qam.posterior(*estimate, prior=prior), pilot)
    # Where the constellation adds nothing, dividing the estimate out would blow up.
    most = _MOST_KEPT if after.var.shape[1] == 1 else _MOST_KEPT_BY_A_CELL
    kept = jnp.minimum(after.var / (estimate.var + _TINY), most)
    mean = scale(1 / (1 - kept), after.mean - scale(kept, estimate.mean))
    var = jnp.maximum(after.var / (1 - kept), _LEAST_VAR)
    mean = jnp.where(unknown_rows(pilot)[None, :, None], mean, 0)
    damping = jnp.asarray(damping, var.dtype)
    return Belief(
        belief.mean + scale(damping, mean - belief.mean),
        (1 - damping) * belief.var + damping * var,
    )


def inner_tolerance(dtype: np.dtype) -> float | None:
    """Each iteration corrects the last, so single precision need not solve to the end."""
    return 2e-3 if dtype == jnp.complex64 else None
