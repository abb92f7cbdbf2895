"""Observations of the taps from the whole frame, with soft symbols as extra pilots.

Each is one scoring step of a likelihood, from the last fit:

    observation[p, n] = tap[p](n) + score[p, n] / information

The residual of the last fit holds noise and what is not known of the data. The two
pilots differ in where that data is weak, and so in how the residual is weighted. Each
receive antenna has its own residual, which serves all transmit antennas.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.noise import floored
from otfs_jax.equalization.belief import expected_grid, unknown_rows, unknown_samples
from otfs_jax.equalization.tracker import Observation
from otfs_jax.estimation.fourier_basis import taps_at
from otfs_jax.estimation.peaks import grid_mean, known_weights, without_outliers
from otfs_jax.estimation.soft_symbols import (
    at_each_delay,
    correlate_symbols,
    echo_energies,
    first_lags,
    row_precision,
    unknown_power,
)
from otfs_jax.estimation.wiener import Spectrum, TapObservations
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.elementwise import at_least, reciprocal
from otfs_jax.linalg.planar import power, scale, unitary_dft
from otfs_jax.linalg.spectrum import response, segment_means, variation
from otfs_jax.parallel.bound import bounded_filter_jit
from otfs_jax.parallel.pieces import side_by_side
from otfs_jax.parallel.recomputing import redone
from otfs_jax.waveform.frame import Frame, blocks_of, waveform_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import to_blocks
from otfs_jax.waveform.pilots import EmbeddedPilot, SuperimposedPilot

# A fade is where a rough channel is most wrong, so its weight is capped: this share of
# the data's mean power is added to every frequency's.
_CAUTION = 0.5
# The residual's power tells of the gain and not of the phase, so the information in
# that one direction is above its mean. This factor keeps the step from overshooting.
_ONE_SIDED = 1.25


class _Score(NamedTuple):
    """A likelihood's gradient for each tap in each symbol.

    Attributes:
        weighted: The residual times its precision, to be correlated with the echoes.
        direct: What is added to that correlation.
        rows: The relative weight of each sample of a symbol.
        information: The curvature for each tap.
        noise: The variance of gradient / information.
    """

    weighted: Complex[Array, "R N M"]
    direct: Complex[Array, "#R #S #P #N"]
    rows: Float[Array, "#R M"]
    information: Float[Array, "#R S #P"]
    noise: Float[Array, "R S"]


def _evened(
    sent: Complex[Array, "S N M"], residual: Complex[Array, "R N M"]
) -> tuple[Complex[Array, "S N M"], Complex[Array, "R N M"]]:
    """Both after one filter, which cuts the peaks off what was sent."""
    both = jnp.concatenate([sent, residual])
    spectra = jnp.fft.fft(both)
    gains = jnp.sqrt(known_weights(spectra[None, : len(sent)]))
    both -= jnp.fft.ifft(scale(1 - gains[0], spectra))
    return both[: len(sent)], both[len(sent) :]


def _score_by_row(
    seen: Observation, residual: Array, energies: Float[Array, "S P M"], pilot: Pilot
) -> _Score:
    """Weighted least squares. An embedded pilot's guard keeps the data out of some rows."""
    powers = power(seen.blocks.diagonals).mean((-2, -1))
    rows = row_precision(powers, seen.belief, pilot, seen.noise_var)
    information = (energies[None] * rows[:, None, None]).sum(-1) + 1e-10
    level = grid_mean(rows[:, None] * power(residual))[..., 0]
    noise = floored(level, seen.received_power) / information.mean(-1)
    nothing = jnp.zeros((1, 1, 1, 1), residual.dtype)
    return _Score(scale(rows[:, None], residual), nothing, rows, information, noise)


