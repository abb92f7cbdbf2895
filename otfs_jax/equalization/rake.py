"""The rake detector with maximal-ratio combining (Thaj and Viterbo, 2020).

It works on the delay rows in time, `[M, N]`. For each row m in turn, with its taps h_p:

    combined = row + Σ_p conj(h_p)·residual[m + d_p] / Σ_p |h_p|²
    row = combined + decision_weight · (the nearest points to it, decided along Doppler − combined)

and the residual loses the change at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.core.checks import check_share, whole_number
from otfs_jax.equalization.baselines import one_tap_decisions, plain_otfs_inputs
from otfs_jax.linalg.planar import power, ratio, scale
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.stopping import repeat
from otfs_jax.parallel.varying import varying_like
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import to_blocks

# From this order on, the authors damp the decisions, and start from zeros.
_DENSE_ORDER = 64
_DENSE_WEIGHT = 0.25


class _State(NamedTuple):
    """The sent rows in time, what they leave of the samples, and the last combined grid."""

    rows: Complex[Array, "sent N"]
    residual: Complex[Array, " samples"]
    symbols: Complex[Array, "sent N"]
    misfit: Float[Array, ""]
    finished: Bool[Array, ""]


def _without_late_echoes(channel: AnyChannel, frame: Frame) -> AnyChannel:
    """The authors' one-tap gains leave out the echoes of the symbol before, if it ends in zeros."""
    if frame.sent_rows.all():
        return channel
    rows = np.arange(frame.num_samples) % frame.num_subcarriers
    is_late = rows < np.array(channel.delays)[:, None]
    return channel.with_taps(jnp.where(is_late, 0, channel.taps))


def _detect(
    y: Complex[Array, "M N"],
    channel: AnyChannel,
    noise_var: Array,
    *,
    frame: Frame,
    qam: Constellation,
    iterations: int,
    decision_weight: float,
) -> Complex[Array, "M N"]:
    m, n = frame.shape
    sent = int(frame.sent_rows.sum())
    length = frame.block_shape[1]
    blocks = time_blocks(channel, frame)
    # [rows, P, N]: the samples in which each row's echoes arrive, and their gains.
    samples = np.arange(sent)[:, None, None] + m * np.arange(n)
    delays = np.array(blocks.offsets)[:, None]
    arrivals = samples // length * length + (samples + delays) % length
    taps = blocks.diagonals.reshape(-1, m * n)
    gains = taps[np.arange(len(delays))[:, None], arrivals]
    weights = scale(ratio(1.0, power(gains).sum(1, keepdims=True)), gains.conj())

    def update(residual: Array, own: tuple) -> tuple[Array, tuple[Array, Array]]:
        row, arrivals, gains, weights = own
        combined = row + (weights * residual[arrivals]).sum(0)
        symbols = jnp.fft.fft(combined, norm="ortho")
        decided = jnp.fft.ifft(qam.nearest(symbols), norm="ortho")
        new = (1 - decision_weight) * combined + decision_weight * decided
        return residual.at[arrivals].add(gains * (row - new)[None]), (new, symbols)

    def iterate(state: _State) -> _State:
        each = state.rows, jnp.asarray(arrivals, jnp.int32), gains, weights
        residual, (rows, symbols) = lax.scan(update, state.residual, each)
        misfit = power(residual).sum()
        return _State(rows, residual, symbols, misfit, finished=misfit >= state.misfit)

    first = jnp.zeros_like(y)
    if qam.order < _DENSE_ORDER:
        trimmed = _without_late_echoes(channel, frame)
        first = one_tap_decisions(y, trimmed, noise_var, frame, qam).at[sent:].set(0)
    residual = to_blocks(y, frame) - blocks(to_blocks(first[None], frame))[0]
    start = _State(
        rows=jnp.fft.ifft(first[:sent], norm="ortho"),
        residual=residual.ravel(),
        symbols=first[:sent],
        misfit=jnp.full_like(noise_var, jnp.inf),
        finished=jnp.array(False),
    )
    end = repeat(iterate, iterations, varying_like(start, y))
    return jnp.pad(end.symbols, [(0, m - sent), (0, 0)])


def mrc(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    noise_var: ArrayLike | list,
    qam: Constellation,
    iterations: int = 50,
    *,
    decision_weight: float | None = None,
) -> Complex[Array, "... M N"]:
    """The MRC rake detector of Thaj and Viterbo (2020), with their code's defaults.

    It starts from a one-tap MMSE, or from 64 points on from zeros, and stops when the
    residual no longer falls. The result is the last combined grid, whose nearest points are
    its decisions. It is for OTFS with one antenna at each end, and has no reverse derivative.

    Args:
        y: Received grids, `[..., M, N]`.
        channel: The channel, with no delay beyond the guard. Batch axes broadcast.
        frame: The frame. It was made for the guard "zp", and does worse with the others.
        noise_var: σ², a scalar or one value a frame.
        qam: The constellation.
        iterations: The most passes over the rows.
        decision_weight: How far a row moves from its estimate to its decisions: by default
            1, and 0.25 from 64 points on.
    """
    grid, channel, variance = plain_otfs_inputs("mrc", y, channel, frame, noise_var)
    if decision_weight is None:
        decision_weight = 1.0 if qam.order < _DENSE_ORDER else _DENSE_WEIGHT
    check_share("decision_weight", decision_weight)
    one = Bound(
        _detect,
        frame=frame,
        qam=qam,
        iterations=whole_number("iterations", iterations, 1),
        decision_weight=float(decision_weight),
    )
    return map_batch(one, (grid, 2), (channel, 2), (variance, 0))
