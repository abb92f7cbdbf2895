"""What no code and no receiver can beat: the channel's capacity, and the outage limit."""

from functools import cache

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from otfs_jax.channel.noise import snr_to_noise_var
from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.checks import real_number, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.equalization.linear import checked_inputs, grid_rank
from otfs_jax.equalization.traits import Traits
from otfs_jax.linalg.trace import log_determinant
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.simulation.frames import Frames
from otfs_jax.simulation.link import Link
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot

_SEARCHED = -40.0, 60.0  # dB.


def capacity(
    channel: AnyChannel, frame: Frame, noise_var: ArrayLike | list
) -> Float[Array, "..."]:
    """The most bits that a sent cell can carry through each channel.

        log₂ det(I + HᴴH / σ²) / cells

    That is for Gaussian symbols of equal power, and a receiver that knows H. Guards are
    not charged, and every waveform with a cyclic prefix has the same value. The cells of
    all transmit antennas count, so a `MimoChannel` as a whole carries S times as much.

    >>> import jax.numpy as jnp
    >>> from otfs_jax import Channel
    >>> flat = Channel(jnp.ones((1, 32)), [0])
    >>> round(float(capacity(flat, Frame(8, 4, 0), 1 / 3)), 3)
    2.0
    """
    grid = np.zeros((*getattr(channel, "receive_axes", ()), *frame.shape), np.complex64)
    grid, channel, variance = checked_inputs(grid, channel, frame, noise_var)
    frames = (grid, grid_rank(channel)), (channel, channel.rank), (variance, 0)
    return map_batch(Bound(_capacity, frame), *frames)


def _capacity(
    frame: Frame, _: Array | None, channel: AnyChannel, noise_var: Array
) -> Array:
    blocks = time_blocks(channel, frame)
    return log_determinant(blocks, frame.sent_rows, noise_var) / float(np.log(2))


@Traits(is_limit=True)
def within_capacity(
    y: Array, channel: AnyChannel, noise_var: Array, pilot: Pilot, code: LDPC
) -> Array:
    """The outage limit's stand-in for a receiver: whether the message can get through."""
    return pilot.num_data * capacity(channel, pilot.frame, noise_var) >= code.num_bits


def _drawn_capacity(
    frame: Frame, noise_var: Array, key: Array, channel: AnyChannel
) -> Array:
    return _capacity(frame, None, channel, noise_var)


def outage_limit(
    link: Link,
    bits_per_cell: float,
    bler: float = 0.1,
    *,
    frames: int = 1000,
    seed: int = 0,
) -> float:
    """The Es/N0 in dB at which a share `bler` of the channels have too little `capacity`.

    Below it, no long code that is confined to one frame reaches that block error rate.
    `simulate_ber` gives the whole curve, as the receiver "outage-limit".

    Args:
        link: The frame and the channel model.
        bits_per_cell: Those of the message: the code rate times the bits a symbol.
        bler: The block error rate.
        frames: How many channels to draw.
        seed: They are those that `simulate_ber` draws for this seed.
    """
    from scipy.optimize import brentq

    rate = real_number("bits_per_cell", bits_per_cell, positive=True)
    indices = np.arange(whole_number("frames", frames, 1), dtype=np.uint32)
    if not 1 / frames <= real_number("bler", bler) < 1:
        raise InputError(
            f"bler is {bler}. Give a share below 1 that is at least one of the {frames} frames."
        )
    drawn = Frames(link, seed)

    @cache
    def margin(snr_db: float) -> float:
        noise_var = np.array(snr_to_noise_var(snr_db), np.finfo(link.precision).dtype)
        capacities = drawn.map(Bound(_drawn_capacity, link.frame, noise_var), indices)
        return float(np.quantile(capacities, bler)) - rate

    low, high = _SEARCHED
    if not margin(low) <= 0 <= margin(high):
        raise InputError(
            f"A rate of {rate:g} bits a cell has no limit from {low:g} to {high:g} dB. "
            "Give the code rate times the bits a symbol."
        )
    return float(brentq(margin, low, high, xtol=1e-3))  # pyright: ignore
