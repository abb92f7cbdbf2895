"""What the fast equalizers are compared with: the paper's baselines and a bound."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.channel.taps import AnyChannel, require_plain_channel, time_blocks
from otfs_jax.core.checks import fits_in_memory
from otfs_jax.equalization.linear import (
    checked_inputs,
    grid_rank,
    require_enough_antennas,
)
from otfs_jax.equalization.matrices import dense_channel
from otfs_jax.equalization.traits import Traits
from otfs_jax.linalg import dense
from otfs_jax.linalg.planar import power, ratio, scale
from otfs_jax.linalg.spectrum import response, segment_means
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.parallel.sharding import on_shards
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame, require_otfs, waveform_of
from otfs_jax.waveform.modem import as_grid, isfft, only_sent, sfft, to_blocks, to_grid

_DENSE_COPIES = 10  # Of the matrix, in a dense solve's working memory.


def plain_otfs_inputs(
    user: str, y: ArrayLike, channel: AnyChannel, frame: Frame, noise_var: Any = 0.0
) -> tuple[Array, AnyChannel, Array]:
    """`checked_inputs` for a baseline that has no antennas and no other waveform."""
    require_plain_channel(channel, user)
    require_otfs(frame, user, "zf, mmse or detect")
    return checked_inputs(y, channel, frame, noise_var)


def _dense_solve(
    frame: Frame, y: Array, channel: AnyChannel, noise_var: Array | None
) -> Array:
    m, n = frame.shape
    is_sent = np.tile(frame.sent_rows, n * channel.antennas[1])
    cells = np.flatnonzero(is_sent)
    matrix = dense_channel(channel, frame)[:, cells]
    x = dense.least_squares(matrix, y.mT.reshape(-1, 1), noise_var)
    whole = jnp.zeros(len(is_sent), x.dtype).at[cells].set(x[:, 0])
    return whole.reshape(*channel.send_axes, n, m).mT


def _direct(
    y: Array, channel: AnyChannel, noise_var: Array | None, frame: Frame
) -> Array:
    cells = max(channel.antennas) * math.prod(frame.shape)
    fits_in_memory("A dense matrix", (cells, cells), y.dtype, _DENSE_COPIES)
    frames = (y, grid_rank(channel)), (channel, channel.rank), (noise_var, 0)
    extra = _DENSE_COPIES * cells**2 * y.dtype.itemsize
    return map_batch(Bound(_dense_solve, frame), *frames, extra_bytes=extra)


@Traits(variance="zf", is_dense=True)
def direct_zf(
    y: ArrayLike, channel: AnyChannel, frame: Frame
) -> Complex[Array, "... M N"]:
    """`zf` by one dense MN×MN QR a frame, in O(M³N³)."""
    grid, channel, _ = checked_inputs(y, channel, frame)
    require_enough_antennas(channel, "direct_zf")
    return _direct(grid, channel, None, frame)


@Traits(bias="mmse", variance="mmse", is_dense=True)
def direct_mmse(
    y: ArrayLike, channel: AnyChannel, frame: Frame, noise_var: ArrayLike | list
) -> Complex[Array, "... M N"]:
    """`mmse` by one dense MN×MN QR a frame, in O(M³N³)."""
    return _direct(*checked_inputs(y, channel, frame, noise_var), frame)


def one_tap_mmse(y: Array, gains: Array, noise_var: Array) -> Array:
    """conj(g)·y / (|g|² + σ²) in each cell."""
    weights = ratio(1.0, power(gains) + noise_var[..., None, None])
    return scale(weights, gains.conj() * y)


def _ideal(
    y: Array, channel: AnyChannel, noise_var: Array | None, frame: Frame
) -> Array:
    impulse = jnp.zeros(frame.shape, y.dtype).at[0, 0].set(1)
    impulse = to_blocks(lax.broadcast_to_rank(impulse, y.ndim + 1), frame)
    echoes = time_blocks(channel, frame)(impulse)[..., 0, :, :]
    gains = jnp.fft.fft2(to_grid(echoes, frame))
    y = jnp.fft.fft2(y)
    x = y / gains if noise_var is None else one_tap_mmse(y, gains, noise_var)
    return only_sent(jnp.fft.ifft2(x), frame)


def ideal_zf(
    y: ArrayLike, channel: AnyChannel, frame: Frame
) -> Complex[Array, "... M N"]:
    """ZF as if the pulses were ideal. See `ideal_mmse`."""
    y, channel, _ = plain_otfs_inputs("ideal_zf", y, channel, frame)
    return on_shards(Bound(_ideal, frame=frame), (y, 2), (channel, 2), (None, 0))


@Traits(bias="mmse")
def ideal_mmse(
    y: ArrayLike, channel: AnyChannel, frame: Frame, noise_var: ArrayLike | list
) -> Complex[Array, "... M N"]:
    """MMSE as if the pulses were ideal, which rectangular ones are not.

    It takes the first cell's response for every cell's. That makes the channel a 2-D
    convolution, which a 2-D FFT undoes, and leaves an error floor.
    """
    y, channel, variance = plain_otfs_inputs("ideal_mmse", y, channel, frame, noise_var)
    return on_shards(Bound(_ideal, frame=frame), (y, 2), (channel, 2), (variance, 0))


def symbol_responses(channel: AnyChannel, frame: Frame) -> Complex[Array, "... M N"]:
    """Each symbol's frequency response, averaged over the symbol."""
    return on_shards(Bound(_symbol_responses, frame=frame), (channel, channel.rank))


