"""Grids to samples and back, for OTFS with rectangular pulses and for plain OFDM."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.checks import as_complex
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.sharding import on_shards
from otfs_jax.waveform.antennas import check_antennas
from otfs_jax.waveform.frame import Frame

Samples = TypeVar("Samples", Array, np.ndarray)


def isfft(grid: ArrayLike) -> Complex[Array, "... M N"]:
    """The unitary inverse symplectic FFT, F_M X F_Nᴴ: delay-Doppler to time-frequency."""
    return jnp.fft.fft(
        jnp.fft.ifft(as_complex(grid), norm="ortho"), axis=-2, norm="ortho"
    )


def sfft(grid: ArrayLike) -> Complex[Array, "... M N"]:
    """The unitary symplectic FFT, F_Mᴴ X F_N: time-frequency to delay-Doppler."""
    return jnp.fft.ifft(
        jnp.fft.fft(as_complex(grid), norm="ortho"), axis=-2, norm="ortho"
    )


def to_blocks(
    grid: Complex[Array, "... M N"], frame: Frame
) -> Complex[Array, "... B Q"]:
    """A grid's samples without their guards, in the blocks that the guards separate."""
    samples = jnp.fft.ifft(grid, norm="ortho").swapaxes(-1, -2)
    return samples.reshape(*grid.shape[:-2], *frame.block_shape)


def to_grid(
    blocks: Complex[Array, "... B Q"], frame: Frame
) -> Complex[Array, "... M N"]:
    """The inverse of `to_blocks`."""
    samples = blocks.reshape(*blocks.shape[:-2], *frame.shape[::-1])
    return jnp.fft.fft(samples.swapaxes(-1, -2), norm="ortho")


def drop_guards(samples: Samples, frame: Frame) -> Samples:
    """Cut `[..., T]` into blocks, leaving out the prefixes or the zeros at the end."""
    count, length = frame.block_shape
    blocks = samples.reshape(*samples.shape[:-1], count, frame.num_samples // count)
    return blocks[..., :length] if frame.guard == "rzp" else blocks[..., -length:]


def receive_blocks(samples: Array, frame: Frame) -> Array:
    """`drop_guards`, with the tail of an "rzp" frame added onto its start."""
    blocks = drop_guards(samples, frame)
    if frame.guard == "rzp":
        tail = samples[..., None, blocks.shape[-1] :]
        blocks += jnp.concatenate(
            [tail, jnp.zeros_like(blocks[..., tail.shape[-1] :])], -1
        )
    return blocks


def as_grid(
    name: str, grid: ArrayLike, frame: Frame, receive_axes: tuple[int, ...] = ()
) -> Complex[Array, "... M N"]:
    """Convert a user's argument to complex grids of `frame`, or say why it is not."""
    array = as_complex(grid)
    check_antennas(name, array.shape, receive_axes, frame.shape, "receive")
    frame.check_grid(name, array.shape)
    return array


def modulate(x: ArrayLike, frame: Frame) -> Complex[Array, "... T"]:
    """Turn delay-Doppler grids `[..., M, N]` into the samples to send, with guards.

    With rectangular pulses the ISFFT and the OFDM modulator collapse into one unitary
    inverse DFT along Doppler. A "zp" frame sends its last L rows as zeros, whatever
    they hold.

    >>> frame = Frame(4, 2, guard_length=1)
    >>> x = jnp.arange(8.0).reshape(4, 2)
    >>> bool(jnp.allclose(demodulate(modulate(x, frame), frame), x, atol=1e-5))
    True
    """
    return on_shards(Bound(_modulate, frame), (as_grid("x", x, frame), 2))


def _modulate(frame: Frame, grid: Array) -> Array:
    guard = frame.guard_length
    if frame.guard == "zp":
        grid = grid.at[..., frame.num_subcarriers - guard :, :].set(0)
    blocks = to_blocks(grid, frame)
    if frame.guard in ("cp", "rcp"):
        blocks = jnp.concatenate([blocks[..., blocks.shape[-1] - guard :], blocks], -1)
    elif frame.guard == "rzp":
        blocks = jnp.concatenate([blocks, jnp.zeros_like(blocks[..., :guard])], -1)
    return blocks.reshape(*grid.shape[:-2], frame.num_samples)


def demodulate(samples: ArrayLike, frame: Frame) -> Complex[Array, "... M N"]:
    """Drop the guards and transform received samples `[..., T]` to the grid.

    The transform is unitary, so white noise stays white. An "rzp" frame's tail is
    added onto its start, which doubles the noise on those L samples.
    """
    received = as_complex(samples)
    frame.check_samples("samples", received.shape)
    return on_shards(Bound(_demodulate, frame), (received, 1))


def _demodulate(frame: Frame, samples: Array) -> Array:
    return to_grid(receive_blocks(samples, frame), frame)


def require_ofdm_frame(frame: Frame) -> None:
    """Refuse a frame without a prefix on each symbol."""
    if frame.guard != "cp":
        raise ValueError(
            f"Plain OFDM needs a prefix on each symbol, but the guard is {frame.guard!r}. "
            "Use the guard 'cp'."
        )


def ofdm_modulate(x: ArrayLike, frame: Frame) -> Complex[Array, "... T"]:
    """Send `[..., M, N]`, subcarrier by symbol, as plain OFDM with a cyclic prefix."""
    require_ofdm_frame(frame)
    return modulate(sfft(as_grid("x", x, frame)), frame)


def ofdm_demodulate(samples: ArrayLike, frame: Frame) -> Complex[Array, "... M N"]:
    """The received OFDM grid, subcarrier by symbol."""
    require_ofdm_frame(frame)
    return isfft(demodulate(samples, frame))
