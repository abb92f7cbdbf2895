"""Impulsive noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.channel.noise import complex_normal
from otfs_jax.core.checks import as_complex, finite_number, real_number
from otfs_jax.core.errors import InputError
from otfs_jax.hardware.parameters import parameter
from otfs_jax.linalg.planar import scale
from otfs_jax.parallel.bound import Jittable


def _share(name: str, value: Any) -> float:
    if not 0 <= (share := finite_number(name, value)) <= 1:
        raise InputError(
            f"`{name}` is {value}. Give a share of the samples from 0 to 1, such as 0.05 for 5%."
        )
    return share


class ImpulsiveNoise(Jittable):
    """Complex Gaussian noise on a random share of the samples (Bernoulli-Gaussian).

    Each sample at each antenna is hit independently. The samples have no gradient for `rate`.

    Attributes:
        rate: The chance that a sample is hit.
        power: The variance that is then added. It is not in dB, and the signal's is about 1.
    """

    rate: Float[Array, ""]
    power: Float[Array, ""]

    def __init__(self, rate: ArrayLike, power: ArrayLike) -> None:
        self.rate = parameter("rate", rate, _share)
        self.power = parameter("power", power, real_number)

    def __call__(self, key: Array, samples: ArrayLike) -> Complex[Array, "..."]:
        """The samples, with the impulses of this `key`."""
        clean = as_complex(samples)
        where, what = jax.random.split(key)
        is_hit = jax.random.uniform(where, clean.shape, jnp.float32) < self.rate
        deviation = jnp.sqrt(self.power).astype(clean.real.dtype)
        impulses = scale(deviation, complex_normal(what, clean.shape, clean.dtype))
        return jnp.where(is_hit, clean + impulses, clean)
