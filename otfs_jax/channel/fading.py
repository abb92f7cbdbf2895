"""How a path's gain changes with time, in one frame or in several that follow each other."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from otfs_jax.core.checks import fits_in_memory
from otfs_jax.linalg.planar import mix, scale
from otfs_jax.waveform.frame import Frame


def jakes_frequencies(
    max_doppler: float, frame: Frame, last_start: int = 0
) -> np.ndarray:
    """Gauss-Chebyshev nodes in radians a sample, which give J₀(2π f τ) to 1e-9.

    That holds up to the end of a frame that starts at the sample `last_start`.
    """
    step = 2 * np.pi * max_doppler / frame.sample_rate
    turned = step * (last_start + frame.num_samples)
    count = int(turned / 4 + 2 * turned ** (1 / 3)) + 2
    fits_in_memory(
        f"The fading basis for a Doppler of {max_doppler:g} Hz",
        (2 * count, frame.num_samples),
        float,
        fix="Use a shorter frame or a lower `max_doppler`, or simulate the fading 'one-ray'.",
    )
    return step * np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count))


def jakes_sinusoids(nodes: np.ndarray, frame: Frame) -> np.ndarray:
    """Rows `[J, T]` whose sum with unit Gaussian weights fades with Jakes's spectrum.

    Each of the `nodes` has a cosine and a sine. So the process is exactly Gaussian, and
    each frame is one matrix product.
    """
    angles = np.outer(nodes, np.arange(frame.num_samples))
    return np.concatenate([np.cos(angles), np.sin(angles)]) / np.sqrt(len(nodes))


def jakes_taps(
    gains: Complex[Array, "... P J"], nodes: np.ndarray, frame: Frame, starts: range
) -> Complex[Array, "frames ... P T"]:
    """Taps with these weights on `jakes_sinusoids`, in the frames at `starts`.

    a·cos ω(t + t₀) + b·sin ω(t + t₀) is the same sinusoids of t, with (a, b) turned by ωt₀.
    """
    real = gains.real.dtype
    basis = jnp.asarray(jakes_sinusoids(nodes, frame), real)
    if len(starts) == 1:
        return mix(gains, basis)[None]
    angles = np.expand_dims(np.outer(starts, nodes), tuple(range(1, gains.ndim)))
    cosine, sine = (jnp.asarray(f(angles), real) for f in (np.cos, np.sin))
    a, b = jnp.split(gains[None], 2, axis=-1)
    turned = scale(cosine, a) + scale(sine, b), scale(cosine, b) - scale(sine, a)
    return mix(jnp.concatenate(turned, axis=-1), basis)
