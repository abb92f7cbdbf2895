"""Power amplifiers with no memory: a complex gain that depends on each sample's power.

Each has a gain of 1 for small samples, and an output of at most A = 10^(backoff_db/20). So the
back-off is how far saturation lies above a signal of unit power. The output is not rescaled.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from otfs_jax.core.checks import as_complex, is_traced, kind_of, real_number
from otfs_jax.core.errors import InputError
from otfs_jax.hardware.parameters import decibels, parameter, positive, table
from otfs_jax.linalg.planar import phasor, power, scale
from otfs_jax.parallel.bound import Jittable

_TINY = 1e-18  # Added to a power, so that a sample of zero has a gradient.


def amplified(
    amplifier: Callable[..., Any] | None, sent: Complex[Array, "*S T"]
) -> Complex[Array, "*S T"]:
    """One frame's samples as they leave the transmitter, through any amplifier or none."""
    if amplifier is None:
        return sent
    if sent.ndim > 1:
        return jax.vmap(partial(amplified, amplifier))(sent)
    output = amplifier(sent)
    if getattr(output, "shape", None) != sent.shape or not jnp.iscomplexobj(output):
        raise InputError(
            f"The amplifier returned {kind_of(output)}. Return complex samples of shape "
            f"{sent.shape}."
        )
    return jnp.asarray(output, sent.dtype)


class Amplifier(Jittable):
    """s · gain(|s|² / A²)."""

    backoff_db: Float[Array, ""]
    memory: ClassVar[int] = 0

    @abstractmethod
    def _gain(self, drive: Float[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """The gain for samples whose power is `drive` times that of saturation."""

    def __call__(self, samples: ArrayLike) -> Complex[Array, "..."]:
        """Amplify each sample."""
        sent = as_complex(samples)
        drive = power(sent) * 10 ** (-self.backoff_db / 10)
        return sent * self._gain(drive + _TINY).astype(sent.dtype)


class Rapp(Amplifier):
    """A solid-state amplifier, which compresses and shifts no phase (Rapp, 1991).

        s / (1 + (|s|/A)^2p)^(1/2p),    A = 10^(backoff_db/20)

    Attributes:
        backoff_db: How far the largest output lies above a signal of unit power.
        smoothness: p. The larger it is, the nearer the amplifier comes to a plain limiter.

    >>> round(float(abs(Rapp(backoff_db=0, smoothness=1)(1.0))), 4)
    0.7071
    """

    smoothness: Float[Array, ""]

    def __init__(self, backoff_db: ArrayLike = 3, smoothness: ArrayLike = 2) -> None:
        self.backoff_db = parameter("backoff_db", backoff_db, decibels)
        self.smoothness = parameter("smoothness", smoothness, positive)

    def _gain(self, drive: Array) -> Array:
        p = self.smoothness  # In logarithms, since a sharp knee's power would overflow.
        return jnp.exp(-jax.nn.softplus(p * jnp.log(drive)) / (2 * p))


class Saleh(Amplifier):
    """A travelling-wave tube, whose phase shifts, and whose output falls past its peak.

        s / (1 + β_a·r²) · exp(j·α_φ·r² / (1 + β_φ·r²)),    r = |s| / (2A·√β_a)

    The output peaks at A = 10^(backoff_db/20), where |s| = 2A. So a back-off that is counted
    from the peak's input is 6 dB more. The defaults are Saleh's fit (1981).

    Attributes:
        backoff_db: How far the largest output lies above a signal of unit power.
        beta_amplitude: β_a.
        alpha_phase: α_φ, in radians.
        beta_phase: β_φ.
    """

    beta_amplitude: Float[Array, ""]
    alpha_phase: Float[Array, ""]
    beta_phase: Float[Array, ""]

    def __init__(
        self,
        backoff_db: ArrayLike = 3,
        *,
        beta_amplitude: ArrayLike = 1.1517,
        alpha_phase: ArrayLike = 4.0033,
        beta_phase: ArrayLike = 9.1040,
    ) -> None:
        self.backoff_db = parameter("backoff_db", backoff_db, decibels)
        self.beta_amplitude = parameter("beta_amplitude", beta_amplitude, positive)
        self.alpha_phase = parameter("alpha_phase", alpha_phase)
        self.beta_phase = parameter("beta_phase", beta_phase, real_number)

    def _gain(self, drive: Array) -> Array:
        square = drive / (4 * self.beta_amplitude)
        angle = self.alpha_phase * square / (1 + self.beta_phase * square)
        return scale(1 / (1 + drive / 4), phasor(angle))


class MeasuredAmplifier(Amplifier):
    """An amplifier from a table of its outputs, in any units.

    The table is scaled so that the gain at its first row is 1, and its largest output is
    10^(backoff_db/20). Amplitude and phase are straight lines between the rows, and stay as
    they are past the last.

    Attributes:
        inputs: Amplitudes, not powers or dB. They lie above 0, and rise.
        outputs: The output's amplitude for each, times exp(j·phase) if the phase shifts.
        backoff_db: How far the largest output lies above a signal of unit power.
    """

    inputs: Float[Array, " K"]
    outputs: Inexact[Array, " K"]

    def __init__(
        self,
        inputs: ArrayLike | list,
        outputs: ArrayLike | list,
        backoff_db: ArrayLike = 3,
    ) -> None:
        self.inputs, self.outputs = table(
            ("inputs", "outputs"), inputs, outputs, "iufc"
        )
        if not is_traced(self.outputs) and not self.outputs[0]:
            raise InputError(
                "`outputs` starts with 0, so there is no gain to scale by. Leave that row out."
            )
        self.backoff_db = parameter("backoff_db", backoff_db, decibels)

    def _gain(self, drive: Array) -> Array:
        sizes = jnp.abs(self.outputs)
        # Both in units of the largest output.
        inputs = self.inputs * sizes[0] / (self.inputs[0] * sizes.max())
        outputs = sizes / sizes.max()
        amplitude = jnp.sqrt(drive)
        size = jnp.interp(amplitude, jnp.pad(inputs, (1, 0)), jnp.pad(outputs, (1, 0)))
        angles = jnp.unwrap(jnp.angle(self.outputs))
        return scale(
            size / amplitude, phasor(jnp.interp(amplitude, inputs, angles - angles[0]))
        )
