"""Plain OFDM on the same channel: the baseline that OTFS has to beat."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.channel.taps import AnyChannel, require_plain_channel, time_blocks
from otfs_jax.checks import fits_in_memory
from otfs_jax.equalization.baselines import one_tap_mmse, symbol_responses
from otfs_jax.equalization.linear import checked_inputs, mmse
from otfs_jax.linalg.dense import lost_shares
from otfs_jax.linalg.planar import power, ratio, scale
from otfs_jax.linalg.spectrum import response
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import isfft, require_ofdm_frame, sfft

_DENSE_COPIES = 6  # Of all symbols' matrices, in the working memory.
_LEAST_SHARE = 1e-9  # That a cell recovers, so that a dead one has LLRs of zero.


def ofdm_one_tap(
    y: ArrayLike, channel: AnyChannel, frame: Frame
) -> Complex[Array, "... M N"]:
    """Divide each cell of an OFDM grid by its own gain, ignoring the other subcarriers.

    This is also the one-tap MMSE estimate with its bias removed.
    """
    require_plain_channel(channel, "ofdm_one_tap")
    require_ofdm_frame(frame)
    grid, channel, _ = checked_inputs(y, channel, frame)
    return grid / symbol_responses(channel, frame)


def ofdm_mmse(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    noise_var: ArrayLike | list,
    *,
    unbiased: bool = False,
) -> Complex[Array, "... M N"]:
    """The full MMSE estimate of an OFDM grid, which undoes inter-carrier interference.

    `unbiased` divides each cell by its one-tap shrinkage, for decisions beyond 4-QAM.
    """
    require_plain_channel(channel, "ofdm_mmse")
    require_ofdm_frame(frame)
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    estimate = isfft(mmse(sfft(grid), channel, frame, variance))
    if not unbiased:
        return estimate
    gains = symbol_responses(channel, frame)
    return scale(ratio(1.0, one_tap_mmse(gains, gains, variance).real), estimate)


def ofdm_llrs(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    noise_var: ArrayLike | list,
    qam: Constellation,
    *,
    one_tap: bool = False,
) -> Float[Array, "... M N k"]:
    """LLRs `[..., M, N, k]` of an OFDM grid, for a decoder, with a variance for each cell.

    They are those of `ofdm_mmse`, with each cell's exact bias and variance, which cost
    O(M³) a symbol and have no gradient. With `one_tap` they are those of `ofdm_one_tap`,
    and each cell's own inter-carrier interference counts as noise.
    """
    require_plain_channel(channel, "ofdm_llrs")
    require_ofdm_frame(frame)
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    m, n = frame.shape
    dense = 0 if one_tap else _DENSE_COPIES * n * m * m * grid.dtype.itemsize
    if dense:
        fits_in_memory("A matrix for each symbol", (n, m, m), grid.dtype, _DENSE_COPIES)
    one = Bound(_llrs, frame=frame, qam=qam, one_tap=one_tap)
    return map_batch(one, (grid, 2), (channel, 2), (variance, 0), extra_bytes=dense)


def _llrs(
    y: Complex[Array, "M N"],
    channel: AnyChannel,
    noise_var: Array,
    *,
    frame: Frame,
    qam: Constellation,
    one_tap: bool,
) -> Float[Array, "M N k"]:
    if one_tap:
        gains = symbol_responses(channel, frame)
        # One over the power of all that the cell receives.
        weights = ratio(1.0, _received_powers(channel, frame) + noise_var)
        estimate = scale(weights, gains.conj() * y)
        lost = 1 - weights * power(gains)
    else:
        estimate = ofdm_mmse(y, channel, frame, noise_var)
        blocks = time_blocks(channel, frame).to_dense()
        lost = lost_shares(jnp.fft.ifft(blocks, norm="ortho"), noise_var).T
    recovered = jnp.maximum(1 - lost, _LEAST_SHARE)
    lost = jnp.maximum(lost, jnp.finfo(lost.dtype).eps)
    return qam.llrs(scale(1 / recovered, estimate), lost / recovered)


def _received_powers(channel: AnyChannel, frame: Frame) -> Float[Array, "M N"]:
    """The power that reaches each cell from all subcarriers, its own included.

    For the taps h that sample u of a symbol is sent through, that is

        mean_u |Σ_p h[p, u]·exp(−j2πk·d_p/M)|²,

    the DFT of the taps' correlations.
    """
    adjoint = time_blocks(channel, frame).adjoint()
    taps = adjoint.diagonals[0, 0].conj()
    m, n = frame.shape
    products = jnp.einsum("pnu,qnu->pqn", taps, taps.conj(), precision="highest") / m
    delays = -np.array(adjoint.offsets)
    lags = tuple(np.subtract.outer(delays, delays).ravel().tolist())
    return response(products.reshape(-1, n), lags, m).real.T
