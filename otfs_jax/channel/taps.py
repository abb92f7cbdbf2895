"""The time-varying tapped delay line."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.core.checks import (
    as_complex,
    batch_shape,
    is_traced,
    one_of,
    whole_number,
)
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.banded import Banded, filtered
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.sharding import on_shards
from otfs_jax.waveform.antennas import MOST_ANTENNAS, check_antennas
from otfs_jax.waveform.frame import Frame, blocks_of, waveform_of


class _Taps(eqx.Module):
    """What `Channel` and `MimoChannel` share."""

    taps: Complex[Array, "... P T"]
    delays: tuple[int, ...] = eqx.field(static=True)
    rank: ClassVar[int]
    """How many axes one frame's taps have."""

    def __init__(self, taps: ArrayLike | list, delays: Any) -> None:
        if is_traced(delays):
            raise InputError(
                "delays is a traced array, but a Channel's delays are static. Close over "
                "them, or use channel_from_paths(..., max_delay=...)."
            )
        self.taps = as_complex(taps)
        given = np.ravel(delays).tolist()
        self.delays = tuple(whole_number("A delay in samples", d, 0) for d in given)
        shape = self.taps.shape
        if shape[-2:-1] != (len(given),) or not given:
            fault = f"there are {len(given)} delays"
        elif len(shape) < self.rank or not all(
            0 < n <= MOST_ANTENNAS for n in self.antennas
        ):
            fault = f"each end has from 1 to {MOST_ANTENNAS} antennas"
        else:
            return
        layout = "[..., P, T], one row a delay, with at least one"
        if self.rank == 4:
            layout = "[..., R, S, P, T]: receive antenna, transmit antenna, delay, time"
        raise InputError(f"taps has shape {shape}, but {fault}. Give taps as {layout}.")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch axes of `taps`: those before one frame's own."""
        return self.taps.shape[: -self.rank]

    @property
    def receive_axes(self) -> tuple[int, ...]:
        """The antenna axis of what is received: `(R,)`, or `()` for a `Channel`."""
        return self.taps.shape[-self.rank : -2][:1]

    @property
    def send_axes(self) -> tuple[int, ...]:
        """The antenna axis of what is sent: `(S,)`, or `()` for a `Channel`."""
        return self.taps.shape[-self.rank : -2][1:]

    @property
    def antennas(self) -> tuple[int, int]:
        """The numbers of receive and transmit antennas, (R, S): (1, 1) for a `Channel`."""
        return math.prod(self.receive_axes), math.prod(self.send_axes)

    @property
    def pairs(self) -> Complex[Array, "... R S P T"]:
        """The taps with both antenna axes, whichever kind of channel this is."""
        return self.taps if self.send_axes else self.taps[..., None, None, :, :]

    def with_taps(self, taps: Array | np.ndarray) -> "AnyChannel":
        """The same kind of channel at the same delays."""
        return (MimoChannel if self.send_axes else Channel)(taps, self.delays)


class Channel(_Taps):
    """Taps that change with every sample, at fixed whole delays.

        r[q] = Σ_p taps[p, q] · s[q − delays[p]]

    Attributes:
        taps: `[..., P, T]`, where q = 0 is the first sample sent, guard included.
        delays: P delays in samples, in any order, repeats allowed. They are static:
            new delays compile again, and new taps do not.
    """

    rank: ClassVar[int] = 2

    def __init__(self, taps: ArrayLike | list, delays: Any) -> None:
        super().__init__(taps, delays)


class MimoChannel(_Taps):
    """A `Channel` from each of S transmit antennas to each of R receive antennas.

        r[a, q] = Σ_b Σ_p taps[a, b, p, q] · s[b, q − delays[p]]

    Attributes:
        taps: `[..., R, S, P, T]`, with R and S from 1 to 8.
        delays: As for a `Channel`. All pairs share them.

    >>> swap = MimoChannel(jnp.array([[0, 1], [1, 0]]).reshape(2, 2, 1, 1), [0])
    >>> apply_channel(swap, jnp.array([[3], [4]])).real.tolist()
    [[4.0], [3.0]]
    """

    rank: ClassVar[int] = 4

    def __init__(self, taps: ArrayLike | list, delays: Any) -> None:
        super().__init__(taps, delays)

    def pair(self, receiver: int, sender: int) -> Channel:
        """The channel from one transmit antenna to one receive antenna, counted from zero."""
        one_of("receiver", receiver, range(self.antennas[0]))
        one_of("sender", sender, range(self.antennas[1]))
        return Channel(self.taps[..., receiver, sender, :, :], self.delays)


