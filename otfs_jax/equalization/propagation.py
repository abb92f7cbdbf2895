"""The linear link of the chain, for one frame.

It takes the symbols for Gaussian, and solves in time. Like every link it passes on only what
it has added itself: a `Belief` with the one that it was given divided out.

Every array here has an antenna axis, which for a plain `Channel` has length 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.noise import floored
from otfs_jax.channel.taps import AnyChannel
from otfs_jax.equalization.belief import (
    Belief,
    expected_grid,
    mean_over_rows,
    unknown_mean,
    unknown_rows,
)
from otfs_jax.equalization.solving import Solver, balance, solver_for
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.elementwise import at_least, reciprocal
from otfs_jax.linalg.planar import power, scale
from otfs_jax.linalg.trace import row_leverage
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import to_blocks, to_grid

# The residual's degrees of freedom a sample near zero with more transmit than receive antennas.
_LEAST_FREEDOM = 1e-5
# A block that is decoded by itself can settle on a wrong channel, with symbols to match, and
# its misfit then shows only part of its error. Up to _CHANCE_MISFIT times the noise, a misfit
# is put down to chance. Beyond that, the block's variance is inflated by the excess to the
# power _INFLATION_POWER, which was fitted to error rates.
_CHANCE_MISFIT = 2.0
_INFLATION_POWER = 2


class Misfit(NamedTuple):
    """What a solve leaves unexplained.

    Attributes:
        noise_var: The σ² that it implies.
        excess: That over the σ² that the solve assumed, for the frame, or for each block
            that is decoded by itself. It is near 1 if the channel and σ² are right.
        samples: The degrees of freedom in the residual, from which that was measured.
    """

    noise_var: Float[Array, " #R"]
    excess: Float[Array, " #N"]
    samples: Float[Array, ""]


def block_inflation(excess: Float[Array, " N"]) -> Float[Array, " N"]:
    """The factor on the variance of each block, where the channel is fitted to the blocks."""
    return at_least(excess / _CHANCE_MISFIT, 1) ** _INFLATION_POWER


def _by_antenna(
    factors: Float[Array, " #A"], x: Complex[Array, "A _ _"]
) -> Complex[Array, "A _ _"]:
    """Each antenna's grid or blocks times its factor."""
    return scale(factors[:, None, None], x)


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
    return _by_antenna(factors, y), channel.with_taps(taps), noise_var.min()


def solve_frame(
    received: Complex[Array, "R B Q"],
    blocks: Banded,
    make_solver: Callable[[Banded], Solver],
    noise_var: Float[Array, " #R"],
    belief: Belief,
    pilot: Pilot,
    tolerance: float | None,
    leverage: Float[Array, " R"] | None = None,
    is_fitted: bool = False,
    weights: Float[Array, "R B Q"] | None = None,
) -> tuple[Belief, Misfit]:
    """The unbiased MMSE estimate given `belief`, and its misfit.

    For a belief (m, v) and the shifts d = σ²/v,

        mean = m + (HᴴH + diag(d))⁻¹ Hᴴ (received − H m) / recovered
        var = v · lost / recovered

    A channel that was fitted to this same belief has absorbed a share `leverage` of
    the residual, and so confirms wrong decisions. Dividing by 1 − `leverage` gives the
    residual of a fit that had left each symbol out. Wherever the channel `is_fitted`, a
    block with a variance of its own has it inflated for a large misfit.

    With a σ² for each antenna, all are first scaled to the least of them. With `weights`,
    each sample's σ² is the common one over its weight. The step takes that into account. The
    shares do not, since Szegő's theorem is for a channel that changes slowly.
    """
    frame = pilot.frame
    rows = unknown_rows(pilot)
    sent = to_blocks(expected_grid(belief, pilot), frame)
    residual = received - blocks.stored_product(sent)
    if leverage is not None:
        residual = _by_antenna(reciprocal(1 - leverage), residual)
    has_own_noise = len(noise_var) > 1
    gains = jnp.ones_like(noise_var)
    if has_own_noise:
        gains = balance(noise_var)
        blocks = blocks.scaled(gains[:, None, None])
        residual = _by_antenna(gains, residual)

    amplitude = jnp.asarray(pilot.data_amplitude, belief.var.dtype)
    assumed = noise_var.min()
    if not is_fitted:  # A measured σ² is above the rounding already.
        assumed = floored_shift(assumed, blocks)
    shifts = assumed * reciprocal(belief.var * amplitude**2)
    step, recovered, lost = make_solver(blocks)(residual, shifts, tolerance)
    if weights is not None:
        top = lax.stop_gradient(weights.max())
        factors = jnp.sqrt(weights * reciprocal(top))
        solve = solver_for(blocks.weighted(factors), frame, rows, is_fitted=is_fitted)
        step = solve(scale(factors, residual), shifts * reciprocal(top), tolerance).step
    gain = reciprocal(amplitude * recovered)
    mean = belief.mean + scale(gain, to_grid(step, frame))
    var = belief.var * lost * gain * amplitude

    # The misfit is the power that is left, over the share of it that the solve is not free to take.
    rest = power(residual - blocks.stored_product(step))
    if weights is not None:
        rest *= weights
    share = float(rows.mean())
    load = share * len(shifts) / len(received)
    freedoms = 1 - load + load * mean_over_rows(lost, pilot).mean(0)
    freedoms = at_least(freedoms, _LEAST_FREEDOM * (load > 1))
    excess = rest.mean((0, 2)).reshape(len(freedoms), -1).mean(1)
    excess *= reciprocal(freedoms * assumed)
    if is_fitted and len(freedoms) > 1:
        var *= block_inflation(excess)[None, None]
    estimate = Belief(mean, var)
    left = rest.mean((1, 2))
    freedom = freedoms.mean()
    measured = excess, freedom * rest.size
    if not has_own_noise:
        return estimate, Misfit(
            left.mean(keepdims=True) * reciprocal(freedom), *measured
        )
    typical = 1 / unknown_mean(1 / shifts, pilot)[:, None]
    spare = 1 - share * row_leverage(blocks, len(rows), typical)
    spare = jnp.maximum(spare, _LEAST_FREEDOM)
    return estimate, Misfit(
        left / (gains**2 * freedom * spare / spare.mean()), *measured
    )
