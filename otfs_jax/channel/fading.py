"""Random channels drawn from a profile."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.correlation import (
    checked_correlation,
    correlation_matrices,
    square_root,
)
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
from otfs_jax.checks import fits_in_memory, one_of, real_number, whole_number
from otfs_jax.linalg.planar import mix, phasor, scale
from otfs_jax.waveform.antennas import antenna_count
from otfs_jax.waveform.frame import Frame

Fading = Literal["jakes", "one-ray", "integer"]


def _jakes_frequencies(max_doppler: float, frame: Frame, span: int) -> np.ndarray:
    """Gauss-Chebyshev nodes in radians a sample, for J₀(2π f τ) to 1e-9 over `span` samples."""
    step = 2 * np.pi * max_doppler / frame.sample_rate
    turned = step * span
    count = int(turned / 4 + 2 * turned ** (1 / 3)) + 2
    fits_in_memory(
        f"The fading basis for a Doppler of {max_doppler:g} Hz",
        (2 * count, frame.num_samples),
        float,
    )
    return step * np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count))


def jakes_sinusoids(
    max_doppler: float, frame: Frame, span: int | None = None
) -> np.ndarray:
    """Rows `[J, T]` whose sum with unit Gaussian weights fades with Jakes's spectrum.

    They are enough to give the Bessel autocorrelation over `span` samples, by default
    one frame. So the process is exactly Gaussian, and each frame is one matrix product.
    """
    nodes = _jakes_frequencies(max_doppler, frame, span or frame.num_samples)
    angles = np.outer(nodes, np.arange(frame.num_samples))
    return np.concatenate([np.cos(angles), np.sin(angles)]) / np.sqrt(len(nodes))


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
            "medium", "medium-a" or "high", with the base station sending, or your own two
            matrices `(receive, send)`.

    >>> ChannelModel().draw(jax.random.key(0), Frame(), 5).taps.shape
    (5, 6, 2720)
    >>> model = ChannelModel(receive_antennas=4, send_antennas=2, correlation="medium")
    >>> model.draw(jax.random.key(0), Frame(), 5).taps.shape
    (5, 4, 2, 6, 2720)
    """

    profile: Profile | str = "VehB"
    max_doppler: float = 1e3
    fading: Fading | str = "jakes"
    delay_mode: DelayMode | str = "up"
    receive_antennas: int | None = None
    send_antennas: int | None = None
    correlation: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "profile", self._profile)
        object.__setattr__(
            self, "max_doppler", real_number("max_doppler", self.max_doppler)
        )
        one_of("fading", self.fading, get_args(Fading))
        one_of("delay_mode", self.delay_mode, get_args(DelayMode))
        names = "receive_antennas", "send_antennas"
        counts = [antenna_count(name, getattr(self, name)) for name in names]
        if any(counts):
            for name, count in zip(names, counts, strict=True):
                object.__setattr__(self, name, count or 1)
        if self.correlation is None:
            return
        if not any(counts):
            raise ValueError(
                f"correlation is {self.correlation!r}, but there is one antenna at each "
                "end. Give receive_antennas or send_antennas."
            )
        correlation = checked_correlation(self.correlation, self._antennas)
        object.__setattr__(self, "correlation", correlation)

    @property
    def _antennas(self) -> tuple[int, int]:
        return self.receive_antennas or 1, self.send_antennas or 1

    def correlation_matrices(self) -> list[np.ndarray]:
        """The correlation of the receiving antennas, and that of the sending ones."""
        return correlation_matrices(self.correlation or "low", self._antennas)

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
        *,
        consecutive: bool = False,
        gap: int = 0,
    ) -> AnyChannel:
        """Draw independent channels, with taps `[*batch, P, T]` or `[*batch, R, S, P, T]`.

        With `consecutive`, the last batch axis counts frames that follow each other in
        one fading process, with `gap` samples between them.
        """
        shape = tuple(np.ravel(batch).astype(int).tolist())
        period = frame.num_samples + whole_number("gap", gap, 0)
        if gap and not consecutive:
            raise ValueError(
                f"gap is {gap}, but the frames are independent. Pass consecutive=True."
            )
        if not (consecutive and shape):
            return _draw(self, key, frame, shape, jnp.dtype(dtype), None)
        starts = range(0, shape[-1] * period, period)
        return _draw(self, key, frame, shape[:-1], jnp.dtype(dtype), starts)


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


