"""The noise variance of a frame whose channel is known, from what detection leaves over."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from otfs_jax.channel.taps import Channel
from otfs_jax.equalization.linear import checked_inputs
from otfs_jax.equalization.loop import KnownChannel, Schedule, propagate
from otfs_jax.linalg.batching import map_batch
from otfs_jax.linalg.planar import power
from otfs_jax.waveform.frame import Frame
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
        # About the noise at which this constellation starts to be decoded.
        start = 0.4 / qam.order * jnp.mean(power(y))
        known = KnownChannel.of(channel, pilot)
        schedule = Schedule.plain(_ITERATIONS, start.dtype)
        end = propagate(y, known, start, None, pilot, qam, schedule, least_noise=0.0)
        return end.noise_var

    return map_batch(one, (y, 2), (channel, 2))
