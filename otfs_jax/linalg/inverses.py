"""Inverses of A Aᴴ, exact and rough, as functions of right-hand sides [G, K, R, N, M]."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from otfs_jax.linalg import small
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.front import Factor, substitute
from otfs_jax.linalg.plan import Plan


def by_factor(
    method: Callable[..., Factor], plan: Plan, matrix: Banded, *shifts: Array
) -> Callable[[Array], Array]:
    """Factor A Aᴴ for one-block problems, [G, 1, R, S, P, 1, M], and return their solve."""
    diagonals = jnp.moveaxis(matrix.diagonals[:, 0, ..., 0, :], 0, -2)
    factor = method(Banded(diagonals, plan.offsets), *shifts)
    live = np.repeat(plan.live(diagonals.shape[-1]), plan.antennas[0])
    pivots = jnp.where(factor.pivots > 0, factor.pivots, jnp.nan)
    factor = factor._replace(pivots=jnp.where(live[:, None, None], pivots, 0))

    def solve(rhs: Array) -> Array:
        in_turn = rhs[..., 0, :].T
        u = substitute(factor, lax.collapse(in_turn, 0, 2))
        return u.reshape(in_turn.shape).T[..., None, :]

    return solve


def by_circulant(plan: Plan, inverse: Array) -> Callable[[Array], Array]:
    """The preconditioner that applies `inverse` at each frequency of each segment."""

    def circulant(residual: Array) -> Array:
        *lead, _, length = residual.shape
        live = plan.live(length).reshape(1, 1, 1, 1, -1)
        segments = residual.reshape(*lead, -1, len(plan.keep))
        spectra = small.times(inverse, jnp.fft.fft(segments))
        guess = jnp.fft.ifft(spectra).reshape(residual.shape)
        return guess if live.all() else jnp.where(live, guess, 0)

    return circulant
