"""ZF and MMSE by the fast path: the grid to its blocks, banded solves, and back."""

import math
from typing import Any

from jax import lax
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.core.checks import (
    as_complex,
    as_noise_var,
    batch_shape,
    check_types,
    real_number,
)
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.equalization.traits import Traits
from otfs_jax.linalg.circulant import BlockCirculant
from otfs_jax.linalg.solve import Solver, least_squares
from otfs_jax.linalg.solvers import problems_at_once
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.antennas import check_shared_noise
from otfs_jax.waveform.frame import Frame, blocks_of, require_otfs
from otfs_jax.waveform.modem import as_grid, to_blocks, to_grid

_GRIDS_A_FACTOR = 32  # With one channel for all grids, this many share a factorisation.


def check_channel(channel: Any, frame: Frame) -> None:
    """Refuse anything but a channel that spans `frame`, with no delay beyond its guard."""
    if not isinstance(channel, AnyChannel):
        raise InputTypeError(
            f"channel is of type {type(channel).__name__}. Give a Channel(taps, delays) "
            "or a MimoChannel."
        )
    check_types(frame=(frame, Frame))
    frame.check_samples("channel.taps", channel.taps.shape)
    frame.check_delay(max(channel.delays))


def checked_inputs(
    y: ArrayLike, channel: AnyChannel, frame: Frame, noise_var: ArrayLike | list = 0.0
) -> tuple[Array, AnyChannel, Array]:
    """Check an equalizer's arguments, and bring them to one precision and rank."""
    check_channel(channel, frame)
    grid = as_complex(as_grid("y", y, frame, channel.receive_axes), channel.taps)
    variance = as_noise_var(noise_var, grid.dtype)
    shapes = {"y": grid.shape[: -grid_rank(channel)], "channel": channel.batch_shape}
    check_shared_noise(variance.shape, batch_shape(**shapes), channel.receive_axes)
    rank = len(batch_shape(**shapes, noise_var=variance.shape))
    grid = lax.broadcast_to_rank(grid, rank + grid_rank(channel))
    taps = lax.broadcast_to_rank(channel.taps.astype(grid.dtype), rank + channel.rank)
    return grid, channel.with_taps(taps), lax.broadcast_to_rank(variance, rank)


def grid_rank(channel: AnyChannel) -> int:
    """How many axes one frame's grids have, at either end of `channel`."""
    return 2 + len(channel.send_axes)


def require_enough_antennas(channel: AnyChannel, user: str) -> None:
    """Refuse a channel that has no zero-forcing solution, in the name of its `user`."""
    if channel.receive_axes < channel.send_axes:
        raise InputError(
            f"{user} needs as many receive as transmit antennas, but the channel has "
            f"{channel.receive_axes[0]} for {channel.send_axes[0]}. Use mmse or detect, or "
            "more `receive_antennas`. If your own taps are [..., S, R, P, T], swap those axes."
        )


def _equalize_frame(
    y: Complex[Array, "... M N"],
    channel: AnyChannel,
    noise_var: Array | None,
    *,
    frame: Frame,
    **settings: Any,
) -> Complex[Array, "... M N"]:
    blocks = time_blocks(channel, frame)
    rhs = to_blocks(y.reshape(1, -1, *frame.shape), frame)
    x = least_squares(blocks, rhs, noise_var, frame.sent_rows, **settings)
    return to_grid(x[0], frame).reshape(*channel.send_axes, *frame.shape)


def _equalize(
    y: Array,
    channel: AnyChannel,
    frame: Frame,
    noise_var: Array | None,
    solver: str = "auto",
    tolerance: float | None = None,
) -> Array:
    one = Bound(_equalize_frame, frame=frame, solver=solver, tolerance=tolerance)
    factored = noise_var is None or solver == "cholesky"
    sizes = frame.block_shape, channel.delays, channel.antennas
    together = problems_at_once(*sizes, factored)
    frames = (y, grid_rank(channel)), (channel, channel.rank), (noise_var, 0)
    return map_batch(
        one, *frames, together=together, pace="usual" if factored else "quick"
    )


def require_block_circulant(frame: Frame) -> None:
    """Refuse a frame whose effective channel lacks the paper's structure."""
    require_otfs(
        frame, "A block-circulant matrix", "the taps with zf, mmse or dense_channel"
    )
    if not blocks_of(frame).per_symbol:
        raise InputError(
            f"The effective channel of a {frame.guard!r} frame is not block-circulant, "
            "because its symbols run into each other. Use the guard 'cp' or 'zp', or "
            "give the taps to zf, mmse or dense_channel."
        )


