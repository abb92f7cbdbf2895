"""TR 38.901's clustered delay lines: each path is 20 rays, from which its fading follows.

A ray that leaves at (φ_D, θ_D) and arrives at (φ_A, θ_A) has, at the antennas r and s,

    exp(jΦ) · exp(j2πd·(r · sin θ_A sin φ_A + s · sin θ_D sin φ_D))
    · exp(j2πf·t · sin θ_A cos(φ_A − φ_v))

for a random phase Φ, a spacing of d wavelengths, and a receiver that moves towards φ_v.
"""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.channel.noise import random_angles
from otfs_jax.channel.profiles import CDL, cluster_table
from otfs_jax.linalg.planar import outer_phasor, phasor, scale
from otfs_jax.waveform.frame import Frame


class Clusters(eqx.Module):
    """A `CDL`'s rays.

    Attributes:
        centres: Each cluster's φ_D, φ_A, θ_D and θ_A, in radians.
        offsets: Each ray's from those.
        amplitudes: Each ray's. A line of sight has one ray.
        direction: φ_v, or None for a random one.
    """

    centres: Float[ArrayLike, "4 C 1"]
    offsets: Float[ArrayLike, "4 C rays"]
    amplitudes: Float[ArrayLike, "C rays"]
    spacing: Float[ArrayLike, ""]
    direction: Float[ArrayLike, ""] | None

    @staticmethod
    def of(profile: CDL, real: Any) -> "Clusters":
        table, rays = cluster_table(profile.name)
        centres = np.radians(table["angles_deg"]).T[..., None]
        offsets = np.outer(np.radians(table["spreads_deg"]), rays)[:, None]
        offsets = offsets.repeat(centres.shape[1], 1)
        amplitudes = np.full(offsets.shape[1:], len(rays) ** -0.5)
        if table["line_of_sight"]:
            offsets[:, 0], amplitudes[0] = 0, np.arange(len(rays)) == 0
        direction = profile.direction_deg
        fixed = None if direction is None else np.array(math.radians(direction), real)
        numbers = centres, offsets, amplitudes, profile.spacing
        return Clusters(*(np.array(each, real) for each in numbers), direction=fixed)

    def correlations(self, profile: CDL, antennas: tuple[int, int]) -> list[np.ndarray]:
        """That of the receive antennas and that of the transmit antennas, over all paths."""
        angles = np.add(self.centres, self.offsets)

        def at_end(count: int, azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
            steps = np.sin(azimuth)[:, None] * np.sin(zenith)[..., None] * self.spacing
            apart = np.subtract.outer(np.arange(count), np.arange(count))
            turns = np.exp(2j * np.pi * np.multiply.outer(apart, steps))
            return turns.mean((-2, -1)) @ profile.powers

        return [at_end(antennas[0], *angles[1::2]), at_end(antennas[1], *angles[::2])]

    def gains(
        self,
        key: Array,
        batch: tuple[int, ...],
        antennas: tuple[int, int],
        max_doppler: Array,
        starts: Float[Array, " frames"],
        frame: Frame,
    ) -> Complex[Array, "frames ... R S C T"]:
        """Each cluster's gain over time, with unit average power."""
        keys = jax.random.split(key, math.prod(batch))
        times = starts, frame.num_samples
        cycles = max_doppler / frame.sample_rate
        gains = jax.vmap(
            lambda one: self._gains(one, antennas, cycles, *times), out_axes=1
        )(keys)
        return gains.reshape(len(starts), *batch, *gains.shape[2:])

    def _gains(
        self,
        key: Array,
        antennas: tuple[int, int],
        cycles: Array,
        starts: Array,
        length: int,
    ) -> Complex[Array, "frames R S C T"]:
        real = starts.dtype
        order_key, phase_key, direction_key = jax.random.split(key, 3)

        def uniform(key: Array, shape: tuple[int, ...]) -> Array:
            return random_angles(key, shape).astype(real)

        # The four angles' offsets are paired at random within a cluster.
        order = uniform(order_key, np.shape(self.offsets)).argsort(-1)
        angles = self.centres + jnp.take_along_axis(
            jnp.asarray(self.offsets), order, -1
        )
        leaving, arriving, leaving_zenith, arriving_zenith = angles
        direction = (
            uniform(direction_key, ()) if self.direction is None else self.direction
        )
        rates = (
            2
            * np.pi
            * cycles
            * jnp.sin(arriving_zenith)
            * jnp.cos(arriving - direction)
        )

        turns = partial(outer_phasor, real=real)

        def steering(count: int, azimuth: Array, zenith: Array) -> Array:
            step = 2 * np.pi * self.spacing * jnp.sin(zenith) * jnp.sin(azimuth)
            return turns(np.arange(count), step)

        rays = scale(
            jnp.asarray(self.amplitudes), phasor(uniform(phase_key, rates.shape))
        )
        rays = (rays[None] * steering(antennas[0], arriving, arriving_zenith))[:, None]
        rays *= steering(antennas[1], leaving, leaving_zenith)[None]
        # Time is a coarse step plus a fine one, so the sum over rays is a matrix product.
        step = math.isqrt(length) + 1
        coarse = (
            turns(starts, rates)[:, None]
            * turns(np.arange(0, length, step), rates)[None]
        )
        early = rays[None, :, :, None] * coarse[:, None, None]
        fine = turns(np.arange(step), rates)
        gains = jnp.einsum("frsgcm,qcm->frscgq", early, fine, precision="highest")
        return lax.collapse(gains, 4)[..., :length]
