"""A preamble's few strongest echoes together, for one too short to show by one of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from otfs_jax.recording.resampling import time_shifted

SHORT = 128
"""A preamble of fewer samples is short."""

_MOST_ECHOES = 6
_ROUNDING = 1e-4  # Of the power.


class SparseFit(NamedTuple):
    """Echoes that were fitted to some stretches of samples.

    Attributes:
        evidence: −ln of the chance that noise fits as well, in nats.
        gains: At the lags from −reach to reach, with zeros for those that were left out.
        noise_vars: The power that is left.
    """

    evidence: Float[np.ndarray, "*batch"]
    gains: Complex[np.ndarray, "*batch lags"]
    noise_vars: Float[np.ndarray, "*batch"]


def fit_sparse_echoes(
    samples: Complex[np.ndarray, "*batch L"],
    preamble: Complex[np.ndarray, " L"],
    reach: int,
    fraction: float = 0.0,
) -> SparseFit:
    """Orthogonal matching pursuit with copies of the preamble up to `reach` samples away.

    The share of noise that J given copies leave has the distribution Beta(L − J, J). The
    J is kept for which the fit is least likely by chance, given how many ways there were
    to choose the copies. All copies are later by `fraction` of a sample.
    """
    from scipy.special import betainc, binom  # It is slow to load.

    length = len(preamble)
    lags = 2 * reach + 1
    padded = time_shifted(np.pad(preamble, reach), np.array([-fraction]))[0]
    copies = padded[2 * reach - np.arange(lags)[:, None] + np.arange(length)]
    gram = copies.conj() @ copies.T
    norms = gram.diagonal().real + 1e-9
    flat = samples.reshape(-1, length)
    matches = flat @ copies.conj().T
    energies = np.sum(np.abs(flat) ** 2, axis=1)

    rows = np.arange(len(flat))[:, None]
    chosen = np.empty((len(flat), 0), int)
    gains = np.zeros_like(matches)
    best = SparseFit(np.zeros(len(flat)), gains.copy(), energies / length)
    for count in range(1, min(_MOST_ECHOES, lags) + 1):
        rests = np.abs(matches - gains @ gram.T) ** 2 / norms
        rests[rows, chosen] = -1
        chosen = np.c_[chosen, rests.argmax(1)]
        normal = gram[chosen[:, :, None], chosen[:, None]] + 1e-6 * np.eye(count)
        solved = np.linalg.solve(normal, matches[rows, chosen][..., None])
        gains[rows, chosen] = solved[..., 0]
        explained = np.sum(gains.conj() * matches, axis=1).real
        left = np.clip(1 - explained / (energies + 1e-300), _ROUNDING, 1)
        # The chance can underflow, where its leading term cannot.
        chance = betainc(length - count, count, left)
        leading = (length - count) * np.log(left) + np.log(binom(length - 1, count - 1))
        logs = np.where(chance > 1e-250, np.log(chance + 1e-300), leading)
        evidence = -logs - np.log(binom(lags - 1, count - 1))
        is_best = evidence > best.evidence
        best.evidence[is_best] = evidence[is_best]
        best.gains[is_best] = gains[is_best]
        best.noise_vars[is_best] = (left * energies)[is_best] / (length - count)
    batch = samples.shape[:-1]
    return SparseFit(
        best.evidence.reshape(batch),
        best.gains.reshape(*batch, lags),
        best.noise_vars.reshape(batch),
    )
