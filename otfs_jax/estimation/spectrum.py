"""The estimator that needs no bound: it infers the channel's spectrum from the frame."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.core.checks import whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.estimation.data_observations import observe_under_data
from otfs_jax.estimation.estimate import Estimate, Estimator
from otfs_jax.estimation.fourier_basis import OVERSAMPLING, fourier_channel
from otfs_jax.estimation.learned_prior import LearnedPrior
from otfs_jax.estimation.observations import observe_pilot
from otfs_jax.estimation.wiener import (
    Prior,
    Spectrum,
    TapObservations,
    blank_spectrum,
    fit_spectrum,
)
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.pilots import EmbeddedPilot, require_pilot


class SpectrumEstimator(Estimator):
    """A Wiener filter whose prior is inferred from each frame, for any pilot.

    Each tap is a sum of complex exponentials, on a Doppler grid three times finer than the
    frame's that reaches `frame.doppler_limit`. The `prior` gives each of them a variance, so
    the estimate gains from few paths or a narrow spectrum without knowing of them beforehand.

    For a pilot with `send_antennas` it takes `[..., R, M, N]` and finds a `MimoChannel`,
    with one prior for all pairs.

    Attributes:
        max_delay: The largest delay, in samples. The default is what the pilot covers.
        prior: A `LearnedPrior`, by default the shipped one, or a `FittedPrior`.
    """

    max_delay: int | None = eqx.field(static=True)
    prior: Prior
    takes_antennas: ClassVar[bool] = True

    def __init__(
        self, max_delay: int | None = None, prior: Prior | None = None
    ) -> None:
        if max_delay is not None:
            max_delay = whole_number("max_delay", max_delay, 0)
        if not isinstance(prior, Prior | None):
            raise InputError(
                f"prior is {prior!r}. Give a LearnedPrior or a FittedPrior."
            )
        self.max_delay = max_delay
        self.prior = LearnedPrior.shipped() if prior is None else prior

    def estimate(self, y: Array, pilot: Any, noise_var: Array) -> Estimate:
        """Estimate the channel of one frame, from its grid at each receive antenna."""
        require_pilot(pilot)
        frame = pilot.frame
        delay = pilot.covered_delay if self.max_delay is None else self.max_delay
        frame.check_delay(delay)
        bias = jnp.zeros((delay + 1, OVERSAMPLING * frame.num_symbols), noise_var.dtype)
        y = y.reshape(-1, *frame.shape)
        observed = first_observations(y, pilot, noise_var.repeat(len(y)), len(bias))
        spectrum = first_spectrum(self.prior, observed, bias)
        channel = fourier_channel(spectrum.weights, frame)
        if pilot.send_antennas:
            return Estimate(channel, spectrum.error_var)
        return Estimate(channel.pair(0, 0), spectrum.error_var[0, 0])


def first_observations(
    y: Complex[Array, "R M N"], pilot: Pilot, noise_var: Float[Array, " R"], taps: int
) -> TapObservations:
    """So many taps, as the pilot alone shows them."""
    if isinstance(pilot, EmbeddedPilot):
        return observe_pilot(y, pilot, noise_var, taps - 1)
    return observe_under_data(y, pilot, taps)


def first_spectrum(
    prior: Prior, observed: TapObservations, bias: Float[Array, "P G"]
) -> Spectrum:
    """The spectrum of one frame's `first_observations`. `bias` is as in `filter_pass`."""
    count = OVERSAMPLING * observed.values.shape[-1]
    if count == bias.shape[1]:
        return fit_spectrum(prior, observed, bias)
    # A reduced guard shows the inner frequencies only.
    shown = np.fft.fftfreq(count, 1 / count).round().astype(int)
    inner = fit_spectrum(prior, observed, bias[:, shown])
    return jax.tree.map(
        lambda whole, part: whole.at[..., shown].set(part) if part.ndim > 2 else part,
        blank_spectrum(observed.noise.shape + bias.shape, observed.values.dtype),
        inner,
    )
