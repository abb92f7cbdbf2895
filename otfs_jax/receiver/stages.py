"""What a `Receiver` does with one frame: level, noise, first estimate, rounds, checks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.noise import floored
from otfs_jax.channel.taps import AnyChannel, Channel, MimoChannel
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.equalization.belief import Belief
from otfs_jax.equalization.calibration import Outcome, outcome
from otfs_jax.equalization.chain import Chain
from otfs_jax.equalization.demapping import Denoiser
from otfs_jax.equalization.detection import Detection, expected_errors
from otfs_jax.equalization.detector import estimate_symbols
from otfs_jax.equalization.loop import propagate
from otfs_jax.equalization.propagation import equal_noise
from otfs_jax.estimation.estimate import Estimate
from otfs_jax.estimation.fourier_basis import fourier_channel
from otfs_jax.estimation.jakes_basis import doppler_basis, project
from otfs_jax.estimation.jakes_tracker import Fit, JakesTracker
from otfs_jax.estimation.learned_prior import LearnedPrior
from otfs_jax.estimation.lmmse import LMMSEEstimator
from otfs_jax.estimation.observations import observe_estimate
from otfs_jax.estimation.pilot_noise import pilot_noise_var
from otfs_jax.estimation.spectrum import (
    SpectrumEstimator,
    first_observations,
    first_spectrum,
)
from otfs_jax.estimation.trackers import FittedChannel, SpectrumTracker
from otfs_jax.hardware.radio import Hardware
from otfs_jax.linalg.elementwise import reciprocal
from otfs_jax.linalg.planar import power, scale, stored
from otfs_jax.parallel.bound import Jittable
from otfs_jax.parallel.pieces import side_by_side
from otfs_jax.parallel.recomputing import redone
from otfs_jax.receiver.contract import Contract, Known
from otfs_jax.receiver.output import Output
from otfs_jax.receiver.pilot_check import checked_ber
from otfs_jax.receiver.tuning import Tuning, prior_bias, tuned_schedule
from otfs_jax.waveform.coded import decode_frame, llrs_to_grid
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.pilots import EmbeddedPilot

# Of the received power, with no guard to measure it in. Only a start: the rounds do.
_GUESSED_NOISE = 0.05
_NO_SIGNAL = 1e9  # The error variance of symbols that nothing is known of.


class Parts(Jittable):
    """The fields of a `Receiver`, which checks and documents them."""

    frame: Frame = eqx.field(static=True)
    qam: Constellation
    pilot: Pilot
    max_delay: int = eqx.field(static=True)
    max_doppler: float | None = eqx.field(static=True)
    estimator: Callable[..., Channel | Estimate]
    rounds: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    tuning: Tuning
    code: LDPC | None = eqx.field(static=True)
    receive_antennas: int | None = eqx.field(static=True)
    denoiser: Denoiser | None
    detector: Callable[..., Any] | None
    hardware: Hardware | None


def _level(y: Complex[Array, "R M N"]) -> Float[Array, ""]:
    """A power of two near the largest value in `y`. Dividing by it rounds nothing."""
    peak = lax.stop_gradient(jnp.maximum(jnp.abs(y.real), jnp.abs(y.imag)).max())
    return jnp.ldexp(jnp.ones_like(peak), jnp.frexp(peak)[1])


def _first_noise(receiver: Parts, y: Complex[Array, "R M N"]) -> Float[Array, " R"]:
    pilot, bound = receiver.pilot, receiver.max_doppler
    if isinstance(pilot, EmbeddedPilot):
        return side_by_side(lambda grid: pilot_noise_var(grid, pilot, bound), y)
    return _GUESSED_NOISE * power(y).mean((1, 2))


def _call_estimator(
    receiver: Parts, y: Array, noise_var: Array, level: Array
) -> Estimate:
    """Call any estimator of one grid. It sees the frame on the scale that the user gave."""
    found = receiver.estimator(
        scale(level, y), receiver.pilot, noise_var * level * level
    )
    if isinstance(found, Channel):
        found = Estimate(found, jnp.zeros_like(noise_var))
    if not isinstance(found, Estimate):
        raise InputTypeError(
            f"The estimator returned a {type(found).__name__}. Return a Channel(taps, "
            "delays) or an Estimate."
        )
    receiver.frame.check_samples("The estimator's taps", found.channel.taps.shape)
    if found.channel.taps.shape[:-2] not in ((), (1, 1)):
        shape = found.channel.taps.shape
        raise InputError(
            f"The estimator's taps are {shape}. Return one frame's, [P, T]."
        )
    taps = scale(1 / level, found.channel.taps.astype(y.dtype))
    error_var = found.error_var.astype(noise_var.dtype) / level / level
    return Estimate(Channel(taps, found.channel.delays), error_var)


def _tracker_from(first: Estimate, receiver: Parts, bias: Array) -> FittedChannel:
    """The tracker whose rounds go on from any estimator's result."""
    pilot, is_coded = receiver.pilot, bool(receiver.code)
    if receiver.max_doppler is None:
        observed = observe_estimate(first, pilot.frame, receiver.max_delay)
        return SpectrumTracker.of(
            observed, pilot, bias, is_coded, LearnedPrior.shipped()
        )
    basis, _ = doppler_basis(pilot.frame, receiver.max_doppler)
    weights = project(first.channel, basis, receiver.max_delay)
    fit = Fit.of(weights, first.error_var, pilot.frame)
    return JakesTracker(fit, pilot, bias, is_coded, receiver.max_doppler)


