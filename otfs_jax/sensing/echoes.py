"""What a path makes of a known frame: its echo among the samples that a receiver keeps.

    echo(t) = exp(j2πf·(t − middle)) · Σ_l weight(l − lag, f) · sent(t − l)

Time runs from the frame's middle, since from its start a gain's phase and the Doppler shift
would be nearly collinear. A path's *position* is its delay in samples and its shift in bins.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.paths import bulk_delay, interpolation
from otfs_jax.core.checks import as_complex
from otfs_jax.linalg.planar import Planes, phasor, ratio, stored, total
from otfs_jax.sensing.rows import as_planes, combined
from otfs_jax.waveform.frame import Frame, blocks_of
from otfs_jax.waveform.modem import modulate, to_blocks

_STEPS_A_SAMPLE = 3
_STEPS_A_BIN = 4
_MOST_CYCLES = 0.2  # Of the largest Doppler shift, in one segment.


@jax.tree_util.register_static
@dataclass(frozen=True)
class Scene:
    """Where paths can lie, and which samples show them.

    Those samples are held in *segments*, each so short that no path turns far within it.

    Attributes:
        max_delay: In samples.
        max_doppler: In hertz.
        rows: The delay rows that count, or None for all.
        skipped: The first samples, which do not count since an earlier frame can reach them.
    """

    frame: Frame
    max_delay: int
    max_doppler: float
    rows: tuple[int, ...] | None = None
    skipped: int = 0

    @property
    def num_taps(self) -> int:
        return self.max_delay + 2 * bulk_delay(self.frame.pulse) + 1

    @property
    def bin(self) -> float:
        """A Doppler bin, in cycles a sample."""
        return self.frame.doppler_resolution / self.frame.sample_rate

    @property
    def limits(self) -> Float[np.ndarray, "2 2 1"]:
        """The least position and the largest."""
        bins = self.max_doppler / self.frame.doppler_resolution
        return np.array([[0, -bins], [self.max_delay, bins]])[..., None]

    @cached_property
    def kept(self) -> np.ndarray:
        """The samples of the blocks that count."""
        m, n = self.frame.shape
        rows = range(m) if self.rows is None else self.rows
        times = blocks_of(self.frame).cut(np.arange(self.frame.num_samples)).ravel()
        return np.flatnonzero(
            np.isin(np.arange(m * n) % m, rows) & (times >= self.skipped)
        )

    def _only_kept(self, blocks: Float[Array, "... B Q"]) -> Float[Array, "... n"]:
        samples = lax.collapse(blocks, -2)
        return (
            samples if len(self.kept) == samples.shape[-1] else samples[..., self.kept]
        )

    @cached_property
    def segments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each segment's first sample, and which of its samples `[G, length]` are in use."""
        blocks = blocks_of(self.frame)
        times = np.arange(self.frame.num_samples)
        if not blocks.overlaps:
            times = blocks.cut(times).ravel()[self.kept]
        runs = np.split(times, np.flatnonzero(np.diff(times) > 1) + 1)
        cycles = (
            max(self.max_doppler, self.frame.doppler_limit) / self.frame.sample_rate
        )
        longest = max(map(len, runs))
        length = math.ceil(longest / math.ceil(longest * cycles / _MOST_CYCLES))
        parts = [
            run[i : i + length] for run in runs for i in range(0, len(run), length)
        ]
        used = np.arange(length) < np.array([[len(part)] for part in parts])
        return np.array([part[0] for part in parts]), used

    @cached_property
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The delays and the shifts at which `Echoes.matches` looks."""
        bins = self.limits[1, 1, 0]
        lags = np.linspace(0, self.max_delay, _STEPS_A_SAMPLE * self.max_delay + 1)
        return lags, np.linspace(-bins, bins, 2 * math.ceil(_STEPS_A_BIN * bins) + 1)

    def working_bytes(self, room: int, sent: Array, rank: int) -> int:
        """The memory that `room` paths take, for grids of this `rank` like those `sent`."""
        each = math.prod(sent.shape[-rank:]) * sent.dtype.itemsize
        return 2 * each * (self.num_taps + 6 * room)

    def received(self, y: Complex[Array, "R M N"]) -> Float[Array, "2 R n"]:
        """A grid's samples, laid out like the echoes."""
        samples = self._only_kept(as_planes(to_blocks(y, self.frame)))
        used = self.segments[1].ravel()
        if blocks_of(self.frame).overlaps or used.all():
            return samples
        return jnp.where(used[None, None], samples[..., used.cumsum() - 1], 0)

    def heard(self, values: Float[Array, "... G length"]) -> Float[Array, "... n"]:
        """What the receiver keeps of signals in segments."""
        blocks = blocks_of(self.frame)
        samples = lax.collapse(values, -2)
        if not blocks.overlaps:
            return samples
        return self._only_kept(blocks.fold(samples[..., : self.frame.num_samples]))

    def start_phases(self, positions: Float[Array, "2 K"]) -> Complex[Array, " K"]:
        """From an echo's gain to that of `channel_from_paths`."""
        lags, bins = positions
        origin = lags + bulk_delay(self.frame.pulse) - self.frame.num_samples / 2
        return phasor(2 * np.pi * self.bin * bins * origin)


