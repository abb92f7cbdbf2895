"""The ways in which a recording's frames can be equalized, behind one call."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.noise import complex_normal
from otfs_jax.channel.taps import Channel, apply_channel
from otfs_jax.checks import one_of, real_number
from otfs_jax.coding.decoder import CERTAIN
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.equalization.detector import Detection, detect, expected_errors
from otfs_jax.equalization.linear import zf
from otfs_jax.equalization.tuned import TunedMMSE
from otfs_jax.estimation.residual import residual_noise_var
from otfs_jax.linalg.planar import power, scale
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.recording.clues import Clues, read_clues
from otfs_jax.recording.judging import Verdict, judge
from otfs_jax.waveform.coded import (
    decode_frame,
    frame_bits,
    llrs_to_grid,
)
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.modem import demodulate, modulate
from otfs_jax.waveform.pilots import Pilot


class Method(eqx.Module):
    """An estimate of the channel unless it is given, and then an equalizer.

    Attributes:
        equalizer: One of `EQUALIZERS`. None keeps the estimator's own detection.
        noise_var: A σ² that the equalizer uses for every frame.
        code: Its decoder follows the equalizer, unless that has it inside.
    """

    pilot: Pilot
    qam: Constellation
    estimator: Receiver | None
    equalizer: Callable[..., Detection] | None = eqx.field(static=True)
    code: LDPC | None = eqx.field(static=True)
    noise_var: Float[Array, ""] | None = None


def _zero_force(
    method: Method, y: Array, channel: Channel, noise_var: Array
) -> Detection:
    pilot = method.pilot
    mask = pilot.data_mask
    # The noise gain is measured on one fixed draw of white noise.
    white = complex_normal(jax.random.key(0), y.shape, y.dtype)
    x, noise = zf(jnp.stack([y, white]), channel, pilot.frame)
    x = jnp.where(mask, (x - pilot.grid(y.dtype)) / pilot.data_amplitude, 0)
    variance = noise_var * power(noise).mean(where=mask) / pilot.data_amplitude**2
    llrs = jnp.where(mask[..., None], method.qam.llrs(x, variance), 0)
    return Detection(x, variance, llrs, predicted_ber=expected_errors(llrs, mask))


def _mmse(method: Method, y: Array, channel: Channel, noise_var: Array) -> Detection:
    given = y, channel, method.pilot.frame, noise_var, method.qam
    return detect(*given, 1, pilot=method.pilot, exact_variance=False)


def _detect(method: Method, y: Array, channel: Channel, noise_var: Array) -> Detection:
    given = y, channel, method.pilot.frame, noise_var, method.qam
    return detect(*given, pilot=method.pilot, code=method.code)


EQUALIZERS = {"zf": _zero_force, "mmse": _mmse, "detect": _detect}


class Outcome(NamedTuple):
    """What a method makes of one grid. `Reception` documents the parts."""

    symbols: Array
    detection: Detection
    channel: Channel
    noise_var: Array
    verdict: Verdict
    clues: Clues


def choose_method(
    receiver: str | Receiver | TunedMMSE,
    pilot: Pilot,
    qam: Constellation,
    estimates: bool,
    max_delay: int | None,
    max_doppler: float | None,
    finds_carrier: bool,
    code: LDPC | None,
) -> Method:
    """The method for a name or a model, with an estimator if it `estimates` the channel."""
    if isinstance(receiver, Receiver):
        return Method(receiver.pilot, receiver.qam, receiver, None, code)
    estimator = None
    if estimates:
        if max_doppler is not None and finds_carrier:
            # An estimated carrier offset takes up to the largest Doppler shift with it.
            max_doppler = 2 * real_number("max_doppler", max_doppler)
        inside = code if isinstance(receiver, str) and receiver == "detect" else None
        estimator = Receiver(
            pilot.frame, qam, pilot, max_delay, max_doppler, code=inside
        )
    if isinstance(receiver, TunedMMSE):
        return Method(pilot, qam, estimator, _mmse, code, receiver.noise_var)
    one_of("receiver", receiver, EQUALIZERS)
    if receiver == "detect" and estimates:
        return Method(pilot, qam, estimator, None, code)
    return Method(pilot, qam, estimator, EQUALIZERS[receiver], code)


def _with_message(method: Method, found: Detection) -> Detection:
    """`found` after the decoder. Where the CRC holds, every sent bit is certain."""
    code = method.code
    if code is None:
        return found
    decoded = found.decoded or decode_frame(found.llrs, code, method.pilot)
    signs = 2 * frame_bits(decoded.bits, code, method.pilot) - 1
    signs = jnp.where(method.pilot.data_mask[..., None], signs, 0)
    certain = CERTAIN * signs.astype(found.llrs.dtype)
    llrs = jnp.where(decoded.ok, certain, llrs_to_grid(decoded.llrs, method.pilot))
    return replace(found, llrs=llrs, decoded=decoded)


def _sent(method: Method, found: Detection) -> Complex[Array, " T"]:
    """The samples that were sent, as far as `found` knows them."""
    data, _ = method.qam.posterior(found.symbols, found.noise_var)
    if found.decoded:
        data = jnp.where(found.decoded.ok, method.qam.map(found.bits, data.dtype), data)
    return modulate(method.pilot.embed(data), method.pilot.frame)


def apply_method(
    method: Method,
    y: Complex[Array, "M N"],
    dc_shape: Complex[Array, " T"],
    channel: Channel | None,
    noise_var: Array | None,
) -> Outcome:
    """Equalize one grid, judge the result, and read what it says of the frame's place."""
    pilot = method.pilot
    frame = pilot.frame
    found = None
    sent = None
    if method.estimator is not None:
        found = _with_message(method, method.estimator(y, noise_var))
        channel = found.channel
        assert channel is not None
        sent = _sent(method, found)
        noise_var = power(y - demodulate(apply_channel(channel, sent), frame)).mean()
    assert channel is not None
    if method.noise_var is not None:
        noise_var = method.noise_var.astype(y.real.dtype)
    if noise_var is None:
        noise_var = residual_noise_var(y, channel, frame, method.qam, pilot=pilot)
    if method.equalizer is not None:
        found = _with_message(method, method.equalizer(method, y, channel, noise_var))
    assert found is not None

    # `mmse` shrinks its estimate, and the stored symbols are to equal its result.
    symbols = found.symbols
    if method.equalizer is _mmse:
        symbols = scale(1 / (1 + found.noise_var), symbols)
    is_estimated = method.estimator is not None
    sent = _sent(method, found) if sent is None else sent
    clues = read_clues(y, sent, channel, dc_shape, pilot, is_estimated)
    return Outcome(
        symbols,
        Detection(found.symbols, found.noise_var, found.llrs, decoded=found.decoded),
        channel,
        noise_var,
        judge(found, pilot, method.qam, clues.pilot_gain if is_estimated else None),
        clues,
    )
