"""How a path's gain changes with time, in one frame or in several that follow each other."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from otfs_jax.core.checks import fits_in_memory
from otfs_jax.linalg.planar import mix, scale
from otfs_jax.waveform.frame import Frame

# Every Doppler shift that a frame resolves gets room for the same number of nodes, unless
# that is more than this many, or than this many values in their sinusoids.
_MOST_ROOM = 48
_MOST_VALUES = 2**22
_PARTS = 3


def _node_count(step: float, samples: int) -> int:
    turned = step * samples
    return int(turned / 4 + 2 * turned ** (1 / 3)) + 2


def jakes_frequencies(
    max_doppler: float, frame: Frame, last_start: int = 0
) -> np.ndarray:
    """Gauss-Chebyshev nodes in radians a sample, which give J₀(2π f τ) to 1e-9.

    That holds up to the end of a frame that starts at the sample `last_start`.
    """
    step = 2 * np.pi * max_doppler / frame.sample_rate
    count = _node_count(step, last_start + frame.num_samples)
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


class JakesProcess(eqx.Module):
    """`jakes_sinusoids`, padded with zeros so that another Doppler shift has the same shapes.

    Attributes:
        count: The nodes that are in use, of the C that there is room for.
        turns: The cosine and the sine of each node's angle at each frame's start.
    """

    count: Int[ArrayLike, ""]
    sinusoids: Float[ArrayLike, "C 2 T"]
    turns: Float[ArrayLike, "2 frames C"]

    @staticmethod
    def of(
        max_doppler: float, frame: Frame, starts: range, real: Any
    ) -> "JakesProcess":
        nodes = jakes_frequencies(max_doppler, frame, max(starts, default=0))
        length = frame.num_samples
        resolved = _node_count(np.pi / frame.symbol_length, length)
        room = max(min(resolved, _MOST_ROOM, _MOST_VALUES // (2 * length)), 1)
        spare = -len(nodes) % room
        halves = jakes_sinusoids(nodes, frame).astype(real).reshape(2, -1, length)
        sinusoids = np.pad(halves.swapaxes(0, 1), ((0, spare), (0, 0), (0, 0)))
        angles = np.outer(starts, np.pad(nodes, (0, spare)))
        turns = np.array([np.cos(angles), np.sin(angles)], real)
        return JakesProcess(np.array(len(nodes), np.int32), sinusoids, turns)

    def gains(
        self, key: Array, paths: tuple[int, ...], dtype: Any
    ) -> Complex[Array, "... J"]:
        """Unit Gaussian weights: `complex_normal` of the shape `[*paths, 2·count]`, padded.

        JAX's random numbers depend on their place in the flattened array alone. So they
        are picked from a longer one, and the padding changes no key's channel.
        """
        room = np.shape(self.turns)[-1]
        halves = 4 * math.prod(paths)
        pool = jax.random.normal(key, (halves * room,), jnp.float32) * 0.5**0.5
        places = jnp.arange(halves)[:, None] * self.count + jnp.arange(room)[None]
        parts = pool[places].reshape(2, *paths, 2 * room)
        return lax.complex(parts[0], parts[1]).astype(dtype)

    def taps(
        self, gains: Complex[Array, "... P J"]
    ) -> Complex[Array, "frames ... P T"]:
        """The taps with these weights on the sinusoids, in each frame.

        a·cos ω(t + t₀) + b·sin ω(t + t₀) is the same sinusoids of t, with (a, b) turned by ωt₀.
        """
        cosine, sine = jnp.expand_dims(self.turns, tuple(range(2, gains.ndim + 1)))
        a, b = jnp.split(gains[None], 2, axis=-1)
        turned = scale(cosine, a) + scale(sine, b), scale(cosine, b) - scale(sine, a)
        weights = jnp.stack(turned, axis=-1)

        def on_first(nodes: int) -> Array:
            rows = lax.collapse(jnp.asarray(self.sinusoids)[:nodes], 0, 2)
            return mix(lax.collapse(weights[..., :nodes, :], -2), rows)

        # Most of the padding is skipped, since this product is most of a draw.
        part = -(-a.shape[-1] // _PARTS)
        branches = [partial(on_first, part * (i + 1)) for i in range(_PARTS)]
        return lax.switch((jnp.asarray(self.count) - 1) // part, branches)
