"""The constellation's link of the chain, for one frame. A user's denoiser can take its place.

It works out each cell's posterior, with mean p and pooled variance q, and divides out the
estimate (z, v) that it was given:

    ratio = q / v,    mean = (p − ratio · z) / (1 − ratio),    var = q / (1 − ratio)

Every array here has an antenna axis, which for a plain `Channel` has length 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from otfs_jax.core.checks import kind_of
from otfs_jax.core.errors import InputError
from otfs_jax.equalization.belief import LEAST_VAR, TINY, Belief, Cells
from otfs_jax.linalg.elementwise import at_least, at_most, reciprocal
from otfs_jax.linalg.planar import power, scale
from otfs_jax.waveform.constellation import (
    Constellation,
    bit_llrs,
    finite_logs,
    point_moments,
    with_prior,
)

Denoiser = Callable[[Belief], Any]
"""From one frame's estimate to each cell's logits over the constellation's points."""

# The limit on q / v, since the extrinsic variance blows up as that nears 1. A cell with a
# variance of its own that lies between two points often reaches the limit, and would then
# mislead the estimate of the channel, so its limit is lower.
_MAX_RATIO = 0.95
_MAX_CELL_RATIO = 0.7
# A denoiser whose extrinsic variance is this many times the symbols' energy has hardly used
# the estimate, as before it is trained. Dividing that out would make the loop diverge.
_MAX_DENOISER_VAR = 3.0
# A row's scatter around the nearest points, over its variance, up to which it is chance. The
# scatter of a row that is lost stays small however large its error, so the rest counts manifold.
_CHANCE_SCATTER = 1.2
_SCATTER_GAIN = 4.0


def check_denoiser(denoiser: Any) -> None:
    """Refuse a denoiser that cannot be called."""
    if denoiser is not None and not callable(denoiser):
        raise InputError(
            f"denoiser is of type {type(denoiser).__name__}. Give a function or a module that "
            "takes a Belief and returns logits."
        )


@dataclass(frozen=True)
class Demapper:
    """What the constellation, or a denoiser, makes of an estimate.

    Attributes:
        send_axes: The antenna axis as the denoiser sees it: `(S,)`, or `()`.
        doubts_rows: Samples are clipped or hit, and some rows of the grid lose more than others.
            Each row's variance is then raised to what its own scatter shows. Hard decisions in
            such a row would never come right.
    """

    qam: Constellation
    cells: Cells
    denoiser: Denoiser | None = None
    send_axes: tuple[int, ...] = ()
    doubts_rows: bool = False

    def __call__(self, estimate: Belief, prior: Array | None) -> Belief:
        """The extrinsic belief. `prior` holds the LLRs that are known besides."""
        doubted = self._doubted(estimate)
        if self.denoiser is None:
            posterior = Belief(*self.qam.posterior(*doubted, prior=prior))
        else:
            logits = self._logits(self.denoiser, doubted, prior)
            posterior = Belief(*point_moments(self.qam, logits, estimate.mean.dtype))
        shape = estimate.var.shape[1:]
        mean, var = self.cells.pooled(posterior, shape)
        if self.doubts_rows:
            ratio = posterior.var * reciprocal(doubted.var + TINY)
            ratio = self.cells.shared(ratio, shape)
        else:
            ratio = var * reciprocal(estimate.var + TINY)
        ratio = at_most(ratio, _MAX_RATIO if var.shape[1] == 1 else _MAX_CELL_RATIO)
        if self.denoiser is not None:
            extrinsic_var = (var / (1 - ratio)).mean((1, 2), keepdims=True)
            ratio = jnp.where(extrinsic_var > _MAX_DENOISER_VAR, 0, ratio)
        gain = reciprocal(1 - ratio)
        mean = scale(gain, mean - scale(ratio, estimate.mean))
        var = at_least(gain * var, LEAST_VAR)
        return Belief(jnp.where(self.cells.unknown, mean, 0), var)

    def llrs(self, estimate: Belief, prior: Array | None) -> Float[Array, "S M N k"]:
        """The posterior LLRs, which include `prior`."""
        estimate = self._doubted(estimate)
        if self.denoiser is None:
            return self.qam.llrs(*estimate, prior=prior)
        return bit_llrs(self._logits(self.denoiser, estimate, prior))

    def _doubted(self, estimate: Belief) -> Belief:
        if not self.doubts_rows:
            return estimate
        mean, var = estimate
        distances = power(mean - self.qam.nearest(mean))
        scatter = self.cells.shared(distances, (mean.shape[1], 1))
        raised = _SCATTER_GAIN * (scatter - _CHANCE_SCATTER * var)
        return Belief(mean, at_least(raised, var))

    def _logits(
        self, denoiser: Denoiser, estimate: Belief, prior: Array | None
    ) -> Float[Array, "order S M N"]:
        mean = jnp.where(self.cells.data, estimate.mean, 0)
        shape = (*self.send_axes, *mean.shape[1:])
        var = jnp.broadcast_to(estimate.var, mean.shape)
        logits = denoiser(Belief(mean.reshape(shape), var.reshape(shape)))

        wanted = (*shape, self.qam.order)
        if getattr(logits, "shape", None) != wanted or jnp.iscomplexobj(logits):
            raise InputError(
                f"The denoiser returned {kind_of(logits)}. Return real logits of shape {wanted}: "
                f"[{'S, ' * len(self.send_axes)}M, N, len(qam.points)], for one frame."
            )
        logits = finite_logs(jnp.asarray(logits, var.dtype))
        return with_prior(jnp.moveaxis(logits.reshape(*mean.shape, -1), -1, 0), prior)
