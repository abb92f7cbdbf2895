"""MMSE that knows zeros which share their rows with data, as a reduced guard's do.

Whole rows of zeros simply leave the solve. Single cells tie the blocks together, so
they are held at zero by Lagrange multipliers. The multipliers' system is the error
covariance on those cells, which is close to a multiple of the identity, so a few CG
steps settle it. Each step is one more solve.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex

from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.equalization.belief import Belief, unknown_rows
from otfs_jax.equalization.propagation import floored_shift
from otfs_jax.linalg.planar import power, scale
from otfs_jax.linalg.solve import least_squares
from otfs_jax.linalg.trace import exact_shares, local_shares
from otfs_jax.waveform.frame import waveform_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import to_blocks, to_grid

_STEPS = 10  # Of CG on the multipliers, and of the recursion for the bias.


def has_single_zeros(pilot: Pilot) -> bool:
    """Whether cells with no data share a variance with data, in a frame that has one in all."""
    is_whole = pilot.antenna_mask[unknown_rows(pilot)].all()
    return not is_whole and not waveform_of(pilot.frame).fades_apart


def constrained_mmse(
    y: Complex[Array, "R M N"],
    channel: AnyChannel,
    noise_var: Array,
    pilot: Pilot,
    exact_variance: bool,
) -> Belief:
    """The unbiased MMSE estimate of one frame's unit-energy data."""
    frame = pilot.frame
    blocks = time_blocks(channel, frame)
    rows = unknown_rows(pilot)
    amplitude = jnp.asarray(pilot.data_amplitude, noise_var.dtype)
    shift = floored_shift(noise_var, blocks) / amplitude**2
    zeros = (rows[:, None] & ~pilot.antenna_mask)[None]
    transmitters = blocks.antennas[1]
    known = jnp.broadcast_to(pilot.grid(y.dtype), (transmitters, *frame.shape))

    def equalize(samples: Array) -> Array:
        return to_grid(least_squares(blocks, samples[None], shift, rows)[0], frame)

    x = equalize(to_blocks(y, frame) - blocks(to_blocks(known, frame)))
    miss = jnp.where(zeros, x, 0)
    # Below this the solves' own error would steer the steps.
    tiny = jnp.finfo(shift.dtype).eps ** 1.5 * power(x).sum() + 1e-30

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        x, direction, size = state
        change = direction - equalize(blocks(to_blocks(direction, frame)))
        curvature = jnp.abs(jnp.sum((direction.conj() * change).real))
        x -= scale(size / (curvature + tiny), change)
        miss = jnp.where(zeros, x, 0)
        following = power(miss).sum()
        return (x, miss + scale(following / (size + tiny), direction), following), None

    (x, _, _), _ = lax.scan(step, (x, miss, power(miss).sum()), length=_STEPS)

    # The bias is that of as many zeros spread evenly, which a scalar recursion gives.
    shares = (exact_shares if exact_variance else local_shares)(blocks, rows)
    share = float(pilot.antenna_mask[rows].mean())

    def settle(spread: Array, _: None) -> tuple[Array, Array]:
        recovered, lost = shares(shift / spread)
        var = spread * lost / recovered
        return share * var / (1 + var - share), var

    start = jnp.ones_like(shift, shape=(transmitters, 1))
    var = lax.scan(settle, start, length=_STEPS)[1][-1, ..., None]
    return Belief(scale((1 + var) / amplitude, x), var)
