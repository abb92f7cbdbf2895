"""How a `ChannelModel` is drawn: paths at their delays, faded, correlated and summed into taps."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.channel.clusters import Clusters
from otfs_jax.channel.fading import JakesProcess
from otfs_jax.channel.noise import complex_normal, random_angles
from otfs_jax.channel.paths import (
    bulk_delay,
    check_delay_mode,
    interpolation,
    on_taps,
    onto_taps,
    rays,
    whole_delays,
)
from otfs_jax.channel.profiles import Profile, RandomPaths
from otfs_jax.channel.taps import AnyChannel, Channel, MimoChannel
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.planar import phasor
from otfs_jax.waveform.frame import Frame

Placed = tuple[Float[Array, "... paths"], Float[Array, "... P paths"]]
"""Each path's delay in samples, and its rms amplitude on each tap."""


class FixedLayout(eqx.Module):
    """A profile's paths, on the taps of one frame."""

    taps: tuple[int, ...] = eqx.field(static=True)
    lags: Float[ArrayLike, " paths"]
    weights: Float[ArrayLike, "P paths"]

    @property
    def tap_powers(self) -> np.ndarray:
        return np.bincount(self.taps, np.square(self.weights).sum(1))

    @property
    def room(self) -> int:
        """How many paths get random numbers."""
        return np.size(self.lags)

    def place(self, key: Array, batch: tuple[int, ...], real: Any) -> Placed:
        lags = lax.broadcast_to_rank(self.lags, len(batch) + 1)
        return lags, jnp.asarray(self.weights)


class RandomLayout(eqx.Module):
    """`RandomPaths`, with a tap at every delay that they can have."""

    paths: RandomPaths = eqx.field(static=True)

    @property
    def taps(self) -> tuple[int, ...]:
        return tuple(range(self.paths.max_delay + 1))

    @property
    def tap_powers(self) -> np.ndarray:
        return self.paths.tap_powers

    @property
    def room(self) -> int:
        """One for each tap at least, so that a key's first paths stay as more are added."""
        return max(self.paths.num_paths, len(self.taps))

    def place(self, key: Array, batch: tuple[int, ...], real: Any) -> Placed:
        count = self.paths.num_paths
        ranks = jax.random.uniform(key, (*batch, len(self.taps)), jnp.float32)
        order = jnp.argsort(ranks.at[..., 0].set(-1))
        lags = order[..., np.arange(count) % len(self.taps)]
        weights = on_taps(np.array(self.taps), lags).astype(real) * count**-0.5
        return lags.astype(real), weights


def path_layout(
    profile: Profile | RandomPaths, delay_mode: str, frame: Frame, real: Any
) -> FixedLayout | RandomLayout:
    """Where the profile's paths lie among the frame's samples."""
    check_delay_mode(delay_mode, frame.pulse)
    if isinstance(profile, RandomPaths):
        if profile.max_delay >= frame.num_samples:
            raise InputError(
                f"max_delay is {profile.max_delay}, which is longer than the frame. Give the "
                f"paths' largest delay in samples, such as the guard's {frame.guard_length}."
            )
        return RandomLayout(profile)
    lags = np.array(profile.delays) * frame.sample_rate
    if lags.max() >= frame.num_samples:
        raise InputError(
            f"The profile has a delay of {max(profile.delays):g} s, which is "
            "longer than the frame. Give delays and delay spreads in seconds."
        )
    if delay_mode == "fractional":
        with jax.ensure_compile_time_eval():
            weights = interpolation(jnp.float32(lags), float(lags.max()), frame.pulse)
        weights = np.array(weights, float)
        taps = np.arange(len(weights))
        lags = lags + bulk_delay(frame.pulse)
        weights /= np.linalg.norm(weights, axis=0)
    else:
        lags = whole_delays(lags, delay_mode)
        taps = np.unique(lags)
        weights = taps[:, None] == lags
    weights = weights * np.sqrt(profile.powers)
    return FixedLayout(tuple(taps.tolist()), lags.astype(real), weights.astype(real))


