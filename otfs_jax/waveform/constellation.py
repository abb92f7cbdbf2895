"""Maps from bits to symbols and back: any 2^k points, and the faster square QAM."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from otfs_jax.core import defaults
from otfs_jax.core.checks import (
    as_complex,
    as_noise_var,
    cell_variance,
    check_bits,
    is_traced,
    one_of,
)
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.elementwise import at_least, at_most, reciprocal
from otfs_jax.linalg.planar import add_all, power, scale
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.waveform.labels import (
    ORDERS,
    binary_words,
    named_points,
    square_amplitude,
)


@jax.tree_util.register_pytree_node_class
class Constellation:
    """Any 2^k points, indexed by their bits. It works wherever a `QAM` does.

    An LLR is ln P(1)/P(0). Like a frame, a constellation is hashable and is no
    parameter of a model. One that is built inside `jax.grad` or `jax.jit` from traced
    points carries them along, so that they can be trained.

    Args:
        points: Complex numbers, or rows of (I, Q). A point's index, written in binary
            with the first bit highest, is its label. They are scaled to unit average
            energy.
        name: For titles and messages.

    >>> ring = Constellation([1, 1j, -1j, -1])
    >>> ring.decide(ring.map(jnp.array([1, 0])) + 0.1).tolist()
    [1, 0]
    """

    order: int
    _traced: Any = None

    def __init__(self, points: Any, name: str | None = None) -> None:
        self._fixed: tuple[complex, ...] = ()
        if is_traced(points):
            values = as_complex(_as_vector(jnp.asarray(points)))
            self._traced = scale(lax.rsqrt(power(values).mean()), values)
        else:
            values = _normalised(_as_vector(np.asarray(points)))
            self._fixed = tuple(values.tolist())
        self.order = len(values)
        self._name = name

    @staticmethod
    def named(name: str | int, labels: str = defaults.LABELS) -> "Constellation":
        """A standard constellation by name, such as "bpsk", "8psk", "qpsk", "64qam" or 1024.

        With `labels="matlab"`, a QAM has the Gray labels of MATLAB's `qammod`, for any
        order from 2. A PSK has those of `pskmod`, with the label 0 at +1.

        >>> Constellation.named("8-PSK").bits_per_symbol
        3
        """
        found = named_points(name, labels)
        return QAM(found) if isinstance(found, int) else Constellation(*found)

    @property
    def name(self) -> str:
        """What it is called, such as "16-QAM"."""
        return self._name or f"a {self.order}-point constellation"

    @property
    def bits_per_symbol(self) -> int:
        """The number of bits that one symbol carries: k = log₂(order)."""
        return self.order.bit_length() - 1

    @property
    def points(self) -> Complex[Array, " order"]:
        """The points, in the order of their labels read as binary numbers."""
        return self.map(binary_words(self.bits_per_symbol))

    def point_table(self) -> Complex[np.ndarray, " order"]:
        """The same as `points`, as a NumPy array in double precision."""
        return np.array(self._fixed if self._traced is None else self._traced, complex)

    def map(self, bits: ArrayLike | list, dtype: Any = None) -> Complex[Array, "..."]:
        """Map bits `[..., k]` to symbols `[...]`, of JAX's default complex type."""
        words = self._checked_bits(bits).astype(jnp.int32)
        powers = 2 ** np.arange(self.bits_per_symbol, dtype=np.int32)[::-1]
        labels = (words * lax.broadcast_to_rank(powers, words.ndim)).sum(-1)
        points = self._points(jnp.result_type(complex) if dtype is None else dtype)
        return _look_up(points, labels)

    def decide(self, symbols: ArrayLike) -> Int[Array, "... k"]:
        """The bits `[..., k]` of the point nearest to each symbol."""
        labels = _nearest_labels(self, as_complex(symbols))
        shifts = reversed(range(self.bits_per_symbol))
        return jnp.stack([labels >> s & 1 for s in shifts], axis=-1).astype(jnp.int32)

    def nearest(self, symbols: ArrayLike) -> Complex[Array, "..."]:
        """The point nearest to each symbol."""
        symbols = as_complex(symbols)
        return self.map(self.decide(symbols), symbols.dtype)

    def llrs(
        self,
        symbols: ArrayLike,
        noise_var: ArrayLike,
        *,
        prior: ArrayLike | None = None,
        max_log: bool = False,
    ) -> Float[Array, "... k"]:
        """LLRs `[..., k]` of symbols seen in circular Gaussian noise.

        Args:
            symbols: Unbiased estimates of the sent symbols.
            noise_var: Their error variance: a scalar, one value a symbol, or for grids
                `[..., M, N]` one value a grid. With antennas it may also be one value a
                frame, unless that shape fits another axis too.
            prior: LLRs `[..., k]` known beforehand. The result includes them.
            max_log: Keep only the likeliest point for each value of a bit.
        """
        return self._llrs(self._log_weights(symbols, noise_var, prior), max_log)

    def logits(
        self, symbols: ArrayLike, noise_var: ArrayLike
    ) -> Float[Array, "... order"]:
        """Each point's log posterior up to a constant, −|z − p|²/σ², as a denoiser returns it."""
        weights = Constellation._log_weights(self, symbols, noise_var, None)
        return jnp.moveaxis(weights, 0, -1)

    def posterior(
        self,
        symbols: ArrayLike,
        noise_var: ArrayLike,
        *,
        prior: ArrayLike | None = None,
    ) -> tuple[Complex[Array, "..."], Float[Array, "..."]]:
        """The mean and variance of each sent symbol. The arguments are those of `llrs`."""
        weights = self._log_weights(symbols, noise_var, prior)
        return self._moments(weights, as_complex(symbols).dtype)

    def _llrs(self, weights: Any, max_log: bool) -> Array:
        return bit_llrs(weights, max_log)

    def _moments(self, weights: Any, dtype: Any) -> tuple[Array, Array]:
        return point_moments(self, weights, dtype)

    def _points(self, dtype: Any) -> Complex[Array, " order"]:
        points = self.point_table() if self._traced is None else self._traced
        return jnp.asarray(points, jnp.result_type(dtype, jnp.complex64))

    def _log_weights(self, symbols: Any, noise_var: Any, prior: Any) -> Any:
        """Each point's log posterior up to a constant: −|z − p|²/σ² + Σ ln P(its bit)."""
        symbols, precision, prior = self._checked(symbols, noise_var, prior)
        rank = max(symbols.ndim, precision.ndim, 0 if prior is None else prior.ndim - 1)
        symbols = lax.broadcast_to_rank(symbols, rank + 1)
        precision = lax.broadcast_to_rank(precision, rank + 1)
        points = _leading(self._points(symbols.dtype), rank)
        return with_prior(-power(symbols - points) * precision, prior)

    def _checked(
        self, symbols: ArrayLike, noise_var: ArrayLike, prior: ArrayLike | None
    ) -> tuple[Array, Array, Array | None]:
        """The symbols, 1/σ² and the prior, in ranks that broadcast."""
        symbols = as_complex(symbols)
        variance = as_noise_var(noise_var, symbols.dtype)
        variance = cell_variance("noise_var", variance, symbols.shape)
        precision = reciprocal(at_least(variance, 1e-18))
        if prior is None:
            return symbols, precision, None
        prior = finite_logs(jnp.asarray(prior, variance.dtype))
        self._check_last_axis("prior", prior.shape)
        rank = max(prior.ndim, symbols.ndim + 1)
        return symbols, precision, lax.broadcast_to_rank(prior, rank)

    def _checked_bits(self, bits: ArrayLike | list) -> Array:
        check_bits(bits)
        bits = jnp.asarray(bits)
        self._check_last_axis("bits", bits.shape)
        return bits

    def _check_last_axis(self, name: str, shape: tuple[int, ...]) -> None:
        if shape[-1:] != (k := self.bits_per_symbol,):
            raise InputError(
                f"{name} has shape {shape}, but {self.name} has {k} bits a symbol. "
                f"Reshape it to [..., {k}]."
            )

    def arguments(self) -> dict[str, Any]:
        """What builds it again, exactly, as plain numbers and text."""
        return {"points": [[p.real, p.imag] for p in self._fixed], "name": self._name}

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        return (self._traced,), (self._fixed, self.order, self._name)

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "Constellation":
        self = object.__new__(cls)
        self._fixed, self.order, self._name = static
        (self._traced,) = leaves
        return self

    def __eq__(self, other: object) -> bool:
        if type(other) is not Constellation:
            return NotImplemented
        return self._fixed == other._fixed and self._traced is other._traced

    def __hash__(self) -> int:
        return hash(self._fixed)

    def __repr__(self) -> str:
        return f"Constellation({self._name or f'{self.order} points'})"


