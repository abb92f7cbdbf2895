"""The Wiener filter for the taps' weights on the Fourier basis, and the prior that it asks.

Each weight has its own prior variance, which a `Prior` infers from the frame.
Every pair of antennas has its own weights. But one radio's pairs see the same paths, so their
variances differ only by a factor for each pair, and are inferred from them all at once.
"""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.estimation.fourier_basis import OVERSAMPLING, turn
from otfs_jax.linalg.elementwise import at_most, reciprocal, within
from otfs_jax.linalg.planar import power, scale, stored
from otfs_jax.linalg.toeplitz import solve_sinusoids
from otfs_jax.parallel.bound import bounded_filter_jit
from otfs_jax.parallel.pieces import map_pieces, side_by_side
from otfs_jax.parallel.recomputing import redone
from otfs_jax.parallel.varying import varying_like

# Noise is taken to be at least this share of the observations' energy, which keeps the
# filter's condition number within reach of single precision.
_LEAST_NOISE = 5e-6
# The degrees of freedom that the prior counts for, beside those that all pairs have fitted.
_PRIOR_WEIGHT = 0.7
# The overlaps between which two transmit antennas go from separate spectra to a common one.
_APART = 0.6
_ALIKE = 0.8


class TapObservations(NamedTuple):
    """Each tap seen at the times `start + n`, in white noise of variance `noise`."""

    values: Complex[Array, "R S P N"]
    start: Float[Array, "#R #S #P"]
    noise: Float[Array, "R S"]


class Spectrum(NamedTuple):
    """What is known of the weights on the Fourier basis.

    Attributes:
        weights: Their posterior means.
        variances: The prior variances that gave those means.
        learned: The share of each prior variance that the observations removed.
        error_var: The expected power of the channel's error, over all taps.
    """

    weights: Complex[Array, "R S P G"]
    variances: Float[Array, "R S P G"]
    learned: Float[Array, "R S P G"]
    error_var: Float[Array, "R S"]


class Evidence(NamedTuple):
    """What a prior is shown. Powers are in units of the noise in one Doppler bin.

    Attributes:
        plain: The periodogram of the observations.
        tapered: The same under a Hann window, which leaks less.
        unexplained: The periodogram of what the last fit leaves of the observations.
        fitted: The power of the last fit's weights.
        variances: The last prior variances, or zeros in the first pass.
        learned: As in `Spectrum`.
    """

    plain: Float[Array, "P G"]
    tapered: Float[Array, "P G"]
    unexplained: Float[Array, "P G"]
    fitted: Float[Array, "P G"]
    variances: Float[Array, "P G"]
    learned: Float[Array, "P G"]


class Prior(eqx.Module):
    """A rule that says, from one frame, where a channel's power lies in delay and Doppler."""

    @property
    @abstractmethod
    def passes(self) -> int:
        """How often the rule and the filter alternate for a first estimate."""

    @abstractmethod
    def __call__(self, evidence: Evidence) -> Float[Array, "P G"]:
        """The log of each weight's variance, in the units of the evidence."""


def blank_spectrum(shape: tuple[int, ...], dtype: Any) -> Spectrum:
    """The state before the first pass, for `[R, S, P, G]` weights."""
    weights = jnp.zeros(shape, dtype)
    zeros = weights.real
    return Spectrum(weights, zeros, zeros, zeros[..., 0, 0])


def taper(values: Complex[Array, "... N"]) -> Complex[Array, "... N"]:
    """Apply a Hann window that has no zero at its ends, and keeps white noise's power."""
    window = np.hanning(values.shape[-1] + 2)[1:-1]
    window /= np.sqrt(np.mean(window**2))
    weights = lax.broadcast_to_rank(jnp.asarray(window, values.real.dtype), values.ndim)
    return scale(weights, values)


def _strengths(values: Complex[Array, "R S P N"]) -> Float[Array, "R S 1 1"]:
    """Each pair's power above its unit noise, over the mean of all pairs'."""
    cells = values[0, 0].size
    excess = power(values).sum((2, 3), keepdims=True) - cells
    # The noise's own power varies by √cells, so less than that is not told from it.
    excess = jnp.maximum(excess, 0) + 2 * cells**0.5
    return excess / excess.mean()


def _likeness(variances: Float[Array, "S P G"]) -> Float[Array, "S S"]:
    """How far each two transmit antennas count as one radio, from 0 to 1.

    It rises with the overlap 2·Σ√(a·b) / Σ(a + b) of their variances a and b.
    """
    roots = jnp.sqrt(lax.collapse(variances, 1))
    shared = (roots[:, None] * roots[None]).sum(-1)
    own = jnp.diagonal(shared)
    overlap = 2 * shared / (own[:, None] + own[None])
    return jnp.clip((overlap - _APART) / (_ALIKE - _APART), 0, 1)


