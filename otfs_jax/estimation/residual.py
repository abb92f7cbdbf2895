"""The noise variance of a frame whose channel is known, from what detection leaves over."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.equalization.chain import Chain
from otfs_jax.equalization.detector import checked_pilot
from otfs_jax.equalization.linear import checked_inputs, grid_rank
from otfs_jax.equalization.loop import Schedule, propagate
from otfs_jax.equalization.solving import solver_bytes
from otfs_jax.equalization.tracker import KnownChannel
from otfs_jax.linalg.planar import power
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.constellation import Constellation, decodable_noise
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot

_ITERATIONS = 12


def residual_noise_var(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    qam: Constellation,
    *,
    pilot: Pilot | None = None,
) -> Float[Array, "..."]:
    """Estimate σ² for each frame by detecting its symbols. Error in `channel` counts as noise."""
    grid, channel, _ = checked_inputs(y, channel, frame)
    one = Bound(_estimate, qam, checked_pilot(pilot, channel, frame))
    frames = (grid, grid_rank(channel)), (channel, channel.rank)
    extra = solver_bytes(frame, channel.antennas, grid.dtype, exact=False)
    return map_batch(one, *frames, extra_bytes=extra)


def _estimate(qam: Constellation, pilot: Pilot, y: Array, channel: AnyChannel) -> Array:
    y = y.reshape(-1, *pilot.frame.shape)
    start = decodable_noise(qam) * jnp.mean(power(y))
    known = KnownChannel.of(channel, pilot)
    schedule = Schedule.plain(_ITERATIONS, start.dtype)
    chain = Chain.of(pilot, qam, channel.send_axes)
    end = propagate(y, known, start[None], chain, schedule, least_noise=0.0)
    return end.noise_var[0]