def _symbol_responses(channel: AnyChannel, frame: Frame) -> Array:
    blocks = time_blocks(channel, frame)
    m = frame.num_subcarriers
    means = segment_means(blocks, np.ones(m, bool))[..., 0, 0, :, :]
    return response(means, blocks.offsets, m).mT


def _cancel(y: Array, channel: AnyChannel, guess: Array, frame: Frame) -> Array:
    """Match-filter each cell, with every other cell taken to hold its `guess`."""
    if not channel.send_axes:
        y, guess = y[..., None, :, :], guess[..., None, :, :]
    blocks = time_blocks(channel, frame)
    guess = only_sent(guess, frame)
    matched = blocks.adjoint()(to_blocks(y, frame) - blocks(to_blocks(guess, frame)))
    energy = waveform_of(frame).energies(blocks)
    x = only_sent(guess + scale(ratio(1.0, energy), to_grid(matched, frame)), frame)
    return x if channel.send_axes else x[..., 0, :, :]


@bounded_jit
def one_tap_decisions(
    y: Array, channel: AnyChannel, noise_var: Array, frame: Frame, qam: Constellation
) -> Array:
    """The points nearest to a one-tap MMSE estimate in time and frequency."""
    gains = symbol_responses(channel, frame)
    bias = one_tap_mmse(gains, gains, noise_var).real.mean((-2, -1), keepdims=True)
    estimate = sfft(one_tap_mmse(isfft(y), gains, noise_var))
    return qam.nearest(scale(ratio(1.0, bias), estimate))


def two_stage(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    noise_var: ArrayLike | list,
    qam: Constellation,
) -> Complex[Array, "... M N"]:
    """A reconstruction of the paper's two-stage baseline, which it only sketches.

    A one-tap MMSE on each symbol's average frequency response gives hard decisions d.
    The result is Hᴴy − (HᴴH − diag(HᴴH)) d, divided by that diagonal.
    """
    y, channel, variance = plain_otfs_inputs("two_stage", y, channel, frame, noise_var)
    decisions = one_tap_decisions(y, channel, variance, frame, qam)
    return on_shards(Bound(_cancel, frame=frame), (y, 2), (channel, 2), (decisions, 2))


@Traits(variance="matched-filter")
def matched_filter_bound(
    y: ArrayLike, channel: AnyChannel, frame: Frame, sent: ArrayLike
) -> Complex[Array, "... M N"]:
    """Each symbol's estimate when all others are known from `sent`. No detector beats it."""
    grid, channel, _ = checked_inputs(y, channel, frame)
    known = as_grid("sent", sent, frame, channel.send_axes, "send")
    known = lax.broadcast_to_rank(known, grid.ndim)
    rank = grid_rank(channel)
    frames = (grid, rank), (channel, channel.rank), (known, rank)
    return on_shards(Bound(_cancel, frame=frame), *frames)
