"""The cells around an embedded pilot, where the channel shows with no data on it."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.core.errors import InputError
from otfs_jax.estimation.estimate import Estimate
from otfs_jax.estimation.jakes_basis import doppler_basis, expand
from otfs_jax.estimation.powers import tap_powers
from otfs_jax.linalg.planar import power, scale
from otfs_jax.waveform.frame import Frame, blocks_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.pilots import EmbeddedPilot

_ENOUGH_SPARE = 32  # Empty cells, whose mean power is then good to a fifth.


@dataclass(frozen=True)
class Window:
    """The geometry of the window: delays 0 to `max_delay`, by the Doppler `bins` read."""

    frame: Frame
    position: tuple[int, int]
    max_delay: int
    bins: tuple[int, ...]

    @staticmethod
    def of_antennas(pilot: Any, max_delay: int | None = None) -> list["Window"]:
        """`of`, for each transmit antenna's pilot."""
        first = Window.of(pilot, max_delay)
        column = first.position[1]
        return [replace(first, position=(row, column)) for row in pilot.pilot_rows]

    @staticmethod
    def of(pilot: Pilot, max_delay: int | None = None) -> "Window":
        """The window of an embedded pilot, up to `max_delay` or as far as it is guarded."""
        if not isinstance(pilot, EmbeddedPilot):
            raise InputError(
                f"The pilot is a {type(pilot).__name__}, but this estimate reads the "
                "guard of an EmbeddedPilot. Use one with OTFS, or else a SuperimposedPilot "
                "with SpectrumEstimator or LMMSEEstimator."
            )
        max_delay = pilot.max_delay if max_delay is None else max_delay
        if max_delay > pilot.max_delay:
            raise InputError(
                f"max_delay is {max_delay}, but the pilot is guarded only up to "
                f"{pilot.max_delay}. Give both the same max_delay."
            )
        n = pilot.frame.num_symbols
        guard = pilot.doppler_guard
        bins = range(-(n // 2), n - n // 2)
        if guard is not None and 2 * guard + 1 < n:
            bins = range(-(guard // 2), guard // 2 + 1)
        return Window(pilot.frame, pilot.position, max_delay, tuple(bins))

    @property
    def times(self) -> np.ndarray:
        """[P, N]: the sample at which each of the pilot's N pulses is seen at each delay."""
        rows = self.position[0] + np.arange(self.max_delay + 1)
        return blocks_of(self.frame).arrivals(rows)

    def read(
        self, y: Complex[Array, "... M N"], pilot: Any
    ) -> Complex[Array, "... P W"]:
        """The gain of each delay and Doppler bin: the received cell over the pilot."""
        m, n = self.frame.shape
        row, column = self.position
        rows = row + np.arange(self.max_delay + 1)[:, None]
        columns = (column + np.array(self.bins)) % n
        late = blocks_of(self.frame).symbols_late(rows)
        turn = np.exp(2j * np.pi * late * columns / n).astype(y.dtype)
        cells = y[..., rows % m, columns[None]]
        return cells * np.broadcast_to(turn, cells.shape) / pilot.value(y.dtype)


@lru_cache(maxsize=16)
def _modes(window: Window, max_doppler: float) -> tuple[np.ndarray, ...]:
    """The SVD that turns each delay's cells into independent observations of its tap."""
    basis, variances = doppler_basis(window.frame, max_doppler)
    spectra = np.fft.fft(basis[:, window.times], norm="forward")[..., window.bins]
    left, gains, right = np.linalg.svd(spectra.transpose(1, 2, 0) * np.sqrt(variances))
    synthesis = np.sqrt(variances)[:, None] * right.conj().mT[..., : gains.shape[-1]]
    return left.conj().mT, gains, synthesis


class Modes:
    """The window as independent values, each `gain · u + noise`.

    Every u of a tap has that tap's power as its variance, so the LMMSE estimate is a
    scalar Wiener filter on each value, and no matrix is inverted for a frame.

    Attributes:
        values: `[P, J]`, strongest mode first.
        spare: `[P, W − J]` further values, which hold noise only.
        gains: `[P, J]`.
    """

    def __init__(
        self, y: Array, pilot: Any, max_doppler: float, max_delay: int | None = None
    ) -> None:
        window = Window.of(pilot, max_delay)
        self._basis, _ = doppler_basis(window.frame, max_doppler)
        analysis, gains, self._synthesis = _modes(window, max_doppler)
        values = (analysis.astype(y.dtype) * window.read(y, pilot)[:, None]).sum(-1)
        self.values, self.spare = jnp.split(values, [gains.shape[-1]], axis=-1)
        self.gains = jnp.asarray(gains, y.real.dtype)
        self.pilot_energy = power(pilot.value(y.dtype))

    def noise_var(self) -> Float[Array, ""]:
        """Estimate the noise variance of the received grid."""
        if self.spare.size >= _ENOUGH_SPARE:
            return power(self.spare).mean() * self.pilot_energy
        # Few cells are sure to be empty, but most of the weakest modes are.
        cells = jnp.concatenate([self.values, self.spare], axis=-1)
        weakest = power(cells[:, cells.shape[-1] * 2 // 3 :])
        return jnp.median(weakest) / float(np.log(2)) * self.pilot_energy

    def tap_powers(self, noise_var: Array) -> Float[Array, "P 1"]:
        """Each tap's power, as the values show it."""
        noise = noise_var / self.pilot_energy
        return tap_powers(power(self.values), self.gains**2, noise)

    def filter(self, prior: Float[Array, "P #J"], noise_var: Array) -> Estimate:
        """The LMMSE estimate, if the u have the variances `prior`."""
        noise = noise_var / self.pilot_energy
        weights = prior / (prior * self.gains**2 + noise)
        means = scale(weights * self.gains, self.values)
        coefficients = (self._synthesis.astype(means.dtype) * means[:, None]).sum(-1)
        reach = (np.abs(self._synthesis) ** 2).sum(1).astype(weights.dtype)
        unseen = jnp.sum(prior.mean(-1) * jnp.maximum(1 - reach.sum(-1), 0))
        error_var = jnp.sum(reach * weights * noise) + unseen
        return Estimate(expand(coefficients, self._basis), error_var)
