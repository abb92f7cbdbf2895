"""Pulses: the shape p(t) in which each sample is sent, and which the receiver matches.

Time is in delay bins, and ∫ p² dt = 1. After the matched filter, a path with a Doppler shift
of f cycles a bin has the weight

    A(d, f) = ∫ p(t + d) · p(t) · exp(j2πft) dt

on a tap that lies d bins after it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from otfs_jax.core.checks import is_traced, real_number, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.core.limits import check_limit
from otfs_jax.linalg.planar import outer_phasor, phasor, scale

_REACH = 8
_LONGEST_SPAN = 64
_LEAKED = 1e-4  # The share of a filter's energy that lies outside its bandwidth.
_NYQUIST = 1e-3  # The most power that a Nyquist pulse spills onto other whole delays.


def sinc(x: Array) -> Array:
    """sin(πx)/πx. `jnp.sinc` has a wrong float32 gradient near zero."""
    angle = jnp.pi * x
    near = jnp.abs(angle) < 0.5
    series = jnp.ones_like(angle)
    for k in range(7, 0, -1):
        series = 1 - angle**2 * series / (2 * k * (2 * k + 1))
    return jnp.where(near, series, jnp.sin(angle) / jnp.where(near, 1, angle))


def distances(
    taps: np.ndarray, lags: Float[Array, "... paths"]
) -> Float[Array, "... P paths"]:
    """How far each tap lies after each path."""
    column = jnp.asarray(taps[:, None], lags.dtype)
    return lax.broadcast_to_rank(column, lags.ndim + 1) - lags[..., None, :]


def _rolloff(name: str, value: Any) -> float:
    if real_number(name, value) > 1:
        raise InputError(f"{name} is {value}. Give a share from 0 to 1, such as 0.25.")
    return float(value)


class Pulse(ABC):
    """What `RootRaisedCosine` and `PulseFilter` share."""

    reach: Any
    doppler_rolloff: float

    @property
    @abstractmethod
    def span(self) -> int:
        """The delay bins on each side of its centre that the transmit filter covers."""

    @property
    @abstractmethod
    def bandwidth(self) -> float:
        """The width of its spectrum, over the frame's sample rate."""

    @property
    @abstractmethod
    def is_nyquist(self) -> bool:
        """Whether a path at a whole delay gives a single tap."""

    @abstractmethod
    def at(self, times: Float[np.ndarray, " times"]) -> Float[Any, " times"]:
        """p(t), at times in delay bins from its centre."""

    @abstractmethod
    def weights(
        self,
        taps: np.ndarray,
        lags: Float[Array, "... paths"],
        cycles: Float[Array, "... paths"],
    ) -> Complex[Array, "... P paths"]:
        """A(tap − lag, cycles), wherever that distance is under `reach` + 1."""

    def sampled(self, oversample: float) -> Float[Any, " taps"]:
        """The filter at `oversample` samples a delay bin, over its `span`, with a centre tap."""
        half = math.floor(self.span * oversample)
        return self.at(np.arange(-half, half + 1) / oversample)

    def _check_shared(self) -> None:
        object.__setattr__(self, "reach", whole_number("reach", self.reach, 0))
        check_limit("pulse_reach", self.reach)
        rolloff = _rolloff("doppler_rolloff", self.doppler_rolloff)
        object.__setattr__(self, "doppler_rolloff", rolloff)


