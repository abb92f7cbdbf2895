"""A receiver's own trainable numbers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from otfs_jax.equalization.loop import DAMPING, Schedule

_STEP_DB = 5.0
SNR_KNOTS = _STEP_DB * np.arange(7)
"""The SNRs in dB at which `Tuning.noise` is held."""


class Tuning(eqx.Module):
    """A receiver's own trainable numbers. Zeros give the untrained receiver.

    Attributes:
        noise: The log of a factor on the σ² that the equalizer uses, at 0, 5, … 30 dB.
        damping: An offset to the logit of each iteration's usual damping, 0.8.
        variance: The log of a factor on each iteration's error variance.
        floor: The log of a factor on the power left to empty taps, at each iteration.
            With no Doppler bound it applies to all taps.
        delay_prior: The log of a factor on each delay's estimated power.
        doppler_prior: The same for each function of the Doppler basis. With no Doppler
            bound these are 3N frequencies, in the order of `numpy.fft.fftfreq`.
    """

    noise: Float[Array, " knots"]
    damping: Float[Array, " steps"]
    variance: Float[Array, " steps"]
    floor: Float[Array, " steps"]
    delay_prior: Float[Array, " P"]
    doppler_prior: Float[Array, " K"]

    def noise_factor(self, noise_var: ArrayLike) -> Float[Array, "..."]:
        """The factor on σ², interpolated in SNR. `noise_var` is over the channel's power."""
        snr_db = -10 * jnp.log10(jnp.asarray(noise_var) + 1e-30)
        values = self.noise.astype(snr_db.dtype)
        # A sum of ramps, one between each two knots. `interp` compiles a search.
        starts = SNR_KNOTS[None, :-1].astype(values.dtype)
        passed = (snr_db.reshape(-1, 1) - starts) / _STEP_DB
        rises = jnp.clip(passed, 0, 1) * jnp.diff(values)[None]
        return jnp.exp(values[0] + rises.sum(1)).reshape(snr_db.shape)


def untrained(steps: int, taps: int, functions: int) -> Tuning:
    """Zeros for a receiver of these sizes."""
    sizes = len(SNR_KNOTS), steps, steps, steps, taps, functions
    # `jnp.zeros` would compile a program for each size.
    return Tuning(*jax.device_put([np.zeros(size, np.float32) for size in sizes]))


def tuned_schedule(tuning: Tuning, rounds: int) -> Schedule:
    """The loop's settings, with the channel estimated again in the first `rounds`."""
    logit = float(np.log(DAMPING / (1 - DAMPING)))
    return Schedule(
        damping=jax.nn.sigmoid(tuning.damping + logit),
        var_scale=jnp.exp(tuning.variance),
        refit=jnp.arange(len(tuning.damping)) < rounds,
        floor=tuning.floor,
    )


def prior_bias(tuning: Tuning) -> Float[Array, "P K"]:
    """The log of the factor on each prior variance of the channel."""
    return tuning.delay_prior[:, None] + tuning.doppler_prior[None]
