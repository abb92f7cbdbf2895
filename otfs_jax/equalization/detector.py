"""Iterative detection with soft output."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.coding.ldpc import LDPC, checked_buffer
from otfs_jax.core.checks import (
    batch_shape,
    check_llrs,
    check_share,
    check_types,
    whole_number,
)
from otfs_jax.core.errors import InputError
from otfs_jax.equalization import turbo
from otfs_jax.equalization.belief import Belief
from otfs_jax.equalization.calibration import (
    Outcome,
    as_told,
    ber_after_misfit,
    outcome,
    scatter_misfit,
)
from otfs_jax.equalization.chain import Chain
from otfs_jax.equalization.demapping import Denoiser, check_denoiser
from otfs_jax.equalization.detection import Detection
from otfs_jax.equalization.known_zeros import constrained_mmse, has_single_zeros
from otfs_jax.equalization.linear import checked_inputs, grid_rank
from otfs_jax.equalization.loop import DAMPING, Schedule, propagate
from otfs_jax.equalization.solving import has_cell_variances, solver_bytes
from otfs_jax.equalization.tracker import KnownChannel
from otfs_jax.equalization.traits import Traits
from otfs_jax.hardware.radio import Hardware, is_ideal
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.coded import check_code
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import NoPilot, Pilot

_ITERATIONS = 8
_FRONT_END_ITERATIONS = (
    14  # A coarse converter never settles, and gains nothing from more.
)
_SMALL_FRAME = 1024  # Cells. Up to here the exact variance is cheap, and matters most.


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
        raise InputError(
            f"prior has shape {llrs.shape}, but one frame's LLRs are {shape}. Give "
            f"[..., {axes}], with zeros where nothing is known."
        )
    batch_shape(y=batch, prior=llrs.shape[: -len(shape)])
    return llrs


def checked_pilot(pilot: Pilot | None, channel: AnyChannel, frame: Frame) -> Pilot:
    """`pilot` if it fits the frame and the antennas, or by default data in every cell."""
    pilot = NoPilot(frame) if pilot is None else pilot
    pilot.check_frame(frame)
    if pilot.send_antennas is not None:
        pilot.with_antennas(channel.antennas[1] if channel.send_axes else None)
    return pilot


def estimate_symbols(
    y: Complex[Array, "R M N"],
    channel: AnyChannel,
    noise_var: Float[Array, ""],
    chain: Chain,
    schedule: Schedule,
    exact_variance: bool = False,
    is_told: bool = True,
) -> Outcome:
    """The loop's outcome for a channel that stays as it is, and a σ² that `is_told` or not."""
    pilot = chain.pilot
    solves = len(schedule.damping)
    if solves == 1:
        if chain.prior is None and not chain.has_hardware and has_single_zeros(pilot):
            mean, var = constrained_mmse(y, channel, noise_var, pilot, exact_variance)
            estimate = Belief(mean, var * schedule.var_scale[0])
            return Outcome(estimate, None, scatter_misfit(estimate, chain))
        chain = replace(chain, decoder=None)  # One solve has no use for its help.
        exact_variance = exact_variance or has_cell_variances(pilot.frame)
    known = KnownChannel.of(channel, pilot, exact_variance)
    stop_early = chain.decoder is not None or chain.has_hardware
    end = propagate(y, known, noise_var[None], chain, schedule, stop_early=stop_early)
    return outcome(end, known, chain, solves, is_told)


def _default_iterations(code: LDPC | None, hardware: Hardware | None) -> int:
    parts = (hardware.amplifier, hardware.phase_noise) if hardware else ()
    is_slow = any(part is not None for part in parts)
    if code is not None or is_slow:
        return turbo.ROUNDS
    return _ITERATIONS if is_ideal(hardware) else _FRONT_END_ITERATIONS