class Scattering(eqx.Module):
    """A `ChannelModel` on one frame, with every number that sets no shape as an array.

    Attributes:
        is_integer: Each ray's shift is rounded to a Doppler bin.
        starts: The first sample of each consecutive frame.
        direct_shift: The Doppler shift of the first path, if that is a line of sight.
        jakes: The process that each path follows, or None for one ray a path.
        clusters: A CDL's rays, which take the place of all that.
        roots: The square roots of both ends' correlation, if there is any.
        phase_roots: Those that correlate the phases of a line of sight.
        carriers: Each transmit antenna's gain and Doppler offset.
    """

    frame: Frame = eqx.field(static=True)
    antennas: tuple[int, int] = eqx.field(static=True)
    is_mimo: bool = eqx.field(static=True)
    is_integer: bool = eqx.field(static=True)
    layout: FixedLayout | RandomLayout
    starts: Float[ArrayLike, " frames"]
    max_doppler: Float[ArrayLike, ""]
    direct_shift: Float[ArrayLike, ""] | None
    jakes: JakesProcess | None
    clusters: Clusters | None
    roots: Sequence[Complex[ArrayLike, "_ _"]] | None
    phase_roots: Sequence[Complex[ArrayLike, "_ _"]] | None
    carriers: Complex[ArrayLike, "frames S T"]

    def __call__(
        self, key: Array, batch: tuple[int, ...], consecutive: bool
    ) -> AnyChannel:
        """Channels for a `batch`, whose last axis may count `consecutive` frames."""
        processes = batch[:-1] if consecutive else batch
        taps = self._taps(key, processes)
        taps *= jnp.expand_dims(self.carriers, (*range(1, len(processes) + 2), -2))
        taps = jnp.moveaxis(taps, 0, len(processes)) if consecutive else taps[0]
        if self.is_mimo:
            return MimoChannel(taps, self.layout.taps)
        return Channel(taps[..., 0, 0, :, :], self.layout.taps)

    def _taps(
        self, key: Array, batch: tuple[int, ...]
    ) -> Complex[Array, "frames ... R S P T"]:
        dtype = jnp.result_type(self.carriers)
        real = jnp.finfo(dtype).dtype
        gain_key, angle_key = jax.random.split(key)
        # All pairs see a path at the same delay, and from the same direction.
        shared = (*batch, 1, 1)
        lags, weights = self.layout.place(jax.random.fold_in(key, 2), shared, real)
        if self.clusters is not None:
            motion = jnp.asarray(self.max_doppler), jnp.asarray(self.starts), self.frame
            return onto_taps(
                weights, self.clusters.gains(key, batch, self.antennas, *motion)
            )
        count = lags.shape[-1]
        angles = random_angles(angle_key, (*shared, self.layout.room))[
            ..., :count
        ].astype(real)
        paths = (*batch, *self.antennas, self.layout.room)
        scattered = weights if self.direct_shift is None else weights.at[:, 0].set(0)

        if self.jakes is None:
            gains = self._correlated(
                complex_normal(gain_key, paths, dtype)[..., :count], 1
            )
            shifts = jnp.cos(angles) * self.max_doppler
            taps = onto_taps(scattered, self._rays(gains, lags, shifts))
        else:
            gains = self.jakes.gains(gain_key, paths, dtype)[..., :count, :]
            taps = self.jakes.taps(onto_taps(scattered, self._correlated(gains, 2)))
        if self.direct_shift is None:
            return taps
        gains = self._line_of_sight(jax.random.fold_in(angle_key, 1), angles[..., :1])
        direct = self._rays(gains, lags[..., :1], jnp.asarray(self.direct_shift))
        return taps + onto_taps(weights[:, :1], direct)

    def _rays(
        self, gains: Array, lags: Array, shifts: Array
    ) -> Complex[Array, "frames ... paths T"]:
        if self.is_integer:
            width = self.frame.doppler_resolution
            shifts = jnp.round(shifts / width) * width
        # A later frame is to a ray what a negative delay is.
        starts = jnp.expand_dims(self.starts, tuple(range(1, lags.ndim + 1)))
        return rays(gains, lags[None] - starts, shifts, self.frame)

    def _correlated(self, gains: Array, own_axes: int) -> Array:
        """Gains `[..., R, S, *own]` of independent pairs, with the model's correlation."""
        if self.roots is None:
            return gains
        flat = lax.collapse(gains, gains.ndim - own_axes)
        mixed = jnp.einsum(
            "ar,bs,...rsk->...abk", *self.roots, flat, precision="highest"
        )
        return mixed.reshape(gains.shape)

    def _line_of_sight(
        self, key: Array, angle: Float[Array, "... 1 1 1"]
    ) -> Complex[Array, "... R S 1"]:
        """Its gain for each pair: of rank one, with a random phase at each antenna.

        Correlation draws the phases together. It mixes no gains, since their sum would fade.
        """
        phase = phasor(angle)
        r, s = self.antennas
        if (r, s) == (1, 1):
            return phase
        shape = (*phase.shape[:-3], r + s, 1)
        if self.phase_roots is None:
            angles = random_angles(key, shape)
        else:
            both = jax.scipy.linalg.block_diag(*self.phase_roots)
            gains = complex_normal(key, shape, phase.dtype)
            mixed = jnp.einsum("ab,...bk->...ak", both, gains, precision="highest")
            angles = jnp.angle(mixed)
        turns = phasor(angles).astype(phase.dtype)
        return phase * turns[..., :r, None, :] * turns[..., None, r:, :]
