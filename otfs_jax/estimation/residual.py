"""The noise variance of a frame whose channel is known, from what detection leaves over."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from otfs_jax.channel.taps import Channel, time_blocks
from otfs_jax.equalization import propagation as ep
from otfs_jax.equalization.linear import checked_inputs
from otfs_jax.estimation.estimate import floored_noise
from otfs_jax.linalg.batching import map_batch
from otfs_jax.linalg.planar import power
from otfs_jax.linalg.trace import local_shares
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import to_blocks
from otfs_jax.waveform.pilots import NoPilot, Pilot
from otfs_jax.waveform.qam import QAM

_ITERATIONS = 12


def residual_noise_var(
    y: ArrayLike,
    channel: Channel,
    frame: Frame,
    qam: QAM,
    *,
    pilot: Pilot | None = None,
) -> Float[Array, "..."]:
    """Estimate σ² for each grid by detecting its symbols. Error in `channel` counts as noise."""
    grid, channel, _ = checked_inputs(y, channel, frame)
    return _estimate(grid, channel, qam, NoPilot(frame) if pilot is None else pilot)


@jax.jit
def _estimate(y: Array, channel: Channel, qam: QAM, pilot: Pilot) -> Array:
    def one(y: Array, channel: Channel) -> Array:
        blocks, received = time_blocks(channel, pilot.frame), to_blocks(y, pilot.frame)
        shares, tolerance = (
            local_shares(blocks, ep.unknown_rows(pilot)),
            ep.inner_tolerance(y.dtype),
        )

        def iterate(state: tuple, _: None) -> tuple[tuple, None]:
            belief, noise_var = state
            estimate, misfit = ep.linear_step(
                received, blocks, shares, noise_var, belief, pilot, tolerance
            )
            return (
                ep.symbol_step(estimate, belief, pilot, qam, None, 0.8),
                floored_noise(misfit, y),
            ), None

        start = (
            ep.first_belief(pilot, qam, None, y),
            0.4 / qam.order * jnp.mean(power(y)),
        )
        return lax.scan(iterate, start, length=_ITERATIONS)[0][1]

    return map_batch(one, (y, 2), (channel, 2))
