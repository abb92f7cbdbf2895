"""What a channel estimator is, and what it returns."""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.channel.noise import floored
from otfs_jax.channel.taps import AnyChannel
from otfs_jax.core.checks import as_noise_var, batch_shape
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.planar import power
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.antennas import MOST_ANTENNAS
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import as_grid


class Estimate(eqx.Module):
    """What a channel estimator returns: the channel, and how wrong it expects that to be.

    Attributes:
        channel: The estimate.
        error_var: The power that its error is expected to have, over all taps, for each
            pair of antennas. A receiver counts it as noise.
    """

    channel: AnyChannel
    error_var: Float[Array, "..."]


class Estimator(eqx.Module):
    """The base class of channel estimators. Write `estimate` for one frame, and it takes batches.

    A `Receiver` accepts any callable `(y, pilot, noise_var)` that returns a `Channel`
    or an `Estimate` for one frame, so subclassing this is optional.
    """

    takes_antennas: ClassVar[bool] = False

    @abstractmethod
    def estimate(self, y: Array, pilot: Any, noise_var: Array) -> Estimate:
        """Estimate the channel of one received grid."""

    def __call__(
        self, y: ArrayLike, pilot: Pilot, noise_var: ArrayLike | list
    ) -> Estimate:
        """Estimate the channel of each received grid, `[..., M, N]`."""
        grid = as_grid("y", y, pilot.frame)
        variance = as_noise_var(noise_var, grid.dtype)
        rank = len(pilot.shape)
        if pilot.send_antennas:
            self._check_antennas(grid.shape, pilot)
        batch_shape(y=grid.shape[:-rank], noise_var=variance.shape)
        return map_batch(Bound(_estimate, self, pilot), (grid, rank), (variance, 0))

    def _check_antennas(self, shape: tuple[int, ...], pilot: Pilot) -> None:
        if not self.takes_antennas:
            raise InputError(
                f"{type(self).__name__} is for one antenna at each end, but the pilot has "
                f"send_antennas={pilot.send_antennas}. Use SpectrumEstimator."
            )
        if len(shape) < 3 or shape[-3] > MOST_ANTENNAS:
            raise InputError(
                f"y has shape {shape}, but the pilot has send_antennas. Give [..., R, M, N], "
                f"with up to {MOST_ANTENNAS} receive antennas."
            )


def _estimate(
    estimator: Estimator, pilot: Pilot, y: Array, noise_var: Array
) -> Estimate:
    return estimator.estimate(y, pilot, floored(noise_var, power(y).mean()))


def on_all_delays(
    rows: Complex[Array, "P K"], delays: tuple[int, ...], max_delay: int
) -> Complex[Array, "all K"]:
    """An estimator's `rows`, one for each of its `delays`, laid out on 0 to `max_delay`."""
    if max(delays) > max_delay:
        raise InputError(
            f"The estimator gave a delay of {max(delays)}, beyond "
            f"max_delay={max_delay}. Give the receiver the estimator's max_delay."
        )
    empty = jnp.zeros((max_delay + 1, rows.shape[-1]), rows.dtype)
    return empty.at[np.array(delays)].add(rows)


def channel_error(estimate: AnyChannel, truth: AnyChannel) -> Float[Array, "..."]:
    """The power of the difference of two channels, summed over delays.

    For channels of unit average power, its mean over frames is the NMSE. For
    `MimoChannel`s there is one value for each pair, `[..., R, S]`.
    """
    for plain, other in (estimate, truth), (truth, estimate):
        is_batch = 2 < plain.taps.ndim < other.taps.ndim
        if other.send_axes and not plain.send_axes and is_batch:
            raise InputError(
                f"One channel has antennas, with taps of shape {other.taps.shape}, and the "
                f"other has none, with {plain.taps.shape}. Compare with channel.pair(r, s)."
            )
    delays = sorted({*estimate.delays, *truth.delays})
    batch = batch_shape(estimate=estimate.taps.shape[:-2], truth=truth.taps.shape[:-2])
    if estimate.taps.shape[-1] not in (1, truth.taps.shape[-1]):
        raise InputError(
            f"The channels' taps have shapes {estimate.taps.shape} and {truth.taps.shape}, "
            "which differ in length. Build both for the same frame."
        )
    dtype = jnp.result_type(estimate.taps, truth.taps)
    error = jnp.zeros((*batch, len(delays), truth.taps.shape[-1]), dtype)
    for sign, channel in (1, estimate), (-1, truth):
        rows = np.searchsorted(delays, channel.delays)
        error = error.at[..., rows, :].add(sign * channel.taps)
    return power(error).mean(-1).sum(-1)
