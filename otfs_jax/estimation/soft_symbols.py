"""A belief about the data, used as a pilot that fills the frame."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from otfs_jax.equalization.propagation import Belief, expected_grid, unknown_rows
from otfs_jax.linalg.banded import delayed
from otfs_jax.waveform.modem import modulate
from otfs_jax.waveform.pilots import Pilot


def expected_echoes(belief: Belief, pilot: Pilot, taps: int) -> Complex[Array, "P T"]:
    """The mean of the samples that were sent, at each delay from 0."""
    sent = modulate(expected_grid(belief, pilot), pilot.frame)
    padded = jnp.pad(sent, (taps - 1, 0))
    return delayed(padded[None], range(taps), len(sent))[:, 0]


def unknown_power(belief: Belief, pilot: Pilot) -> Float[Array, ""]:
    """The power of what `belief` misses of a sample that carries data."""
    return belief.var * jnp.asarray(pilot.data_amplitude, belief.var.dtype) ** 2


def row_precision(
    powers: Float[Array, " P"], belief: Belief, pilot: Pilot, noise_var: Array
) -> Float[Array, " M"]:
    """The relative weight of each received row, for taps of these `powers`.

    Rows that no unknown data reaches are cleaner, and count for more.
    """
    rows = unknown_rows(pilot)
    reached = jnp.stack([jnp.roll(rows, delay) for delay in range(len(powers))])
    leak = (powers[:, None] * reached.astype(powers.dtype)).sum(0)
    levels = noise_var + unknown_power(belief, pilot) * leak
    return levels.mean() / levels