def _from_blocks(
    y: ArrayLike, matrix: BlockCirculant, frame: Frame, noise_var: Any
) -> Complex[Array, "... M N"]:
    require_block_circulant(frame)
    unknowns = int(frame.sent_rows.sum())
    return matrix.solve(as_grid("y", y, frame), noise_var, unknowns=unknowns)


@Traits(variance="zf")
def zf(
    y: ArrayLike, channel: AnyChannel | BlockCirculant, frame: Frame
) -> Complex[Array, "... M N"]:
    """Zero-forcing: H⁻¹y, by a banded QR of each block.

    With several antennas an iteration is tried first, and QR solves only the blocks for
    which that does not prove as exact.

    The relative error is about the precision times the condition number. **A frame
    whose channel is singular to working precision comes back as all NaN**: that is a
    condition number above about 10⁶ in complex64, or 10¹⁵ in complex128. Other frames
    of the batch are not affected, and `try_solve` gives each frame's reason. With the
    guard "zp" this is least squares for the rows that were sent, and likewise with more
    receive than transmit antennas. Fewer are an error.

    Args:
        y: Received grids, `[..., M, N]`. For a `MimoChannel` they are `[..., R, M, N]`,
            and the result is `[..., S, M, N]`.
        channel: The channel, with no delay beyond the guard. Batch axes broadcast.
            Its delay-Doppler blocks serve too, at the cost of a dense QR a block.
        frame: The frame.
    """
    if isinstance(channel, BlockCirculant):
        return _from_blocks(y, channel, frame, None)
    grid, channel, _ = checked_inputs(y, channel, frame)
    require_enough_antennas(channel, "zf")
    rank = grid_rank(channel)
    if math.prod(channel.batch_shape) == 1 < math.prod(grid.shape[:-rank]):
        taps = channel.taps.reshape(channel.taps.shape[-channel.rank :])
        shared = channel.with_taps(taps)
        one = Bound(_equalize_frame, channel=shared, noise_var=None, frame=frame)
        return map_batch(one, (grid, rank), together=_GRIDS_A_FACTOR)
    return _equalize(grid, channel, frame, None)


@Traits(bias="mmse", variance="mmse")
def mmse(
    y: ArrayLike,
    channel: AnyChannel | BlockCirculant,
    frame: Frame,
    noise_var: ArrayLike | list,
    *,
    solver: Solver | str = "auto",
    tolerance: float | None = None,
) -> Complex[Array, "... M N"]:
    """The linear MMSE estimate (HᴴH + σ²I)⁻¹Hᴴy of unit-energy symbols.

    It forms no dense matrix. Like every MMSE estimate it shrinks the symbols, so for
    decisions on 16-QAM and above use `detect(..., iterations=1)`, which undoes that.

    Args:
        y: As for `zf`.
        channel: As for `zf`, but there may be fewer receive than transmit antennas.
        frame: The frame.
        noise_var: σ², a scalar or one value a frame, at each antenna. A value below
            eps/32 of the channel's power counts as that, so the result stays finite.
        solver: "cg" runs conjugate gradients and hands a problem that stalls to
            "cholesky", a banded factorisation with refinement. "auto" is the same
            as "cg". No solver returns an unconverged answer: it would be NaN, and
            `try_solve` says why.
        tolerance: The proven bound on the relative error at which iterations stop.
            The default is 5e-5 in complex64 and 1e-12 in complex128.

    >>> import jax.numpy as jnp, otfs_jax as oj
    >>> frame = oj.Frame(16, 4, guard_length=3)
    >>> channel = oj.channel_from_paths([1, 0.5j], [0, 8e-6], [300, -900], frame)
    >>> x = jnp.ones(frame.shape)
    >>> y = oj.demodulate(oj.apply_channel(channel, oj.modulate(x, frame)), frame)
    >>> bool(jnp.allclose(mmse(y, channel, frame, 1e-5), x, atol=1e-3))
    True
    """
    if isinstance(channel, BlockCirculant):
        return _from_blocks(y, channel, frame, noise_var)
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    if tolerance is not None:
        tolerance = real_number("tolerance", tolerance, positive=True)
    return _equalize(grid, channel, frame, variance, solver, tolerance)
