"""A small network that reads from a frame where the channel's power lies."""

from importlib import resources

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from otfs_jax.core.checks import whole_number
from otfs_jax.estimation.wiener import Evidence, Prior
from otfs_jax.linalg.elementwise import reciprocal
from otfs_jax.linalg.planar import add_all, stored
from otfs_jax.storage.archive import fill, read_archive
from otfs_jax.storage.headers import MODEL_FORMAT

_SHIPPED = "learned_prior.npz"
_FEATURES = 14
_STRIDES = (1, 4, 2)  # In frequencies of the basis, of which a Doppler bin has three.
_NATS = 4.0  # The unit of the logarithms that go in and come out.


class _Linear(eqx.Module):
    """A linear map of the first axis. A constant among the features stands in for offsets.

    The weights are stored at unit size, so one learning rate suits them and a `Tuning`.
    """

    weights: Float[Array, "inputs outputs"]

    def __init__(self, inputs: int, outputs: int, size: float, key: Array) -> None:
        self.weights = size * jax.random.normal(key, (inputs, outputs), jnp.float32)

    def __call__(self, x: Float[Array, "inputs A B"]) -> Float[Array, "outputs A B"]:
        return self.gain * self.product(x)

    @property
    def gain(self) -> float:
        return len(self.weights) ** -0.5

    def product(self, x: Float[Array, "inputs A B"]) -> Float[Array, "outputs A B"]:
        """The map without its `gain`."""
        inputs, *cells = x.shape
        weights = self.weights.astype(x.dtype)
        if cells[1] == 1 == weights.shape[1]:  # As a product, each use is a kernel.
            return (weights[..., None] * x).sum(0, keepdims=True)
        # On a CPU, a product of plain matrices has a gradient three times as fast.
        rows = jnp.matmul(weights.T, x.reshape(inputs, -1), precision="highest")
        return rows.reshape(-1, *cells)


def _with_neighbours(x: Float[Array, "C P G"], stride: int) -> Float[Array, "3*C P G"]:
    """Each cell's channels, and those of the cells `stride` away. Doppler wraps around."""

    def rolled(steps: int) -> Array:  # `roll` takes slices, which transpose into pads.
        return jnp.concatenate(jnp.split(x, [-steps % x.shape[-1]], -1)[::-1], -1)

    return jnp.concatenate([x, rolled(stride), rolled(-stride)])


class _Block(eqx.Module):
    """A residual step in which a cell sees its neighbours, its delay and its Doppler shift."""

    near: _Linear
    of_delay: _Linear
    attention: _Linear
    of_doppler: _Linear
    out: _Linear

    def __init__(self, width: int, key: Array) -> None:
        keys = jax.random.split(key, 5)
        self.near = _Linear(3 * width, width, 1.0, keys[0])
        self.of_delay = _Linear(4 * width, width, 0.5, keys[1])
        self.attention = _Linear(width, 1, 1.0, keys[2])
        self.of_doppler = _Linear(3 * width, width, 0.5, keys[3])
        self.out = _Linear(width, width, 0.5, keys[4])

    def __call__(self, x: Float[Array, "C P G"], stride: int) -> Float[Array, "C P G"]:
        delays = x.mean(2, keepdims=True)
        # A weighted mean, so that the number of empty delays does not matter.
        shares = jax.nn.softmax(_NATS * self.attention(delays), axis=1)
        dopplers = (shares * x).sum(1, keepdims=True)
        whole = jnp.broadcast_to(dopplers.mean(2, keepdims=True), delays.shape)
        padded = jnp.pad(delays, ((0, 0), (1, 1), (0, 0)))
        context = jnp.concatenate([delays, padded[:, :-2], padded[:, 2:], whole])
        layers = self.near, self.of_delay, self.of_doppler
        inputs = (
            _with_neighbours(x, stride),
            context,
            _with_neighbours(dopplers, stride + 1),
        )

        def rectified(*products: Array) -> Array:
            pairs = zip(layers, products, strict=True)
            return jax.nn.relu(add_all([layer.gain * each for layer, each in pairs]))

        # Fused with the next product's reshape, these broadcasts would not be vectorised.
        return x + self.out(stored(rectified, *map(_Linear.product, layers, inputs)))


