"""The few functions of time from which every tap of bounded Doppler can be built."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from otfs_jax.channel.fading import jakes_frequencies, jakes_sinusoids
from otfs_jax.channel.taps import AnyChannel, Channel, cyclic_blocks, time_blocks
from otfs_jax.core.checks import as_complex
from otfs_jax.estimation.estimate import on_all_delays
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import mix
from otfs_jax.waveform.frame import Frame, blocks_of

_NEGLECTED = 1e-6  # The share of a Jakes tap's power that the basis leaves out.
_ROUGH = 1e-3  # The share of the basis's power that its shapes in a symbol leave out.


@lru_cache(maxsize=16)
def doppler_basis(frame: Frame, max_doppler: float) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvectors of the Jakes covariance, and its eigenvalues.

    The rows, `[K, T]`, are orthogonal with a mean square of one. The eigenvalues sum
    to one. They span any Doppler shift within the bound, on the grid or off it.
    """
    sinusoids = jakes_sinusoids(jakes_frequencies(max_doppler, frame), frame)
    if (blocks := blocks_of(frame)).ramp:  # The receiver sees them folded.
        with jax.ensure_compile_time_eval():
            folded = blocks.fold_taps(as_complex(sinusoids[:, None]), (0,))
        sinusoids = blocks.repeated(np.array(folded.real, float)[:, 0])
    values, vectors = np.linalg.eigh(sinusoids @ sinusoids.T / frame.num_samples)
    kept = np.flatnonzero(np.cumsum(values) > _NEGLECTED)[::-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ sinusoids, values[kept]


def expand(weights: Complex[Array, "... P K"], basis: np.ndarray) -> Channel:
    """The channel whose tap at each delay 0, 1, … has these weights on the basis."""
    taps = mix(weights, jnp.asarray(basis, weights.real.dtype))
    return Channel(taps, range(weights.shape[-2]))


def expand_blocks(
    weights: Complex[Array, "P K"], basis: np.ndarray, frame: Frame
) -> Banded:
    """`time_blocks` of `expand`, without computing the taps in the guards where it can."""
    blocks = blocks_of(frame)
    if blocks.overlaps:
        return time_blocks(expand(weights, basis), frame)
    rows = blocks.cut(basis).reshape(len(basis), -1)
    gains = mix(weights, jnp.asarray(rows, weights.real.dtype))
    gains = gains.reshape(1, 1, -1, *frame.block_shape)
    return cyclic_blocks(gains, tuple(range(len(weights))), frame)


@lru_cache(maxsize=16)
def shapes_in_symbol(frame: Frame, max_doppler: float) -> tuple[np.ndarray, np.ndarray]:
    """The few shapes `[J, M]` that the basis takes in a symbol, and their shares `[J·N, K]`.

    basis[k] at sample m of symbol n ≈ Σ_j shares[j·N + n, k] · shapes[j, m]
    """
    basis, _ = doppler_basis(frame, max_doppler)
    rows = blocks_of(frame).cut(basis).reshape(-1, frame.num_subcarriers)
    _, sizes, shapes = np.linalg.svd(rows, full_matrices=False)
    left = np.cumsum(sizes[::-1] ** 2)[::-1]
    shapes = shapes[left > _ROUGH * left[0]]
    shares = (rows @ shapes.T).reshape(len(basis), frame.num_symbols, -1)
    return shapes, shares.T.reshape(-1, len(basis))


def project(
    channel: AnyChannel, basis: np.ndarray, max_delay: int
) -> Complex[Array, "P K"]:
    """The weights that come closest to one frame's `channel`."""
    analysis = jnp.asarray(basis.T / basis.shape[1], channel.taps.real.dtype)
    return on_all_delays(mix(channel.taps, analysis), channel.delays, max_delay)
