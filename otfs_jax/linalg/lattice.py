"""An approximate inverse of A = G + diag(d), from the cyclic band round G's diagonal.

Entry k's *predictor* f_k minimises fᴴA f over the vectors that are 1 at k and zero outside
k … k + m. With that least value α_k,

    A⁻¹ ≈ Σ_k f_k f_kᴴ / α_k.

This reads only principal submatrices of A, so it is positive definite, which A cut to its
band need not be. Levinson's recursion finds all predictors at once, in O(m²) an entry.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import add_all, power, scale, stored
from otfs_jax.parallel.varying import varying_like

# The sum above is no bound, so a complement is kept above this share of its one-sided values.
_LEAST_COMPLEMENT = 1e-2
_TINY = 1e-18


class Inverse(NamedTuple):
    """What is known of each block's A⁻¹.

    Attributes:
        root: A matrix L with A⁻¹ ≈ L Lᴴ, for a preconditioner.
        complements: The s with A⁻¹[k, k] = 1 / (s_k + d_k): what the other entries leave of
            G[k, k].
    """

    root: Banded
    complements: Float[Array, "B C"]


class _Lattice(NamedTuple):
    """The predictors of each window k … k + m, which are 1 at its first or its last entry.

    `first` and `last` are their least values, without that entry's d.
    """

    forward: Complex[Array, "W B C"]
    backward: Complex[Array, "W B C"]
    first: Float[Array, "B C"]
    last: Float[Array, "B C"]
    last_shifts: Float[Array, "B C"]


def _next(values: Array) -> Array:
    return jnp.roll(values, -1, axis=-1)


def _from_next_window(backward: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(backward[:1]), _next(backward[:-1])])


def _coupling(band: Array, backward: Array) -> Array:
    return add_all([band[i] * backward[i] for i in range(1, len(band))])


def _widened(band: Array, shifts: Array, lattice: _Lattice) -> _Lattice:
    """With b and β of the next window, and Δ = (A b)[k]: f − b·Δ*/β and b − f·Δ/α."""
    forward, first = lattice.forward, lattice.first
    backward = stored(_from_next_window, lattice.backward)
    last, last_shifts = _next(lattice.last), _next(lattice.last_shifts)
    coupling = stored(_coupling, band, backward)
    over_first, over_last = 1 / (first + shifts), 1 / (last + last_shifts)
    return _Lattice(
        forward - scale(over_last, coupling.conj())[None] * backward,
        backward - scale(over_first, coupling)[None] * forward,
        jnp.maximum(first - power(coupling) * over_last, 0),
        jnp.maximum(last - power(coupling) * over_first, 0),
        last_shifts,
    )


def _on_rows(columns: Array) -> Array:
    """`[i, B, k]` moved to `[i, B, k + i]`."""
    return jnp.stack([jnp.roll(row, i, axis=-1) for i, row in enumerate(columns)])


def approximate_inverse(
    band: Complex[Array, "W B C"], shifts: Float[Array, "B C"], stride: int = 1
) -> Inverse:
    """For band[i, :, k] = G[k, k + i] with i up to an even m < C, and a G of about one or less.

    If G falls off as 1/i, in steps of `stride` entries, a complement's error falls off as
    1/(m + stride/2). So those of the orders m/2 and m are extrapolated.
    """
    half = len(band) // 2

    def widen(lattice: _Lattice, _: None) -> tuple[_Lattice, None]:
        return _widened(band, shifts, lattice), None

    def stage(lattice: _Lattice, _: None) -> tuple[_Lattice, tuple[Array, Array]]:
        lattice, _ = lax.scan(widen, lattice, length=half)
        first, pivots = lattice.first, lattice.first + shifts
        root = stored(_on_rows, scale(lax.rsqrt(pivots)[None], lattice.forward))
        # A⁻¹[k, k] = (1 + others) / α_k, where `others` is from the earlier predictors.
        others = pivots * add_all([power(row) for row in root[1:]])
        complements = (first - shifts * others) / (1 + others)
        least = _LEAST_COMPLEMENT * first / (1 + others) + _TINY
        return lattice, (root[: half + 1], jnp.maximum(complements, least))

    energy = band[0].real
    unit = jnp.zeros_like(band).at[0].set(1)
    start = varying_like(_Lattice(unit, unit, energy, energy, shifts), (band, shifts))
    _, (roots, (rough, fine)) = lax.scan(stage, start, length=2)
    change = jnp.minimum(jnp.log(fine) - jnp.log(rough), 0)
    root = Banded(roots[0][None, None], tuple(range(half + 1)))
    return Inverse(root, fine * jnp.exp(change * (1 + stride / (2 * half))))
