"""White Gaussian noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.core.checks import as_complex, as_noise_var, batch_shape, frame_values
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.elementwise import at_least
from otfs_jax.linalg.planar import scale


def random_angles(key: Array, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform on the circle, in single precision, so that x64 mode does not change them."""
    return jax.random.uniform(key, shape, jnp.float32, 0, 2 * np.pi)


def complex_normal(
    key: Array, shape: tuple[int, ...], dtype: Any
) -> Complex[Array, "..."]:
    """Unit-variance circular Gaussians. A key gives the same ones in either precision."""
    parts = jax.random.normal(key, (2, *shape), jnp.float32) * 0.5**0.5
    return lax.complex(parts[0], parts[1]).astype(dtype)


def snr_to_noise_var(snr_db: Any) -> Any:
    """The noise variance σ² that gives this Es/N0 in dB, with unit-energy symbols.

    >>> snr_to_noise_var(20)
    0.01
    """
    return 10 ** (-snr_db / 10)


def checked_snrs(snr_db: Any) -> Float[np.ndarray, " count"]:
    """One SNR in dB or several, as a vector."""
    snrs = np.ravel(snr_db)
    if snrs.dtype.kind not in "iuf" or not snrs.size or not (abs(snrs) <= 200).all():
        raise InputError(
            f"snr_db is {snrs.tolist()}. Give at least one value, from -200 to 200 dB."
        )
    return snrs.astype(float)


def floored(noise_var: Array, signal_power: Array) -> Array:
    """Keep a noise variance above a signal's rounding, so that it can be divided by."""
    rounding = jnp.finfo(noise_var.dtype).eps * signal_power
    return at_least(noise_var, rounding + 1e-30)


def add_noise(
    key: Array, samples: ArrayLike, noise_var: ArrayLike | list
) -> Complex[Array, "... T"]:
    """Add circular white noise to samples `[..., T]`.

    `noise_var` is a scalar or one value a frame. With antennas, one that would fit their axis
    as well is refused: give it as `[frames, 1]`.
    """
    clean = as_complex(samples)
    variance = as_noise_var(noise_var, clean.dtype)
    variance = frame_values("noise_var", variance, clean.shape[:-1])
    batch = batch_shape(samples=clean.shape[:-1], noise_var=variance.shape)
    shape = (*batch, clean.shape[-1])
    deviation = lax.broadcast_to_rank(jnp.sqrt(variance)[..., None], len(shape))
    noise = scale(deviation, complex_normal(key, shape, clean.dtype))
    return jnp.broadcast_to(clean, shape) + noise
