"""The LMMSE estimator on a basis expansion."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from otfs_jax.core.checks import real_number, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.estimation.estimate import Estimate, Estimator
from otfs_jax.estimation.jakes_basis import doppler_basis
from otfs_jax.estimation.jakes_tracker import Fit, JakesTracker
from otfs_jax.estimation.window import Modes
from otfs_jax.waveform.pilots import EmbeddedPilot, require_pilot


class LMMSEEstimator(Estimator):
    """The LMMSE estimate of taps with Jakes's spectrum, from the pilot alone.

    Each tap is expanded in the eigenvectors of its covariance, so Doppler shifts off
    the grid cost nothing extra.

    Attributes:
        max_delay: The largest delay, in samples.
        max_doppler: The largest Doppler shift, in hertz.
        powers: The average power at each delay from 0, such as
            `ChannelModel.tap_powers(frame)`. By default it is estimated from each frame.
    """

    max_delay: int = eqx.field(static=True)
    max_doppler: float = eqx.field(static=True)
    powers: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        max_delay: int,
        max_doppler: float,
        powers: Sequence[float] | np.ndarray | Array | None = None,
    ) -> None:
        self.max_delay = whole_number("max_delay", max_delay, 0)
        self.max_doppler = real_number("max_doppler", max_doppler)
        self.powers = None if powers is None else _on_each_delay(powers, self.max_delay)

    def estimate(self, y: Array, pilot: Any, noise_var: Array) -> Estimate:
        """Estimate the channel of one grid. Data that overlaps the pilot counts as noise."""
        require_pilot(pilot)
        powers = None
        if self.powers is not None:
            powers = jnp.array(self.powers, noise_var.dtype)[:, None]
        if isinstance(pilot, EmbeddedPilot):
            modes = Modes(y, pilot, self.max_doppler, self.max_delay)
            prior = modes.tap_powers(noise_var) if powers is None else powers
            return modes.filter(prior, noise_var)
        basis, _ = doppler_basis(pilot.frame, self.max_doppler)
        start = Fit.blank(y, pilot, (self.max_delay + 1, len(basis)))
        bias = start.observed.bias
        tracker = JakesTracker(start, pilot, bias, False, self.max_doppler, powers)
        fit = tracker.filtered(start, floor=jnp.zeros_like(noise_var))
        return Estimate(tracker.channel(fit), fit.error_var)


def _on_each_delay(powers: Any, max_delay: int) -> tuple[float, ...]:
    given = [real_number("A tap's power", value) for value in np.ravel(powers).tolist()]
    if len(given) > max_delay + 1 or not any(given):
        raise InputError(
            f"powers has {len(given)} values that sum to {sum(given):g}. Give one for "
            f"each delay from 0 up to at most max_delay={max_delay}, not all zero."
        )
    return *given, *[0.0] * (max_delay + 1 - len(given))
