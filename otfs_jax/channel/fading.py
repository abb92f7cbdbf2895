"""How a path's gain changes with time, in one frame or in several that follow each other."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.paths import rays
from otfs_jax.core.checks import fits_in_memory
from otfs_jax.linalg.planar import mix, scale
from otfs_jax.waveform.frame import Frame


def _jakes_frequencies(max_doppler: float, frame: Frame, span: int) -> np.ndarray:
    """Gauss-Chebyshev nodes in radians a sample, for J₀(2π f τ) to 1e-9 over `span` samples."""
    step = 2 * np.pi * max_doppler / frame.sample_rate
    turned = step * span
    count = int(turned / 4 + 2 * turned ** (1 / 3)) + 2
    fits_in_memory(
        f"The fading basis for a Doppler of {max_doppler:g} Hz",
        (2 * count, frame.num_samples),
        float,
        fix="Use a shorter frame, or the fading 'one-ray'.",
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


def _span(starts: range, frame: Frame) -> int:
    return max(starts, default=0) + frame.num_samples


def jakes_size(max_doppler: float, frame: Frame, starts: range) -> int:
    """J, the number of weights that `jakes_taps` takes for a tap."""
    return 2 * len(_jakes_frequencies(max_doppler, frame, _span(starts, frame)))


def jakes_taps(
    gains: Complex[Array, "... P J"],
    max_doppler: float,
    frame: Frame,
    starts: range,
) -> Complex[Array, "frames ... P T"]:
    """Taps with these weights on `jakes_sinusoids`, in the frames at `starts`.

    a·cos ω(t + t₀) + b·sin ω(t + t₀) is the same sinusoids of t, with (a, b) turned by ωt₀.
    """
    real = gains.real.dtype
    span = _span(starts, frame)
    basis = jnp.asarray(jakes_sinusoids(max_doppler, frame, span), real)
    if len(starts) == 1:
        return mix(gains, basis)[None]
    angles = np.outer(starts, _jakes_frequencies(max_doppler, frame, span))
    angles = np.expand_dims(angles, tuple(range(1, gains.ndim)))
    cosine, sine = (jnp.asarray(f(angles), real) for f in (np.cos, np.sin))
    a, b = jnp.split(gains[None], 2, axis=-1)
    turned = scale(cosine, a) + scale(sine, b), scale(cosine, b) - scale(sine, a)
    return mix(jnp.concatenate(turned, axis=-1), basis)


def ray_taps(
    gains: Complex[Array, "... paths"],
    lags: np.ndarray,
    shifts: Float[Array, "..."],
    frame: Frame,
    starts: range,
) -> Complex[Array, "frames ... paths T"]:
    """One ray a path, in the frames at `starts`."""
    # A later frame is to a ray what a negative delay is.
    earlier = lags - np.reshape(starts, (-1, *[1] * gains.ndim))
    return rays(gains, jnp.asarray(earlier, shifts.dtype), shifts, frame)
