"""A channel estimator with a learned prior."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from otfs_jax.core.checks import real_number, whole_number
from otfs_jax.estimation.estimate import Estimate, Estimator
from otfs_jax.estimation.window import Modes
from otfs_jax.linalg.planar import power

_FEATURES = 6


class LearnedEstimator(Estimator):
    """The LMMSE estimator for an embedded pilot, with its prior variances learned.

    The Wiener filter on each mode of each tap stays. A small network, shared by all of
    them, corrects the variance that the filter assumes, from how strong the mode, its
    tap and the same mode of other taps are. One number a delay lets it learn a profile.
    Untrained, it is `LMMSEEstimator(max_delay, max_doppler)`.

    Attributes:
        max_delay: The largest delay, in samples.
        max_doppler: The largest Doppler shift, in hertz.
        width: The network's hidden units.
        delay_bias: The trained number for each delay.
        hidden: With `offsets` and `output`, the network's weights. The `key` draws them.
    """

    max_delay: int = eqx.field(static=True)
    max_doppler: float = eqx.field(static=True)
    width: int = eqx.field(static=True)
    delay_bias: Float[Array, " P"]
    hidden: Float[Array, "features width"]
    offsets: Float[Array, " width"]
    output: Float[Array, " width"]

    def __init__(
        self,
        max_delay: int,
        max_doppler: float,
        width: int = 16,
        *,
        key: Array | None = None,
    ) -> None:
        self.max_delay = whole_number("max_delay", max_delay, 0)
        self.max_doppler = real_number("max_doppler", max_doppler)
        self.width = whole_number("width", width, 1)
        key = jax.random.key(0) if key is None else key
        start = jax.random.normal(key, (_FEATURES + 1, self.width), jnp.float32) * 0.4
        self.hidden = start[:-1]
        self.offsets = start[-1]
        self.delay_bias = jnp.zeros(self.max_delay + 1, jnp.float32)
        self.output = jnp.zeros(self.width, jnp.float32)

    def estimate(self, y: Array, pilot: Any, noise_var: Array) -> Estimate:
        """Estimate the channel of one received grid, which has an `EmbeddedPilot`."""
        modes = Modes(y, pilot, self.max_doppler, self.max_delay)
        noise = noise_var / modes.pilot_energy
        energies = power(modes.values)
        powers = modes.tap_powers(noise_var)
        expected = powers * modes.gains**2 + noise
        all_taps = energies.sum(0, keepdims=True) / expected.sum(0, keepdims=True)
        bias = self.delay_bias[:, None]
        logarithms = [
            jnp.log1p(powers / noise),
            jnp.log1p(powers.sum(keepdims=True) / noise) - 5,
            jnp.log(modes.gains**2 + 1e-6) + 3,
            3 * jnp.log(0.1 + energies / expected),
            3 * jnp.log(0.1 + all_taps),
            bias,
        ]
        features = jnp.stack(jnp.broadcast_arrays(*logarithms), axis=-1) / 3
        sums = jnp.matmul(features, self.hidden, precision="highest")
        units = jnp.tanh(sums + self.offsets[None, None])
        factors = jnp.exp((units * self.output[None, None]).sum(-1) + bias)
        return modes.filter(powers * factors.astype(powers.dtype), noise_var)
