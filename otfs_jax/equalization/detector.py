"""Iterative detection with soft output."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from otfs_jax.channel.taps import Channel, time_blocks
from otfs_jax.checks import batch_shape, is_traced, whole_number
from otfs_jax.equalization import propagation as ep
from otfs_jax.equalization.known_zeros import constrained_mmse
from otfs_jax.equalization.linear import checked_inputs
from otfs_jax.linalg.batching import map_batch
from otfs_jax.linalg.trace import exact_shares, local_shares
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import to_blocks
from otfs_jax.waveform.pilots import NoPilot, Pilot
from otfs_jax.waveform.qam import QAM

_SMALL_FRAME = 1024  # Cells. Up to here the exact variance is cheap, and matters most.


class Detection(eqx.Module):
    """What a detector found. Cells that carry no data hold zeros.

    Attributes:
        symbols: Unbiased estimates of the data, `[..., M, N]`.
        noise_var: Their error variance, one value a frame.
        llrs: ln P(1)/P(0), `[..., M, N, k]`, including the prior if there was one.
        channel: The channel estimate, if the detection comes from a `Receiver`.
    """

    symbols: Complex[Array, "... M N"]
    noise_var: Float[Array, "..."]
    llrs: Float[Array, "... M N k"]
    channel: Channel | None = None

    @property
    def bits(self) -> Int[Array, "... M N k"]:
        """Hard decisions."""
        return (self.llrs > 0).astype(jnp.int32)


def conclude(
    estimate: ep.Belief,
    pilot: Pilot,
    qam: QAM,
    prior: Array | None,
    channel: Channel | None = None,
) -> Detection:
    """The result for one frame, from its last linear step."""
    mask = pilot.data_mask
    llrs = jnp.where(mask[..., None], qam.llrs(*estimate, prior=prior), 0)
    return Detection(jnp.where(mask, estimate.mean, 0), estimate.var, llrs, channel)


def checked_prior(
    prior: ArrayLike | None, frame: Frame, qam: QAM, y: Array
) -> Array | None:
    """Convert prior LLRs for grids `y`, or say why they do not fit."""
    if prior is None:
        return None
    llrs, shape = jnp.asarray(prior, y.real.dtype), (*frame.shape, qam.bits_per_symbol)
    if llrs.shape[-3:] != shape:
        raise ValueError(
            f"prior has shape {llrs.shape}, but one frame's LLRs are {shape}. Give "
            "[..., M, N, k], with zeros where nothing is known."
        )
    batch_shape(y=y.shape[:-2], prior=llrs.shape[:-3])
    return llrs


def detect_frame(
    y: Array,
    channel: Channel,
    noise_var: Array,
    prior: Array | None,
    *,
    pilot: Pilot,
    qam: QAM,
    damping: Float[Array, " iterations"],
    var_scale: Float[Array, " iterations"] | None = None,
    exact_variance: bool = False,
) -> Detection:
    """`detect` for one frame, with a damping and a factor on the variance at each iteration."""
    frame, rows, linear = pilot.frame, ep.unknown_rows(pilot), len(damping) == 1
    blocks, received = time_blocks(channel, frame), to_blocks(y, frame)
    shares = (exact_shares if exact_variance else local_shares)(blocks, rows)
    tolerance = None if linear else ep.inner_tolerance(y.dtype)
    schedule = damping, jnp.ones_like(damping) if var_scale is None else var_scale
    if linear and prior is None and not pilot.data_mask[rows].all():
        estimate = constrained_mmse(received, blocks, shares, noise_var, pilot)
        var = estimate.var * schedule[1][0].astype(estimate.var.dtype)
        return conclude(ep.Belief(estimate.mean, var), pilot, qam, None)

    def iterate(state: tuple, setting: tuple[Array, Array]) -> tuple[tuple, None]:
        (belief, _), (damping, factor) = state, setting
        estimate, _ = ep.linear_step(
            received, blocks, shares, noise_var, belief, pilot, tolerance
        )
        estimate = estimate._replace(
            var=estimate.var * factor.astype(estimate.var.dtype)
        )
        belief = ep.symbol_step(estimate, belief, pilot, qam, prior, damping)
        return (belief, estimate), None

    belief = ep.first_belief(pilot, qam, prior, y)
    (_, estimate), _ = lax.scan(iterate, (belief, belief), schedule)
    return conclude(estimate, pilot, qam, prior)


@jax.jit(static_argnames="exact_variance")
def _detect(
    y: Array, channel: Channel, noise_var: Array, prior: Any, **settings: Any
) -> Detection:
    one = partial(detect_frame, **settings)
    return map_batch(one, (y, 2), (channel, 2), (noise_var, 0), (prior, 3))


def detect(
    y: ArrayLike,
    channel: Channel,
    frame: Frame,
    noise_var: ArrayLike | list,
    qam: QAM,
    iterations: int = 8,
    *,
    prior: ArrayLike | None = None,
    pilot: Pilot | None = None,
    damping: ArrayLike = 0.8,
    exact_variance: bool | None = None,
) -> Detection:
    """Detect the symbols by expectation propagation around the fast MMSE solve.

    Args:
        y: Received grids, `[..., M, N]`.
        channel: The channel, with no delay beyond the guard. Batch axes broadcast.
        frame: The frame.
        noise_var: σ², a scalar or one value a frame.
        qam: The constellation.
        iterations: The number of solves. One gives the unbiased MMSE estimate.
        prior: A decoder's LLRs, `[..., M, N, k]`. Subtract them from the result's to
            get the extrinsic LLRs that the decoder wants back.
        pilot: The pilot that was sent, if any. It is removed, and its zeros are used.
        damping: The share of each new belief that is accepted, above 0 and up to 1.
        exact_variance: Take the bias and variance from a factorisation, at many
            times the cost, and not from the momentary frequency response. The default
            does so for one iteration on frames of up to 1,024 cells.
    """
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    iterations = whole_number("iterations", iterations, 1)
    if not is_traced(damping) and not 0 < np.asarray(damping) <= 1:
        raise ValueError(f"damping is {damping}. Give a share above 0 and up to 1.")
    pilot = NoPilot(frame) if pilot is None else pilot
    pilot.check_frame(frame)
    if exact_variance is None:
        exact_variance = iterations == 1 and pilot.data_mask.size <= _SMALL_FRAME
    return _detect(
        grid,
        channel,
        variance,
        checked_prior(prior, frame, qam, grid),
        pilot=pilot,
        qam=qam,
        damping=jnp.full(iterations, damping, variance.dtype),
        exact_variance=exact_variance,
    )
