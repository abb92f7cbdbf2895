"""Random channels drawn from a profile."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from otfs_jax.channel.correlation import (
    checked_correlation,
    correlation_matrices,
    square_root,
)
from otfs_jax.channel.fading import jakes_frequencies, jakes_taps
from otfs_jax.channel.noise import complex_normal
from otfs_jax.channel.paths import (
    BULK_DELAY,
    DelayMode,
    interpolation,
    rays,
    whole_delays,
)
from otfs_jax.channel.profiles import Profile
from otfs_jax.channel.taps import AnyChannel, Channel, MimoChannel
from otfs_jax.core import defaults
from otfs_jax.core.checks import one_of, real_number, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.planar import phasor
from otfs_jax.waveform.antennas import antenna_count
from otfs_jax.waveform.frame import Frame

Fading = Literal["jakes", "one-ray", "integer"]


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
        receive_antennas: R. With this or `send_antennas`, it draws a `MimoChannel`, whose
            pairs share their delays and Doppler shifts, and each have unit average power.
        send_antennas: S. The one that is left out is 1.
        correlation: How alike the antennas fade: 3GPP's "low" (independent, the default),
            "medium", "medium-a" or "high", with the base station transmitting, or your own
            two matrices `(receive, send)`.

    >>> ChannelModel().draw(jax.random.key(0), Frame(), 5).taps.shape
    (5, 6, 2720)
    >>> model = ChannelModel(receive_antennas=4, send_antennas=2, correlation="medium")
    >>> model.draw(jax.random.key(0), Frame(), 5).taps.shape
    (5, 4, 2, 6, 2720)
    """

    profile: Profile | str = defaults.PROFILE
    max_doppler: float = defaults.MAX_DOPPLER
    fading: Fading | str = defaults.FADING
    delay_mode: DelayMode | str = defaults.DELAY_MODE
    receive_antennas: int | None = None
    send_antennas: int | None = None
    correlation: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "profile", self._profile)
        doppler = real_number("max_doppler", self.max_doppler)
        object.__setattr__(self, "max_doppler", doppler)
        one_of("fading", self.fading, get_args(Fading))
        one_of("delay_mode", self.delay_mode, get_args(DelayMode))
        receive = antenna_count("receive_antennas", self.receive_antennas)
        send = antenna_count("send_antennas", self.send_antennas)
        if receive or send:
            object.__setattr__(self, "receive_antennas", receive or 1)
            object.__setattr__(self, "send_antennas", send or 1)
        if self.correlation is None:
            return
        if not (receive or send):
            raise InputError(
                f"correlation is {self.correlation!r}, but there is one antenna at each "
                "end. Give receive_antennas or send_antennas."
            )
        correlation = checked_correlation(self.correlation, self._antennas)
        object.__setattr__(self, "correlation", correlation)

    @property
    def _antennas(self) -> tuple[int, int]:
        return self.receive_antennas or 1, self.send_antennas or 1

    def correlation_matrices(self) -> list[np.ndarray]:
        """The correlation of the receive antennas, and that of the transmit antennas."""
        return correlation_matrices(self.correlation or "low", self._antennas)

    @property
    def _profile(self) -> Profile:
        profile = self.profile
        return Profile.named(profile) if isinstance(profile, str) else profile

    def _layout(self, frame: Frame) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
        """The taps' delays, each path's delay, and its rms amplitude on each tap."""
        lags = np.array(self._profile.delays) * frame.sample_rate
        if lags.max() >= frame.num_samples:
            raise InputError(
                f"The profile has a delay of {max(self._profile.delays):g} s, which is "
                "longer than the frame. Give delays and delay spreads in seconds."
            )
        if self.delay_mode == "fractional":
            with jax.ensure_compile_time_eval():
                weights = interpolation(jnp.float32(lags), float(lags.max()))
            weights = np.array(weights, float)
            taps = np.arange(len(weights))
            lags = lags + BULK_DELAY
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
        *,
        consecutive: bool = False,
        gap: int = 0,
    ) -> AnyChannel:
        """Draw independent channels, with taps `[*batch, P, T]` or `[*batch, R, S, P, T]`.

        With `consecutive`, the last batch axis counts frames that follow each other in
        one fading process, with `gap` samples between them.
        """
        shape = batch_axes(batch)
        period = frame.num_samples + whole_number("gap", gap, 0)
        if gap and not consecutive:
            raise InputError(
                f"gap is {gap}, but the frames are independent. Pass consecutive=True."
            )
        if not (consecutive and shape):
            return _draw(self, key, frame, shape, jnp.dtype(dtype), None)
        starts = range(0, shape[-1] * period, period)
        return _draw(self, key, frame, shape[:-1], jnp.dtype(dtype), starts)


