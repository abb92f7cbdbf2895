"""White Gaussian noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.core.checks import as_complex, as_noise_var, batch_shape, frame_values
from otfs_jax.linalg.planar import scale


def complex_normal(
    key: Array, shape: tuple[int, ...], dtype: Any
) -> Complex[Array, "..."]:
    """Unit-variance circular Gaussians. A key gives the same ones in either precision."""
    parts = jax.random.normal(key, (2, *shape), jnp.float32) * 0.5**0.5
    return lax.complex(parts[0], parts[1]).astype(dtype)


def snr_to_noise_var(snr_db: Any) -> Any:
    """σ² for Es/N0 in dB, with unit-energy symbols.

    >>> snr_to_noise_var(20)
    0.01
    """
    return 10 ** (-snr_db / 10)


def floored(noise_var: Array, signal_power: Array) -> Array:
    """Keep a noise variance above a signal's rounding, so that it can be divided by."""
    rounding = jnp.finfo(noise_var.dtype).eps * signal_power
    return jnp.maximum(noise_var, rounding + 1e-30)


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
    shape = (
        *batch_shape(samples=clean.shape[:-1], noise_var=variance.shape),
        clean.shape[-1],
    )
    deviation = lax.broadcast_to_rank(jnp.sqrt(variance)[..., None], len(shape))
    return jnp.broadcast_to(clean, shape) + scale(
        deviation, complex_normal(key, shape, clean.dtype)
    )