def _noise_in_fades(
    rest: Float[Array, "R 1 N M"], leak: Float[Array, "R 1 N M"], received_power: Array
) -> Float[Array, "R 1 1 1"]:
    """σ² by scoring, from the residual's power. It includes the channel's error."""

    @redone
    def rescore(noise_var: Array, _: None) -> tuple[Array, None]:
        weights = (noise_var * reciprocal(leak + noise_var)) ** 2
        excess = grid_mean(weights * (rest - leak)) * reciprocal(grid_mean(weights))
        return floored(at_least(excess, noise_var / 4), received_power), None

    start = floored(grid_mean(rest), received_power) + 1e-15
    return lax.scan(rescore, start, length=4)[0]


def _unknown_spectrum(seen: Observation, pilot: Pilot) -> Float[Array, "S #N #M"]:
    """The power of the unknown data in each symbol and frequency."""
    rows = unknown_rows(pilot)
    unknown = unknown_power(seen.belief, pilot).mT * float(rows.mean())
    if unknown.shape[-1] == 1:
        return unknown
    # Cells with their own variances are subcarriers, which share the band evenly.
    return unknown[..., np.arange(len(rows)) * rows.sum() // len(rows)]


def _score_by_frequency(
    seen: Observation, residual: Array, sent: Array, taps: int, pilot: Pilot
) -> _Score:
    """Whittle's likelihood, in which unknown data is a signal too.

    In each symbol and frequency the residual R is Gaussian, with the variance
    S = Σ v·|H|² + σ² for antennas whose data has the unknown power v. With X the known
    part of what one sent,

        score = R·conj(X) / S + v·H·(|R|² − S) / S²

    The second term reads the channel's gain from the power of data that is not yet
    decoded. It is what lets dense constellations converge.
    """
    length = residual.shape[-1]
    blocks = seen.blocks
    everywhere = np.ones(length, bool)
    unknown = _unknown_spectrum(seen, pilot)[None]
    gains = response(segment_means(blocks, everywhere), blocks.offsets, length)
    pairs = Banded(blocks.diagonals[:, :, None, None], blocks.offsets)
    passed = power(gains) + variation(pairs, everywhere)[:, :, 0]
    leak = (unknown * passed).sum(1, keepdims=True)
    rest = unitary_dft(residual)[:, None]
    may_peak = not waveform_of(pilot.frame).fades_apart
    rest = without_outliers(rest, leak) if may_peak else rest
    known = unitary_dft(sent)[None]
    variance = leak + _noise_in_fades(power(rest), leak, seen.received_power)

    # Precisions are in units of their mean's inverse, so that no power of them overflows.
    cautious = variance + _CAUTION * grid_mean(leak)
    per_unit = reciprocal(grid_mean(cautious))
    precision = reciprocal(cautious * per_unit)
    weight = precision * known_weights(known) if may_peak else precision
    surprise = (power(rest) - variance) * per_unit
    blind = scale(unknown * weight * precision * surprise, gains)
    from_power = unknown**2 * precision * (power(gains) * per_unit)
    curvature = weight * (power(known) + _ONE_SIDED * from_power)
    return _scored(scale(weight, rest), known, blind, curvature, taps, pilot)


def _scored(
    weighted: Complex[Array, "R 1 N M"],
    known: Complex[Array, "1 S N M"],
    blind: Complex[Array, "R S N M"] | None,
    curvature: Float[Array, "#R S N M"],
    taps: int,
    pilot: Pilot,
) -> _Score:
    """The score `weighted`·conj(`known`) + `blind`, from frequency back to time."""
    length = weighted.shape[-1]
    information = length * grid_mean(curvature)
    if waveform_of(pilot.frame).fades_apart:
        # Symbols that are decoded apart differ in curvature, and a common step would diverge.
        steepest = curvature.mean(-1, keepdims=True).max(1, keepdims=True)
        steps = grid_mean(steepest) / steepest
        weighted = scale(steps, weighted)
        blind = None if blind is None else scale(steps, blind)
    score, direct = weighted * known.conj(), jnp.zeros((1, 1, 1, 1), known.dtype)
    if blind is not None:
        score += blind
        direct = first_lags(jnp.fft.ifft(blind, norm="forward"), taps)
    scatter = length * grid_mean(power(score))
    return _Score(
        weighted=unitary_dft(weighted[:, 0], inverse=True),
        direct=direct,
        rows=jnp.ones((1, length), curvature.dtype),
        information=information[..., 0],
        noise=(scatter * reciprocal(information) ** 2)[..., 0, 0],
    )


def _step(
    score: _Score,
    sent: Complex[Array, "S B Q"],
    energies: Float[Array, "#S #P M"],
    overlap: Float[Array, "R 1 1"] | float,
    frame: Frame,
    taps: int,
) -> TapObservations:
    """What `score` adds to each tap, and when in each symbol."""
    # A tap is observed at the time where its samples have their weight.
    samples = _by_symbol(blocks_of(frame).cut(jnp.arange(frame.num_samples)), frame)
    weights = energies[None] * score.rows[:, None, None] + 1e-10
    middle = (weights * samples[None, :, :1]).sum(-1) * reciprocal(weights.sum(-1))

    gradient = side_by_side(
        lambda own: correlate_symbols(own, score.weighted, taps, frame), sent
    )
    length = reciprocal(score.information * overlap)[..., None]
    step = scale(length, gradient.swapaxes(0, 1) + score.direct)
    return TapObservations(step, middle / frame.symbol_length, score.noise)


def _energies(sent: Complex[Array, "S N M"], taps: int, pilot: Pilot) -> Array:
    """`echo_energies`, or their expectation where all that is known is spread evenly."""
    if not isinstance(pilot, SuperimposedPilot) or waveform_of(pilot.frame).fades_apart:
        return echo_energies(sent, taps)
    reached = unknown_samples(pilot)
    rows = at_each_delay(len(reached), 1 if reached.all() else taps)
    return jnp.asarray(reached[rows][None], sent.real.dtype)


def _by_symbol(blocks: Array, frame: Frame) -> Array:
    """`[..., B, Q]` as `[A, N, M]`."""
    return blocks.reshape(-1, *frame.shape[::-1])


@bounded_filter_jit
def observe_data(seen: Observation, fit: Spectrum, pilot: Pilot) -> TapObservations:
    """The taps as a belief about the data shows them, where `fit` made `seen.blocks`."""
    frame = pilot.frame
    taps = fit.weights.shape[2]
    sent = to_blocks(expected_grid(seen.belief, pilot), frame)
    symbols = _by_symbol(sent, frame)
    residual = _by_symbol(seen.received - seen.blocks.stored_product(sent), frame)
    if isinstance(pilot, EmbeddedPilot):
        symbols, residual = _evened(symbols, residual)
        sent, energies = symbols.reshape(sent.shape), echo_energies(symbols, taps)
        score = _score_by_row(seen, residual, energies, pilot)
    else:
        energies = _energies(symbols, taps, pilot)
        score = _score_by_frequency(seen, residual, symbols, taps, pilot)
    # The echoes are not quite orthogonal, and less so the more of them are fitted.
    freedom = fit.learned.sum((1, 2, 3))[:, None, None]
    overlap = 1 + freedom / int(pilot.antenna_mask.sum())
    step = _step(score, sent, energies, overlap, frame, taps)
    return step._replace(values=taps_at(fit.weights, step.start) + step.values)


def observe_under_data(
    y: Complex[Array, "R M N"], pilot: Pilot, taps: int
) -> TapObservations:
    """`observe_data` with no fit and no belief yet: a correlation with the pilot."""
    frame = pilot.frame
    sent = to_blocks(pilot.grid(y.dtype).reshape(-1, *frame.shape), frame)
    symbols = _by_symbol(sent, frame)
    rest = unitary_dft(_by_symbol(to_blocks(y, frame), frame))[:, None]
    known = unitary_dft(symbols)[None]
    rest = rest if waveform_of(frame).fades_apart else without_outliers(rest)
    score = _scored(rest, known, None, power(known), taps, pilot)
    return _step(score, sent, _energies(symbols, taps, pilot), 1.0, frame, taps)
