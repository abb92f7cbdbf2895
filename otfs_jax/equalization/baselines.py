"""What the fast equalizers are compared with: the paper's baselines and a bound."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.channel.taps import Channel, time_blocks
from otfs_jax.checks import fits_in_memory
from otfs_jax.equalization.linear import checked_inputs
from otfs_jax.equalization.matrices import dense_channel
from otfs_jax.linalg import dense
from otfs_jax.linalg.planar import power, ratio, scale
from otfs_jax.linalg.spectrum import response, segment_means
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import (
    as_grid,
    isfft,
    sfft,
    to_blocks,
    to_grid,
)

_DENSE_COPIES = 10  # Of the matrix, in a dense solve's working memory.


def _sent(x: Array, frame: Frame) -> Array:
    return jnp.where(lax.broadcast_to_rank(frame.sent_rows[:, None], x.ndim), x, 0)


def _dense_solve(
    frame: Frame, y: Array, channel: Channel, noise_var: Array | None
) -> Array:
    m, n = frame.shape
    cells = np.flatnonzero(np.tile(frame.sent_rows, n))
    matrix = dense_channel(channel, frame)[:, cells]
    x = dense.least_squares(matrix, y.T.reshape(-1, 1), noise_var)
    return jnp.zeros(m * n, x.dtype).at[cells].set(x[:, 0]).reshape(n, m).T


def _direct(y: Array, channel: Channel, noise_var: Array | None, frame: Frame) -> Array:
    cells = math.prod(frame.shape)
    fits_in_memory("A dense matrix", (cells, cells), y.dtype, _DENSE_COPIES)
    return map_batch(
        Bound(_dense_solve, frame),
        (y, 2),
        (channel, 2),
        (noise_var, 0),
        extra_bytes=_DENSE_COPIES * cells**2 * y.dtype.itemsize,
    )


def direct_zf(
    y: ArrayLike, channel: Channel, frame: Frame
) -> Complex[Array, "... M N"]:
    """`zf` by one dense MN×MN QR a frame, in O(M³N³)."""
    return _direct(*checked_inputs(y, channel, frame)[:2], None, frame)


def direct_mmse(
    y: ArrayLike, channel: Channel, frame: Frame, noise_var: ArrayLike | list
) -> Complex[Array, "... M N"]:
    """`mmse` by one dense MN×MN QR a frame, in O(M³N³)."""
    return _direct(*checked_inputs(y, channel, frame, noise_var), frame)


def one_tap_mmse(y: Array, gains: Array, noise_var: Array) -> Array:
    """conj(g)·y / (|g|² + σ²) in each cell."""
    return scale(
        ratio(1.0, power(gains) + noise_var[..., None, None]), gains.conj() * y
    )


@jax.jit
def _ideal(y: Array, channel: Channel, noise_var: Array | None, frame: Frame) -> Array:
    impulse = lax.broadcast_to_rank(
        jnp.zeros(frame.shape, y.dtype).at[0, 0].set(1), y.ndim
    )
    gains = jnp.fft.fft2(
        to_grid(time_blocks(channel, frame)(to_blocks(impulse, frame)), frame)
    )
    spectrum = jnp.fft.fft2(y)
    spectrum = (
        spectrum / gains
        if noise_var is None
        else one_tap_mmse(spectrum, gains, noise_var)
    )
    return _sent(jnp.fft.ifft2(spectrum), frame)


def ideal_zf(y: ArrayLike, channel: Channel, frame: Frame) -> Complex[Array, "... M N"]:
    """ZF as if the pulses were ideal. See `ideal_mmse`."""
    return _ideal(*checked_inputs(y, channel, frame)[:2], None, frame)


def ideal_mmse(
    y: ArrayLike, channel: Channel, frame: Frame, noise_var: ArrayLike | list
) -> Complex[Array, "... M N"]:
    """MMSE as if the pulses were ideal, which rectangular ones are not.

    It takes the first cell's response for every cell's. That makes the channel a 2-D
    convolution, which a 2-D FFT undoes, and leaves an error floor.
    """
    return _ideal(*checked_inputs(y, channel, frame, noise_var), frame)


def symbol_responses(channel: Channel, frame: Frame) -> Complex[Array, "... M N"]:
    """Each symbol's frequency response, averaged over the symbol."""
    blocks, m = time_blocks(channel, frame), frame.num_subcarriers
    return response(segment_means(blocks, np.ones(m, bool)), blocks.offsets, m).mT


@jax.jit
def _cancel(y: Array, channel: Channel, frame: Frame, guess: Array) -> Array:
    """Match-filter each cell, with every other cell taken to hold its `guess`."""
    blocks = time_blocks(channel, frame)
    adjoint, guess = blocks.adjoint(), _sent(guess, frame)
    matched = adjoint(to_blocks(y, frame) - blocks(to_blocks(guess, frame)))
    energy = adjoint.row_energy()
    energy = energy.reshape(*energy.shape[:-2], *frame.shape[::-1]).mean(-2)[..., None]
    return _sent(guess + scale(ratio(1.0, energy), to_grid(matched, frame)), frame)


@jax.jit
def _first_stage(
    y: Array, channel: Channel, noise_var: Array, frame: Frame, qam: Constellation
) -> Array:
    gains = symbol_responses(channel, frame)
    bias = one_tap_mmse(gains, gains, noise_var).real.mean((-2, -1), keepdims=True)
    return qam.nearest(
        scale(ratio(1.0, bias), sfft(one_tap_mmse(isfft(y), gains, noise_var)))
    )


def two_stage(
    y: ArrayLike,
    channel: Channel,
    frame: Frame,
    noise_var: ArrayLike | list,
    qam: Constellation,
) -> Complex[Array, "... M N"]:
    """A reconstruction of the paper's two-stage baseline, which it only sketches.

    A one-tap MMSE on each symbol's average frequency response gives hard decisions d.
    The result is Hᴴy − (HᴴH − diag(HᴴH)) d, divided by that diagonal.
    """
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    return _cancel(
        grid, channel, frame, _first_stage(grid, channel, variance, frame, qam)
    )


def matched_filter_bound(
    y: ArrayLike, channel: Channel, frame: Frame, sent: ArrayLike
) -> Complex[Array, "... M N"]:
    """Each symbol's estimate when all others are known from `sent`. No detector beats it."""
    grid, channel, _ = checked_inputs(y, channel, frame)
    return _cancel(
        grid,
        channel,
        frame,
        lax.broadcast_to_rank(as_grid("sent", sent, frame), grid.ndim),
    )
