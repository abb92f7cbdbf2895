"""Iterative detection with soft output."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.checks import batch_shape, check_llrs, check_share, whole_number
from otfs_jax.coding.decoder import Decoded, Decoding
from otfs_jax.coding.ldpc import ITERATIONS, LDPC
from otfs_jax.equalization import turbo
from otfs_jax.equalization.belief import Belief, unknown_rows
from otfs_jax.equalization.known_zeros import constrained_mmse
from otfs_jax.equalization.linear import checked_inputs, grid_rank
from otfs_jax.equalization.loop import DAMPING, KnownChannel, Schedule, propagate
from otfs_jax.equalization.solving import dense_bytes
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.coded import check_code
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import NoPilot, Pilot
from otfs_jax.waveform.modem import to_blocks

_ITERATIONS = 8
_SMALL_FRAME = 1024  # Cells. Up to here the exact variance is cheap, and matters most.


class Detection(eqx.Module):
    """What a detector found. Cells that carry no data hold zeros.

    With several antennas, each sender has its own symbols, variance, LLRs and predicted
    BER, on an axis after the batch's.

    Attributes:
        symbols: Unbiased estimates of the data, `[..., M, N]`.
        noise_var: Their error variance, one value a frame. Where a waveform's cells fade
            apart, as OFDM's do and the blocks of AFDM, it is one a cell, `[..., M, N]`,
            and means nothing in a cell with no data.
        llrs: ln P(1)/P(0), `[..., M, N, k]`, including the prior if there was one. With
            a code they are the decoder's, for the bits as they were sent.
        channel: The channel estimate, if the detection comes from a `Receiver`.
        predicted_ber: The share of each frame's bits that are expected to be wrong. It
            needs no true bits, and is high for a frame that was not decoded.
        decoded: The message and its CRC, if there is a code.
    """

    symbols: Complex[Array, "... M N"]
    noise_var: Float[Array, "..."]
    llrs: Float[Array, "... M N k"]
    channel: AnyChannel | None = None
    predicted_ber: Float[Array, "..."] | None = None
    decoded: Decoded | None = None

    @property
    def bits(self) -> Int[Array, "... M N k"]:
        """Hard decisions."""
        return (self.llrs > 0).astype(jnp.int32)


def cell_variances(found: Detection) -> Float[Array, "... #M #N"]:
    """`found.noise_var`, with axes that broadcast with the symbols'."""
    var = found.noise_var
    return var if var.ndim == found.symbols.ndim else var[..., None, None]


def public_variance(
    var: Float[Array, "... #M #N"], frame: Frame
) -> Float[Array, "..."]:
    """A belief's variances as a `Detection` holds them."""
    if var.shape[-2:] == (1, 1):
        return var[..., 0, 0]
    return jnp.broadcast_to(var, (*var.shape[:-2], *frame.shape))


def expected_errors(
    llrs: Float[Array, "... M N k"], mask: np.ndarray
) -> Float[Array, "..."]:
    """The BER that LLRs predict on the cells of `mask`: the mean of 1 / (1 + exp|LLR|)."""
    cells = jax.nn.sigmoid(-jnp.abs(llrs)).mean(-1)
    return cells.mean((-2, -1), where=np.broadcast_to(mask, cells.shape))


def conclude(
    estimate: Belief,
    pilot: Pilot,
    qam: Constellation,
    prior: Array | None,
    code: LDPC | None,
    decoding: Decoding | None,
    send_axes: tuple[int, ...],
) -> Detection:
    """The result for one frame, from its last linear step. A decoder runs to its end."""
    mask = pilot.sender_mask[None]
    decoded = None
    if code is None:
        llrs = jnp.where(mask[..., None], qam.llrs(*estimate, prior=prior), 0)
    else:
        decoding = decoding or turbo.first_decoding(code, pilot, estimate)
        decoding = turbo.decoder_step(
            estimate, decoding, code, pilot, qam, prior, ITERATIONS
        )
        decoded, llrs = turbo.decoder_result(decoding, code, pilot)
        decoded = _with_axes(() if pilot.send_antennas else send_axes, decoded)
    symbols = jnp.where(mask, estimate.mean, 0)
    var = public_variance(estimate.var, pilot.frame)
    found = Detection(symbols, var, llrs, None, expected_errors(llrs, mask))
    return replace(_with_axes(send_axes, found), decoded=decoded)


def _with_axes(axes: tuple[int, ...], tree: Any) -> Any:
    """`tree` as the caller sees it: without its first axis, unless `axes` has it."""
    return tree if axes else jax.tree.map(lambda array: array[0], tree)


def checked_prior(
    prior: ArrayLike | None,
    cells: tuple[int, ...],
    qam: Constellation,
    batch: tuple[int, ...],
    like: Array,
) -> Array | None:
    """Convert prior LLRs for a `batch` of frames of `cells`, or say why they do not fit."""
    if prior is None:
        return None
    check_llrs("prior", prior)
    llrs = jnp.asarray(prior, like.real.dtype)
    shape = (*cells, qam.bits_per_symbol)
    if llrs.shape[-len(shape) :] != shape:
        axes = "S, M, N, k" if len(cells) == 3 else "M, N, k"
        raise ValueError(
            f"prior has shape {llrs.shape}, but one frame's LLRs are {shape}. Give "
            f"[..., {axes}], with zeros where nothing is known."
        )
    batch_shape(y=batch, prior=llrs.shape[: -len(shape)])
    return llrs


