"""One noisy observation of each tap in each symbol, from an embedded pilot or an estimate."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.estimation.estimate import Estimate, on_all_delays
from otfs_jax.estimation.wiener import TapObservations
from otfs_jax.estimation.window import Window
from otfs_jax.linalg.planar import power
from otfs_jax.waveform.frame import Frame

_ASSUMED_ERROR = 1e-3  # Of its power, for an estimate that claims to have none.


def observe_pilot(
    y: Complex[Array, "R M N"],
    pilot: Any,
    noise_var: Float[Array, " R"],
    max_delay: int | None = None,
) -> TapObservations:
    """The taps as an embedded pilot's N pulses show them: the inverse DFT of its window.

    A reduced guard shows only W of the N Doppler bins. They are taken for W observations
    over the same span of time, so the unit of time is then N/W symbols.
    """
    windows = Window.of_antennas(pilot, max_delay)
    symbols = pilot.frame.num_symbols
    bins = np.array(windows[0].bins)
    count = len(bins)
    times = np.stack([[window.times for window in windows]]) / pilot.frame.symbol_length
    middle = times.mean(-1, keepdims=True)

    # Count each bin's phase from the middle pulse, on which both sets of times centre.
    centring = np.exp(2j * np.pi * bins * (middle - times[..., :1]) / symbols)
    cells = jnp.stack([window.read(y, pilot) for window in windows], axis=1)
    cells *= centring.astype(y.dtype)
    steps = np.arange(count) - (count - 1) / 2
    synthesis = np.exp(2j * np.pi * np.outer(bins, steps) / count).astype(y.dtype)
    start = middle[..., 0] * count / symbols + steps[0]
    noise = count * noise_var / power(pilot.value(y.dtype))
    values = jnp.matmul(cells, synthesis, precision="highest")
    noise = jnp.repeat(noise[:, None], len(windows), axis=1)
    return TapObservations(values, jnp.asarray(start, noise_var.dtype), noise)


def observe_estimate(
    estimate: Estimate, frame: Frame, max_delay: int
) -> TapObservations:
    """Another estimator's taps in the middle of each symbol, with its error as the noise."""
    taps = on_all_delays(estimate.channel.taps, estimate.channel.delays, max_delay)
    length = frame.symbol_length
    values = taps[:, length // 2 :: length][:, : frame.num_symbols]
    error = estimate.error_var + _ASSUMED_ERROR * power(values).mean(-1).sum()
    start = jnp.full(len(taps), length // 2 / length, error.dtype)
    return TapObservations(
        *(part[None, None] for part in (values, start, error / len(taps)))
    )
