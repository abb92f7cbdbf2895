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
from otfs_jax.linalg.planar import phasor, power, scale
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
    """

    frame: Frame
    max_delay: int
    max_doppler: float
    rows: tuple[int, ...] | None = None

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
        return np.flatnonzero(np.isin(np.arange(m * n) % m, rows))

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

    def received(self, y: Complex[Array, "R M N"]) -> Complex[Array, "R n"]:
        """A grid's samples, laid out like the echoes."""
        samples = lax.collapse(to_blocks(y, self.frame), 1)
        if self.rows is not None:
            samples = samples[:, self.kept]
        used = self.segments[1].ravel()
        if blocks_of(self.frame).overlaps or used.all():
            return samples
        return jnp.where(used[None], samples[:, used.cumsum() - 1], 0)

    def heard(self, values: Complex[Array, "... G length"]) -> Complex[Array, "... n"]:
        """What the receiver keeps of signals in segments."""
        blocks = blocks_of(self.frame)
        samples = lax.collapse(values, -2)
        if not blocks.overlaps:
            return samples
        samples = lax.collapse(blocks.fold(samples[..., : self.frame.num_samples]), -2)
        return samples if self.rows is None else samples[..., self.kept]

    def start_phases(self, positions: Float[Array, "2 K"]) -> Complex[Array, " K"]:
        """From an echo's gain to that of `channel_from_paths`."""
        lags, bins = positions
        origin = lags + bulk_delay(self.frame.pulse) - self.frame.num_samples / 2
        return phasor(2 * np.pi * self.bin * bins * origin)


class Echoes(eqx.Module):
    """The echoes that paths in a `scene` make of one sent frame.

    Attributes:
        copies: What each antenna sent, at each tap's delay.
    """

    scene: Scene
    copies: Complex[Array, "S P G length"]

    @staticmethod
    def of(x: Complex[Array, "S M N"], scene: Scene) -> "Echoes":
        starts, used = scene.segments
        last, length = scene.num_taps - 1, used.shape[1]
        padded = jnp.pad(modulate(x, scene.frame), [(0, 0), (last, length)])

        def segment(first: Array) -> Array:
            return lax.dynamic_slice_in_dim(padded, first, length, 1)

        firsts = (starts + last - np.arange(last + 1)[:, None]).ravel()
        copies = jax.vmap(segment, out_axes=1)(firsts.astype(np.int32))
        copies = copies.reshape(len(x), last + 1, *used.shape)
        return Echoes(
            scene, copies if used.all() else jnp.where(used[None, None], copies, 0)
        )

    def _weights(self, lags: Array, bins: Array) -> Complex[Array, "P K"]:
        scene = self.scene
        given = lags, float(scene.max_delay), scene.frame.pulse, scene.bin * bins
        return interpolation(*given).astype(self.copies.dtype)

    def _times(self, real: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The radians that a shift of one bin turns by each segment's start, and within it."""
        starts, used = self.scene.segments
        rate = 2 * np.pi * self.scene.bin
        early = rate * (starts - self.scene.frame.num_samples / 2)
        return early.astype(real), (rate * np.arange(used.shape[1])).astype(real)

    def _shifted(
        self, weights: Complex[Array, "kinds P K"], bins: Float[Array, " K"]
    ) -> Complex[Array, "kinds S K G length"]:
        filtered = jnp.einsum(
            "ipk,spgq->iskgq", weights, self.copies, precision="highest"
        )
        coarse, fine = (phasor(jnp.outer(bins, t)) for t in self._times(bins.dtype))
        return filtered * (coarse[:, :, None] * fine[:, None])[None, None]

    def __call__(self, positions: Float[Array, "2 K"]) -> Complex[Array, "S K n"]:
        """Each path's echo of each antenna, for a gain of 1."""
        lags, bins = positions
        return self.scene.heard(self._shifted(self._weights(lags, bins)[None], bins)[0])

    def with_slopes(self, positions: Float[Array, "2 K"]) -> Complex[Array, "3 S K n"]:
        """The echoes, and their derivatives by the delay and by the shift.

        The last leaves out the weights' part, which is smaller by the number of samples.
        """
        lags, bins = positions
        pair = jax.jvp(
            lambda at: self._weights(at, bins), (lags,), (jnp.ones_like(lags),)
        )
        both = self._shifted(jnp.stack(pair), bins)
        radians = np.add.outer(*self._times(bins.dtype))[None, None, None]
        turning = 1j * scale(jnp.asarray(radians), both[:1])
        return self.scene.heard(jnp.concatenate([both, turning]))

    def matches(self, samples: Complex[Array, "R n"]) -> Float[Array, "lags bins"]:
        """The energy of `samples` that one path would explain, at each point of the grid."""
        scene, real = self.scene, samples.real.dtype
        like = jax.ShapeDtypeStruct(
            (len(samples), *self.copies.shape[2:]), samples.dtype
        )
        (spread,) = jax.linear_transpose(scene.heard, like)(samples)
        sums = jnp.sum(spread[:, None, None] * self.copies[None].conj(), -1)
        lags, bins = scene.grid
        early, within = self._times(np.dtype(float))
        waves = np.exp(-1j * np.outer(early + within.mean(), bins)).astype(
            samples.dtype
        )
        spectra = jnp.tensordot(sums, waves, 1, precision="highest")
        with jax.ensure_compile_time_eval():
            given = jnp.asarray(lags, real), float(scene.max_delay), scene.frame.pulse
            weights = np.asarray(interpolation(*given))
        found = jnp.einsum("pl,rspf->rslf", weights, spectra, precision="highest")
        energies = power(scene.heard(self.copies)).sum(-1)
        norms = (
            jnp.matmul(energies, weights**2, precision="highest") + jnp.finfo(real).tiny
        )
        return (power(found).sum(0) / norms[..., None]).sum(0)