AnyChannel = Channel | MimoChannel


def require_plain_channel(channel: Any, user: str) -> None:
    """Refuse a `MimoChannel`, in the name of a function that has no antenna axis."""
    if isinstance(channel, MimoChannel):
        r, s = channel.antennas
        raise InputError(
            f"{user} is for one antenna at each end, but the channel is a {r}×{s} "
            "MimoChannel. Use zf, mmse or detect."
        )


def apply_channel(channel: AnyChannel, samples: ArrayLike) -> Complex[Array, "... T"]:
    """Pass samples `[..., T]` through the channel, with silence before them and no noise.

    A `MimoChannel` takes `[..., S, T]` to `[..., R, T]`. Nothing is assumed of the guard,
    so one that is too short causes real interference.

    >>> echo = Channel(jnp.ones((2, 4)), delays=(0, 2))
    >>> apply_channel(echo, jnp.array([1, 2, 3, 4])).real.tolist()
    [1.0, 2.0, 4.0, 6.0]
    """
    sent = as_complex(samples)
    length = channel.taps.shape[-1:]
    check_antennas("samples", sent.shape, channel.send_axes, length, "send")
    if sent.shape[-1:] != length:
        raise InputError(
            f"samples has shape {sent.shape}, but the taps span {length[0]} "
            "samples. Modulate the grid first, and build the channel for the same frame."
        )
    rank = 1 + len(channel.send_axes)
    batch_shape(samples=sent.shape[:-rank], channel=channel.batch_shape)
    return on_shards(Bound(_convolve), (channel, channel.rank), (sent, rank))


def _convolve(channel: AnyChannel, sent: Array) -> Array:
    streams = sent if channel.send_axes else sent[..., None, :]
    rank = max(streams.ndim, channel.pairs.ndim - 2)
    silence = [(0, 0)] * (rank - 1) + [(max(channel.delays), 0)]
    padded = jnp.pad(lax.broadcast_to_rank(streams, rank), silence)
    taps = lax.broadcast_to_rank(channel.pairs, rank + 2)
    received = filtered(taps[..., None, :], channel.delays, padded[..., None, :])
    return received[..., 0, :] if channel.send_axes else received[..., 0, 0, :]


def time_blocks(channel: AnyChannel, frame: Frame) -> Banded:
    """What the channel does to the frame's blocks once the guards are dropped.

    These are the paper's H_p: N blocks of M samples, or one of MN. Taps at one delay
    are added.
    """
    frame.check_samples("channel.taps", channel.taps.shape)
    frame.check_delay(max(channel.delays))
    gains = blocks_of(frame).fold_taps(channel.pairs, channel.delays)
    return cyclic_blocks(gains, channel.delays, frame)


def as_heard(channel: AnyChannel, frame: Frame) -> AnyChannel:
    """The taps as a receiver can know them. Under a window's ramps it sees only their sums."""
    blocks = blocks_of(frame)
    if not blocks.ramp:
        return channel
    taps = jnp.broadcast_to(channel.taps, (*channel.taps.shape[:-1], frame.num_samples))
    return channel.with_taps(blocks.fold_taps(taps, channel.delays)[..., 0, :])


def cyclic_blocks(
    gains: Complex[Array, "... R S P B Q"], delays: tuple[int, ...], frame: Frame
) -> Banded:
    """`time_blocks`, from each delay's gain in each sample of the blocks."""
    length = frame.block_shape[1]
    diagonals = gains
    if (phases := waveform_of(frame).prefix_phases) is not None:
        sent = np.arange(length) - np.array(delays)[:, None, None]
        factors = np.where(sent < 0, phases[sent], 1).astype(gains.dtype)
        diagonals = gains * lax.broadcast_to_rank(factors, gains.ndim)

    offsets = tuple(delay % length for delay in delays)
    if len(set(offsets)) == len(offsets):
        return Banded(diagonals, offsets)
    merged: dict[int, Array] = {}
    for offset, diagonal in zip(offsets, jnp.unstack(diagonals, axis=-3), strict=True):
        merged[offset] = merged[offset] + diagonal if offset in merged else diagonal
    return Banded(jnp.stack(list(merged.values()), axis=-3), tuple(merged))