def _features(evidence: Evidence) -> Float[Array, "features P G"]:
    """Logarithms of powers over the noise, so nothing depends on the signal's scale."""
    plain, tapered, unexplained, fitted, variances, learned = evidence
    size = plain.shape[-1]
    padded = jnp.pad(fitted, ((1, 1), (0, 0)))
    powers_and_floors = [
        (tapered, 0.3),
        (plain, 0.3),
        (unexplained, 0.3),
        (fitted, 0.01),
        (variances, 0.01),
        # The variance that the last fit alone would ask for (MacKay's update).
        (fitted * reciprocal(learned + 1e-3), 0.01),
        (padded[:-2] + padded[2:], 0.1),
        (tapered.mean(0, keepdims=True), 0.3),
        ((0.3 + plain.mean(1, keepdims=True)) ** 2, 0),
        (fitted.sum(1, keepdims=True), 0.1),
    ]
    powers, floors = zip(*powers_and_floors, strict=True)
    floors = np.array(floors, plain.dtype)[:, None, None]
    fixed = np.broadcast_arrays(
        2 * np.abs(np.fft.fftfreq(size))[None],
        np.full(plain.shape, 2 * np.log(size / 64) / _NATS),
        1,
    )
    # One logarithm of them all compiles to one kernel, and not to ten.
    logarithms = jnp.log(floors + jnp.stack(jnp.broadcast_arrays(*powers))) / _NATS
    return jnp.concatenate(
        [logarithms, 2 * learned[None], np.array(fixed, plain.dtype)]
    )


class LearnedPrior(Prior):
    """A network that sets the prior variance of each delay and Doppler shift.

    It is convolutional along Doppler and shared by all delays, so one set of weights
    serves every frame. `LearnedPrior.shipped()` has the package's weights, and the
    constructor gives untrained ones.

    Attributes:
        width: The number of features in each of the network's layers.
        first: With `blocks` and `last`, the layers. The `key` draws their weights.
    """

    width: int = eqx.field(static=True)
    first: _Linear
    blocks: tuple[_Block, ...]
    last: _Linear

    def __init__(self, width: int = 16, *, key: Array | None = None) -> None:
        self.width = whole_number("width", width, 1)
        key = jax.random.key(0) if key is None else key
        first, last, *others = jax.random.split(key, 2 + len(_STRIDES))
        self.first = _Linear(_FEATURES, self.width, 1.0, first)
        self.blocks = tuple(_Block(self.width, each) for each in others)
        self.last = _Linear(self.width, 1, 0.0, last)

    @staticmethod
    def shipped() -> "LearnedPrior":
        """The weights that `otfs-jax train prior` made, on random channels."""
        data = resources.files("otfs_jax.estimation").joinpath(_SHIPPED).read_bytes()
        header, arrays = read_archive(data, *MODEL_FORMAT, _SHIPPED)
        # Drawing weights only to replace them would compile some twenty programs.
        shapes = eqx.filter_eval_shape(LearnedPrior, header["model"]["width"])
        blank = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), shapes)
        with jax.ensure_compile_time_eval():
            return fill(blank, arrays, _SHIPPED)

    @property
    def passes(self) -> int:
        """How often the prior and the Wiener filter alternate for a first estimate."""
        return 2  # More change the error by under 0.05 dB.

    def __call__(self, evidence: Evidence) -> Float[Array, "P G"]:
        """The log of the variance at each delay and Doppler shift, over the noise's."""
        features = _features(evidence)
        x = self.first(features)
        for block, stride in zip(self.blocks, _STRIDES, strict=True):
            x = block(x, stride)
        # Untrained, a weight's variance is a share of the periodogram there.
        return _NATS * (features[0] + self.last(x)[0]) - 2
