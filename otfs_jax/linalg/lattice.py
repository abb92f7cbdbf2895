"""An approximate inverse of A = G + diag(d), from the cyclic band round G's diagonal.

Entry k's *predictor* f_k minimises fᴴA f over the vectors that are 1 at k and zero outside
k … k + m. With that least value α_k,

    A⁻¹ ≈ Σ_k f_k f_kᴴ / α_k.

This reads only principal submatrices of A, so it is positive definite, which A cut to its
band need not be. Levinson's recursion finds all predictors at once, in O(m²) an entry.

The diagonal of the inverse is given as *complements* s, with A⁻¹[k, k] = 1 / (s_k + d_k).
Where G falls off as 1/i, their error does so as 1/(m + ½). So the error that is left shows in
the change since a lower order. It is taken off, and the order stops growing once it is small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import add_all, power, scale, stored
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.parallel.stopping import until_finished
from otfs_jax.parallel.varying import varying_like

_STAGE = 2  # The orders between two looks at the complements.
_SETTLED = 0.04  # The RMS of a block's relative corrections that needs no more orders.
_MOST_EXCESS = 0.8  # The share of a complement that a correction may take.
# The sum above is no bound, so it may take away only so much of what α_k leaves.
_LEAST_LEFT = 1e-2
_TINY = 1e-15


class _Lattice(NamedTuple):
    """The predictors of each window k … k + m, which are 1 at its first or its last entry.

    `first` and `last` are their least values. `first` leaves out d_k, which could swamp it.
    """

    forward: Complex[Array, "W B C"]
    backward: Complex[Array, "W B C"]
    first: Float[Array, "B C"]
    last: Float[Array, "B C"]


class _State(NamedTuple):
    """`rough` holds the complements at the order `earlier`, and `best` the corrected ones."""

    band: Complex[Array, "W B C"]
    shifts: Float[Array, "B C"]
    lattice: _Lattice
    order: Float[Array, ""]
    earlier: Float[Array, ""]
    rough: Float[Array, "B C"]
    best: Float[Array, "B C"]
    finished: Bool[Array, ""]


def _next(values: Array) -> Array:
    return jnp.concatenate([values[..., 1:], values[..., :1]], axis=-1)


def _from_next_window(backward: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(backward[:1]), _next(backward[:-1])])


@bounded_jit
def _coupling(band: Array, backward: Array) -> Array:
    pairs = zip(jnp.unstack(band)[1:], jnp.unstack(backward)[1:], strict=True)
    return add_all([entry * weight for entry, weight in pairs])


def _widened(band: Array, shifts: Array, least: Array, lattice: _Lattice) -> _Lattice:
    """With b and β of the next window, and Δ = (A b)[k]: f − b·Δ*/β and b − f·Δ/α."""
    forward, first = lattice.forward, lattice.first
    backward = stored(_from_next_window, lattice.backward)
    last = _next(lattice.last)
    coupling = stored(_coupling, band, backward)
    over_first, over_last = 1 / (first + shifts), 1 / last
    return _Lattice(
        forward - scale(over_last, coupling.conj())[None] * backward,
        backward - scale(over_first, coupling)[None] * forward,
        jnp.maximum(first - power(coupling) * over_last, 0),
        jnp.maximum(last - power(coupling) * over_first, least),
    )


def _complements(lattice: _Lattice, shifts: Array) -> Float[Array, "B C"]:
    """A⁻¹[k, k] = (1 + others) / α_k, where `others` is from the predictors before k."""
    first, pivots = lattice.first, lattice.first + shifts
    terms = power(lattice.forward[1:]) / pivots[None]
    reach, length = len(terms), shifts.shape[-1]
    rows = jnp.unstack(jnp.concatenate([terms[..., -reach:], terms[..., :-1]], axis=-1))
    others = add_all([row[:, i : i + length] for i, row in enumerate(rows[::-1])])
    others *= pivots
    left = jnp.maximum(first - shifts * others, _LEAST_LEFT * first)
    return left / (1 + others) + _TINY


def _stage(state: _State) -> _State:
    band, shifts, lattice, order, earlier, rough, _, _ = state
    # No value is so low, except by rounding.
    least = lax.stop_gradient(shifts.min()) / 2

    def widen(lattice: _Lattice, _: None) -> tuple[_Lattice, None]:
        return _widened(band, shifts, least, lattice), None

    lattice, _ = lax.scan(widen, lattice, length=_STAGE)
    order += _STAGE
    fine = _complements(lattice, shifts)
    excess = (rough / fine - 1) * (earlier + 0.5) / (order - earlier)
    excess = jnp.clip(excess, 0, _MOST_EXCESS)
    finished = (excess**2).mean(-1).max() < _SETTLED**2
    is_early = 2 * order < len(band)
    kept = jnp.where(is_early, order, earlier), jnp.where(is_early, fine, rough)
    return _State(band, shifts, lattice, order, *kept, fine * (1 - excess), finished)


@bounded_jit
def approximate_inverse(
    band: Complex[Array, "W B C"], shifts: Float[Array, "B C"]
) -> tuple[Banded, Float[Array, "B C"]]:
    """A matrix U with A⁻¹ ≈ UᴴU, and the complements, for B blocks of G.

    Args:
        band: band[i, :, k] = G[k, k + i], of about one or less. The last i is below C, and
            a multiple of 4.
        shifts: d, which must outweigh G's rounding.
    """
    energy = jnp.maximum(band[0].real, _TINY)
    unit = jnp.pad(jnp.ones_like(band[:1]), [(0, len(band) - 1), (0, 0), (0, 0)])
    lattice = _Lattice(unit, unit, energy, energy + shifts)
    zero = jnp.zeros((), shifts.dtype)
    start = _State(band, shifts, lattice, zero, zero, energy, energy, jnp.array(False))
    stages = (len(band) - 1) // _STAGE
    end = until_finished(_stage, stages, varying_like(start, start))
    rows = scale(
        lax.rsqrt(end.lattice.first + shifts)[None], end.lattice.forward.conj()
    )
    root = Banded(rows[None, None], tuple(-i for i in range(len(band))))
    return root, end.best