def batch_axes(batch: int | tuple[int, ...]) -> tuple[int, ...]:
    """A number of frames, or the shape of a batch of them, as a shape."""
    return tuple(whole_number("batch", size, 0) for size in np.ravel(batch).tolist())


def _correlated(model: ChannelModel, gains: Array, own_axes: int) -> Array:
    """Gains `[..., R, S, *own]` of independent pairs, with the model's correlation."""
    if model.correlation in (None, "low"):
        return gains
    roots = [square_root(m).astype(gains.dtype) for m in model.correlation_matrices()]
    flat = lax.collapse(gains, gains.ndim - own_axes)
    mixed = jnp.einsum("ar,bs,...rsk->...abk", *roots, flat, precision="highest")
    return mixed.reshape(gains.shape)


def _onto_taps(weights: np.ndarray, paths: Array) -> Array:
    real = weights.astype(paths.real.dtype)
    return jnp.einsum("pk,...kt->...pt", real, paths, precision="highest")


def _angles(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.uniform(key, shape, jnp.float32, 0, 2 * np.pi)


def _line_of_sight(
    model: ChannelModel, key: Array, phase: Complex[Array, "... 1 1 1"]
) -> Complex[Array, "... R S 1"]:
    """Its gain for each pair: of rank one, with a random phase at each antenna."""
    r, s = model._antennas
    turns = phasor(_angles(key, (*phase.shape[:-3], r + s, 1))).astype(phase.dtype)
    gains = phase * turns[..., :r, None, :] * turns[..., None, r:, :]
    return _correlated(model, gains, 1)


@jax.jit(static_argnums=(3, 4, 5))
def _draw(
    model: ChannelModel,
    key: Array,
    frame: Frame,
    batch: tuple[int, ...],
    dtype: Any,
    consecutive: range | None,
) -> AnyChannel:
    """A process for each of `batch`, in the frames that start at the `consecutive` samples."""
    taps, lags, weights = model._layout(frame)
    starts = range(1) if consecutive is None else consecutive
    real = jnp.finfo(dtype).dtype
    los = model._profile.los_doppler
    gain_key, angle_key = jax.random.split(key)
    # All pairs see a path from the same direction.
    angles = _angles(angle_key, (*batch, 1, 1, len(lags))).astype(real)
    scattered = weights * (np.arange(len(lags)) >= (los is not None))
    paths = (*batch, *model._antennas, len(lags))

    def shifted(gains: Array, lags: np.ndarray, shifts: Array) -> Array:
        if model.fading == "integer":
            width = frame.doppler_resolution
            shifts = jnp.round(shifts / width) * width
        # A later frame is to a ray what a negative delay is.
        earlier = lags - np.reshape(starts, (-1, *[1] * gains.ndim))
        return rays(gains, jnp.asarray(earlier, real), shifts, frame)

    if model.fading == "jakes":
        nodes = jakes_frequencies(model.max_doppler, frame, max(starts, default=0))
        gains = complex_normal(gain_key, (*paths, 2 * len(nodes)), dtype)
        gains = _onto_taps(scattered, _correlated(model, gains, 2))
        total = jakes_taps(gains, nodes, frame, starts)
    else:
        gains = _correlated(model, complex_normal(gain_key, paths, dtype), 1)
        shifts = model.max_doppler * jnp.cos(angles)
        total = _onto_taps(scattered, shifted(gains, lags, shifts))
    if los is not None:
        gains = phasor(angles[..., :1])
        if model._antennas != (1, 1):
            gains = _line_of_sight(model, jax.random.fold_in(angle_key, 1), gains)
        shift = jnp.asarray(los * model.max_doppler, real)
        direct = shifted(gains, lags[:1], shift)
        total += _onto_taps(weights[:, :1], direct)

    total = total[0] if consecutive is None else jnp.moveaxis(total, 0, len(batch))
    if model.receive_antennas is None:
        return Channel(total[..., 0, 0, :, :], taps)
    return MimoChannel(total, taps)
