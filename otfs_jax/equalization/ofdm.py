"""Receivers that take a grid for OFDM with a cyclic prefix, whatever waveform the frame names.

The one-tap receivers are OFDM's own. The rest are fronts for the waveform "ofdm".
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.channel.taps import AnyChannel, require_plain_channel, time_blocks
from otfs_jax.equalization.baselines import one_tap_mmse, symbol_responses
from otfs_jax.equalization.detector import detect
from otfs_jax.equalization.linear import checked_inputs, mmse
from otfs_jax.equalization.traits import Traits
from otfs_jax.linalg.planar import power, ratio, scale
from otfs_jax.linalg.trace import LEAST_SHARE
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.sharding import on_shards
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame, waveform_of
from otfs_jax.waveform.modem import ofdm_frame


@Traits(waveform="ofdm")
def ofdm_one_tap_llrs(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    noise_var: ArrayLike | list,
    qam: Constellation,
) -> Float[Array, "... M N k"]:
    """The LLRs of `ofdm_one_tap`. Each cell's own inter-carrier interference counts as noise."""
    require_plain_channel(channel, "ofdm_one_tap_llrs")
    frame = ofdm_frame(frame)
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    one = Bound(_one_tap_llrs, frame=frame, qam=qam)
    return on_shards(one, (grid, 2), (channel, 2), (variance, 0))


def _one_tap_llrs(
    y: Array, channel: AnyChannel, noise_var: Array, frame: Frame, qam: Constellation
) -> Array:
    gains = symbol_responses(channel, frame)
    # The diagonal of H Hᴴ: the power that reaches a cell from all subcarriers.
    received = waveform_of(frame).energies(time_blocks(channel, frame).adjoint())
    weights = ratio(1.0, received[..., 0, :, :] + noise_var[..., None, None])
    recovered = jnp.maximum(weights * power(gains), LEAST_SHARE)
    lost = jnp.maximum(1 - recovered, jnp.finfo(recovered.dtype).eps)
    symbols = scale(weights / recovered, gains.conj() * y)
    return qam.llrs(symbols, lost / recovered)


@Traits(waveform="ofdm", soft=ofdm_one_tap_llrs)
def ofdm_one_tap(
    y: ArrayLike, channel: AnyChannel, frame: Frame
) -> Complex[Array, "... M N"]:
    """Divide each cell of an OFDM grid by its own gain, ignoring the other subcarriers.

    This is also the one-tap MMSE estimate with its bias removed.
    """
    require_plain_channel(channel, "ofdm_one_tap")
    frame = ofdm_frame(frame)
    grid, channel, _ = checked_inputs(y, channel, frame)
    return grid / symbol_responses(channel, frame)


# Stored runs know this function and `_ofdm_mmse` by their names.
@Traits(waveform="ofdm")
def _ofdm_llrs(
    y: Array, channel: AnyChannel, frame: Frame, noise_var: Array, qam: Constellation
) -> Array:
    return detect(y, channel, ofdm_frame(frame), noise_var, qam, 1).llrs


@Traits(waveform="ofdm", bias="mmse", soft=_ofdm_llrs, unbiased_by="unbiased")
def ofdm_mmse(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    noise_var: ArrayLike | list,
    *,
    unbiased: bool = False,
) -> Complex[Array, "... M N"]:
    """`mmse` with the waveform "ofdm", which undoes inter-carrier interference.

    `unbiased` divides each cell by its one-tap shrinkage, for decisions beyond 4-QAM.
    `detect(..., iterations=1)` removes the exact bias, and gives LLRs.
    """
    require_plain_channel(channel, "ofdm_mmse")
    frame = ofdm_frame(frame)
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    estimate = mmse(grid, channel, frame, variance)
    if not unbiased:
        return estimate
    gains = symbol_responses(channel, frame)
    return scale(ratio(1.0, one_tap_mmse(gains, gains, variance).real), estimate)


@Traits(waveform="ofdm", soft=_ofdm_llrs)
def _ofdm_mmse(y: Array, channel: AnyChannel, frame: Frame, noise_var: Array) -> Array:
    return ofdm_mmse(y, channel, frame, noise_var, unbiased=True)