def _shared(
    logarithms: Float[Array, "R S P G"],
    fitted: Float[Array, "R S P G"],
    learned: Float[Array, "R S P G"],
    strengths: Float[Array, "R S 1 1"],
) -> Float[Array, "R S P G"]:
    """The log of one variance for each transmit antenna's weight, times each pair's strength.

    A prior knows one pair's evidence, so it is asked for each. The mean of its answers is
    then drawn towards what the pairs' last fits ask for together (MacKay's update):

        variance = (Σ fitted + κ · mean answer) / (Σ strength · learned + κ)

    The sums run over the receive antennas, and over those transmit antennas that look alike.
    Another user, who is weaker or has a Doppler shift of their own, keeps their own spectrum.
    """
    sender = strengths.mean(0)
    answer = jnp.exp(jnp.clip(logarithms, -20, 40)).mean(0) / sender
    parts = answer, fitted.sum(0) / sender, (strengths * learned).sum(0) / sender

    def variances(answer: Array, fitted: Array, freedom: Array) -> Array:
        return (fitted + _PRIOR_WEIGHT * answer) / (freedom + _PRIOR_WEIGHT)

    if len(sender) > 1:
        weights = _likeness(variances(*parts) * sender)[..., None, None]
        answer, *sums = ((weights * part[None]).sum(1) for part in parts)
        parts = answer / weights.sum(1), *sums
    return jnp.log(variances(*parts))[None] + jnp.log(strengths)


@bounded_filter_jit
def filter_pass(
    prior: Prior,
    observed: TapObservations,
    last: Spectrum,
    bias: Float[Array, "P G"] | float = 0.0,
) -> Spectrum:
    """Let `prior` set the variances Λ, and find each pair's weights by the Wiener filter

        weights = Λ Fᴴ (F Λ Fᴴ + noise·I)⁻¹ values,    F[n, g] = exp(j2π·ν_g·(start + n)).

    `bias` is added to the log of Λ.
    """

    def ask(*own: Array) -> Array:
        return prior(Evidence(*own)) + bias

    count = observed.values.shape[-1]
    size = OVERSAMPLING * count
    energies = stored(power, observed.values).sum(-1, keepdims=True)
    noise = observed.noise + _LEAST_NOISE * energies.sum((2, 3)) + 1e-30
    unit = reciprocal(jnp.sqrt(noise))[..., None, None]
    values = scale(unit, observed.values)
    phases = turn(observed.start, size)
    fit = scale(unit, last.weights) * phases

    rest = values - jnp.fft.ifft(fit, norm="forward")[..., :count]
    series = jnp.stack([values, taper(values), rest])
    plain, tapered, unexplained = power(jnp.fft.fft(series, size)) / count
    before = count * unit * (unit * last.variances)
    fitted = count * power(fit)
    parts = plain, tapered, unexplained, fitted, before, last.learned
    pairs = [lax.collapse(part, 0, 2) for part in parts]
    logarithms = map_pieces(partial(side_by_side, ask), 1, *pairs)
    logarithms = logarithms.reshape(fit.shape)
    if noise.size > 1:
        logarithms = _shared(logarithms, fitted, last.learned, _strengths(values))
    # No weight can be much stronger than all that its tap shows.
    ceiling = 2 * (count + unit * (unit * energies))
    variances = at_most(jnp.exp(within(logarithms, -20, 40)), ceiling) / count
    if count == 1:  # One observation shows no Doppler shift, so assume none.
        variances = jnp.zeros_like(variances).at[..., 0].set(variances.sum(-1))

    solved = solve_sinusoids(lax.collapse(variances, 0, 3), lax.collapse(values, 0, 3))
    matched, sharpness = (part.reshape(variances.shape) for part in solved)
    learned = at_most(variances * sharpness, 1)
    return Spectrum(
        scale(variances * reciprocal(unit), matched) * phases.conj(),
        variances * noise[..., None, None],
        learned,
        learned.sum((2, 3)) * noise / count,
    )


def fit_spectrum(
    prior: Prior, observed: TapObservations, bias: Float[Array, "P G"]
) -> Spectrum:
    """Alternate the prior and the filter, starting from nothing."""

    @redone
    def again(last: Spectrum, _: None) -> tuple[Spectrum, None]:
        return filter_pass(prior, observed, last, bias), None

    nothing = blank_spectrum(observed.noise.shape + bias.shape, observed.values.dtype)
    return lax.scan(again, varying_like(nothing, observed), length=prior.passes)[0]