class Echoes(eqx.Module):
    """The echoes that paths in a `scene` make of one sent frame, as planes.

    Attributes:
        copies: What each antenna sent, at each tap's delay.
        energies: What is heard of each copy.
    """

    scene: Scene
    copies: Float[Array, "2 P S G length"]
    energies: Float[Array, "P S"]

    @staticmethod
    def of(x: Complex[Array, "S M N"], scene: Scene) -> "Echoes":
        starts, used = scene.segments
        last, length = scene.num_taps - 1, used.shape[1]
        sent = as_planes(modulate(x, scene.frame))
        padded = jnp.pad(sent, [(0, 0), (0, 0), (last, length)])

        def segment(first: Array) -> Array:
            return lax.dynamic_slice_in_dim(padded, first, length, 2)

        firsts = jnp.asarray(starts + last - np.arange(last + 1)[:, None], jnp.int32)
        copies = jax.vmap(jax.vmap(segment, out_axes=2), out_axes=1)(firsts)
        if not used.all():
            copies = jnp.where(used[None, None, None], copies, 0)
        return Echoes(scene, copies, jnp.square(scene.heard(copies)).sum((0, -1)))

    @property
    def senders(self) -> int:
        return self.copies.shape[2]

    def _weights(self, lags: Array, bins: Array) -> Complex[Array, "K P"]:
        scene = self.scene
        given = lags, float(scene.max_delay), scene.frame.pulse, scene.bin * bins
        return as_complex(interpolation(*given)).T

    def _times(self, real: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The radians that a shift of one bin turns by each segment's start, and within it."""
        starts, used = self.scene.segments
        rate = 2 * np.pi * self.scene.bin
        early = rate * (starts - self.scene.frame.num_samples / 2)
        return early.astype(real), (rate * np.arange(used.shape[1])).astype(real)

    def _shifted(self, weights: Complex[Array, "kinds K P"], bins: Array) -> Planes:
        """`[kinds, K, S, G, length]`: the copies' sums, each turned by its path's shift."""
        sums = combined(lax.collapse(weights, 0, 2), lax.collapse(self.copies, 2))
        sums = sums.reshape(2, *weights.shape[:2], *self.copies.shape[2:])

        def turns(times: np.ndarray) -> Planes:
            angles = jnp.outer(bins, jnp.asarray(times))
            return Planes(*stored(lambda a: (jnp.cos(a), jnp.sin(a)), angles))

        coarse, fine = map(turns, self._times(bins.dtype))
        both = coarse[None, :, None, :, None] * fine[None, :, None, None]
        return Planes(sums[0], sums[1]) * both

    def _rows(self, *parts: Planes) -> Float[Array, "2 rows n"]:
        planes = [each.real for each in parts] + [each.imag for each in parts]
        samples = self.scene.heard(jnp.concatenate(planes))
        return samples.reshape(2, -1, samples.shape[-1])

    def __call__(self, positions: Float[Array, "2 K"]) -> Float[Array, "2 rows n"]:
        """Each path's echo of each antenna in turn, for a gain of 1."""
        lags, bins = positions
        return self._rows(self._shifted(self._weights(lags, bins)[None], bins))

    def with_slopes(self, positions: Float[Array, "2 K"]) -> Float[Array, "2 rows n"]:
        """The echoes, and after them their derivatives by the delay and by the shift."""
        weights, slope = jax.linearize(self._weights, *positions)
        one, zero = jnp.ones_like(positions[0]), jnp.zeros_like(positions[0])
        kinds = jnp.stack([weights, slope(one, zero), slope(zero, one)])
        sums = self._shifted(kinds, positions[1])
        radians = jnp.add.outer(*self._times(positions.dtype))[None, None, None]
        turning = Planes(-sums.imag[:1], sums.real[:1]) * radians
        return self._rows(sums[:2], sums[2:] + turning)

    def matches(self, samples: Float[Array, "2 R n"]) -> Float[Array, "lags bins"]:
        """The energy of `samples` that one path would explain, at each point of the grid."""
        scene, real = self.scene, samples.dtype
        like = jax.ShapeDtypeStruct((*samples.shape[:2], *self.copies.shape[3:]), real)
        (spread,) = jax.linear_transpose(scene.heard, like)(samples)
        terms = (
            Planes(*spread[:, None, :, None]) * Planes(*self.copies[:, :, None]).conj()
        )
        sums = jnp.stack([terms.real.sum(-1), terms.imag.sum(-1)], -2)
        lags, bins = scene.grid
        with jax.ensure_compile_time_eval():
            given = jnp.asarray(lags, real), float(scene.max_delay), scene.frame.pulse
            weights = np.asarray(interpolation(*given)).T
        early, within = self._times(np.dtype(float))
        angles = np.outer(early + within.mean(), bins)
        cosine, sine = np.cos(angles), np.sin(angles)
        waves = np.block([[cosine, -sine], [sine, cosine]]).astype(real)
        spectra = jnp.matmul(sums.reshape(-1, len(waves)), waves, precision="highest")
        found = jnp.matmul(weights, spectra.reshape(len(sums), -1), precision="highest")
        powers = jnp.square(found).reshape(len(lags), -1, self.senders, 2, len(bins))
        norms = jnp.matmul(weights**2, self.energies, precision="highest")
        shares = ratio(1.0, norms)[:, None, :, None, None]
        return total((powers * shares).reshape(len(lags), -1, len(bins)), 1)[:, 0]
