"""Message passing (Raviteja, Phan, Hong and Viterbo, 2018): the field's usual baseline.

An edge joins a sent cell to each received cell that it reaches. Arrays over edges are
`[E, M·N]`, by the sent cell. A received cell takes its other symbols for Gaussian, so its
message is Gaussian too, and a sent cell's probabilities matter only by two moments.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from otfs_jax.channel.noise import floored
from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.core.checks import check_share, fits_in_memory, whole_number
from otfs_jax.equalization.baselines import plain_otfs_inputs
from otfs_jax.equalization.detection import Detection
from otfs_jax.equalization.detector import detect
from otfs_jax.linalg.planar import phasor, power, scale, stored
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.stopping import repeat
from otfs_jax.parallel.varying import varying_like
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame, blocks_of

_DECIDED = 0.99  # The probability from which a symbol counts as decided.
# It stops when the share of decided symbols has passed _NEARLY_ALL and then fallen by _RELAPSE.
_NEARLY_ALL = 0.95
_RELAPSE = 0.2
_LEAST_PRECISION = 1e-12
_COPIES = 12  # Of an array over the edges, in the working memory.


class _Graph(NamedTuple):
    """Each edge's gain, the received cell that it ends in, and the inverse of that map."""

    gains: Complex[Array, "E cells"]
    targets: Int[Array, "E cells"]
    sources: Int[Array, "E cells"]

    def received_sums(self, values: Array) -> Array:
        """For each edge, the sum of `values` over all edges that end in the same cell."""
        arrived = jnp.take_along_axis(values, self.sources, 1, mode="promise_in_bounds")
        return self.read(arrived.sum(0))

    def read(self, cells: Array) -> Array:
        """What `cells` holds at each edge's end."""
        return cells.at[self.targets].get(mode="promise_in_bounds")


class _State(NamedTuple):
    """The moments on each edge, and the estimate of the iteration that was surest."""

    mean: Complex[Array, "E cells"]
    energy: Float[Array, "E cells"]
    symbols: Complex[Array, " cells"]
    var: Float[Array, " cells"]
    decided_share: Float[Array, ""]
    finished: Bool[Array, ""]


def _graph(channel: AnyChannel, frame: Frame, doppler_taps: int) -> _Graph:
    """The delay-Doppler channel, with the strongest `doppler_taps` shifts of each delay.

    Sent cell (m, k) reaches (m + d, k + κ) with the DFT at κ of its tap over the symbols.
    """
    m, n = frame.shape
    blocks = time_blocks(channel, frame)
    taps = blocks.diagonals.reshape(-1, n, m).mT
    spectra = jnp.fft.fft(taps, norm="forward")
    _, shifts = lax.top_k(power(spectra).sum(1), doppler_taps)
    spectra = jnp.take_along_axis(spectra, shifts[:, None], 2).mT

    delays = np.array(blocks.offsets, np.int32)[:, None, None, None]
    rows = np.arange(m, dtype=np.int32)[None, None, :, None]
    columns = np.arange(n, dtype=np.int32)[None, None, None]
    shifts = shifts[..., None, None]
    arrivals = (rows + delays) % m
    gains = jnp.take_along_axis(spectra[..., None], arrivals, 2)
    turns = blocks_of(frame).symbols_late(rows + delays) * columns / n
    gains *= phasor(jnp.asarray(-2 * np.pi * turns, gains.real.dtype))
    gains = jnp.where(frame.sent_rows[rows], gains, 0)
    targets = arrivals * n + (columns + shifts) % n
    sources = (rows - delays) % m * n + (columns - shifts) % n
    parts = gains, targets, sources
    return _Graph(*(jnp.reshape(part, (-1, m * n)) for part in parts))


