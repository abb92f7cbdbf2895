"""One frame of a recording, through its `Method`: detected, decoded and assessed."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from otfs_jax.channel.noise import floored
from otfs_jax.channel.taps import AnyChannel, MimoChannel, apply_channel
from otfs_jax.coding.decoder import CERTAIN, Decoded
from otfs_jax.equalization.detection import Detection, cell_variances
from otfs_jax.equalization.propagation import equal_noise
from otfs_jax.estimation.residual import residual_noise_var
from otfs_jax.hardware.amplifiers import amplified
from otfs_jax.hardware.radio import Hardware
from otfs_jax.linalg.planar import power, scale
from otfs_jax.receiver.contract import Contract, Known
from otfs_jax.receiver.output import Output
from otfs_jax.recording.methods import Method, own_part
from otfs_jax.recording.quality import Quality, assess_quality
from otfs_jax.recording.sync_errors import SyncErrors, estimate_sync_errors
from otfs_jax.waveform.antennas import antenna_axes
from otfs_jax.waveform.coded import decode_frame, frame_bits, llrs_to_grid
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import demodulate, modulate


class Outcome(NamedTuple):
    """What a method makes of one grid. `Reception` documents the parts."""

    symbols: Any
    equalized: Any
    llrs: Any
    decoded: Decoded | None
    channel: AnyChannel
    noise_var: Any
    quality: Quality
    sync_errors: SyncErrors
    sent: Any
    antenna_noise: Any


def _with_message(method: Method, found: Detection) -> Detection:
    """`found` after the decoder. Where the CRC holds, every sent bit is certain."""
    code = method.code
    if code is None:
        return found
    decoded = found.decoded or decode_frame(found.llrs, code, method.layout)
    signs = 2 * frame_bits(decoded.bits, code, method.layout) - 1
    signs = jnp.where(method.layout.data_mask[..., None], signs, 0)
    certain = CERTAIN * signs.astype(found.llrs.dtype)
    llrs = jnp.where(decoded.ok, certain, llrs_to_grid(decoded.llrs, method.layout))
    return replace(found, llrs=llrs, decoded=decoded)


def _sent(method: Method, found: Detection) -> Complex[Array, "... T"]:
    """The samples that were sent, as far as `found` knows them."""
    data, _ = method.qam.posterior(found.symbols, found.noise_var)
    if found.decoded:
        data = jnp.where(found.decoded.ok, method.qam.map(found.bits, data.dtype), data)
    sent = modulate(method.layout.embed(data), method.layout.frame)
    hardware = own_part(method.receiver, "hardware", Hardware)
    return amplified(hardware and hardware.amplifier, sent)


def _unexplained(
    y: Array, sent: Array, channel: AnyChannel, frame: Frame
) -> Complex[Array, "R M N"]:
    """What the decoded frame leaves of each antenna's grid."""
    pairs = MimoChannel(channel.pairs, channel.delays)
    heard = apply_channel(pairs, sent.reshape(-1, frame.num_samples))
    return y.reshape(-1, *frame.shape) - demodulate(heard, frame)


def _is_live(y: Array) -> Bool[Array, " R"]:
    """Which antennas hold anything but zeros. One that is set aside does not."""
    return (y != 0).any((-2, -1)).ravel()


class _Received(NamedTuple):
    """A frame's detection, with the channel and the σ² that go with it, and what was sent."""

    found: Detection
    channel: AnyChannel
    noise_var: Array
    sent: Complex[Array, "... T"]


def _by_estimate(method: Method, y: Array, found: Detection) -> tuple[_Received, Array]:
    """What a detection with its own channel gives, and the noise at each antenna."""
    channel = found.channel
    assert channel is not None
    found = _with_message(method, found)
    sent = _sent(method, found)
    leftover = power(_unexplained(y, sent, channel, method.pilot.frame)).mean((1, 2))
    is_live = _is_live(y)
    usual = leftover.sum() / jnp.maximum(is_live.sum(), 1)
    leftover = floored(jnp.where(is_live, leftover, usual), leftover.max())
    return _Received(found, channel, floored(usual, usual), sent), leftover


