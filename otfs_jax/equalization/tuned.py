"""MMSE with σ² as its one trainable number."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.core.checks import real_number
from otfs_jax.equalization.linear import mmse
from otfs_jax.equalization.traits import Traits
from otfs_jax.parallel.bound import Jittable
from otfs_jax.waveform.frame import Frame


@Traits(bias="mmse")
class TunedMMSE(Jittable):
    """`mmse` with the true channel and its own σ², held as a logarithm to keep it positive.

    Args:
        frame: The frame.
        noise_var: The σ² to start from.
    """

    frame: Frame = eqx.field(static=True)
    log_noise_var: Float[Array, ""]

    def __init__(self, frame: Frame, noise_var: ArrayLike) -> None:
        self.frame = frame
        start = real_number("noise_var", noise_var, positive=True)
        self.log_noise_var = jnp.log(jnp.float32(start))

    @property
    def noise_var(self) -> Float[Array, ""]:
        """The σ² in use."""
        return jnp.exp(self.log_noise_var)

    def __call__(self, y: ArrayLike, channel: AnyChannel) -> Complex[Array, "... M N"]:
        """Equalize grids `[..., M, N]`."""
        return mmse(y, channel, self.frame, self.noise_var)