def checked_pilot(pilot: Pilot | None, channel: AnyChannel, frame: Frame) -> Pilot:
    """`pilot` if it fits the frame and the senders, or by default data in every cell."""
    pilot = NoPilot(frame) if pilot is None else pilot
    pilot.check_frame(frame)
    if pilot.send_antennas is not None:
        pilot.for_senders(channel.antennas[1] if channel.send_axes else None)
    return pilot


def with_sender_axis(prior: Array | None) -> Float[Array, "S M N k"] | None:
    """One frame's prior, as the loop takes it."""
    return None if prior is None else prior.reshape(-1, *prior.shape[-3:])


def estimate_symbols(
    y: Complex[Array, "R M N"],
    channel: AnyChannel,
    noise_var: Float[Array, ""],
    prior: Array | None,
    *,
    pilot: Pilot,
    qam: Constellation,
    schedule: Schedule,
    code: LDPC | None,
    exact_variance: bool = False,
) -> tuple[Belief, Decoding | None]:
    """One frame's unbiased estimate and decoder, for a channel that stays as it is."""
    linear = len(schedule.damping) == 1
    has_single_zeros = not pilot.sender_mask[unknown_rows(pilot)].all()
    if linear and prior is None and has_single_zeros:
        received = to_blocks(y, pilot.frame)
        blocks = time_blocks(channel, pilot.frame)
        mean, var = constrained_mmse(received, blocks, noise_var, pilot, exact_variance)
        return Belief(mean, var * schedule.var_scale[0]), None
    code = None if linear else code  # One solve has no use for the decoder's help.
    end = propagate(
        y,
        KnownChannel.of(channel, pilot, exact_variance),
        noise_var[None],
        prior,
        pilot,
        qam,
        schedule,
        stop_early=bool(code),
        code=code,
    )
    return end.estimate, end.decoding


def _detect(
    y: Array,
    channel: AnyChannel,
    noise_var: Array,
    prior: Array | None,
    *,
    pilot: Pilot,
    qam: Constellation,
    code: LDPC | None,
    **settings: Any,
) -> Detection:
    y = y.reshape(-1, *pilot.frame.shape)
    prior = with_sender_axis(prior)
    estimate, decoding = estimate_symbols(
        y, channel, noise_var, prior, pilot=pilot, qam=qam, code=code, **settings
    )
    return conclude(estimate, pilot, qam, prior, code, decoding, channel.send_axes)


def detect(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    noise_var: ArrayLike | list,
    qam: Constellation,
    iterations: int | None = None,
    *,
    prior: ArrayLike | None = None,
    pilot: Pilot | None = None,
    damping: ArrayLike = DAMPING,
    exact_variance: bool | None = None,
    code: LDPC | None = None,
) -> Detection:
    """Detect the symbols by expectation propagation around the fast MMSE solve.

    Args:
        y: Received grids, `[..., M, N]`, or `[..., R, M, N]` for a `MimoChannel`.
        channel: The channel, with no delay beyond the guard. Batch axes broadcast.
        frame: The frame.
        noise_var: σ², a scalar or one value a frame.
        qam: The constellation.
        iterations: The number of solves: by default 8, or with a code up to 30. One
            gives the unbiased MMSE estimate.
        prior: A decoder's LLRs, `[..., M, N, k]`. Subtract them from the result's to
            get the extrinsic LLRs that the decoder wants back.
        pilot: The pilot that was sent, if any. It is removed, and its zeros are used.
        damping: The share of each new belief that is accepted, above 0 and up to 1.
        exact_variance: Take the bias and variance from a factorisation, at many
            times the cost, and not from the momentary frequency response. The default
            does so for one iteration on frames of up to 1,024 cells. OFDM's is always
            exact, and costs O(M³) a symbol.
        code: The code of `encode_frame`. Its decoder then runs after each solve, until
            the CRC holds, and the result has `decoded`. One block spans all senders if
            the pilot has `send_antennas`, and otherwise each has its own.
    """
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    if iterations is None:
        iterations = _ITERATIONS if code is None else turbo.ROUNDS
    iterations = whole_number("iterations", iterations, 1)
    check_share("damping", damping)
    pilot = checked_pilot(pilot, channel, frame)
    if code is not None:
        check_code(code, qam, pilot)
    if exact_variance is None:
        exact_variance = iterations == 1 and pilot.sender_mask.size <= _SMALL_FRAME
    rank = grid_rank(channel)
    cells = (*channel.send_axes, *frame.shape)
    llrs = checked_prior(prior, cells, qam, grid.shape[:-rank], grid)
    one = Bound(
        _detect,
        pilot=pilot,
        qam=qam,
        schedule=Schedule.plain(iterations, variance.dtype, damping),
        code=code,
        exact_variance=exact_variance,
    )
    frames = (grid, rank), (channel, channel.rank), (variance, 0), (llrs, rank + 1)
    extra = dense_bytes(frame, max(channel.antennas), grid.dtype)
    return map_batch(one, *frames, extra_bytes=extra)
