"""The receiver's oscillator and mixer: phase noise, and the imbalance of I and Q."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.channel.noise import complex_normal
from otfs_jax.core.checks import as_complex, real_number, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.hardware.parameters import decibels, parameter, table
from otfs_jax.linalg.planar import scale
from otfs_jax.parallel.bound import Jittable

_SPAN = 8  # A spectrum's phase repeats after at least this many frames.
_LAG = 32  # Samples, over which a receiver's model of a spectrum wanders as far as it does.


class Wander(NamedTuple):
    """A phase as a receiver sees it: a Wiener process from a random start, plus white noise."""

    start_var: Float[Array, ""]
    step_var: Float[Array, ""]
    white_var: Float[Array, ""]


class PhaseNoise(eqx.Module):
    """A wandering phase, which all receive antennas share. Each frame draws its own.

    With `step_deg` it is a Wiener process, which starts at 0 and takes one Gaussian step a sample.
    With a spectrum it is stationary, and has the offsets from about an eighth of a Doppler bin
    to half the sample rate.

    Attributes:
        step_deg: The standard deviation of each step, in degrees.
        offsets: Offsets from the carrier, in hertz. They lie above 0, and rise.
        dbc_per_hz: The single-sideband level at each, as a data sheet gives it. It is a straight
            line between them on a logarithmic axis, and flat beyond the first and the last.
    """

    step_deg: Float[Array, ""] | None = None
    offsets: Float[Array, " K"] | None = None
    dbc_per_hz: Float[Array, " K"] | None = None

    def __init__(
        self,
        step_deg: ArrayLike | None = None,
        *,
        offsets: ArrayLike | list | None = None,
        dbc_per_hz: ArrayLike | list | None = None,
    ) -> None:
        given = {"step_deg": step_deg, "offsets": offsets, "dbc_per_hz": dbc_per_hz}
        names = [name for name, value in given.items() if value is not None]
        if names == ["step_deg"]:
            self.step_deg = parameter("step_deg", step_deg, real_number)
        elif names == ["offsets", "dbc_per_hz"]:
            both = table(("offsets", "dbc_per_hz"), offsets, dbc_per_hz)
            self.offsets, self.dbc_per_hz = both
        else:
            raise InputError(
                f"PhaseNoise was given {' and '.join(names) or 'nothing'}. Give `step_deg`, "
                "or else both `offsets` and `dbc_per_hz`."
            )

    def draw(
        self, key: Array, count: int, sample_rate: float
    ) -> Float[Array, " count"]:
        """One frame's phase at each of `count` samples, in radians."""
        count = whole_number("count", count, 1)
        if self.step_deg is not None:
            steps = jax.random.normal(key, (count,), jnp.float32).at[0].set(0)
            return jnp.cumsum(jnp.deg2rad(self.step_deg) * steps)

        deviations = self._lines(count, sample_rate)
        lines = complex_normal(key, deviations.shape, jnp.complex64)
        return jnp.fft.irfft(jnp.pad(scale(deviations, lines), 1), norm="forward")[
            :count
        ]

    def wander(self, count: int, sample_rate: float) -> Wander:
        """The model that a receiver follows through a frame of `count` samples."""
        if self.step_deg is not None:
            step_var = jnp.deg2rad(self.step_deg) ** 2
            return Wander(0 * step_var, step_var, 0 * step_var)
        powers = 2 * self._lines(count, sample_rate) ** 2
        angles = np.pi * np.arange(1, len(powers) + 1) / (len(powers) + 1)
        # The variance of the change from one sample to the next, and over the lag.
        near, far = (powers @ (2 - 2 * np.cos(angles * lag)) for lag in (1, _LAG))
        step_var = jnp.maximum(far - near, 0) / (_LAG - 1)
        return Wander(powers.sum(), step_var, jnp.maximum(near - step_var, 0) / 2)

    def _lines(self, count: int, sample_rate: float) -> Float[Array, " lines"]:
        """The spectrum's amplitude at evenly spaced offsets, between 0 and half the rate."""
        assert self.offsets is not None and self.dbc_per_hz is not None
        size = 2 ** (_SPAN * count - 1).bit_length()
        spacing = real_number("sample_rate", sample_rate, positive=True) / size
        logs = np.log(spacing * np.arange(1, size // 2))
        levels = jnp.interp(logs, jnp.log(self.offsets), self.dbc_per_hz)
        # The level is the phase's own spectral density, on each side of the carrier.
        return 10 ** (levels / 20) * spacing**0.5


class IQImbalance(Jittable):
    """A mixer whose Q branch has another gain, and is not at a right angle to I.

        I + j·g·(Q·cos φ − I·sin φ),    g = 10^(gain_db/20)

    That adds the signal's mirror image, with |1 − g·e^jφ|² / |1 + g·e^jφ|² of its power.

    Attributes:
        gain_db: Q's gain over I's.
        phase_deg: φ, in degrees.
    """

    gain_db: Float[Array, ""]
    phase_deg: Float[Array, ""]

    def __init__(self, gain_db: ArrayLike = 0, phase_deg: ArrayLike = 0) -> None:
        self.gain_db = parameter("gain_db", gain_db, decibels)
        self.phase_deg = parameter("phase_deg", phase_deg)

    def __call__(self, samples: ArrayLike) -> Complex[Array, "..."]:
        """The samples as this mixer gives them."""
        heard = as_complex(samples)
        angle = jnp.deg2rad(self.phase_deg)
        skewed = heard.imag * jnp.cos(angle) - heard.real * jnp.sin(angle)
        skewed *= 10 ** (self.gain_db / 20)
        return lax.complex(heard.real, skewed.astype(heard.real.dtype))

    def undo(self, samples: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """The samples that entered this mixer."""
        angle = jnp.deg2rad(self.phase_deg)
        imag = samples.imag * 10 ** (-self.gain_db / 20) + samples.real * jnp.sin(angle)
        return lax.complex(
            samples.real, (imag / jnp.cos(angle)).astype(samples.real.dtype)
        )