def _detect(
    y: Array,
    channel: AnyChannel,
    noise_var: Array,
    prior: Array | None,
    buffer: Array | None,
    *,
    schedule: Schedule,
    exact_variance: bool,
    **links: Any,
) -> Detection:
    chain = Chain.of(send_axes=channel.send_axes, prior=prior, buffer=buffer, **links)
    y = y.reshape(-1, *chain.pilot.frame.shape)
    end = estimate_symbols(y, channel, noise_var, chain, schedule, exact_variance)
    found = end.conclude(chain) if len(schedule.damping) > 1 else as_told(end, chain)
    ber = ber_after_misfit(found, end, y, channel, chain)
    return replace(found, predicted_ber=ber)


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
    denoiser: Denoiser | None = None,
    buffer: ArrayLike | None = None,
    hardware: Hardware | None = None,
) -> Detection:
    """Detect the symbols by expectation propagation around the fast MMSE solve.

    Args:
        y: Received grids, `[..., M, N]`, or `[..., R, M, N]` for a `MimoChannel`.
        channel: The channel, with no delay beyond the guard. Batch axes broadcast.
        frame: The frame.
        noise_var: σ², a scalar or one value a frame.
        qam: The constellation.
        iterations: The number of solves: by default 8, up to 30 with a code, an amplifier or
            phase noise, and up to 14 with other hardware. One gives the unbiased MMSE
            estimate, and its LLRs for this `noise_var`.
        prior: A decoder's LLRs, `[..., M, N, k]`. Subtract them from the result's to
            get the extrinsic LLRs that the decoder wants back.
        pilot: The pilot that was sent, if any. It is removed, and its zeros are used.
        damping: The share of each new belief that is accepted, above 0 and up to 1.
        exact_variance: Take the bias and variance from a factorisation, at many
            times the cost, and not from the momentary frequency response. The default
            does so for one iteration on frames of up to 1,024 cells. OFDM's costs O(M³)
            a symbol. It is always used for one iteration, for several transmit antennas
            and on up to 32 subcarriers, and otherwise a cell's neighbours give it.
        code: The code of `encode_frame`. Its decoder then runs after each solve, until
            the CRC holds, and the result has `decoded`. One block spans all transmit
            antennas if the pilot has `send_antennas`, and otherwise each has its own.
        denoiser: Any callable pytree that takes the demapper's place. It is given one
            frame's `Belief`, with a variance for each cell, and returns each cell's log
            posterior `[M, N, len(qam.points)]`, up to a constant. With antennas both have
            S before M. The default is `qam.logits(*estimate)`.
        buffer: For a retransmission, the last `decoded.buffer`. The decoder starts from it,
            and so it helps every solve.
        hardware: The radios that the frames went through. Each part becomes a link of the
            loop, which stops once a frame has settled.
    """
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    check_types(optional=True, hardware=(hardware, Hardware))
    if iterations is None:
        iterations = _default_iterations(code, hardware)
    iterations = whole_number("iterations", iterations, 1)
    check_share("damping", damping)
    check_denoiser(denoiser)
    check_types(qam=(qam, Constellation))
    pilot = checked_pilot(pilot, channel, frame)
    if code is not None:
        check_code(code, qam, pilot)
    if exact_variance is None:
        exact_variance = iterations == 1 and pilot.antenna_mask.size <= _SMALL_FRAME
    rank = grid_rank(channel)
    cells = (*channel.send_axes, *frame.shape)
    batch = grid.shape[:-rank]
    llrs = checked_prior(prior, cells, qam, batch, grid)
    senders = () if pilot.send_antennas else channel.send_axes
    earlier = checked_buffer(buffer, code, batch, variance.dtype, senders)
    one = Bound(
        _detect,
        pilot=pilot,
        qam=qam,
        schedule=Schedule.plain(iterations, variance.dtype, damping),
        exact_variance=exact_variance,
        code=code,
        denoiser=denoiser,
        hardware=hardware,
    )
    frames = (grid, rank), (channel, channel.rank), (variance, 0)
    known = (llrs, rank + 1), (earlier, 2 + len(senders))
    is_exact = exact_variance or iterations == 1
    extra = solver_bytes(frame, channel.antennas, grid.dtype, is_exact)
    return map_batch(one, *frames, *known, extra_bytes=extra)


# Stored runs know these two by their names.
@Traits(bias="mmse")
def _pilot_mmse(
    y: Array, channel: AnyChannel, noise_var: Array, qam: Constellation, pilot: Pilot
) -> Detection:
    """MMSE that removes the pilot, and uses its zeros."""
    given = y, channel, pilot.frame, noise_var, qam
    return detect(*given, 1, pilot=pilot, exact_variance=False)


def _turbo_detect(
    y: Array,
    channel: AnyChannel,
    noise_var: Array,
    qam: Constellation,
    pilot: Pilot,
    code: LDPC,
    hardware: Hardware | None = None,
) -> Detection:
    given = y, channel, pilot.frame, noise_var, qam
    return detect(*given, pilot=pilot, code=code, hardware=hardware)
