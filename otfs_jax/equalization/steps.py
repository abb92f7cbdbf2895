"""The loop's two steps for batches, from which a user builds a loop of their own."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.core.checks import (
    as_complex,
    as_noise_var,
    batch_shape,
    cell_variance,
    real_number,
)
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.equalization.belief import LEAST_VAR, Belief, Cells, unknown_rows
from otfs_jax.equalization.demapping import Demapper, Denoiser, check_denoiser
from otfs_jax.equalization.detector import checked_pilot, checked_prior
from otfs_jax.equalization.linear import checked_inputs, grid_rank
from otfs_jax.equalization.propagation import solve_frame
from otfs_jax.equalization.solving import has_cell_variances, solver_bytes, solver_for
from otfs_jax.linalg.banded import Banded
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.sharding import on_shards
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame, waveform_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import as_grid, to_blocks

_TOLERANCE = 2e-4  # It is a bound, and leaves an error below 1e-4.


def _checked_belief(name: str, belief: Belief, mean: Array, shape: tuple) -> Belief:
    """`belief` with this `mean`, and a variance that fits grids of `shape`."""
    var = as_noise_var(belief.var, mean.dtype, f"{name}.var")
    var = cell_variance(f"{name}.var", var, shape)
    batch_shape(**{f"{name}.mean": shape, f"{name}.var": var.shape})
    return Belief(mean, var)


def _require_belief(name: str, belief: Any) -> None:
    if not isinstance(belief, Belief):
        raise InputTypeError(
            f"{name} is of type {type(belief).__name__}. Give a Belief(mean, var)."
        )


def _with_antenna_axis(belief: Belief) -> Belief:
    """One frame's belief, as the loop holds it."""
    mean, var = (part.reshape(-1, *part.shape[-2:]) for part in belief)
    return Belief(mean, jnp.broadcast_to(var, (len(mean), *var.shape[1:])))


def _like(belief: Belief, given: Belief) -> Belief:
    """The inverse of `_with_antenna_axis`."""
    return belief if given.mean.ndim == 3 else Belief(belief.mean[0], belief.var[0])


def _linear_step(
    received: Complex[Array, "... B Q"],
    blocks: Banded,
    noise_var: Array,
    given: Belief,
    *,
    pilot: Pilot,
    exact_variance: bool,
    tolerance: float | None,
) -> Belief:
    frame = pilot.frame
    cells = Cells.of(pilot)
    mean, var = _with_antenna_axis(given)
    var = cells.shared(var, waveform_of(frame).variance_shape)
    belief = Belief(jnp.where(cells.unknown, mean, 0), jnp.maximum(var, LEAST_VAR))
    rows = unknown_rows(pilot)
    solver = partial(solver_for, frame=frame, rows=rows, exact=exact_variance)
    received = received.reshape(-1, *frame.block_shape)
    (mean, var), _ = solve_frame(
        received, blocks, solver, noise_var[None], belief, pilot, tolerance
    )
    return _like(Belief(jnp.where(cells.unknown, mean, 0), var), given)


