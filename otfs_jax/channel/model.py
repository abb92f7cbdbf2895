"""A distribution of channels: a profile, its fading, Doppler offsets and antennas."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Complex, Float

from otfs_jax.channel.clusters import Clusters
from otfs_jax.channel.correlation import (
    checked_correlation,
    correlation_matrices,
    phase_root,
    square_root,
)
from otfs_jax.channel.fading import JakesProcess
from otfs_jax.channel.paths import DelayMode
from otfs_jax.channel.profiles import CDL, Profile, RandomPaths
from otfs_jax.channel.scattering import Scattering, path_layout
from otfs_jax.channel.source import ChannelSource
from otfs_jax.core import defaults
from otfs_jax.core.checks import finite_number, one_of, real_number
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.antennas import antenna_count
from otfs_jax.waveform.frame import Frame

Fading = Literal["jakes", "one-ray", "integer"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class ChannelModel(ChannelSource):
    """A distribution of channels with unit average power. The defaults are the paper's.

    Attributes:
        profile: A `Profile`, the name of one with fixed delays, or `RandomPaths`. A `CDL`
            brings its own fading and correlation.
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
        doppler_offset: A shift in hertz that all paths have on top of their own, as a
            satellite gives them.
        doppler_rate: How fast that shift changes, in hertz a second, from the start of the
            frame, or of the first consecutive one.
        send_powers_db: For several users: a gain in dB for each transmit antenna. The SNR
            is that of one at 0 dB.
        send_doppler_offsets: A further shift in hertz for each transmit antenna.

    >>> ChannelModel().draw(jax.random.key(0), Frame(), 5).taps.shape
    (5, 6, 2720)
    >>> model = ChannelModel(receive_antennas=4, send_antennas=2, correlation="medium")
    >>> model.draw(jax.random.key(0), Frame(), 5).taps.shape
    (5, 4, 2, 6, 2720)
    """

    profile: Profile | RandomPaths | str = defaults.PROFILE
    max_doppler: float = defaults.MAX_DOPPLER
    fading: Fading | str = defaults.FADING
    delay_mode: DelayMode | str = defaults.DELAY_MODE
    receive_antennas: int | None = None
    send_antennas: int | None = None
    correlation: Any = None
    doppler_offset: float = 0.0
    doppler_rate: float = 0.0
    send_powers_db: Any = None
    send_doppler_offsets: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "profile", self._profile)
        doppler = real_number("max_doppler", self.max_doppler)
        object.__setattr__(self, "max_doppler", doppler)
        one_of("fading", self.fading, get_args(Fading))
        one_of("delay_mode", self.delay_mode, get_args(DelayMode))
        if isinstance(self.profile, RandomPaths) and self.delay_mode == "fractional":
            raise InputError(
                "delay_mode is 'fractional', but random paths have whole delays. Leave it out."
            )
        for name, default in ("fading", defaults.FADING), ("correlation", None):
            given = getattr(self, name)
            is_default = isinstance(given, str | None) and given == default
            if isinstance(self.profile, CDL) and not is_default:
                raise InputError(
                    f"{name} is {given!r:.40}, but in a CDL it follows from the rays' angles. "
                    "Leave it out."
                )
        for name in "doppler_offset", "doppler_rate":
            object.__setattr__(self, name, finite_number(name, getattr(self, name)))
        receive = antenna_count("receive_antennas", self.receive_antennas)
        send = antenna_count("send_antennas", self.send_antennas)
        for name in "send_powers_db", "send_doppler_offsets":
            if getattr(self, name) is not None:
                values = _for_each_antenna(name, getattr(self, name), send)
                object.__setattr__(self, name, values)
                send = antenna_count("send_antennas", len(values))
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
        if isinstance(self.profile, CDL):
            return Clusters.of(self.profile, float).correlations(
                self.profile, self._antennas
            )
        return correlation_matrices(self.correlation or "low", self._antennas)

    @property
    def _profile(self) -> Profile | RandomPaths:
        profile = self.profile
        if not isinstance(profile, Profile | RandomPaths | str):
            raise InputTypeError(
                f"profile is {profile!r:.60}. Give a Profile, its name, or RandomPaths."
            )
        return Profile.named(profile) if isinstance(profile, str) else profile

    def delays(self, frame: Frame) -> tuple[int, ...]:
        """The delays in samples of the taps that `draw` gives."""
        return path_layout(self._profile, self.delay_mode, frame, float).taps

    def tap_powers(self, frame: Frame) -> Float[np.ndarray, " delays"]:
        """The average power at each delay from 0 to the largest. It sums to one."""
        return path_layout(self._profile, self.delay_mode, frame, float).tap_powers

    def doppler_bound(self, frame: Frame) -> float:
        """The largest Doppler shift in a frame, in hertz, with the offsets and their rate."""
        drift = self.doppler_rate * frame.num_samples / frame.sample_rate
        return self.max_doppler + float(
            abs(np.add.outer(self._offsets, [0, drift])).max()
        )

    @property
    def _offsets(self) -> Float[np.ndarray, " #S"]:
        return self.doppler_offset + np.array(self.send_doppler_offsets or [0.0])

    def _carriers(
        self, frame: Frame, starts: range
    ) -> Complex[np.ndarray, "frames S T"]:
        """Each transmit antenna's amplitude · exp(j2π(offset · t + rate · t²/2))."""
        t = (
            np.add.outer(starts, np.arange(frame.num_samples))[:, None]
            / frame.sample_rate
        )
        cycles = self._offsets[:, None] * t + self.doppler_rate * t**2 / 2
        gains_db = np.array(self.send_powers_db or [0.0] * self._antennas[1])
        return 10 ** (gains_db[:, None] / 20) * np.exp(2j * np.pi * cycles)

    def sampler(
        self, frame: Frame, batch: tuple[int, ...], dtype: Any, starts: range | None
    ) -> Bound:
        """The function from a key to a `batch` of channels."""
        scattering = _scattering(
            self, frame, dtype, range(1) if starts is None else starts
        )
        return Bound(scattering, batch=batch, consecutive=starts is not None)