def _receive(
    method: Method, y: Array, channel: AnyChannel | None, noise_var: Array | None
) -> tuple[_Received, Output]:
    """Run the receiver, with the estimates of whatever it asks for and is not given."""
    contract = Contract.of(method.receiver)
    pilot = method.layout
    known = Known(pilot, method.qam, channel, noise_var, code=method.code)
    output = None
    if not {"channel", "noise_var"} & set(contract.given):
        # A blind receiver is kept from the truth, but not from what the user states.
        is_told = noise_var is not None and "noise_var" in contract.optional
        stated = {"noise_var": noise_var} if is_told else {}
        output = Output.of(contract, y, known, **stated)
        if isinstance(found := output.found, Detection) and found.channel is not None:
            estimated, _ = _by_estimate(method, y, output.detection(y, found.channel))
            return estimated, output

    estimated = None
    if channel is None:
        assert method.estimator is not None
        estimated, leftover = _by_estimate(method, y, method.estimator(y, noise_var))
        grids = y.reshape(-1, *pilot.frame.shape)
        grids, channel, noise_var = equal_noise(grids, estimated.channel, leftover)
        y = grids.reshape(y.shape)
    if contract.own_noise_var is not None:
        noise_var = jnp.asarray(contract.own_noise_var, y.real.dtype)
    elif noise_var is None:
        noise_var = residual_noise_var(y, channel, pilot.frame, method.qam, pilot=pilot)
        noise_var *= _is_live(y).size / jnp.maximum(_is_live(y).sum(), 1)
    known = replace(known, channel=channel, noise_var=noise_var)
    output = output or Output.of(contract, y, known)
    found = _with_message(method, output.detection(y, channel))
    if estimated is None:
        return _Received(found, channel, noise_var, _sent(method, found)), output
    if contract.own_noise_var is not None:
        estimated = estimated._replace(noise_var=noise_var)
    return estimated._replace(found=found), output


def _equalized(output: Output, found: Detection) -> Complex[Array, "... M N"]:
    """The receiver's own symbols. `mmse` shrinks them, and the stored ones are to equal its."""
    if output.own_llrs is None:
        symbols = jnp.asarray(output.found, found.symbols.dtype)
        return jnp.where(output.known.pilot.data_mask, symbols, 0)
    if output.contract.traits.bias is None:
        return found.symbols
    return scale(1 / (1 + cell_variances(found)), found.symbols)


def apply_method(
    method: Method,
    y: Complex[Array, "... M N"],
    dc_shape: Complex[Array, " T"],
    channel: AnyChannel | None,
    noise_var: Array | None,
) -> Outcome:
    """Equalize one frame, assess the result, and estimate its residual sync errors."""
    pilot = method.layout
    frame = pilot.frame
    grids = y.reshape(-1, *frame.shape)
    y = y.reshape(*antenna_axes(method.receive_antennas), *frame.shape)
    is_estimated = channel is None
    (found, channel, noise_var, sent), output = _receive(method, y, channel, noise_var)
    pairs = MimoChannel(channel.pairs, channel.delays)
    streams = sent.reshape(-1, frame.num_samples)
    rest = _unexplained(y, sent, channel, frame)
    sync_errors = estimate_sync_errors(
        grids, rest, streams, pairs, dc_shape, pilot, is_estimated
    )
    leftover = power(rest).mean((1, 2))
    shape = method.pilot.shape
    return Outcome(
        found.symbols.reshape(shape),
        _equalized(output, found).reshape(shape),
        found.llrs.reshape(*shape, -1),
        found.decoded,
        channel,
        noise_var,
        assess_quality(
            found, pilot, method.qam, sync_errors.pilot_gain if is_estimated else None
        ),
        sync_errors,
        streams,
        jnp.where(
            _is_live(y), jnp.maximum(leftover, jnp.finfo(leftover.dtype).tiny), 0
        ),
    )
