"""Grids to samples and back: the waveform's map, and then the guard."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.core.checks import as_complex
from otfs_jax.core.errors import InputError
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.sharding import on_shards
from otfs_jax.waveform.antennas import check_antennas
from otfs_jax.waveform.frame import Frame, blocks_of, waveform_of


def _as_matrices(grid: ArrayLike) -> Complex[Array, "... M N"]:
    if (array := as_complex(grid)).ndim < 2:
        raise InputError(f"grid has shape {array.shape}. Give grids, [..., M, N].")
    return array


def isfft(grid: ArrayLike) -> Complex[Array, "... M N"]:
    """The unitary inverse symplectic FFT, F_M X F_Nᴴ: delay-Doppler to time-frequency."""
    return on_shards(Bound(_isfft), (_as_matrices(grid), 2))


def _isfft(grid: Array) -> Array:
    return jnp.fft.fft(jnp.fft.ifft(grid, norm="ortho"), axis=-2, norm="ortho")


def sfft(grid: ArrayLike) -> Complex[Array, "... M N"]:
    """The unitary symplectic FFT, F_Mᴴ X F_N: time-frequency to delay-Doppler."""
    return on_shards(Bound(_sfft), (_as_matrices(grid), 2))


def _sfft(grid: Array) -> Array:
    return jnp.fft.ifft(jnp.fft.fft(grid, norm="ortho"), axis=-2, norm="ortho")


def to_blocks(
    grid: Complex[Array, "... M N"], frame: Frame
) -> Complex[Array, "... B Q"]:
    """A grid's samples without their guards, in the blocks that the guards separate."""
    return waveform_of(frame).to_blocks(grid)


def to_grid(
    blocks: Complex[Array, "... B Q"], frame: Frame
) -> Complex[Array, "... M N"]:
    """The inverse of `to_blocks`."""
    return waveform_of(frame).to_grid(blocks)


def regrid(
    grid: Complex[Array, "... M N"], frame: Frame, other: Frame
) -> Complex[Array, "... M N"]:
    """The same samples, on the grid of a frame with another waveform."""
    return grid if frame == other else to_grid(to_blocks(grid, frame), other)


def only_sent(
    grid: Complex[Array, "... M N"], frame: Frame
) -> Complex[Array, "... M N"]:
    """`grid` with zeros in the rows that the frame does not send."""
    is_sent = lax.broadcast_to_rank(frame.sent_rows[:, None], grid.ndim)
    return jnp.where(is_sent, grid, 0)


def as_grid(
    name: str,
    grid: ArrayLike,
    frame: Frame,
    axes: tuple[int, ...] = (),
    side: str = "receive",
) -> Complex[Array, "... M N"]:
    """Convert a user's argument to complex grids of `frame`, or say why it is not.

    `axes` are those of the antennas on that `side`, "receive" or "send".
    """
    array = as_complex(grid)
    check_antennas(name, array.shape, axes, frame.shape, side)
    frame.check_grid(name, array.shape)
    return array


def modulate(x: ArrayLike, frame: Frame) -> Complex[Array, "... T"]:
    """Turn grids `[..., M, N]` into the samples to send, with guards.

    For OTFS with rectangular pulses, the ISFFT and the OFDM modulator collapse into one
    unitary inverse DFT along Doppler. A "zp" frame sends its last L rows as zeros,
    whatever they hold.

    >>> frame = Frame(4, 2, guard_length=1)
    >>> x = jnp.arange(8.0).reshape(4, 2)
    >>> bool(jnp.allclose(demodulate(modulate(x, frame), frame), x, atol=1e-5))
    True
    """
    return on_shards(Bound(_modulate, frame), (as_grid("x", x, frame), 2))


def _modulate(frame: Frame, grid: Array) -> Array:
    blocks = blocks_of(frame)
    if blocks.silent:
        grid = grid.at[..., -blocks.silent :, :].set(0)
    return blocks.join(to_blocks(grid, frame), waveform_of(frame).prefix_phases)


def demodulate(samples: ArrayLike, frame: Frame) -> Complex[Array, "... M N"]:
    """Drop the guards and transform received samples `[..., T]` to the grid.

    The transform is unitary, so white noise stays white. An "rzp" frame's tail is
    added onto its start, which doubles the noise on those L samples.
    """
    received = as_complex(samples)
    frame.check_samples("samples", received.shape)
    return on_shards(Bound(_demodulate, frame), (received, 1))


def _demodulate(frame: Frame, samples: Array) -> Array:
    return to_grid(blocks_of(frame).fold(samples), frame)


def ofdm_frame(frame: Frame) -> Frame:
    """`frame` as the `ofdm_` functions take it: OFDM with a cyclic prefix."""
    if frame.guard != "cp":
        raise InputError(
            f"Plain OFDM needs a prefix on each symbol, but the guard is {frame.guard!r}. "
            "Use the guard 'cp'."
        )
    return replace(frame, waveform="ofdm")


def ofdm_modulate(x: ArrayLike, frame: Frame) -> Complex[Array, "... T"]:
    """`modulate` with the waveform "ofdm", whose grids are subcarrier by symbol."""
    return modulate(x, ofdm_frame(frame))


def ofdm_demodulate(samples: ArrayLike, frame: Frame) -> Complex[Array, "... M N"]:
    """`demodulate` with the waveform "ofdm"."""
    return demodulate(samples, ofdm_frame(frame))