@jax.tree_util.register_static
@dataclass(frozen=True)
class RootRaisedCosine(Pulse):
    """The root-raised cosine, for `Frame(pulse=...)`. See docs/pulses.md.

    Attributes:
        rolloff: β, from 0 to 1. The signal is 1 + β times as wide as the sample rate.
        reach: The taps on each side of a path that a channel keeps of the pulse's tails.
            Every path is late by that many samples, and the guard needs twice as many.
        doppler_rolloff: Above 0, an "rcp" frame goes on cyclically under a root-raised cosine
            in time, and is that share longer. This makes it Zak-OTFS.

    >>> RootRaisedCosine(rolloff=0.25).bandwidth
    1.25
    """

    rolloff: float = 0.25
    reach: int = _REACH
    doppler_rolloff: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rolloff", _rolloff("rolloff", self.rolloff))
        self._check_shared()

    @property
    def span(self) -> int:
        """The delay bins on each side of its centre that the transmit filter covers."""
        return max(math.ceil(3 / max(self.rolloff, 3 / _LONGEST_SPAN)), _REACH)

    @property
    def bandwidth(self) -> float:
        """The width of its spectrum, over the frame's sample rate: 1 + β."""
        return 1 + self.rolloff

    @property
    def is_nyquist(self) -> bool:
        return True

    def at(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """p(t), at times in delay bins from its centre."""
        # Here and in `weights`, sums of sincs avoid the 0/0 of the usual formulas.
        beta = self.rolloff
        edges = sum(
            np.cos(np.pi * (times + shift)) * np.sinc(beta * times + shift)
            for shift in (-0.25, 0.25)
        )
        return (1 - beta) * np.sinc((1 - beta) * times) + beta * edges

    def weights(
        self,
        taps: np.ndarray,
        lags: Float[Array, "... paths"],
        cycles: Float[Array, "... paths"],
    ) -> Complex[Array, "... P paths"]:
        # A(d, f) = RC(d) · exp(−jπfd), but for a term in f².
        d = distances(taps, lags)
        taper = sinc(self.rolloff * d + 0.5) + sinc(self.rolloff * d - 0.5)
        turns = phasor(-jnp.pi * cycles[..., None, :] * d)
        return scale(jnp.pi / 4 * taper * sinc(d), turns)


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class PulseFilter(Pulse):
    """A pulse of your own, for `Frame(pulse=...)`: the band-limited one through a filter's taps.

    Attributes:
        taps: Real numbers on any scale. The middle one is the pulse's centre.
        oversample: The taps in each delay bin, at least 2.
        reach: As for `RootRaisedCosine`. The default is the filter's length, up to 8 bins.
        doppler_rolloff: As for `RootRaisedCosine`.

    >>> gaussian = np.exp(-1.584 * (np.arange(-8, 9) / 4) ** 2)
    >>> PulseFilter(gaussian, oversample=4).reach
    4
    """

    taps: Any
    oversample: int
    reach: Any = None
    doppler_rolloff: float = 0.0

    def __post_init__(self) -> None:
        factor = whole_number("oversample", self.oversample, 2)
        object.__setattr__(self, "oversample", factor)
        taps = (jnp if is_traced(self.taps) else np).asarray(self.taps)
        is_fit = taps.ndim == 1 and taps.dtype.kind in "iuf"
        if not is_traced(taps):
            is_fit = is_fit and np.isfinite(taps).all() and taps.any()
            object.__setattr__(self, "taps", is_fit and tuple(map(float, taps)))
        if not is_fit:
            raise InputError(
                f"The pulse's taps are {taps.dtype} of shape {taps.shape}. Give a vector of "
                "finite real numbers, not all zero."
            )
        if self.reach is None:
            length = math.ceil((len(taps) - 1) / factor)
            object.__setattr__(self, "reach", min(length, _REACH))
        self._check_shared()

    def __repr__(self) -> str:
        # The sum tells two filters apart, also in a function's fingerprint.
        mark = np.sin(np.arange(1, len(self.taps) + 1) ** 2) @ np.array(self.taps)
        return (
            f"PulseFilter(<{len(self.taps)} taps, {mark:.6g}>, oversample={self.oversample}, "
            f"reach={self.reach}, doppler_rolloff={self.doppler_rolloff})"
        )

    @property
    def _values(self) -> Inexact[Any, " taps"]:
        """p(t) at `_times`, in NumPy unless it is traced."""
        taps = self.taps if is_traced(self.taps) else np.array(self.taps)
        return taps * (self.oversample / (taps**2).sum()) ** 0.5

    @property
    def _times(self) -> Float[np.ndarray, " taps"]:
        return (np.arange(len(self.taps)) - len(self.taps) // 2) / self.oversample

    @property
    def span(self) -> int:
        """The delay bins on each side of its centre that the filter covers."""
        return math.ceil(-self._times[0])

    @property
    def bandwidth(self) -> float:
        """The width that holds 99.99% of its energy, over the frame's sample rate."""
        size = 64 * len(self.taps)
        powers = abs(np.fft.rfft(self._values, size)) ** 2
        edge = np.searchsorted(powers.cumsum() / powers.sum(), 1 - _LEAKED)
        return max(2 * int(edge) * self.oversample / size, 1.0)

    @property
    def is_nyquist(self) -> bool:
        if is_traced(self.taps):
            return False
        echoes = np.correlate(self._values, self._values, "full") / self.oversample
        others = echoes[len(self.taps) - 1 :: self.oversample][1:]
        return bool(2 * others @ others < _NYQUIST)

    def at(self, times: Float[np.ndarray, " times"]) -> Float[Any, " times"]:
        """p(t), at times in delay bins from its centre."""
        kernel = np.sinc(self.oversample * np.subtract.outer(times, self._times))
        values = self._values
        return (values[None] * kernel.astype(values.dtype)).sum(1)

    def weights(
        self,
        taps: np.ndarray,
        lags: Float[Array, "... paths"],
        cycles: Float[Array, "... paths"],
    ) -> Complex[Array, "... P paths"]:
        # A(d, f) = Σ_k P(ω_k) · P(ω_k + 2πf)* · exp(jω_k·d), with too many ω_k to wrap round.
        size = (2 * len(self.taps) + self.oversample * (self.reach + 1)) | 1
        rates = 2 * np.pi * np.fft.fftfreq(size, 1 / self.oversample)
        real = lags.dtype
        values = jnp.asarray(self._values, real)
        turned = outer_phasor(cycles, -2 * np.pi * self._times, real)
        turned = scale(lax.broadcast_to_rank(values, turned.ndim), turned)
        spectra = jnp.fft.fft(turned, size).conj() * outer_phasor(lags, -rates, real)
        own = jnp.fft.fft(values, size) / (size * self.oversample)
        waves = own[None] * np.exp(1j * np.outer(taps, rates)).astype(own.dtype)
        return jnp.einsum("pk,...ik->...pi", waves, spectra, precision="highest")


def settled_pulse(own: Pulse | None, given: Any, oversample: Any) -> Pulse | None:
    """A frame's `own` pulse, or one with the `given` taps and otherwise like it."""
    if given is None:
        return own
    if isinstance(given, Pulse):
        raise InputError(
            f"pulse is {given}. Give that to the Frame, and here only an array of taps."
        )
    if oversample in (None, 1):
        raise InputError(
            "`pulse` needs `oversample`, the number of its taps in each delay bin. Give at "
            "least 2."
        )
    return PulseFilter(given, oversample, None if own is None else own.reach)
