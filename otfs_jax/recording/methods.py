"""The ways in which a recording's frames can be equalized, behind one call."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.noise import complex_normal, floored
from otfs_jax.channel.taps import AnyChannel, MimoChannel, apply_channel, time_blocks
from otfs_jax.checks import one_of, real_number
from otfs_jax.coding.decoder import CERTAIN, Decoded
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.equalization.detector import (
    Detection,
    cell_variances,
    detect,
    expected_errors,
    public_variance,
)
from otfs_jax.equalization.linear import zf
from otfs_jax.equalization.propagation import equal_noise
from otfs_jax.equalization.solving import zf_noise_gains
from otfs_jax.equalization.tuned import TunedMMSE
from otfs_jax.estimation.residual import residual_noise_var
from otfs_jax.linalg.planar import power, scale
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.recording.clues import Clues, read_clues
from otfs_jax.recording.judging import Verdict, judge
from otfs_jax.waveform.antennas import antenna_axes
from otfs_jax.waveform.coded import decode_frame, frame_bits, llrs_to_grid
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame, waveform_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import demodulate, modulate


class Method(eqx.Module):
    """An estimate of the channel unless it is given, and then an equalizer.

    Attributes:
        pilot: It has `send_antennas` only for several, and the results have its shape.
        receive_antennas: R, if either end has several antennas.
        equalizer: One of `EQUALIZERS`. None keeps the estimator's own detection.
        noise_var: A σ² that the equalizer uses for every frame.
        code: Its decoder follows the equalizer, unless that has it inside.
    """

    pilot: Pilot
    qam: Constellation
    receive_antennas: int | None = eqx.field(static=True)
    estimator: Receiver | None
    equalizer: Callable[..., Detection] | None = eqx.field(static=True)
    code: LDPC | None = eqx.field(static=True)
    noise_var: Float[Array, ""] | None = None

    @property
    def layout(self) -> Pilot:
        """The pilot, with an axis of senders wherever the channel has one."""
        if self.receive_antennas is None:
            return self.pilot
        return self.pilot.for_senders(self.pilot.num_senders)


def _zero_force(
    method: Method, y: Array, channel: AnyChannel, noise_var: Array
) -> Detection:
    pilot = method.layout
    frame = pilot.frame
    mask = pilot.data_mask
    # The noise gain is measured on one fixed draw of white noise.
    white = complex_normal(jax.random.key(0), y.shape, y.dtype)
    x, noise = zf(jnp.stack([y, white]), channel, frame)
    x = jnp.where(mask, (x - pilot.grid(y.dtype)) / pilot.data_amplitude, 0)
    gains = power(noise).mean((-2, -1), where=mask, keepdims=True)
    if waveform_of(frame).fades_apart:  # Too few cells share a gain for that.
        gains = zf_noise_gains(time_blocks(channel, frame), frame)
        gains = gains if channel.send_axes else gains[0]
    variance = public_variance(noise_var * gains / pilot.data_amplitude**2, frame)
    llrs = jnp.where(mask[..., None], method.qam.llrs(x, variance), 0)
    return Detection(x, variance, llrs, predicted_ber=expected_errors(llrs, mask))


def _mmse(method: Method, y: Array, channel: AnyChannel, noise_var: Array) -> Detection:
    given = y, channel, method.pilot.frame, noise_var, method.qam
    return detect(*given, 1, pilot=method.layout, exact_variance=False)


def _detect(
    method: Method, y: Array, channel: AnyChannel, noise_var: Array
) -> Detection:
    given = y, channel, method.pilot.frame, noise_var, method.qam
    return detect(*given, pilot=method.layout, code=method.code)


EQUALIZERS = {"zf": _zero_force, "mmse": _mmse, "detect": _detect}


class Outcome(NamedTuple):
    """What a method makes of one grid. `Reception` documents the parts."""

    symbols: Array
    equalized: Array
    llrs: Array
    decoded: Decoded | None
    channel: AnyChannel
    noise_var: Array
    verdict: Verdict
    clues: Clues


def choose_method(
    receiver: str | Receiver | TunedMMSE,
    pilot: Pilot,
    qam: Constellation,
    *,
    estimates: bool,
    max_delay: int | None,
    max_doppler: float | None,
    finds_carrier: bool,
    code: LDPC | None,
    receive_antennas: int | None,
) -> Method:
    """The method for a name or a model, with an estimator if it `estimates` the channel."""
    if isinstance(receiver, Receiver):
        own = receiver.receive_antennas
        if (own or 1) != (receive_antennas or 1):
            raise ValueError(
                f"The model has {own or 1} receive antennas, but the recording has "
                f"{receive_antennas or 1}. Use a model for that many, or none."
            )
        return Method(
            receiver.pilot.squeezed(), receiver.qam, own, receiver, None, code
        )
    pilot = pilot.squeezed()
    antennas = receive_antennas or (pilot.send_antennas and 1)
    method = partial(Method, pilot, qam, antennas)
    estimator = None
    if estimates:
        if max_doppler is not None and finds_carrier and not antennas:
            # An estimated carrier offset takes up to the largest Doppler shift with it.
            max_doppler = 2 * real_number("max_doppler", max_doppler)
        inside = code if isinstance(receiver, str) and receiver == "detect" else None
        estimator = Receiver(
            pilot.frame,
            qam,
            pilot,
            max_delay,
            max_doppler,
            code=inside,
            receive_antennas=antennas,
        )
    if isinstance(receiver, TunedMMSE):
        return method(estimator, _mmse, code, receiver.noise_var)
    one_of("receiver", receiver, EQUALIZERS)
    if receiver == "detect" and estimates:
        return method(estimator, None, code)
    return method(estimator, EQUALIZERS[receiver], code)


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
    return modulate(method.layout.embed(data), method.layout.frame)


def _own_noise(method: Method, noise_var: Array | None, like: Array) -> Array:
    """The method's own σ² if it has one, and otherwise `noise_var`."""
    chosen = noise_var if method.noise_var is None else method.noise_var
    return jnp.asarray(chosen, like.real.dtype)