@jax.tree_util.register_static
@dataclass(frozen=True)
class QAM(Constellation):
    """Square QAM with unit average energy, and the Gray labels of 3GPP TS 38.211 §5.1.

    Even bits set the real part and odd bits the imaginary part. So each axis is
    demapped by itself, which is faster than for other points.

    Attributes:
        order: The number of points: 4, 16, 64, 256 or 1024.

    >>> qam = QAM(16)
    >>> qam.decide(qam.map(jnp.array([1, 0, 1, 1])) + 0.1).tolist()
    [1, 0, 1, 1]
    """

    order: int = defaults.QAM_ORDER

    def __post_init__(self) -> None:
        one_of("QAM order", self.order, ORDERS)
        object.__setattr__(self, "order", int(self.order))

    @property
    def name(self) -> str:
        """What it is called, such as "16-QAM"."""
        return f"{self.order}-QAM"

    def arguments(self) -> dict[str, Any]:
        return {"order": self.order}

    @property
    def _step(self) -> float:
        """Half the distance between neighbours."""
        return (1.5 / (self.order - 1)) ** 0.5

    def point_table(self) -> Complex[np.ndarray, " order"]:
        """The same as `points`, as a NumPy array in double precision."""
        signs = list(1 - 2 * binary_words(self.bits_per_symbol).T)
        real, imag = (square_amplitude(signs[i::2]) for i in (0, 1))
        return self._step * (real + 1j * imag)

    def map(self, bits: ArrayLike | list, dtype: Any = None) -> Complex[Array, "..."]:
        """Map bits `[..., k]` to symbols `[...]`, of JAX's default complex type."""
        bits = self._checked_bits(bits)
        real = jnp.finfo(jnp.result_type(complex) if dtype is None else dtype).dtype
        signs = list(jnp.unstack(1 - 2 * bits.astype(real), axis=-1))
        parts = (self._step * square_amplitude(signs[i::2]) for i in (0, 1))
        return lax.complex(*parts)

    def decide(self, symbols: ArrayLike) -> Int[Array, "... k"]:
        """The bits `[..., k]` of the point nearest to each symbol."""
        symbols = as_complex(symbols)
        parts = [symbols.real / self._step, symbols.imag / self._step]
        bits = []
        for depth in reversed(range(self.bits_per_symbol // 2)):
            bits += [part < 0 for part in parts]
            parts = [2**depth - jnp.abs(part) for part in parts]
        return jnp.stack(bits, axis=-1).astype(jnp.int32)

    def nearest(self, symbols: ArrayLike) -> Complex[Array, "..."]:
        """The point nearest to each symbol."""
        symbols, most = lax.stop_gradient(as_complex(symbols)), self.order**0.5 - 1
        parts = symbols.real, symbols.imag
        odd = (2 * jnp.floor(part / (2 * self._step)) + 1 for part in parts)
        return lax.complex(*(self._step * jnp.clip(n, -most, most) for n in odd))

    def _levels(self) -> list[float]:
        """The amplitudes of one axis, in the order of their labels."""
        signs = 1 - 2 * binary_words(self.bits_per_symbol // 2)
        return (self._step * square_amplitude(list(signs.T))).tolist()

    def _log_weights(self, symbols: Any, noise_var: Any, prior: Any) -> Any:
        """Each amplitude's log posterior up to a constant, `[2, ...]` for the two axes."""
        symbols, precision, prior = self._checked(symbols, noise_var, prior)
        rank = max(symbols.ndim, 0 if prior is None else prior.ndim - 1, precision.ndim)
        symbols = lax.broadcast_to_rank(symbols, rank)
        parts = jnp.stack([symbols.real, symbols.imag])
        precision = lax.broadcast_to_rank(precision, rank + 1)
        weights = [(2 * parts - level) * level * precision for level in self._levels()]
        if prior is None:
            return weights
        prior = jnp.moveaxis(lax.broadcast_to_rank(prior, rank + 1), -1, 0)
        labels = binary_words(self.bits_per_symbol // 2)
        for bits, llrs in zip(labels.T, jnp.split(prior, len(labels.T)), strict=True):
            # The likelier value adds nothing, so a certain bit hides no other evidence.
            of_one = at_most(llrs, 0)
            terms = of_one - llrs, of_one
            weights = [w + terms[bit] for w, bit in zip(weights, bits, strict=True)]
        return weights

    def _llrs(self, weights: list[Array], max_log: bool) -> Array:
        def total(chosen: np.ndarray) -> Array:
            terms = [weights[i] for i in np.flatnonzero(chosen)]
            top = reduce(jnp.maximum, terms)
            if max_log or len(terms) == 1:
                return top
            top = lax.stop_gradient(top)
            return top + jnp.log(sum(jnp.exp(term - top) for term in terms))

        bits = binary_words(self.bits_per_symbol // 2).T
        llrs = jnp.concatenate([total(bit) - total(1 - bit) for bit in bits])
        return jnp.moveaxis(llrs, 0, -1)

    def _moments(self, weights: list[Array], dtype: Any) -> tuple[Array, Array]:
        top = lax.stop_gradient(reduce(jnp.maximum, weights))
        odds = [jnp.exp(weight - top) for weight in weights]
        pairs = list(zip(odds, self._levels(), strict=True))
        norm = reciprocal(add_all(odds))
        mean = norm * sum(odd * level for odd, level in pairs)
        var = norm * sum(odd * (level - mean) ** 2 for odd, level in pairs)
        return lax.complex(*jnp.unstack(mean)), add_all([*jnp.unstack(var)])


def _as_vector(points: Any) -> Any:
    kind = points.dtype.kind
    if points.shape[1:] == (2,) and len(points) > 1 and kind in "iuf":
        points = points[:, 0] + 1j * points[:, 1]
    count = points.size
    is_vector = count in points.shape and kind in "iufc"
    if not is_vector or count < 2 or count.bit_count() != 1:
        raise InputError(
            f"points has shape {points.shape} and type {points.dtype}. Give a vector of "
            "2, 4, 8 or any 2^k numbers."
        )
    return points.ravel()


def _normalised(points: np.ndarray) -> np.ndarray:
    points = points.astype(complex)
    if not np.isfinite(points).all():
        raise InputError("points holds NaN or infinity. Give finite numbers.")
    values, counts = np.unique(points, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"points holds {values[counts.argmax()]:g} more than once. Give each label "
            "a point of its own."
        )
    energy = np.mean(np.abs(points) ** 2)
    # Points that were scaled once stay as they are, so a saved model's come back equal.
    return points if abs(energy - 1) < 1e-12 else points / np.sqrt(energy)


def _leading(values: Array, rank: int) -> Array:
    """A vector along a new first axis, before `rank` others."""
    return values.reshape(-1, *[1] * rank)


@bounded_jit
def _look_up(points: Array, labels: Array) -> Array:
    """`points[labels]`, without the gather that an explicitly sharded batch refuses."""
    indices = _leading(jnp.arange(len(points)), labels.ndim)
    return jnp.where(labels[None] == indices, _leading(points, labels.ndim), 0).sum(0)


@bounded_jit
def _nearest_labels(constellation: Constellation, symbols: Array) -> Array:
    points = _leading(constellation._points(symbols.dtype), symbols.ndim)
    return power(symbols[None] - points).argmin(0)


def finite_logs(logs: Array) -> Array:
    """Infinite LLRs and logits are allowed, but must not meet as ∞ − ∞."""
    return jnp.clip(logs, -1e30, 1e30)


def with_prior(
    weights: Float[Array, "order ..."], prior: Array | None
) -> Float[Array, "order ..."]:
    """The points' log `weights`, plus Σ ln P(its bit) under the LLRs `prior`."""
    if prior is None:
        return weights
    prior = lax.broadcast_to_rank(finite_logs(prior), weights.ndim + 1)
    for index, bits in enumerate(binary_words(prior.shape[-1]).T):
        signs = _leading(jnp.asarray(2 * bits - 1, prior.dtype), weights.ndim - 1)
        weights += jax.nn.log_sigmoid(signs * prior[..., index])
    return weights


def point_moments(
    qam: Constellation, weights: Float[Array, "order ..."], dtype: Any
) -> tuple[Complex[Array, "..."], Float[Array, "..."]]:
    """The mean and variance of points with these log `weights`."""
    chances = jax.nn.softmax(weights, axis=0)
    points = _leading(qam._points(dtype), chances.ndim - 1)
    mean = scale(chances, points).sum(0)
    return mean, (chances * power(points - mean[None])).sum(0)


def bit_llrs(
    weights: Float[Array, "order ..."], max_log: bool = False
) -> Float[Array, "... k"]:
    """The LLRs of the bits of points with these log `weights`."""
    total = jnp.max if max_log else jax.nn.logsumexp
    return jnp.stack(_bit_llrs(weights, total), axis=-1)


def _bit_llrs(weights: Float[Array, "order ..."], total: Any) -> list[Array]:
    """Each bit's LLR. Summing out half of the bits at a time reads each weight only twice."""
    if len(weights) == 2:
        return [weights[1] - weights[0]]
    first = 2 ** (len(weights).bit_length() // 2)
    table = weights.reshape(first, len(weights) // first, *weights.shape[1:])
    return _bit_llrs(total(table, 1), total) + _bit_llrs(total(table, 0), total)


def decodable_noise(qam: Constellation) -> float:
    """About the noise variance at which a constellation starts to be decoded."""
    return 0.4 / qam.order
