"""Grids to samples and back: the waveform's map, the guard, and any pulse."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.core.checks import as_complex, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.sharding import on_shards
from otfs_jax.waveform import shaping
from otfs_jax.waveform.antennas import check_antennas
from otfs_jax.waveform.frame import Frame, blocks_of, waveform_of
from otfs_jax.waveform.pulses import settled_pulse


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


def _filter(frame: Frame, pulse: ArrayLike | None, factor: int) -> Array | None:
    """The taps of the pulse at this many samples a delay bin, if it is shaped."""
    settled = settled_pulse(frame.pulse, pulse, factor)
    return (
        None if settled is None or factor == 1 else jnp.asarray(settled.sampled(factor))
    )


def modulate(
    x: ArrayLike, frame: Frame, *, oversample: int = 1, pulse: ArrayLike | None = None
) -> Complex[Array, "... T"]:
    """Turn grids `[..., M, N]` into the samples to send, with guards.

    For OTFS with rectangular pulses, the ISFFT and the OFDM modulator collapse into one
    unitary inverse DFT along Doppler. A "zp" frame sends its last L rows as zeros,
    whatever they hold.

    Args:
        x: The grids.
        frame: The frame.
        oversample: The samples in each delay bin. With 1 they are those that the pulses carry,
            which `apply_channel` takes. With more they are the signal itself, at the same
            power. A shaped pulse's tails then add `pulse.span` bins at each end.
        pulse: A filter's taps at that rate, in place of the frame's. It can be trained.

    >>> frame = Frame(4, 2, guard_length=1)
    >>> x = jnp.arange(8.0).reshape(4, 2)
    >>> bool(jnp.allclose(demodulate(modulate(x, frame), frame), x, atol=1e-5))
    True
    """
    factor = whole_number("oversample", oversample, 1)
    one = Bound(_modulate, frame, factor, _filter(frame, pulse, factor))
    return on_shards(one, (as_grid("x", x, frame), 2))


def _modulate(frame: Frame, factor: int, taps: Array | None, grid: Array) -> Array:
    layout, phases = blocks_of(frame), waveform_of(frame).prefix_phases
    if layout.silent:
        grid = grid.at[..., -layout.silent :, :].set(0)
    blocks = to_blocks(grid, frame)
    if taps is not None:
        return shaping.shaped(layout.join(blocks, phases), taps, factor)
    if factor > 1:
        m = frame.num_subcarriers
        blocks = shaping.resampled_symbols(blocks, m, factor * m)
        phases = None if phases is None else np.repeat(phases, factor)
    return shaping.finer(layout, factor).join(blocks, phases)


def demodulate(
    samples: ArrayLike,
    frame: Frame,
    *,
    oversample: int = 1,
    pulse: ArrayLike | None = None,
) -> Complex[Array, "... M N"]:
    """Drop the guards and transform received samples `[..., T]` to the grid.

    The transform is unitary, so white noise stays white. An "rzp" frame's tail is
    added onto its start, which doubles the noise on those L samples.

    With `oversample` and `pulse` as in `modulate`, the matched filter comes first. It divides
    the variance of white noise by `oversample`.
    """
    received = as_complex(samples)
    factor = whole_number("oversample", oversample, 1)
    taps = _filter(frame, pulse, factor)
    tails = 0 if taps is None else len(taps) - 1
    if factor == 1:
        frame.check_samples("samples", received.shape)
    elif received.shape[-1:] != (length := factor * frame.num_samples + tails,):
        raise InputError(
            f"samples has shape {received.shape}, but at oversample={factor} this frame has "
            f"{length}, of which {tails} are the pulse's tails. Give that many along the "
            "last axis."
        )
    return on_shards(Bound(_demodulate, frame, factor, taps), (received, 1))


def _demodulate(frame: Frame, factor: int, taps: Array | None, samples: Array) -> Array:
    layout = blocks_of(frame)
    if taps is not None:
        return to_grid(layout.fold(shaping.matched(samples, taps, factor)), frame)
    blocks = shaping.finer(layout, factor).fold(samples)
    if factor > 1:
        m = frame.num_subcarriers
        blocks = shaping.resampled_symbols(blocks, factor * m, m)
    return to_grid(blocks, frame)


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
