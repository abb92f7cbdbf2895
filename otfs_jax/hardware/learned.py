"""An amplifier whose curves are trained."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.core.checks import as_complex, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.elementwise import reciprocal
from otfs_jax.linalg.planar import add_all, phasor, power, scale
from otfs_jax.parallel.bound import Jittable

_MIDDLE = 2.0  # The power in the middle of the curves' range.
_MEMORY_TERMS = 3
_MOST = 64  # Terms, or samples of memory.


def _chebyshev(x: Array, count: int) -> list[Array]:
    """T₁(x) to T_count(x), each less its value at −1."""
    terms = [jnp.ones_like(x), x]
    while len(terms) <= count:
        terms.append(2 * x * terms[-1] - terms[-2])
    return [term - (-1) ** k for k, term in enumerate(terms) if k]


def _series(weights: Float[Array, " K"], terms: list[Array]) -> Array:
    return add_all([w * term for w, term in zip(weights, terms, strict=False)])


def _means() -> Float[np.ndarray, "2 3"]:
    """Of the memory's terms, for Gaussian samples of unit power: weighted by power, and not."""
    powers, weights = np.polynomial.laguerre.laggauss(40)
    x = (powers - _MIDDLE) / (powers + _MIDDLE)
    terms = np.polynomial.chebyshev.chebvander(x, _MEMORY_TERMS)[:, 1:]
    terms -= (-1.0) ** np.arange(1, _MEMORY_TERMS + 1)
    return np.stack([weights * powers, weights]) @ terms


def _delayed(samples: Array, lag: int) -> Array:
    padded = jnp.pad(samples, [(0, 0)] * (samples.ndim - 1) + [(lag, 0)])
    return padded[..., : samples.shape[-1]]


class LearnedAmplifier(Jittable):
    """An amplifier that starts linear, and learns its gain and phase from received frames.

        s · exp(Σ_k (gain[k] + j·phase[k]) · T_k(x)),    x = (|s|² − 2) / (|s|² + 2)

    The T_k are Chebyshev's polynomials, less their value for no signal. So small samples have
    a gain of 1, and the gain stays bounded beyond the powers that training saw. Call it on
    amplitudes to see the curves. `DataLoss(y, bits, over="samples")` trains it quickest.

    Attributes:
        terms: How many each curve has.
        memory: For so many earlier samples s', it adds three terms s'·T_k(x') and three
            s·T_k(x'), each less its linear part for Gaussian samples. Linear memory is left
            to the channel.
        gain: The weights of the gain's logarithm.
        phase: Those of the phase, in radians.
        echoes: The real and imaginary parts of the memory's.

    >>> LearnedAmplifier()(jnp.array([0.5, 3j])).tolist()
    [(0.5+0j), 3j]
    """

    terms: int = eqx.field(static=True)
    memory: int = eqx.field(static=True)
    gain: Float[Array, " terms"]
    phase: Float[Array, " terms"]
    echoes: Float[Array, "memory 2 2 3"]

    def __init__(self, terms: int = 8, memory: int = 0) -> None:
        self.terms = whole_number("terms", terms, 1)
        self.memory = whole_number("memory", memory, 0)
        for name, count in ("terms", terms), ("memory", memory):
            if count > _MOST:
                raise InputError(f"`{name}` is {count}. Give at most {_MOST}.")
        self.gain = jnp.zeros(self.terms, jnp.float32)
        self.phase = jnp.zeros(self.terms, jnp.float32)
        self.echoes = jnp.zeros((self.memory, 2, 2, _MEMORY_TERMS), jnp.float32)

    def __call__(self, samples: ArrayLike) -> Complex[Array, "..."]:
        """Amplify samples. With memory, they follow each other along the last axis."""
        sent = as_complex(samples)
        sent = jnp.atleast_1d(sent) if self.memory else sent
        real = sent.real.dtype
        x = 1 - 2 * _MIDDLE * reciprocal(power(sent) + _MIDDLE)
        terms = _chebyshev(x, max(self.terms, _MEMORY_TERMS))
        gain, phase = (_series(w.astype(real), terms) for w in (self.gain, self.phase))
        output = sent * scale(jnp.exp(gain), phasor(phase))
        centred = [
            [term - mean for term, mean in zip(terms, means, strict=False)]
            for means in (_means().tolist() if self.memory else [])
        ]
        for lag, weights in enumerate(self.echoes.astype(real), 1):
            own, cross = (
                lax.complex(_series(first, each), _series(second, each))
                for (first, second), each in zip(weights, centred, strict=True)
            )
            output += _delayed(sent * own, lag) + sent * _delayed(cross, lag)
        return output
