"""The untrained baseline: a prior that is fitted to each frame by its likelihood."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from otfs_jax.estimation.wiener import Evidence, Prior

# In degrees of freedom. They were found by a search on `prior_loss`'s random channels.
_POOLING = 4.0
_DELAY_PENALTY = 3.6
_DOPPLER_PENALTY = 0.6
_WEIGHT_PENALTY = 0.36
_NEIGHBOURS = 0.055


def _smoothed(x: Array) -> Array:
    return x + _NEIGHBOURS * (jnp.roll(x, 1, -1) + jnp.roll(x, -1, -1))


class FittedPrior(Prior):
    """Sparse Bayesian learning, with no trained weights and no bound.

    MacKay's update sets a variance to the fitted power over the degrees of freedom that
    were spent on it. Here it first gives a delay profile a and one Doppler spectrum b,
    and then each weight's own variance, which is drawn towards a·b:

        variance = (fitted + κ·a·b) / (learned + κ + penalty)

    The penalties empty what only noise supports.
    """

    @property
    def passes(self) -> int:
        """How often the prior and the Wiener filter alternate for a first estimate."""
        return 20

    def __call__(self, evidence: Evidence) -> Float[Array, "P G"]:
        """The log of the variance at each delay and Doppler shift, over the noise's."""
        # The first pass has no fit, and takes a shrunken periodogram for one.
        first = (evidence.variances == 0).all()
        shrunken = evidence.tapered**2 / (1 + evidence.tapered) / 9
        fitted = jnp.where(first, shrunken, evidence.fitted)
        learned = jnp.where(first, 1 / 3, evidence.learned)

        delay_cost = learned.sum(1, keepdims=True) + _DELAY_PENALTY
        doppler_cost = _smoothed(learned.sum(0, keepdims=True)) + _DOPPLER_PENALTY
        profile = fitted.sum(1, keepdims=True) + 1e-6
        spectrum = jnp.ones_like(doppler_cost)
        for _ in range(3):
            shares = (fitted / profile).sum(0, keepdims=True)
            spectrum = _smoothed(shares) / doppler_cost
            spectrum = spectrum / (spectrum.sum() + 1e-9) + 1e-9
            profile = (fitted / spectrum).sum(1, keepdims=True) / delay_cost + 1e-6
        pooled = _smoothed(fitted) + _POOLING * profile * spectrum
        return jnp.log(
            pooled / (_smoothed(learned) + _POOLING + _WEIGHT_PENALTY) + 1e-9
        )
