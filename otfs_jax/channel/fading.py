"""Random channels drawn from a profile."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from otfs_jax.channel.noise import complex_normal
from otfs_jax.channel.paths import (
    BULK_DELAY,
    DelayMode,
    interpolation,
    rays,
    whole_delays,
)
from otfs_jax.channel.profiles import Profile
from otfs_jax.channel.taps import Channel
from otfs_jax.checks import fits_in_memory, one_of, real_number
from otfs_jax.linalg.planar import mix, phasor
from otfs_jax.waveform.frame import Frame

Fading = Literal["jakes", "one-ray", "integer"]


def jakes_sinusoids(max_doppler: float, frame: Frame) -> np.ndarray:
    """Rows `[J, T]` whose sum with unit Gaussian weights fades with Jakes's spectrum.

    The frequencies are Gauss-Chebyshev nodes, enough of them to give the Bessel
    autocorrelation J₀(2π f τ) to 1e-9 over the frame. So the process is exactly
    Gaussian, and each frame is one matrix product.
    """
    step = 2 * np.pi * max_doppler / frame.sample_rate
    span = step * frame.num_samples
    count = int(span / 4 + 2 * span ** (1 / 3)) + 2
    fits_in_memory(
        f"The fading basis for a Doppler of {max_doppler:g} Hz",
        (2 * count, frame.num_samples),
        float,
    )
    nodes = step * np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count))
    angles = np.outer(nodes, np.arange(frame.num_samples))
    return np.concatenate([np.cos(angles), np.sin(angles)]) / np.sqrt(count)


@jax.tree_util.register_static
@dataclass(frozen=True)
class ChannelModel:
    """A distribution of channels with unit average power. The defaults are the paper's.

    Attributes:
        profile: A `Profile`, or the name of one with fixed delays.
        max_doppler: The largest Doppler shift f, in hertz.
        fading: "jakes" makes each path a Gaussian process with Jakes's spectrum.
            "one-ray" gives it one Rayleigh gain and one shift, f·cos θ. "integer"
            rounds that shift to a Doppler bin.
        delay_mode: See `channel_from_paths`. The paper rounds "up".

    >>> ChannelModel().draw(jax.random.key(0), Frame(), 5).taps.shape
    (5, 6, 2720)
    """

    profile: Profile | str = "VehB"
    max_doppler: float = 1e3
    fading: Fading | str = "jakes"
    delay_mode: DelayMode | str = "up"

    def __post_init__(self) -> None:
        object.__setattr__(self, "profile", self._profile)
        object.__setattr__(
            self, "max_doppler", real_number("max_doppler", self.max_doppler)
        )
        one_of("fading", self.fading, get_args(Fading))
        one_of("delay_mode", self.delay_mode, get_args(DelayMode))

    @property
    def _profile(self) -> Profile:
        return (
            Profile.named(self.profile)
            if isinstance(self.profile, str)
            else self.profile
        )

    def _layout(self, frame: Frame) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
        """The taps' delays, each path's delay, and its rms amplitude on each tap."""
        lags = np.array(self._profile.delays) * frame.sample_rate
        if lags.max() >= frame.num_samples:
            raise ValueError(
                f"The profile has a delay of {max(self._profile.delays):g} s, which is "
                "longer than the frame. Give delays and delay spreads in seconds."
            )
        if self.delay_mode == "fractional":
            with jax.ensure_compile_time_eval():
                weights = np.array(
                    interpolation(jnp.float32(lags), float(lags.max())), float
                )
            taps, lags = np.arange(len(weights)), lags + BULK_DELAY
            weights /= np.linalg.norm(weights, axis=0)
        else:
            lags = whole_delays(lags, self.delay_mode)
            taps = np.unique(lags)
            weights = taps[:, None] == lags
        return tuple(taps.tolist()), lags, weights * np.sqrt(self._profile.powers)

    def delays(self, frame: Frame) -> tuple[int, ...]:
        """The delays in samples of the taps that `draw` gives."""
        return self._layout(frame)[0]

    def tap_powers(self, frame: Frame) -> np.ndarray:
        """The average power at each delay from 0 to the largest."""
        taps, _, weights = self._layout(frame)
        return np.bincount(taps, (weights**2).sum(1))

    def draw(
        self,
        key: Array,
        frame: Frame,
        batch: int | tuple[int, ...] = (),
        dtype: Any = jnp.complex64,
    ) -> Channel:
        """Draw independent channels, with taps `[*batch, P, T]`."""
        return _draw(
            self,
            key,
            frame,
            tuple(np.ravel(batch).astype(int).tolist()),
            jnp.dtype(dtype),
        )


@jax.jit(static_argnums=(3, 4))
def _draw(
    model: ChannelModel, key: Array, frame: Frame, batch: tuple[int, ...], dtype: Any
) -> Channel:
    taps, lags, weights = model._layout(frame)
    real, los = jnp.finfo(dtype).dtype, model._profile.los_doppler
    gain_key, angle_key = jax.random.split(key)
    angles = jax.random.uniform(
        angle_key, (*batch, len(lags)), jnp.float32, 0, 2 * np.pi
    ).astype(real)
    scattered = weights * (np.arange(len(lags)) >= (los is not None))

    def onto_taps(weights: np.ndarray, paths: Array) -> Array:
        return jnp.einsum(
            "pk,...kt->...pt", weights.astype(real), paths, precision="highest"
        )

    def shifted(gains: Array, lags: np.ndarray, shifts: Array) -> Array:
        if model.fading == "integer":
            shifts = (
                jnp.round(shifts / frame.doppler_resolution) * frame.doppler_resolution
            )
        return rays(gains, jnp.asarray(lags, real), shifts, frame)

    if model.fading == "jakes":
        basis = jnp.asarray(jakes_sinusoids(model.max_doppler, frame), real)
        gains = complex_normal(gain_key, (*angles.shape, len(basis)), dtype)
        total = mix(onto_taps(scattered, gains), basis)
    else:
        gains = complex_normal(gain_key, angles.shape, dtype)
        total = onto_taps(
            scattered, shifted(gains, lags, model.max_doppler * jnp.cos(angles))
        )
    if los is not None:
        phase = phasor(angles[..., :1])
        shift = jnp.asarray(los * model.max_doppler, real)
        total += onto_taps(weights[:, :1], shifted(phase, lags[:1], shift))
    return Channel(total, taps)