def _is_a_round(receiver: Parts, max_doppler: float) -> bool:
    """Whether the first estimate is just a step of the Jakes tracker, as a round's is."""
    usual = LMMSEEstimator(receiver.max_delay, max_doppler)
    is_usual = type(receiver.estimator) is type(usual) and receiver.estimator == usual
    return bool(is_usual) and not isinstance(receiver.pilot, EmbeddedPilot)


def _first_estimate(
    receiver: Parts, y: Array, noise_var: Array, level: Array, bias: Array
) -> tuple[Estimate | None, FittedChannel | None]:
    """The estimate from the pilot alone, unless the rounds make it, and their tracker."""
    estimator, pilot, bound = receiver.estimator, receiver.pilot, receiver.max_doppler
    is_coded = bool(receiver.code)
    if bound is None and isinstance(estimator, SpectrumEstimator):
        prior = estimator.prior
        observed = redone(partial(first_observations, y, pilot, noise_var, len(bias)))()
        if receiver.rounds:
            return None, SpectrumTracker.of(observed, pilot, bias, is_coded, prior)
        weights, *_, error_var = first_spectrum(prior, observed, bias)
        return Estimate(fourier_channel(weights, pilot.frame), error_var), None
    if bound is not None and receiver.rounds and _is_a_round(receiver, bound):
        fit = Fit.blank(y[0], pilot, bias.shape)
        return None, JakesTracker(fit, pilot, bias, is_coded, bound, passes=1)
    first = _call_estimator(receiver, y[0], noise_var[0], level)
    tracker = _tracker_from(first, receiver, bias) if receiver.rounds else None
    return Estimate(first.channel, first.error_var.reshape(1, 1)), tracker


def _with_error(
    noise_var: Array, tuning: Tuning, gain: Array, error_var: Array | float
) -> Float[Array, " R"]:
    """The σ² of the first solve, which includes the error of a channel with this `gain`."""
    factor = tuning.noise_factor(noise_var * reciprocal(gain + error_var + 1e-30))
    return (noise_var + error_var) * factor


def _noise_with_estimate(noise_var: Array, tuning: Tuning, first: Estimate) -> Array:
    gain = stored(power, first.channel.pairs).mean(-1).sum((1, 2))
    return _with_error(noise_var, tuning, gain, first.error_var.sum(1))


def _noise_with_fit(
    noise_var: Array, tuning: Tuning, tracker: FittedChannel, fit: Any
) -> Array:
    return _with_error(noise_var, tuning, tracker.gain(fit), tracker.error_var(fit))


def _on_scale(channel: AnyChannel, level: Array, pilot: Pilot) -> AnyChannel:
    """`channel` as the caller sees it: times `level`, and with antenna axes only if asked."""
    pairs = MimoChannel(scale(level, channel.pairs), channel.delays)
    return pairs if pilot.send_antennas else pairs.pair(0, 0)


def _after_amplifier(channel: AnyChannel, chain: Chain) -> AnyChannel:
    """The loop's channel without the amplifier's gain for the pilot, which it includes."""
    if chain.amplifier is None or chain.amplifier.unit is None:
        return channel
    return channel.with_taps(channel.taps * (1 / chain.amplifier.unit))


