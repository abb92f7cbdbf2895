"""The paper's matrices: the effective channel, W_ZF and W_MMSE."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.channel.taps import AnyChannel, require_plain_channel, time_blocks
from otfs_jax.core.checks import as_noise_var, batch_shape, fits_in_memory
from otfs_jax.equalization.linear import require_block_circulant
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.circulant import BlockCirculant
from otfs_jax.linalg.solve import least_squares
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.sharding import on_shards
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import only_sent, to_blocks, to_grid


def _check_matrix(channel: AnyChannel, frame: Frame, copies: int) -> None:
    require_plain_channel(channel, "A block-circulant matrix")
    require_block_circulant(frame)
    m, n = frame.shape
    shape = (*channel.taps.shape[:-2], n, m, m)
    fits_in_memory("A block-circulant matrix", shape, channel.taps.dtype, copies)


def effective_channel(channel: AnyChannel, frame: Frame) -> BlockCirculant:
    """H_eff, which takes the sent grid to the received one (the paper's Theorem 1).

    Its first block column is `fft_mtx(H_p) / N`, for the time-domain blocks H_p.
    Only the guards "cp" and "zp" give this structure.
    """
    _check_matrix(channel, frame, copies=3)
    return on_shards(Bound(_effective_channel, frame=frame), (channel, 2))


def _effective_channel(channel: AnyChannel, frame: Frame) -> BlockCirculant:
    blocks = time_blocks(channel, frame).to_dense()
    sent = lax.broadcast_to_rank(frame.sent_rows, blocks.ndim)
    return BlockCirculant.from_diagonal(jnp.where(sent, blocks, 0))


def dense_channel(channel: AnyChannel, frame: Frame) -> Complex[Array, "... RMN SMN"]:
    """H_eff as one MN×MN matrix, for any guard, on grids vectorised column by column.

    For a `MimoChannel` it has R×S such blocks, with one antenna's grid after another's.
    """
    sizes = (count * math.prod(frame.shape) for count in channel.antennas)
    shape = (*channel.batch_shape, *sizes)
    fits_in_memory("A dense matrix", shape, channel.taps.dtype, copies=4)
    return on_shards(Bound(_dense_channel, frame=frame), (channel, channel.rank))


def _dense_channel(channel: AnyChannel, frame: Frame) -> Array:
    m, n = frame.shape
    rows, columns = (count * m * n for count in channel.antennas)
    cells = jnp.eye(columns, dtype=channel.taps.dtype).reshape(columns, -1, n, m).mT
    cells = to_blocks(only_sent(cells, frame), frame)
    blocks = time_blocks(channel, frame)
    blocks = Banded(jnp.expand_dims(blocks.diagonals, -6), blocks.offsets)
    echoes = blocks(lax.broadcast_to_rank(cells, len(channel.batch_shape) + 4))
    return to_grid(echoes, frame).mT.reshape(*channel.batch_shape, columns, rows).mT


def _invert(
    channel: AnyChannel, noise_var: Array | None, frame: Frame
) -> BlockCirculant:
    blocks = time_blocks(channel, frame)
    m, n = frame.shape
    eye = jnp.eye(m, dtype=blocks.diagonals.dtype)
    columns = jnp.broadcast_to(eye[:, None, None], (m, 1, n, m))
    inverse = least_squares(blocks, columns, noise_var, frame.sent_rows, "cholesky")
    return BlockCirculant.from_diagonal(jnp.moveaxis(inverse[..., 0, :, :], -3, -1))


def _equalizer(
    channel: AnyChannel | BlockCirculant, frame: Frame, noise_var: Any
) -> BlockCirculant:
    if isinstance(channel, BlockCirculant):
        require_block_circulant(frame)
        frame.check_grid("The blocks' grid", channel.blocks.shape[-2:-4:-1])
        return channel.pseudo_inverse(noise_var, unknowns=int(frame.sent_rows.sum()))
    if noise_var is not None:
        noise_var = as_noise_var(noise_var, channel.taps.dtype)
        batch_shape(channel=channel.batch_shape, noise_var=noise_var.shape)
    _check_matrix(channel, frame, copies=8)
    return on_shards(Bound(_invert, frame=frame), (channel, 2), (noise_var, 0))


def zf_matrix(channel: AnyChannel | BlockCirculant, frame: Frame) -> BlockCirculant:
    """W_ZF = H_eff⁻¹ (the paper's Algorithm 1), to build once and apply to many grids.

    Each sparse block is factored and inverted in O(M²D), for a largest delay D. A
    banded QR replaces the paper's LU, which is unstable. A singular channel gives NaN.
    """
    return _equalizer(channel, frame, None)


def mmse_matrix(
    channel: AnyChannel | BlockCirculant, frame: Frame, noise_var: ArrayLike | list
) -> BlockCirculant:
    """W_MMSE = (HᴴH + σ²I)⁻¹Hᴴ (the paper's Proposition 1), to apply to many grids."""
    return _equalizer(channel, frame, noise_var)
