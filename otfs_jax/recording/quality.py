"""A frame's predicted BER, when the receiver may have been told something wrong."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from otfs_jax.equalization.detection import Detection, cell_variances, expected_errors
from otfs_jax.linalg.planar import power
from otfs_jax.parallel.pieces import side_by_side
from otfs_jax.receiver.pilot_check import checked_ber
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.pilots import EmbeddedPilot

_CELLS = 512  # Enough to judge a frame by.
_TURNS = np.exp(2j * np.pi * 0.618034 * np.arange(12))  # Even, modulo any symmetry.
_PRIOR_NATS = 5.0  # Nats for the receiver's own variance, and for its having decoded.
_MOST_TURN = np.pi / 6
_FAILED_CRC = 0.1  # It doubles the misfit.
_EXACT = 1e-8  # A smaller variance is rounding.


class Quality(NamedTuple):
    """Each stream's predicted BER, and a misfit by which to compare two ways to receive it."""

    predicted_bers: Any
    misfit: Any


def _log_densities(
    distances: Float[Array, "order *cells"], variance: Array
) -> Float[Array, "*cells"]:
    """ln Σ_p exp(−|z − p|²/σ²) / σ², from each symbol's squared distance to each point."""
    return jax.nn.logsumexp(-distances / variance, axis=0) - jnp.log(variance)


def _measured_variance(distances: Float[Array, "order cells"]) -> Float[Array, ""]:
    """The symbols' spread round the points: that from the nearest, and two steps of EM."""
    variance = distances.min(0).mean() + _EXACT
    for _ in range(2):
        chances = jax.nn.softmax(-distances / variance, axis=0)
        variance = (chances * distances).sum(0).mean() + _EXACT
    return variance


def _some_cells(grid: Array, pilot: Pilot) -> Inexact[Array, "S cells"]:
    data = pilot.extract(jnp.broadcast_to(grid, pilot.shape))
    data = data.reshape(-1, pilot.num_senders).T
    return data[:, np.random.default_rng(0).permutation(data.shape[1])[:_CELLS]]


class _Spread(NamedTuple):
    """How one transmit antenna's symbols lie round the points.

    Attributes:
        factor: On the claimed variances. It is 1, unless the measured one is far likelier.
        p_lost: The chance that lock is lost, so that they lie at random angles.
        misfit: The lower, the better they fit.
    """

    factor: Array
    p_lost: Array
    misfit: Array


def _spread(
    qam: Constellation,
    symbols: Complex[Array, " cells"],
    claims: Float[Array, " cells"],
) -> _Spread:
    # Each cell's distances count as they would at the typical variance.
    claims = claims + _EXACT
    claimed = jnp.exp(jnp.log(claims).mean())
    weights = (claimed / claims)[None, None]
    points = qam.points.astype(symbols.dtype)
    turned = jnp.asarray(_TURNS, symbols.dtype)[:, None] * symbols[None]
    distances = power(turned[None] - points[:, None, None]) * weights
    straight = distances[:, 0]

    measured = _measured_variance(straight)
    odds = _log_densities(straight, measured) - _log_densities(straight, claimed)
    variance = jnp.where(odds.sum() > _PRIOR_NATS, measured, claimed)
    densities = _log_densities(distances, variance)
    at_random = jax.nn.logsumexp(densities, axis=0) - float(np.log(len(_TURNS)))
    p_lost = jax.nn.sigmoid((at_random - densities[0]).sum() - _PRIOR_NATS)
    # The measured variance is the steadier, but levels off where decisions fail.
    misfit = jnp.sqrt(jnp.maximum(claimed, measured) * measured)
    return _Spread(variance / claimed, p_lost, misfit)


def assess_quality(
    found: Detection, pilot: Pilot, qam: Constellation, pilot_gain: Array | None
) -> Quality:
    """Check a detection against its own symbols.

    LLRs are only as good as their variance, which assumes that the frame, pilot and
    channel are the stated ones. So the symbols' own spread replaces it where that is
    far likelier. And a cloud or a ring lies near some point of any dense constellation,
    so the symbols must fit the points better than the points at random angles:

        p_lost = P(random angles | symbols),   BER = (1 − p_lost) · predicted + p_lost / 2.

    An estimated channel can also follow the data to any angle at which it fits. Then the
    `pilot_gain` that is left shows that it has let go of the pilot.
    """
    claims = cell_variances(found)
    some = (_some_cells(grid, pilot) for grid in (found.symbols, claims))
    each = side_by_side(partial(_spread, qam), *some)
    factor, p_lost, misfit = (part.reshape(pilot.shape[:-2]) for part in each)
    variance = (claims + _EXACT) * factor[..., None, None]

    predicted = expected_errors(qam.llrs(found.symbols, variance), pilot.data_mask)
    if not found.decoded:  # Its own LLRs allow for errors that confirm each other.
        predicted = jnp.maximum(predicted, expected_errors(found.llrs, pilot.data_mask))
    if pilot_gain is not None and not isinstance(pilot, EmbeddedPilot):
        judged = replace(found, noise_var=variance, predicted_ber=predicted)
        with_pilot = checked_ber(judged, pilot, qam)
        absent = (with_pilot - predicted) / jnp.maximum(0.5 - predicted, 1e-3)
        p_lost = jnp.maximum(p_lost, absent)
    if pilot_gain is not None:
        p_lost = jnp.where(jnp.abs(jnp.angle(pilot_gain)) > _MOST_TURN, 1, p_lost)
    penalty = p_lost
    if found.decoded:  # A CRC that holds settles it, and one that fails counts against.
        p_lost = jnp.where(found.decoded.ok, 0, p_lost)
        predicted = jnp.where(found.decoded.ok, 0, predicted)
        penalty = jnp.where(found.decoded.ok, 0, p_lost + _FAILED_CRC)
    ber = jnp.ravel((1 - p_lost) * predicted + p_lost / 2)
    misfit = jnp.mean(misfit * (1 + 10 * penalty))
    return Quality(jnp.nan_to_num(ber, nan=0.5), jnp.nan_to_num(misfit, nan=jnp.inf))