def _for_each_antenna(name: str, given: Any, count: int | None) -> tuple[float, ...]:
    values = tuple(finite_number(name, value) for value in np.ravel(given).tolist())
    if not values or count not in (None, len(values)):
        raise InputError(
            f"{name} is {list(values)}, for {count or 'no'} transmit antennas. Give one value "
            "for each."
        )
    return values


@lru_cache(maxsize=4)
def _scattering(
    model: ChannelModel, frame: Frame, dtype: Any, starts: range
) -> Scattering:
    real = np.finfo(dtype).dtype
    los = getattr(model.profile, "los_doppler", None)
    roots = phase_roots = jakes = clusters = None
    if model.correlation not in (None, "low"):
        matrices = model.correlation_matrices()
        roots = [square_root(matrix).astype(dtype) for matrix in matrices]
        phase_roots = [phase_root(matrix).astype(dtype) for matrix in matrices]
    if isinstance(model.profile, CDL):
        clusters = Clusters.of(model.profile, real)
    elif model.fading == "jakes":
        jakes = JakesProcess.of(model.max_doppler, frame, starts, real)
    return Scattering(
        frame=frame,
        antennas=model._antennas,
        is_mimo=model.receive_antennas is not None,
        is_integer=model.fading == "integer",
        layout=path_layout(model._profile, model.delay_mode, frame, real),
        starts=np.array(starts, real),
        max_doppler=np.array(model.max_doppler, real),
        direct_shift=None if los is None else np.array(los * model.max_doppler, real),
        jakes=jakes,
        clusters=clusters,
        roots=roots,
        phase_roots=phase_roots,
        carriers=model._carriers(frame, starts).astype(dtype),
    )