def _jakes(
    model: ChannelModel,
    gains: Complex[Array, "... P J"],
    frame: Frame,
    starts: range,
) -> Complex[Array, "frames ... P T"]:
    """Taps with these weights on `jakes_sinusoids`, in the frames at `starts`.

    a·cos ω(t + t₀) + b·sin ω(t + t₀) is the same sinusoids of t, with (a, b) turned by ωt₀.
    """
    real = gains.real.dtype
    span = _span(starts, frame)
    basis = jnp.asarray(jakes_sinusoids(model.max_doppler, frame, span), real)
    if len(starts) == 1:
        return mix(gains, basis)[None]
    angles = np.outer(starts, _jakes_frequencies(model.max_doppler, frame, span))
    angles = np.expand_dims(angles, tuple(range(1, gains.ndim)))
    cosine, sine = (jnp.asarray(f(angles), real) for f in (np.cos, np.sin))
    a, b = jnp.split(gains[None], 2, axis=-1)
    turned = scale(cosine, a) + scale(sine, b), scale(cosine, b) - scale(sine, a)
    return mix(jnp.concatenate(turned, axis=-1), basis)


def _rays(
    model: ChannelModel,
    gains: Complex[Array, "... paths"],
    lags: np.ndarray,
    shifts: Float[Array, "..."],
    frame: Frame,
    starts: range,
) -> Complex[Array, "frames ... paths T"]:
    """One ray a path, in the frames at `starts`."""
    if model.fading == "integer":
        shifts = jnp.round(shifts / frame.doppler_resolution) * frame.doppler_resolution
    # A later frame is to a ray what a negative delay is.
    earlier = lags - np.reshape(starts, (-1, *[1] * gains.ndim))
    return rays(gains, jnp.asarray(earlier, shifts.dtype), shifts, frame)


def _span(starts: range, frame: Frame) -> int:
    return max(starts, default=0) + frame.num_samples


def _line_of_sight(
    model: ChannelModel, key: Array, phase: Complex[Array, "... 1 1 1"]
) -> Complex[Array, "... R S 1"]:
    """Its gain for each pair: of rank one, with a random phase at each antenna."""
    batch = phase.shape[:-3]
    receivers, senders = model._antennas
    angles = jax.random.uniform(
        key, (*batch, receivers + senders, 1), jnp.float32, 0, 2 * np.pi
    )
    turns = phasor(angles).astype(phase.dtype)
    gains = phase * turns[..., :receivers, None, :] * turns[..., None, receivers:, :]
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
    angles = jax.random.uniform(
        angle_key, (*batch, 1, 1, len(lags)), jnp.float32, 0, 2 * np.pi
    ).astype(real)
    scattered = weights * (np.arange(len(lags)) >= (los is not None))
    paths = (*batch, *model._antennas, len(lags))

    if model.fading == "jakes":
        nodes = _jakes_frequencies(model.max_doppler, frame, _span(starts, frame))
        gains = complex_normal(gain_key, (*paths, 2 * len(nodes)), dtype)
        gains = _onto_taps(scattered, _correlated(model, gains, 2))
        total = _jakes(model, gains, frame, starts)
    else:
        gains = _correlated(model, complex_normal(gain_key, paths, dtype), 1)
        shifts = model.max_doppler * jnp.cos(angles)
        total = _onto_taps(scattered, _rays(model, gains, lags, shifts, frame, starts))
    if los is not None:
        gains = phasor(angles[..., :1])
        if model._antennas != (1, 1):
            gains = _line_of_sight(model, jax.random.fold_in(angle_key, 1), gains)
        shift = jnp.asarray(los * model.max_doppler, real)
        direct = _rays(model, gains, lags[:1], shift, frame, starts)
        total += _onto_taps(weights[:, :1], direct)

    total = total[0] if consecutive is None else jnp.moveaxis(total, 0, len(batch))
    if model.receive_antennas is None:
        return Channel(total[..., 0, 0, :, :], taps)
    return MimoChannel(total, taps)