def _equalized(
    method: Method, y: Array, channel: AnyChannel, noise_var: Array | None
) -> Detection:
    assert method.equalizer is not None
    found = method.equalizer(method, y, channel, _own_noise(method, noise_var, y))
    return _with_message(method, found)


def _leftover_noise(
    y: Array, sent: Array, channel: AnyChannel, frame: Frame
) -> Float[Array, " R"]:
    """The power that the decoded frame leaves unexplained at each antenna."""
    rest = y - demodulate(apply_channel(channel, sent), frame)
    powers = power(rest).mean((-2, -1)).ravel()
    # An antenna of pure zeros must not outweigh the others without end.
    return floored(powers, powers.max())


def apply_method(
    method: Method,
    y: Complex[Array, "... M N"],
    dc_shape: Complex[Array, " T"],
    channel: AnyChannel | None,
    noise_var: Array | None,
) -> Outcome:
    """Equalize one frame, judge the result, and read what it says of the frame's place."""
    pilot = method.layout
    frame = pilot.frame
    grids = y.reshape(-1, *frame.shape)
    y = y.reshape(*antenna_axes(method.receive_antennas), *frame.shape)
    is_estimated = method.estimator is not None
    if method.estimator is not None:
        found = _with_message(method, method.estimator(y, noise_var))
        channel = found.channel
        assert channel is not None
        sent = _sent(method, found)
        leftover = _leftover_noise(y, sent, channel, frame)
        noise_var = leftover.mean()
        if method.equalizer is not None:
            balanced, taps, least = equal_noise(grids, channel, leftover)
            found = _equalized(method, balanced.reshape(y.shape), taps, least)
    else:
        assert channel is not None
        if noise_var is None and method.noise_var is None:
            noise_var = residual_noise_var(y, channel, frame, method.qam, pilot=pilot)
        found = _equalized(method, y, channel, noise_var)
        sent = _sent(method, found)
    noise_var = _own_noise(method, noise_var, y)

    # `mmse` shrinks its estimate, and the stored symbols are to equal its result.
    equalized = found.symbols
    if method.equalizer is _mmse:
        equalized = scale(1 / (1 + cell_variances(found)), equalized)
    pairs = MimoChannel(channel.pairs, channel.delays)
    streams = sent.reshape(-1, frame.num_samples)
    clues = read_clues(grids, streams, pairs, dc_shape, pilot, is_estimated)
    shape = method.pilot.shape
    return Outcome(
        found.symbols.reshape(shape),
        equalized.reshape(shape),
        found.llrs.reshape(*shape, -1),
        found.decoded,
        channel,
        noise_var,
        judge(found, pilot, method.qam, clues.pilot_gain if is_estimated else None),
        clues,
    )
