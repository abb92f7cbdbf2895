"""Square QAM with the Gray labels of 3GPP TS 38.211 §5.1."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from otfs_jax.core.checks import as_complex, one_of
from otfs_jax.waveform.constellation import Constellation, binary_words

ORDERS = (4, 16, 64, 256, 1024)


def _amplitude(signs: list[Any]) -> Any:
    """The standard's nested formula, from one axis's values of 1 − 2·bit."""
    value = signs[-1]
    for depth, sign in enumerate(reversed(signs[:-1]), start=1):
        value = sign * (2**depth - value)
    return value


def _log_sum(terms: list[Array], exact: bool) -> Array:
    """log Σ exp, or the largest term."""
    top = terms[0]
    for term in terms[1:]:
        top = jnp.maximum(top, term)
    if not exact or len(terms) == 1:
        return top
    top = lax.stop_gradient(top)
    return top + jnp.log(sum(jnp.exp(term - top) for term in terms))


@jax.tree_util.register_static
@dataclass(frozen=True)
class QAM(Constellation):
    """A constellation of 4, 16, 64, 256 or 1024 points, with unit average energy.

    Even bits set the real part and odd bits the imaginary part. So each axis is
    demapped by itself, which is faster than for other points.

    >>> qam = QAM(16)
    >>> qam.decide(qam.map(jnp.array([1, 0, 1, 1])) + 0.1).tolist()
    [1, 0, 1, 1]
    """

    order: int = 4

    def __post_init__(self) -> None:
        one_of("QAM order", self.order, ORDERS)
        object.__setattr__(self, "order", int(self.order))

    @property
    def name(self) -> str:
        return f"{self.order}-QAM"

    def arguments(self) -> dict[str, Any]:
        return {"order": self.order}

    @property
    def _step(self) -> float:
        """Half the distance between neighbours."""
        return (1.5 / (self.order - 1)) ** 0.5

    def point_table(self) -> Complex[np.ndarray, " order"]:
        signs = list(1 - 2 * binary_words(self.bits_per_symbol).T)
        return self._step * (_amplitude(signs[0::2]) + 1j * _amplitude(signs[1::2]))

    def map(self, bits: ArrayLike | list, dtype: Any = None) -> Complex[Array, "..."]:
        bits = self._checked_bits(bits)
        real = jnp.finfo(jnp.result_type(complex) if dtype is None else dtype).dtype
        signs = list(jnp.unstack(1 - 2 * bits.astype(real), axis=-1))
        return lax.complex(*(self._step * _amplitude(signs[i::2]) for i in (0, 1)))

    def decide(self, symbols: ArrayLike) -> Int[Array, "... k"]:
        symbols = as_complex(symbols)
        parts = [symbols.real / self._step, symbols.imag / self._step]
        bits = []
        for depth in reversed(range(self.bits_per_symbol // 2)):
            bits += [part < 0 for part in parts]
            parts = [2**depth - jnp.abs(part) for part in parts]
        return jnp.stack(bits, axis=-1).astype(jnp.int32)

    def llrs(
        self,
        symbols: ArrayLike,
        noise_var: ArrayLike,
        *,
        prior: ArrayLike | None = None,
        max_log: bool = False,
    ) -> Float[Array, "... k"]:
        labels = binary_words(self.bits_per_symbol // 2)
        llrs = []
        axes = self._log_weights(symbols, noise_var, prior)
        for bit in labels.T:
            for weights in axes:
                zeros, ones = (
                    [weights[i] for i in np.flatnonzero(bit == b)] for b in (0, 1)
                )
                llrs.append(_log_sum(ones, not max_log) - _log_sum(zeros, not max_log))
        return jnp.stack(llrs, axis=-1)

    def posterior(
        self,
        symbols: ArrayLike,
        noise_var: ArrayLike,
        *,
        prior: ArrayLike | None = None,
    ) -> tuple[Complex[Array, "..."], Float[Array, "..."]]:
        means = []
        variances = []
        for weights in self._log_weights(symbols, noise_var, prior):
            top = lax.stop_gradient(_log_sum(weights, exact=False))
            odds = [jnp.exp(weight - top) for weight in weights]
            pairs = list(zip(odds, self._levels(), strict=True))
            norm = 1 / sum(odds)
            means.append(norm * sum(odd * level for odd, level in pairs))
            variances.append(
                norm * sum(odd * (level - means[-1]) ** 2 for odd, level in pairs)
            )
        return lax.complex(*means), variances[0] + variances[1]

    def _levels(self) -> list[float]:
        """The amplitudes of one axis, in the order of their labels."""
        signs = 1 - 2 * binary_words(self.bits_per_symbol // 2)
        return (self._step * _amplitude(list(signs.T))).tolist()

    def _log_weights(
        self, symbols: ArrayLike, noise_var: ArrayLike, prior: ArrayLike | None
    ) -> list[list[Array]]:
        """Each amplitude's log posterior, up to a constant, on each of the two axes."""
        symbols, precision, prior = self._checked(symbols, noise_var, prior)
        axes = [
            [(2 * part - level) * level * precision for level in self._levels()]
            for part in (symbols.real, symbols.imag)
        ]
        if prior is not None:
            for axis, weights in enumerate(axes):
                for i, label in enumerate(
                    binary_words(self.bits_per_symbol // 2).tolist()
                ):
                    for j, bit in enumerate(label):
                        llr = prior[..., 2 * j + axis]
                        weights[i] += jax.nn.log_sigmoid(llr if bit else -llr)
        return axes