def _run_detector(
    detector: Contract,
    y: Array,
    known: Known,
    prior: Array | None,
    buffer: Array | None,
    silent: Array,
) -> Detection:
    """What a user's detector finds, and after it any decoder. A `silent` frame is a stand-in."""
    pilot, channel = known.pilot, known.channel
    assert channel is not None
    own_code = detector.own("code", LDPC)
    decodes = own_code is not None or "code" in detector.required
    more: dict[str, Any] = {"prior": prior, "buffer": buffer if decodes else None}
    more["code"] = None if own_code in (None, known.code) else known.code
    more = {name: value for name, value in more.items() if value is not None}
    for name in more.keys() - {*detector.optional, *detector.bound}:
        raise InputError(
            f"A {name} was given, but the detector takes none. Give it an optional argument "
            f"`{name}`, or leave that out."
        )
    y = y.reshape(*channel.receive_axes, *pilot.frame.shape)
    found = Output.of(detector, y, known, **more).detection(y, channel)

    llrs = jnp.where(silent, 0, found.llrs)
    decoded = found.decoded
    if decoded is not None:
        decoded = replace(decoded, ok=decoded.ok & ~silent)
    elif known.code is not None:
        decoded = decode_frame(llrs, known.code, pilot, buffer=buffer)
        llrs = llrs_to_grid(decoded.llrs, pilot)
    return Detection(
        jnp.where(silent, 0, found.symbols),
        jnp.where(silent, _NO_SIGNAL, found.noise_var),
        llrs,
        predicted_ber=expected_errors(llrs, pilot.data_mask),
        decoded=decoded,
    )


def _conclude(chain: Chain, last: Outcome, silent: Array) -> Detection:
    mean, var = last.estimate
    heard = Belief(jnp.where(silent, 0, mean), jnp.where(silent, _NO_SIGNAL, var))
    return last._replace(estimate=heard).conclude(chain)


def receive_frame(
    receiver: Parts,
    code: LDPC | None,
    y: Complex[Array, "... M N"],
    known_noise: Array | None,
    prior: Array | None,
    buffer: Array | None,
) -> Detection:
    """What `receiver` finds in one frame of this `code`, given its noise variance or None."""
    pilot = receiver.pilot
    qam = receiver.qam
    tuning = jax.tree.map(lambda values: values.astype(y.real.dtype), receiver.tuning)
    schedule = tuned_schedule(tuning, receiver.rounds)

    y = y.reshape(-1, *pilot.frame.shape)

    # On an all-zero grid the gradients would be 0/0, so a stand-in takes its place.
    # The peak would not tell, since XLA's maximum of a large grid skips NaN.
    silent = (y == 0).all()
    y = jnp.where(silent, pilot.grid(y.dtype).reshape(-1, *y.shape[1:])[:1], y)
    level = _level(y)
    y = scale(1 / level, y)
    links = {"denoiser": receiver.denoiser, "code": code, "hardware": receiver.hardware}
    known = {"prior": prior, "buffer": buffer, "level": level}
    chain = Chain.of(pilot, qam, pilot.shape[:-2], **links, **known).as_estimated(y)
    if known_noise is None:
        least_noise = 0.0
        noise_var = _first_noise(receiver, y)
    else:
        least_noise = known_noise / level / level
        noise_var = least_noise.repeat(len(y))
    noise_var = floored(noise_var, power(y).mean())

    first, tracker = _first_estimate(receiver, y, noise_var, level, prior_bias(tuning))
    first_noise = None
    if first is None:
        assert tracker is not None
        first_noise = partial(_noise_with_fit, noise_var, tuning, tracker)
    else:
        noise_var = redone(_noise_with_estimate)(noise_var, tuning, first)

    end = None
    if tracker is None:
        assert first is not None
        channel = first.channel
    else:
        if receiver.detector is not None:  # It takes the place of the last iterations.
            schedule = jax.tree.map(lambda steps: steps[: receiver.rounds], schedule)
        settings = chain, schedule, least_noise, True, first_noise
        end = propagate(y, tracker, noise_var, *settings)
        channel = tracker.channel(end.fit)
        noise_var = end.noise_var

    if receiver.detector is not None:
        detector = Contract.of(receiver.detector)
        knows_hardware = "hardware" in (*detector.given, *detector.bound)
        taps = _after_amplifier(channel, chain) if knows_hardware else channel
        grids, taps, least = equal_noise(y, taps, noise_var)
        taps = _on_scale(taps, level, pilot)
        least *= level * level
        told = Known(pilot, qam, taps, least, code=code, hardware=receiver.hardware)
        found = _run_detector(
            detector, scale(level, grids), told, prior, buffer, silent
        )
    else:
        if tracker is None or end is None:
            balanced = equal_noise(y, channel, noise_var)
            last = estimate_symbols(*balanced, chain, schedule, is_told=False)
        else:
            solves = len(schedule.damping)
            last = redone(lambda: outcome(end, tracker, chain, solves, is_told=False))()
        found = redone(partial(_conclude, chain))(last, silent)
    channel = _after_amplifier(channel, chain)
    channel = _on_scale(channel, jnp.where(silent, 0, level), pilot)
    found = replace(found, channel=channel)
    # A CRC is the better check, and an embedded pilot shares no cell with the data.
    if found.decoded or isinstance(pilot, EmbeddedPilot):
        return found
    return replace(found, predicted_ber=checked_ber(found, pilot, qam))