def _detect(
    y: Complex[Array, "M N"],
    channel: AnyChannel,
    noise_var: Array,
    *,
    frame: Frame,
    qam: Constellation,
    iterations: int,
    damping: float,
    doppler_taps: int,
) -> Detection:
    graph = _graph(channel, frame, doppler_taps)
    strengths = power(graph.gains)
    received = graph.read(y.ravel())
    noise_var = floored(noise_var, strengths.sum(0).mean())
    mask = np.broadcast_to(frame.sent_rows[:, None], frame.shape)
    points = qam.points.astype(y.dtype)[:, None]

    def to_symbols(state: _State) -> tuple[Array, Array]:
        """Each edge's message, as conj(h)·e / v and |h|² / v.

        e is the received value without the other symbols' means, and v is its variance.
        """
        echoes = graph.gains * state.mean
        spreads = strengths * jnp.maximum(state.energy - power(state.mean), 0)
        rest = received - graph.received_sums(echoes) + echoes
        var = jnp.maximum(graph.received_sums(spreads) - spreads, 0) + noise_var
        return scale(1 / var, graph.gains.conj() * rest), strengths / var

    def gaussian(weighted: Array, precision: Array) -> tuple[Array, Array]:
        var = 1 / jnp.maximum(precision, _LEAST_PRECISION)
        return scale(var, weighted), var

    def iterate(state: _State) -> _State:
        weighted, precision = stored(to_symbols, state)
        all_weighted = weighted.sum(0, keepdims=True)
        all_precision = precision.sum(0, keepdims=True)
        others = gaussian(all_weighted - weighted, all_precision - precision)
        mean, var = qam.posterior(*others)

        symbols, symbol_var = gaussian(all_weighted, all_precision)
        probabilities = jax.nn.softmax(-power(symbols - points) / symbol_var, axis=0)
        is_decided = (probabilities.max(0) > _DECIDED)[mask.ravel()]
        decided_share = is_decided.mean(dtype=var.dtype)
        best = state.decided_share
        is_best = decided_share > best
        has_relapsed = decided_share < best - _RELAPSE
        return _State(
            mean=state.mean + damping * (mean - state.mean),
            energy=state.energy + damping * (var + power(mean) - state.energy),
            symbols=jnp.where(is_best, symbols[0], state.symbols),
            var=jnp.where(is_best, symbol_var[0], state.var),
            decided_share=jnp.maximum(decided_share, best),
            finished=is_decided.all() | has_relapsed & (best > _NEARLY_ALL),
        )

    start = _State(
        mean=jnp.full_like(graph.gains, points.mean()),
        energy=jnp.ones_like(strengths),
        symbols=jnp.zeros_like(y.ravel()),
        var=jnp.ones_like(strengths[0]),
        decided_share=jnp.full_like(noise_var, -1),
        finished=jnp.array(False),
    )
    end = repeat(iterate, iterations, varying_like(start, y))
    symbols = jnp.where(mask, end.symbols.reshape(frame.shape), 0)
    var = end.var.reshape(frame.shape)
    llrs = jnp.where(mask[..., None], qam.llrs(symbols, var, max_log=True), 0)
    better = detect(y, channel, frame, noise_var, qam)
    assert better.predicted_ber is not None
    # Where the two differ, the chance of an error is 1 − p in place of p.
    worse = jnp.where((llrs > 0) != better.bits, jnp.tanh(jnp.abs(better.llrs) / 2), 0)
    predicted = better.predicted_ber + worse.mean(-1).mean(where=mask)
    return Detection(symbols, var, llrs, predicted_ber=jnp.minimum(predicted, 0.5))


def message_passing(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    noise_var: ArrayLike | list,
    qam: Constellation,
    iterations: int = 200,
    *,
    damping: float = 0.6,
    doppler_taps: int | None = None,
) -> Detection:
    """The message-passing detector of Raviteja et al. (2018), with their code's defaults.

    It keeps the iteration in which most symbols were 99% sure, and stops when all are. The
    result has a variance for each cell. It is for OTFS with one antenna at each end, and has
    no reverse derivative. Its LLRs are overconfident, so `predicted_ber` judges its bits by
    the LLRs of `detect`.

    Args:
        y: Received grids, `[..., M, N]`.
        channel: The channel, with no delay beyond the guard. Batch axes broadcast.
        frame: The frame. The zeros of the guard "zp" are taken as known.
        noise_var: σ², a scalar or one value a frame.
        qam: The constellation.
        iterations: The most iterations.
        damping: The share of each new message that is accepted.
        doppler_taps: Keep only so many of the strongest Doppler bins at each delay. The time
            is proportional to it. The default is all N, which shifts between bins fill.
    """
    given = y, channel, frame, noise_var
    grid, channel, variance = plain_otfs_inputs("message_passing", *given)
    check_share("damping", damping)
    taps = frame.num_symbols
    if doppler_taps is not None:
        taps = min(whole_number("doppler_taps", doppler_taps, 1), taps)
    edges = (len(set(channel.delays)) * taps, math.prod(frame.shape))
    fix = "Give doppler_taps, or use mrc or detect."
    fits_in_memory("The graph of message passing", edges, grid.dtype, _COPIES, fix)
    one = Bound(
        _detect,
        frame=frame,
        qam=qam,
        iterations=whole_number("iterations", iterations, 1),
        damping=float(damping),
        doppler_taps=taps,
    )
    extra = _COPIES * math.prod(edges) * grid.dtype.itemsize
    return map_batch(one, (grid, 2), (channel, 2), (variance, 0), extra_bytes=extra)
