"""What the loop believes of one frame's data.

Every array here has an antenna axis, which for a plain `Channel` has length 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg.planar import scale
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import waveform_of
from otfs_jax.waveform.layout import Pilot

TINY = 1e-12
"""Added to a variance that is divided by."""

LEAST_VAR = 1e-6
"""No belief is surer than this, so the share that a solve recovers stays measurable."""


class Belief(NamedTuple):
    """A Gaussian belief about the data. Cells that fade alike share a variance."""

    mean: Complex[Array, "S M N"]
    var: Float[Array, "S #M #N"]


def unknown_rows(pilot: Pilot) -> np.ndarray:
    """[M] booleans: the rows with data. The solve itself holds the others at zero."""
    return np.asarray(pilot.sender_mask.any(axis=1))


def pooled(mean: Array, var: Array, pilot: Pilot) -> Belief:
    """Cells' own beliefs as a `Belief`, given that the cells without data are known zeros."""
    mask = pilot.sender_mask[None]
    shared = _shared_means(jnp.where(mask, var, 0), pilot) + TINY
    return Belief(jnp.where(mask, mean, 0), shared)


def _shared_means(
    values: Float[Array, "S M N"], pilot: Pilot
) -> Float[Array, "S #M #N"]:
    """The mean of `values` over the unknown cells that share a variance."""
    rows, columns = waveform_of(pilot.frame).variance_shape
    if rows > 1:
        return values
    sums = values.sum((1,) if columns > 1 else (1, 2), keepdims=True)
    return sums / (int(unknown_rows(pilot).sum()) * values.shape[2] // columns)


def mean_over_rows(
    values: Float[Array, "S #M #N"], pilot: Pilot
) -> Float[Array, "S #N"]:
    """The mean of a belief's variances, or of such `values`, over the rows with data."""
    has_rows = values.shape[1] > 1
    return (values[:, unknown_rows(pilot)] if has_rows else values).mean(1)


def unknown_mean(values: Float[Array, "S #M #N"], pilot: Pilot) -> Float[Array, " S"]:
    """`mean_over_rows`, and over the columns too."""
    return mean_over_rows(values, pilot).mean(1)


def first_belief(
    pilot: Pilot, qam: Constellation, prior: Array | None, senders: int, like: Array
) -> Belief:
    """What is known of the data before the frame is seen."""
    zeros = jnp.zeros_like(like, shape=(senders, *pilot.frame.shape))
    if prior is None:
        return pooled(zeros, zeros.real + 1, pilot)
    mean, var = pooled(*qam.posterior(zeros, 1e30, prior=prior), pilot)
    return Belief(mean, jnp.maximum(var, LEAST_VAR))


def expected_grid(belief: Belief, pilot: Pilot) -> Complex[Array, "S M N"]:
    """The mean of what was sent, pilot included."""
    amplitude = jnp.asarray(pilot.data_amplitude, belief.var.dtype)
    known = pilot.grid(belief.mean.dtype).reshape(-1, *pilot.frame.shape)
    return scale(amplitude, belief.mean) + known
