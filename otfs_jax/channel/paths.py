"""Channels from physical paths: a gain, a delay in seconds and a Doppler shift in hertz."""

import math
from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from otfs_jax.channel.taps import Channel, MimoChannel
from otfs_jax.core.checks import (
    as_complex,
    batch_shape,
    is_traced,
    one_of,
    real_number,
    whole_number,
)
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.planar import phasor
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.pulses import Pulse, distances, settled_pulse, sinc

DelayMode = Literal["nearest", "up", "fractional"]

BULK_DELAY = 3
"""The samples that fractional delays add to every path of a frame with no pulse."""

LIGHT_SPEED = 299_792_458.0
_SLACK = 1e-3  # A delay this close to a sample is on it, whatever rounding did to it.


def doppler_from_speed(speed: float, carrier: float) -> float:
    """The largest Doppler shift in hertz, at `speed` m/s on a carrier in hertz.

    >>> round(doppler_from_speed(216 / 3.6, 5e9))
    1001
    """
    return real_number("speed", speed) * real_number("carrier", carrier) / LIGHT_SPEED


def whole_delays(lags: Any, mode: str) -> Any:
    """Round an array of delays in samples up, or to the nearest."""
    return ((lags + (0.5 if mode == "nearest" else 1 - _SLACK)) // 1).astype(int)


def bulk_delay(pulse: Pulse | None) -> int:
    """The samples by which fractional delays make every path late, so that it is causal."""
    return BULK_DELAY if pulse is None else pulse.reach


def interpolation(
    lags: Float[Array, "... paths"],
    longest: float,
    pulse: Pulse | None = None,
    cycles: Float[Array, "... paths"] | None = None,
) -> Inexact[Array, "... P paths"]:
    """Each path's weight on taps 0, 1, …, for delays of up to `longest` samples.

    That is the `pulse` after its matched filter, or else a sinc under a Hann window of eight
    samples. The weights are real without `cycles`, the Doppler shifts over the sample rate.
    """
    bulk = bulk_delay(pulse)
    taps = np.arange(math.ceil(longest - _SLACK) + 2 * bulk + 1) - bulk
    if pulse is not None and cycles is not None:
        lags, cycles = jnp.broadcast_arrays(lags, cycles)
    d = distances(taps, lags)
    if pulse is None:
        weights = sinc(d) * jnp.cos(jnp.pi * d / (2 * (bulk + 1))) ** 2
    elif cycles is None:
        weights = pulse.weights(taps, lags, jnp.zeros_like(lags)).real
    else:
        weights = pulse.weights(taps, lags, cycles)
    return jnp.where(jnp.abs(d) < bulk + 1, weights, 0)


def check_delay_mode(delay_mode: str, pulse: Pulse | None) -> None:
    """Refuse an unknown mode, and one whose single taps the `pulse` would not give."""
    one_of("delay_mode", delay_mode, get_args(DelayMode))
    if delay_mode != "fractional" and pulse and not pulse.is_nyquist:
        raise InputError(
            f"delay_mode is {delay_mode!r}, which gives each path one tap, but this pulse "
            'spreads even a whole delay over several. Use `delay_mode="fractional"`.'
        )


def on_taps(
    taps: np.ndarray, lags: Int[Array | np.ndarray, "... paths"]
) -> Bool[Array, "... P paths"]:
    """Whether each path's whole delay is that of each tap."""
    return lax.broadcast_to_rank(taps[:, None], lags.ndim + 1) == lags[..., None, :]


def rays(
    gains: Complex[Array, "... paths"], lags: Array, shifts: Array, frame: Frame
) -> Complex[Array, "... paths T"]:
    """g · exp(j2πν(q − l)/f_s), for delays l in samples and `shifts` ν in hertz."""
    paths = jnp.broadcast_arrays(gains, lags, shifts)
    gains, lags, shifts = (values[..., None] for values in paths)
    time = jnp.arange(frame.num_samples, dtype=lags.dtype)
    time = lax.broadcast_to_rank(time, lags.ndim)
    angle = 2 * jnp.pi * (shifts / frame.sample_rate * (time - lags))
    return gains * phasor(angle)


class Placement(NamedTuple):
    """Where paths lie among a channel's taps.

    Attributes:
        lags: Their delays in samples, rounded or with the bulk delay. NaN marks a traced one
            that is out of range, which cannot raise an error but must not pass for valid.
        weights: Their shares of each tap, or None if each path is a tap of its own.
    """

    taps: Any
    lags: Float[Array, "... paths"]
    weights: Inexact[Array, "... P paths"] | None

    def channel(self, paths: Complex[Array, "... paths T"]) -> Channel:
        """The channel of paths with these gains over time."""
        if self.weights is not None:
            paths = onto_taps(self.weights, paths)
        return Channel(paths, self.taps)


def onto_taps(
    weights: Inexact[Array, "... P paths"], paths: Complex[Array, "... paths T"]
) -> Complex[Array, "... P T"]:
    """Each tap, as the weighted sum of the paths."""
    return jnp.einsum("...pk,...kt->...pt", weights, paths, precision="highest")


def placement(
    delays: np.ndarray | Array,
    shifts: Float[Array, "... paths"],
    frame: Frame,
    pulse: Pulse | None,
    delay_mode: str,
    max_delay: int | None,
) -> Placement:
    """Place paths with `delays` in seconds. The options are those of `channel_from_paths`."""
    check_delay_mode(delay_mode, pulse)
    if max_delay is not None:
        max_delay = whole_number("max_delay", max_delay, 0)
    lags = delays * frame.sample_rate
    if isinstance(lags, np.ndarray):
        _check_lags(lags, frame, max_delay)
    elif max_delay is None:
        raise InputError(
            "delays is traced, so it cannot set the number of taps. Pass `max_delay`, its "
            "bound in samples."
        )
    real = shifts.dtype
    if delay_mode == "fractional":
        longest = float(lags.max()) if max_delay is None else max_delay
        lags = jnp.asarray(lags, real)
        weights = interpolation(lags, longest, pulse, shifts / frame.sample_rate)
        at = lags + bulk_delay(pulse)
        at = jnp.where((lags < -1) | (lags > longest + 1), jnp.nan, at)
        return Placement(range(weights.shape[-2]), at, weights)
    whole = whole_delays(lags, delay_mode)
    at = jnp.asarray(whole, real)
    if max_delay is not None and is_traced(lags):
        taps = np.arange(max_delay + 1)
        at = jnp.where((lags > -_SLACK) & (lags < max_delay + 1), at, jnp.nan)
        at = jnp.where(whole <= max_delay, at, jnp.nan)
    elif whole.ndim == 1:
        return Placement(whole, at, None)
    else:
        taps = np.unique(whole)
    return Placement(taps, at, on_taps(taps, whole).astype(real))


def channel_from_paths(
    gains: Any,
    delays: Any,
    dopplers: Any,
    frame: Frame,
    *,
    delay_mode: DelayMode | str = "nearest",
    max_delay: int | None = None,
    pulse: ArrayLike | None = None,
    oversample: int | None = None,
) -> Channel:
    """The channel of discrete paths, with taps g · exp(j2πν(q − l)/f_s).

    Args:
        gains: Complex gains, `[..., paths]`. Batch axes broadcast.
        delays: Delays in seconds, `[..., paths]`.
        dopplers: Doppler shifts in hertz, `[..., paths]`, on or off the grid.
        frame: The frame, for its sample rate and length.
        delay_mode: "nearest" or "up" rounds the delays to samples. "fractional" goes through
            the frame's pulse and its matched filter. That delays every path by `pulse.reach`
            more samples, and makes the channel twice as many taps longer. With no pulse it
            interpolates, and `BULK_DELAY` = 3 takes the place of the reach. Only a
            fractional delay can be differentiated.
        max_delay: A bound on the delays in samples, which is needed when they are traced.
            There is then a tap at every delay up to it, and a path beyond it makes the
            taps NaN. For fractional delays it always fixes the number of taps.
        pulse: A filter's taps, in place of those of the frame's pulse. It can be trained.
        oversample: The taps of `pulse` in each delay bin.

    >>> channel_from_paths([1, 0.5], [0, 5.2e-6], [100, -700], Frame()).delays
    (0, 5)
    """
    given = {"gains": gains, "delays": delays, "dopplers": dopplers}
    arrays = {name: path_values(name, value) for name, value in given.items()}
    check_path_counts(**arrays)
    batch_shape(**{name: array.shape[:-1] for name, array in arrays.items()})
    traced = [array for array in arrays.values() if not isinstance(array, np.ndarray)]
    amplitudes = as_complex(arrays["gains"], *traced)
    shifts = jnp.asarray(arrays["dopplers"], amplitudes.real.dtype)
    shape = settled_pulse(frame.pulse, pulse, oversample)
    placed = placement(arrays["delays"], shifts, frame, shape, delay_mode, max_delay)
    return placed.channel(rays(amplitudes, placed.lags, shifts, frame))


def mimo_channel_from_paths(
    gains: Any,
    delays: Any,
    dopplers: Any,
    frame: Frame,
    *,
    delay_mode: DelayMode | str = "nearest",
    max_delay: int | None = None,
    pulse: ArrayLike | None = None,
    oversample: int | None = None,
) -> MimoChannel:
    """`channel_from_paths` with a gain for each pair of antennas, `[..., R, S, paths]`.

    The pairs share `delays` and `dopplers`, which are `[..., paths]`. One that has as many
    axes as `gains` gives each pair its own.

    >>> gains = np.ones((4, 2, 3))
    >>> mimo_channel_from_paths(gains, [0, 1e-6, 5e-6], [0, 90, -40], Frame()).taps.shape
    (4, 2, 3, 2720)
    """
    gains = path_values("gains", gains)
    if gains.ndim < 3:
        raise InputError(
            f"gains has shape {gains.shape}. Give [..., R, S, paths]: receive antenna, "
            "transmit antenna, path."
        )

    def for_pairs(name: str, value: Any) -> Any:
        array = path_values(name, value)
        has_pairs = array.shape[-3:-1] == gains.shape[-3:-1] != (1, 1)
        if has_pairs and gains.ndim - 2 < array.ndim < gains.ndim:
            raise InputError(
                f"{name} has shape {array.shape}, whose leading axes could be the batch's or "
                f"the antennas'. Give it as many axes as gains, which has {gains.shape}."
            )
        return array[..., None, None, :] if 1 < array.ndim < gains.ndim else array

    paths = gains, for_pairs("delays", delays), for_pairs("dopplers", dopplers)
    options: Any = {"max_delay": max_delay, "pulse": pulse, "oversample": oversample}
    pairs = channel_from_paths(*paths, frame, delay_mode=delay_mode, **options)
    return MimoChannel(pairs.taps, pairs.delays)


def check_path_counts(**arrays: np.ndarray | Array) -> None:
    """Refuse arrays that differ in their number of paths."""
    if len({array.shape[-1:] for array in arrays.values()}) > 1:
        shapes = ", ".join(f"{name} has shape {a.shape}" for name, a in arrays.items())
        raise InputError(f"{shapes}. Give each path one of each, along the last axis.")


def path_values(name: str, value: Any) -> np.ndarray | Array:
    """One value a path: checked and in NumPy, unless it is traced."""
    if is_traced(value):
        return jnp.atleast_1d(jnp.asarray(value))
    try:
        array = np.atleast_1d(np.asarray(value))
    except ValueError:
        raise InputError(
            f"{name} has rows of unequal length. Pad them with paths of zero gain."
        ) from None
    kinds, what = ("iufc", "numbers") if name == "gains" else ("iuf", "real numbers")
    if array.dtype.kind not in kinds or not array.size or not np.isfinite(array).all():
        raise InputError(
            f"{name} is {array.ravel()[:6]}. Give finite {what}, one a path."
        )
    return array if name == "gains" else array.astype(float)


def _check_lags(lags: np.ndarray, frame: Frame, max_delay: int | None) -> None:
    rate = frame.sample_rate
    if lags.min() < -_SLACK:
        raise InputError(
            f"delays holds {lags.min() / rate:g} s. Give delays of at least 0."
        )
    if lags.max() >= frame.num_samples:
        raise InputError(
            f"delays holds {lags.max() / rate:g} s, which is longer than the frame. If "
            f"the delays are in samples, divide them by the sample rate, {rate:g} Hz."
        )
    if max_delay is not None and lags.max() > max_delay + _SLACK:
        raise InputError(
            f"A delay of {lags.max():g} samples exceeds max_delay={max_delay}. Raise it."
        )
