"""The analogue-to-digital converter."""

from functools import cache
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.core.checks import as_complex, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.hardware.parameters import parameter, positive
from otfs_jax.linalg.planar import power
from otfs_jax.parallel.bound import Jittable

_MOST_BITS = 16


@cache
def _best_step(bits: int) -> float:
    """The step with the least squared error for a real Gaussian of unit variance (Max, 1960).

    At the best step the error is orthogonal to the output, so E[x·q] = E[q²].
    """
    from scipy.optimize import brentq
    from scipy.special import ndtr

    levels = np.arange(2 ** (bits - 1)) + 0.5

    def slope(step: float) -> float:
        edges = np.append(step * (levels - 0.5), np.inf)
        chances = -np.diff(ndtr(-edges))
        moments = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi)
        return float(levels @ (moments - step * levels * chances))

    root: Any = brentq(slope, 2.0**-bits, 2.0 ** (5 - bits))
    return float(root)


class Quantizer(Jittable):
    """A uniform mid-rise converter for I and another for Q, each with 2^bits levels.

    Its gradient is that of a limiter at the outer levels: it passes straight through the rounding.

    Attributes:
        bits: From 1 to 16.
        step: The distance between two levels. By default it is the one with the least error for
            Gaussian samples of the frame's power, at each antenna, as after a gain control.

    >>> Quantizer(bits=2, step=1)(jnp.array([0.2 - 0.7j, 5 + 1j])).tolist()
    [(0.5-0.5j), (1.5+1.5j)]
    """

    bits: int = eqx.field(static=True)
    step: Float[Array, ""] | None

    def __init__(self, bits: int, step: ArrayLike | None = None) -> None:
        self.bits = whole_number("bits", bits, 1)
        if self.bits > _MOST_BITS:
            raise InputError(
                f"`bits` is {bits}. Give at most {_MOST_BITS}, or leave the converter out."
            )
        self.step = None if step is None else parameter("step", step, positive)

    def __call__(self, samples: ArrayLike) -> Complex[Array, "... T"]:
        """Convert frames of samples, `[..., T]`."""
        heard = jnp.atleast_1d(as_complex(samples))
        if self.step is None:
            variance = power(heard).mean(-1, keepdims=True) / 2
            step = _best_step(self.bits) * jnp.sqrt(variance + 1e-30)
        else:
            step = self.step.astype(heard.real.dtype)
        outer = 2 ** (self.bits - 1) - 0.5

        def convert(part: Array) -> Array:
            steps = jnp.clip(part / step, -outer, outer)
            fixed = lax.stop_gradient(steps)
            return step * (jnp.floor(fixed) + 0.5 + (steps - fixed))

        return lax.complex(convert(heard.real), convert(heard.imag))
