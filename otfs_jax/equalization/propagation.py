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
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import power, scale
from otfs_jax.linalg.solve import least_squares
from otfs_jax.linalg.trace import Shares, row_leverage
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import to_blocks, to_grid

_TINY = 1e-12
# No belief is surer than this, so the share that a solve recovers stays measurable.
_LEAST_VAR = 1e-6
_LEAST_FREEDOM = 1e-5  # Of the samples. With more senders than receivers it nears zero.


class Belief(NamedTuple):
    """A Gaussian belief about the data, with one variance for each sender's grid."""

    mean: Complex[Array, "S M N"]
    var: Float[Array, " S"]


def on_antennas(
    factors: Float[Array, " #A"], x: Complex[Array, "A _ _"]
) -> Complex[Array, "A _ _"]:
    """Each antenna's grid or blocks times its factor."""
    return scale(factors[:, None, None], x)


def unknown_rows(pilot: Pilot) -> np.ndarray:
    """[M] booleans: the rows with data. The solve itself holds the others at zero."""
    return np.asarray(pilot.sender_mask.any(axis=1))


def _pool(mean: Array, var: Array, pilot: Pilot) -> Belief:
    """Cells' own beliefs as one, given that the cells without data are known zeros."""
    cells = int(unknown_rows(pilot).sum()) * pilot.frame.num_symbols
    mask = pilot.sender_mask[None]
    pooled = jnp.where(mask, var, 0).sum((1, 2)) / cells + _TINY
    return Belief(jnp.where(mask, mean, 0), pooled)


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


def _balance(variances: Float[Array, " A"]) -> Float[Array, " A"]:
    """The factors on amplitudes that bring all `variances` to the least of them."""
    # Not a division, whose gradient would square them and underflow.
    return jnp.exp((jnp.log(variances.min()) - jnp.log(variances)) / 2)


def equal_noise(
    y: Complex[Array, "R M N"], channel: AnyChannel, noise_var: Float[Array, " R"]
) -> tuple[Array, AnyChannel, Float[Array, ""]]:
    """Scale each antenna so that it has the least σ² of all."""
    if len(y) == 1:
        return y, channel, noise_var[0]
    factors = _balance(noise_var)
    taps = scale(factors[:, None, None, None], channel.taps)
    return on_antennas(factors, y), channel.with_taps(taps), noise_var.min()


def _solve_with_shifts(
    blocks: Banded,
    residual: Complex[Array, "R B Q"],
    shifts: Float[Array, " S"],
    rows: np.ndarray,
    tolerance: float | None,
) -> Complex[Array, "S B Q"]:
    """(HᴴH + diag(shifts))⁻¹ Hᴴ residual. Scaling the senders leaves one shift for all."""
    if len(shifts) == 1:
        return least_squares(
            blocks, residual[None], shifts[0], rows, "auto", tolerance
        )[0]
    factors = _balance(shifts)
    scaled = blocks.scaled(factors[None])
    x = least_squares(scaled, residual[None], shifts.min(), rows, "auto", tolerance)[0]
    return on_antennas(factors, x)


def linear_step(
    received: Complex[Array, "R B Q"],
    blocks: Banded,
    shares_of: Callable[[Banded], Shares],
    noise_var: Float[Array, " #R"],
    belief: Belief,
    pilot: Pilot,
    tolerance: float | None,
    leverage: Float[Array, " R"] | None = None,
) -> tuple[Belief, Float[Array, " #R"]]:
    """The unbiased MMSE estimate given `belief`, and the noise variance that its fit implies.

    For a belief (m, v) and each sender's shift d = σ²/v,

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
    balance = jnp.ones_like(noise_var)
    if has_own_noise:
        balance = _balance(noise_var)
        blocks = blocks.scaled(balance[:, None])
        residual = on_antennas(balance, residual)

    amplitude = jnp.asarray(pilot.data_amplitude, belief.var.dtype)
    shifts = floored_shift(noise_var.min(), blocks) / (belief.var * amplitude**2)
    step = _solve_with_shifts(blocks, residual, shifts, rows, tolerance)
    recovered, lost = shares_of(blocks)(shifts)
    mean = belief.mean + on_antennas(1 / (amplitude * recovered), to_grid(step, frame))
    estimate = Belief(mean, belief.var * lost / recovered)

    # The misfit is the power that is left, over the share of it that the solve is not free to take.
    left = power(residual - blocks(step)).mean((1, 2))
    share = float(rows.mean())
    load = share * len(shifts) / len(received)
    freedom = jnp.maximum(1 - load + load * lost.mean(), _LEAST_FREEDOM * (load > 1))
    if not has_own_noise:
        return estimate, left.mean(keepdims=True) / freedom
    spare = 1 - share * row_leverage(blocks, len(rows), shifts)
    spare = jnp.maximum(spare, _LEAST_FREEDOM)
    return estimate, left / (balance**2 * freedom * spare / spare.mean())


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
    kept = jnp.minimum(after.var / (estimate.var + _TINY), 0.95)
    mean = on_antennas(1 / (1 - kept), after.mean - on_antennas(kept, estimate.mean))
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