def linear_step(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    noise_var: ArrayLike | list,
    belief: Belief,
    *,
    pilot: Pilot | None = None,
    exact_variance: bool = False,
    tolerance: float | None = None,
) -> Belief:
    """What the channel adds to a belief about the data: the MMSE solve's extrinsic `Belief`.

    For the belief (m, v), with `recovered` the diagonal of (HᴴH + σ²/v)⁻¹HᴴH:

        mean = m + (HᴴH + σ²/v)⁻¹ Hᴴ (y − H m) / recovered
        var = v · (1 − recovered) / recovered

    Cells that fade alike share a variance, so `var` is `[..., 1, 1]` for OTFS and OTSM,
    `[..., 1, N]` for AFDM's blocks and `[..., M, N]` for OFDM. A finer one in `belief` is
    averaged over those cells. Rows that carry no data come back as zeros.

    Args:
        y: Received grids, `[..., M, N]`, or `[..., R, M, N]` for a `MimoChannel`.
        channel: The channel, with no delay beyond the guard. Batch axes broadcast.
        frame: The frame.
        noise_var: σ², a scalar or one value a frame.
        belief: Grids `[..., M, N]` or `[..., S, M, N]`. `Belief(0, 1)` knows nothing, and
            gives the unbiased MMSE estimate.
        pilot: The pilot that was sent, if any. It is removed.
        exact_variance: As for `detect`. OFDM's is always exact, and costs O(M³) a symbol.
        tolerance: As for `mmse`, but 2e-4 by default in complex64. `detect` uses 2e-3, since
            each round corrects the last.

    >>> import jax, otfs_jax as oj
    >>> link = oj.Link(oj.Frame(16, 4, guard_length=5))
    >>> draw = link.draw(jax.random.key(0), 3)
    >>> given = link.receive(draw, 0.1), draw.channel, link.frame, 0.1
    >>> estimate = linear_step(*given, Belief(0, 1))
    >>> estimate.mean.shape, estimate.var.shape
    ((3, 16, 4), (3, 1, 1))
    """
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    _require_belief("belief", belief)
    mean = jnp.asarray(belief.mean, grid.dtype)
    if not mean.ndim:
        mean = jnp.broadcast_to(mean, (*channel.send_axes, *frame.shape))
    mean = as_grid("belief.mean", mean, frame, channel.send_axes, "send")
    rank = grid_rank(channel)
    shapes = {"y": grid.shape[:-rank], "channel": channel.batch_shape}
    batch = batch_shape(**shapes, noise_var=variance.shape, belief=mean.shape[:-rank])
    belief = _checked_belief("belief", belief, mean, (*batch, *mean.shape[-rank:]))
    if tolerance is not None:
        tolerance = real_number("tolerance", tolerance, positive=True)
    elif grid.dtype == jnp.complex64:
        tolerance = _TOLERANCE
    one = Bound(
        _linear_step,
        pilot=checked_pilot(pilot, channel, frame),
        exact_variance=exact_variance or has_cell_variances(frame),
        tolerance=tolerance,
    )
    # Done for the whole batch, so that under `jit` the rounds of a loop share it.
    received = on_shards(Bound(to_blocks, frame=frame), (grid, rank))
    blocks = on_shards(Bound(time_blocks, frame=frame), (channel, channel.rank))
    frames = (received, rank), (blocks, 5), (variance, 0), (belief, rank)
    extra = solver_bytes(frame, channel.antennas, grid.dtype, exact=True)
    return map_batch(one, *frames, extra_bytes=extra, pace="quick")


def _symbol_step(
    given: Belief,
    prior: Array | None,
    *,
    qam: Constellation,
    denoiser: Denoiser | None,
    pilot: Pilot | None,
) -> Belief:
    estimate = _with_antenna_axis(given)
    has_data = estimate.mean != 0
    cells = Cells(has_data, has_data) if pilot is None else Cells.of(pilot)
    if prior is not None:
        prior = prior.reshape(*estimate.mean.shape, -1)
    demapper = Demapper(qam, cells, denoiser, given.mean.shape[:-2])
    return _like(demapper(estimate, prior), given)


def symbol_step(
    estimate: Belief,
    qam: Constellation,
    *,
    denoiser: Denoiser | None = None,
    prior: ArrayLike | None = None,
    pilot: Pilot | None = None,
) -> Belief:
    """What the constellation adds to an estimate: its extrinsic `Belief`, with no damping.

    For the estimate (z, v), and the posterior's mean p and variance q:

        mean = (p − z · q/v) / (1 − q/v),    var = q / (1 − q/v)

    Cells that share a variance in `estimate` share one in the result, and q is their mean.
    q/v counts as at most 0.95, or 0.7 for a cell by itself.

    Args:
        estimate: Unbiased estimates `[..., M, N]` and their error variance, as
            `linear_step` gives them.
        qam: The constellation.
        denoiser: As for `detect`. It sees one grid, or all transmit antennas' grids if `pilot` has
            `send_antennas`.
        prior: A decoder's LLRs, `[..., M, N, k]`.
        pilot: The pilot that was sent, which says where the data is. With none, cells that
            are exactly zero are taken to carry none.
    """
    _require_belief("estimate", estimate)
    check_denoiser(denoiser)
    mean = as_complex(estimate.mean)
    if pilot is not None:
        pilot.check_grids("estimate.mean", mean.shape)
    elif mean.ndim < 2:
        raise InputError(
            f"estimate.mean has shape {mean.shape}. Give grids [..., M, N]."
        )
    estimate = _checked_belief("estimate", estimate, mean, mean.shape)
    rank = 2 if pilot is None else len(pilot.shape)
    llrs = checked_prior(prior, mean.shape[-rank:], qam, mean.shape[:-rank], mean)
    one = Bound(_symbol_step, qam=qam, denoiser=denoiser, pilot=pilot)
    # The demapper is fastest on a whole batch, and a network on a frame that stays in cache.
    together = 1 if denoiser is not None else max(math.prod(mean.shape[:-rank]), 1)
    return map_batch(one, (estimate, rank), (llrs, rank + 1), together=together)
