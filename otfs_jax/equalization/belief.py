"""What the loop believes of one frame's data.

Inside the loop a `Belief` is `[S, M, N]` with a variance `[S, #M, #N]`. For a plain `Channel`
S is 1.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.core.checks import as_complex, cell_variance
from otfs_jax.equalization.solving import has_cell_variances
from otfs_jax.linalg.planar import scale
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import waveform_of
from otfs_jax.waveform.layout import Pilot

TINY = 1e-12
"""Added to a variance that is divided by."""

LEAST_VAR = 1e-6
"""No belief is surer than this, so the share that a solve recovers stays measurable."""


class Belief(NamedTuple):
    """A Gaussian belief about the data, which the steps of a detector pass to each other.

    Attributes:
        mean: Grids, `[..., M, N]`, or with antennas `[..., S, M, N]`.
        var: A variance that broadcasts against them, or one value a frame.
    """

    mean: Any
    var: Any

    def damped(self, new: "Belief", damping: ArrayLike) -> "Belief":
        """This belief, moved by the share `damping` of the way to `new`."""
        return _damped(self, new, damping)


@bounded_jit
def _damped(old: Belief, new: Belief, damping: ArrayLike) -> Belief:
    step = as_complex(new.mean - old.mean)
    share = jnp.asarray(damping, step.real.dtype)
    before, after = (cell_variance("var", each.var, step.shape) for each in (old, new))
    return Belief(old.mean + scale(share, step), (1 - share) * before + share * after)


def unknown_rows(pilot: Pilot) -> np.ndarray:
    """[M] booleans: the rows with data. The solve itself holds the others at zero."""
    return np.asarray(pilot.antenna_mask.any(axis=1))


class Cells(NamedTuple):
    """Booleans `[#S, M, #N]` that say where a frame's data is.

    Attributes:
        data: The cells that carry it.
        unknown: The cells that the solve looks for. Those with no data are known zeros.
    """

    data: Any
    unknown: Any

    @staticmethod
    def of(pilot: Pilot) -> "Cells":
        return Cells(pilot.antenna_mask[None], unknown_rows(pilot)[None, :, None])

    def shared(
        self, var: Float[Array, "S _ _"], shape: tuple[int, ...]
    ) -> Float[Array, "S _ _"]:
        """`var` with the `shape` (#M, #N): where that is 1, its mean over the unknown cells."""
        wanted = (len(var), *shape)
        axes = tuple(axis for axis in (1, 2) if wanted[axis] == 1)
        if var.shape[1] == 1 == wanted[1] and var.shape[2] <= wanted[2]:
            return jnp.broadcast_to(var, wanted)  # It has counted the known zeros.
        known = jnp.where(self.data, var, 0)
        if not axes:
            return known
        # NumPy counts a pilot's cells, so that the count is a constant of the program.
        xp: Any = np if isinstance(self.unknown, np.ndarray) else jnp
        count = xp.broadcast_to(self.unknown, known.shape).sum(axes, keepdims=True)
        share = (1 / xp.maximum(count, 1)).astype(var.dtype)
        return known.sum(axes, keepdims=True) * share

    def pooled(self, belief: Belief, shape: tuple[int, ...]) -> Belief:
        """Each cell's own `belief`, with the known zeros put in and the variances `shared`."""
        mean = jnp.where(self.data, belief.mean, 0)
        return Belief(mean, self.shared(belief.var, shape) + TINY)


def mean_over_rows(
    values: Float[Array, "S #M #N"], pilot: Pilot
) -> Float[Array, "S #N"]:
    """The mean of a belief's variances, or of such `values`, over the rows with data."""
    has_rows = values.shape[1] > 1
    return (values[:, unknown_rows(pilot)] if has_rows else values).mean(1)


def unknown_mean(values: Float[Array, "S #M #N"], pilot: Pilot) -> Float[Array, " S"]:
    """`mean_over_rows`, and over the columns too."""
    return mean_over_rows(values, pilot).mean(1)


def unknown_samples(pilot: Pilot) -> np.ndarray:
    """[M] booleans: the samples of each symbol that data reaches."""
    frame = pilot.frame
    return frame.sent_rows if has_cell_variances(frame) else unknown_rows(pilot)


def sample_variances(belief: Belief, pilot: Pilot) -> Float[Array, "S #N M"]:
    """The variance of each sample that is sent, symbol by symbol."""
    reached = unknown_samples(pilot)
    share = float(unknown_rows(pilot).sum() / reached.sum())
    amplitude = jnp.asarray(pilot.data_amplitude, belief.var.dtype)
    var = mean_over_rows(belief.var, pilot) * amplitude**2 * share
    return jnp.where(reached[None, None], var[..., None], 0)


def first_belief(
    pilot: Pilot, qam: Constellation, prior: Array | None, antennas: int, like: Array
) -> Belief:
    """What is known of the data before the frame is seen."""
    zeros = jnp.zeros_like(like, shape=(antennas, *pilot.frame.shape))
    cells = Cells.of(pilot)
    shape = waveform_of(pilot.frame).variance_shape
    if prior is None:
        return cells.pooled(Belief(zeros, zeros.real + 1), shape)
    mean, var = cells.pooled(Belief(*qam.posterior(zeros, 1e30, prior=prior)), shape)
    return Belief(mean, jnp.maximum(var, LEAST_VAR))


def expected_grid(belief: Belief, pilot: Pilot) -> Complex[Array, "S M N"]:
    """The mean of what was sent, pilot included."""
    amplitude = jnp.asarray(pilot.data_amplitude, belief.var.dtype)
    known = pilot.grid(belief.mean.dtype).reshape(-1, *pilot.frame.shape)
    return scale(amplitude, belief.mean) + known
