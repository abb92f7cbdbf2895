"""Iterative detection with soft output."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from otfs_jax.channel.taps import Channel
from otfs_jax.checks import batch_shape, check_llrs, is_traced, whole_number
from otfs_jax.coding.decoder import Decoded, Decoding
from otfs_jax.coding.ldpc import ITERATIONS, LDPC, decoder_of
from otfs_jax.equalization import propagation as ep
from otfs_jax.equalization.known_zeros import constrained_mmse
from otfs_jax.equalization.linear import checked_inputs
from otfs_jax.equalization.loop import DAMPING, KnownChannel, Schedule, propagate
from otfs_jax.equalization.turbo import ROUNDS, decoder_step
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.coded import check_code, llrs_to_grid
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import to_blocks
from otfs_jax.waveform.pilots import NoPilot, Pilot

_ITERATIONS = 8
_SMALL_FRAME = 1024  # Cells. Up to here the exact variance is cheap, and matters most.


class Detection(eqx.Module):
    """What a detector found. Cells that carry no data hold zeros.

    Attributes:
        symbols: Unbiased estimates of the data, `[..., M, N]`.
        noise_var: Their error variance, one value a frame.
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
    channel: Channel | None = None
    predicted_ber: Float[Array, "..."] | None = None
    decoded: Decoded | None = None

    @property
    def bits(self) -> Int[Array, "... M N k"]:
        """Hard decisions."""
        return (self.llrs > 0).astype(jnp.int32)


def expected_errors(
    llrs: Float[Array, "... M N k"], mask: np.ndarray
) -> Float[Array, "..."]:
    """The BER that LLRs predict on the cells of `mask`: the mean of 1 / (1 + exp|LLR|)."""
    cells = jax.nn.sigmoid(-jnp.abs(llrs)).mean(-1)
    return cells.mean((-2, -1), where=np.broadcast_to(mask, cells.shape))


def conclude(
    estimate: ep.Belief,
    pilot: Pilot,
    qam: Constellation,
    prior: Array | None,
    code: LDPC | None,
    decoding: Decoding | None,
) -> Detection:
    """The result for one frame, from its last linear step. A decoder runs to its end."""
    mask = pilot.data_mask
    decoded = None
    if code is None:
        llrs = jnp.where(mask[..., None], qam.llrs(*estimate, prior=prior), 0)
    else:
        decoding = decoding or decoder_of(code).start(estimate.var.dtype)
        decoding = decoder_step(estimate, decoding, code, pilot, qam, prior, ITERATIONS)
        decoded = decoder_of(code).conclude(decoding)
        llrs = llrs_to_grid(decoded.llrs, pilot)
    symbols = jnp.where(mask, estimate.mean, 0)
    predicted_ber = expected_errors(llrs, mask)
    return Detection(symbols, estimate.var, llrs, None, predicted_ber, decoded)


def checked_prior(
    prior: ArrayLike | None, frame: Frame, qam: Constellation, y: Array
) -> Array | None:
    """Convert prior LLRs for grids `y`, or say why they do not fit."""
    if prior is None:
        return None
    check_llrs("prior", prior)
    llrs = jnp.asarray(prior, y.real.dtype)
    shape = (*frame.shape, qam.bits_per_symbol)
    if llrs.shape[-3:] != shape:
        raise ValueError(
            f"prior has shape {llrs.shape}, but one frame's LLRs are {shape}. Give "
            "[..., M, N, k], with zeros where nothing is known."
        )
    batch_shape(y=y.shape[:-2], prior=llrs.shape[:-3])
    return llrs


def estimate_symbols(
    y: Complex[Array, "M N"],
    channel: Channel,
    noise_var: Array,
    prior: Array | None,
    *,
    pilot: Pilot,
    qam: Constellation,
    schedule: Schedule,
    code: LDPC | None,
    exact_variance: bool = False,
) -> tuple[ep.Belief, Decoding | None]:
    """One frame's unbiased estimate and decoder, for a channel that stays as it is."""
    known = KnownChannel.of(channel, pilot, exact_variance)
    linear = len(schedule.damping) == 1
    has_single_zeros = not pilot.data_mask[ep.unknown_rows(pilot)].all()
    if linear and prior is None and has_single_zeros:
        received = to_blocks(y, pilot.frame)
        mean, var = constrained_mmse(
            received, known.blocks, known.shares, noise_var, pilot
        )
        return ep.Belief(mean, var * schedule.var_scale[0]), None
    code = None if linear else code  # One solve has no use for the decoder's help.
    end = propagate(
        y,
        known,
        noise_var,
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
    channel: Channel,
    noise_var: Array,
    prior: Array | None,
    *,
    pilot: Pilot,
    qam: Constellation,
    code: LDPC | None,
    **settings: Any,
) -> Detection:
    estimate, decoding = estimate_symbols(
        y, channel, noise_var, prior, pilot=pilot, qam=qam, code=code, **settings
    )
    return conclude(estimate, pilot, qam, prior, code, decoding)


def detect(
    y: ArrayLike,
    channel: Channel,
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
        y: Received grids, `[..., M, N]`.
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
            does so for one iteration on frames of up to 1,024 cells.
        code: The code of `encode_frame`. Its decoder then runs after each solve, until
            the CRC holds, and the result has `decoded`.
    """
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    if iterations is None:
        iterations = _ITERATIONS if code is None else ROUNDS
    iterations = whole_number("iterations", iterations, 1)
    if not is_traced(damping) and not 0 < np.asarray(damping) <= 1:
        raise ValueError(f"damping is {damping}. Give a share above 0 and up to 1.")
    pilot = NoPilot(frame) if pilot is None else pilot
    pilot.check_frame(frame)
    if code is not None:
        check_code(code, qam, pilot)
    if exact_variance is None:
        exact_variance = iterations == 1 and pilot.data_mask.size <= _SMALL_FRAME
    llrs = checked_prior(prior, frame, qam, grid)
    one = Bound(
        _detect,
        pilot=pilot,
        qam=qam,
        schedule=Schedule.plain(iterations, variance.dtype, damping),
        code=code,
        exact_variance=exact_variance,
    )
    return map_batch(one, (grid, 2), (channel, 2), (variance, 0), (llrs, 3))
