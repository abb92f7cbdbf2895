"""Channels from impulse responses in Sionna's layout, as its ray tracer gives them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.channel.paths import DelayMode, placement
from otfs_jax.channel.taps import AnyChannel, Channel, MimoChannel
from otfs_jax.core.checks import as_complex, is_traced, real_number
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.planar import outer_phasor, scale
from otfs_jax.waveform.antennas import MOST_ANTENNAS
from otfs_jax.waveform.frame import Frame

_POINTS = 4  # Of the polynomial between two time steps.


def _on_samples(
    gains: Complex[Array, "... steps"], times: Float[np.ndarray, " T"]
) -> tuple[Complex[Array, "... T"], Float[Array, "..."]]:
    """The gains at `times`, which count steps, and the radians that each turns in a step.

    That mean turn is taken out first, so one ray is exact however far it turns.
    """
    steps, real = gains.shape[-1], gains.real.dtype
    turn = jnp.sum(gains[..., 1:] * gains[..., :-1].conj(), -1)
    rates = lax.stop_gradient(jnp.angle(turn))
    slow = gains * outer_phasor(rates, -np.arange(steps), real)
    points = range(min(_POINTS, steps))
    first = np.clip(times.astype(int) - 1, 0, steps - len(points))
    values = jnp.zeros_like(slow, shape=(*rates.shape, len(times)))
    for i in points:  # Lagrange's formula.
        weights = np.ones(len(times), real)
        for j in set(points) - {i}:
            weights *= (times - first - j) / (i - j)
        factors = lax.broadcast_to_rank(jnp.asarray(weights), slow.ndim)
        values += scale(factors, slow[..., first + i])
    return values * outer_phasor(rates, times, real), rates


def _delays(tau: Any, shape: tuple[int, ...]) -> Any:
    """`tau` with all the axes of gains of this `shape`, but for time."""
    delays = tau if is_traced(tau) else np.asarray(tau, float)
    *batch, rx, _, tx, _, paths, _ = shape
    if delays.shape == (*batch, rx, tx, paths):
        return delays[..., None, :, None, :]
    if delays.shape != shape[:-1]:
        raise InputError(
            f"tau has shape {delays.shape}, and a has {shape}. Give tau as "
            f"{(*batch, rx, tx, paths)}, or with both antenna axes as {shape[:-1]}."
        )
    return delays


def _sample_times(
    steps: int, sampling_frequency: float | None, frame: Frame
) -> np.ndarray:
    rate = frame.sample_rate
    if sampling_frequency is not None:
        rate = real_number("sampling_frequency", sampling_frequency, positive=True)
    times = np.arange(frame.num_samples) * rate / frame.sample_rate
    if 1 < steps < times[-1] + 1 - 1e-6 - (rate < frame.sample_rate):
        raise InputError(
            f"a has {steps} time steps at {rate:g} Hz, but the frame lasts "
            f"{np.ceil(times[-1]) + 1:.0f}. Give that many, or the `sampling_frequency` that "
            "they were taken at."
        )
    return times


def channel_from_cir(
    a: ArrayLike,
    tau: ArrayLike,
    frame: Frame,
    sampling_frequency: float | None = None,
    *,
    delay_mode: DelayMode | str = "fractional",
    max_delay: int | None = None,
) -> AnyChannel:
    """The channel of an impulse response in Sionna's layout, such as that of `paths.cir()`.

    All receivers' antennas become the R receive antennas, and likewise the S transmit
    antennas. With one of each it is a `Channel`, and otherwise a `MimoChannel`. The gains
    keep their scale, path loss included.

    Args:
        a: Complex gains, `[..., rx, rx antenna, tx, tx antenna, path, time]`. The first time
            step is the frame's first sample. With only one, the channel does not change.
        tau: Delays in seconds, `[..., rx, tx, path]`, or with both antenna axes. A negative
            one with no gain marks an unused entry.
        frame: The frame.
        sampling_frequency: The rate of the time steps in hertz, by default the frame's sample
            rate. It must be over twice the largest Doppler shift. Between steps a single ray is
            exact, and a path that fades needs about ten steps a cycle.
        delay_mode: See `channel_from_paths`.
        max_delay: Likewise.

    >>> a, tau = np.ones((5, 1, 2, 1, 1, 3, 1)), np.zeros((5, 1, 1, 3))
    >>> channel_from_cir(a, tau, Frame()).taps.shape
    (5, 2, 1, 7, 2720)
    """
    if isinstance(a, tuple | list) or np.ndim(a) < 6 or not np.size(a):
        raise InputError(
            f"a is a {type(a).__name__} of shape {np.shape(a)}. Give one complex array [..., rx, "
            "rx antenna, tx, tx antenna, path, time], as from paths.cir(out_type='numpy')."
        )
    gains = as_complex(a)
    delays = _delays(tau, gains.shape)
    *batch, rx, rx_antennas, tx, tx_antennas, paths, steps = gains.shape
    antennas = rx * rx_antennas, tx * tx_antennas
    if max(antennas) > MOST_ANTENNAS:
        raise InputError(
            f"a has {antennas[0]} receive and {antennas[1]} transmit antennas in all, and the "
            f"limit is {MOST_ANTENNAS}. Pick some with slices, which keep the axes."
        )
    if not is_traced(gains) and not np.isfinite(gains).all():
        raise InputError("a holds NaN or infinity. Give finite gains.")
    if is_traced((gains, delays)):
        is_unused = delays < 0
    else:
        is_unused = (delays < 0) & ~np.asarray(gains).any(-1)
        if not np.isfinite(delays).all():
            raise InputError(
                "tau holds NaN or infinity. Give finite delays in seconds."
            )
    delays = delays * ~is_unused

    times = _sample_times(steps, sampling_frequency, frame)
    values, rates = _on_samples(gains, times)
    step_rate = sampling_frequency or frame.sample_rate
    shifts = rates * step_rate / (2 * np.pi)
    placed = placement(delays, shifts, frame, frame.pulse, delay_mode, max_delay)
    channel = placed.channel(
        jnp.where(jnp.isnan(placed.lags)[..., None], jnp.nan, values)
    )
    taps = channel.taps.reshape(*batch, *antennas, *channel.taps.shape[-2:])
    if antennas == (1, 1):
        return Channel(taps[..., 0, 0, :, :], channel.delays)
    return MimoChannel(taps, channel.delays)
