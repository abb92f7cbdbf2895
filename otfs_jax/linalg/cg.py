"""Preconditioned conjugate gradients that stop on a proven bound of the error."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg.banded import Banded, filtered
from otfs_jax.linalg.planar import inner, ratio, scale, stored

_EXACT_STEPS = 600  # Enough for a preconditioner that is off by a factor of 1,000.
_MARGIN = 1.0001  # On the shift, so that cancellation cannot overstate the size of x.


class _State(NamedTuple):
    """`previous` is the last step's rᴴz, and `excess` what ‖r‖² has still to lose."""

    steps: Array | int
    u: Array
    residual: Array
    direction: Array
    previous: Array
    excess: Array


def _in_block(v: Array, w: Array) -> Float[Array, "G K 1 N 1"]:
    """Re(vᴴw) for each block, over all of its antennas."""
    return jnp.sum(inner(v, w), axis=-3, keepdims=True)


def conjugate_gradients(
    matrix: Banded,
    shift: Float[Array, "G 1 1 1 1"],
    rhs: Complex[Array, "G K R N M"],
    exact: Callable[[Array], Array],
    cheap: Callable[[Array], Array] | None = None,
    cheap_steps: int = 0,
    *,
    tolerance: float,
    certify_u: bool,
    insist: bool = True,
) -> tuple[Complex[Array, "G K R N M"], Complex[Array, "G K S N M"]]:
    """Solve (A Aᴴ + shift) u = rhs, for operands scaled to about one. Return u and Aᴴu.

    A residual r leaves an error of at most ‖r‖ / shift in u, and of at most
    ‖r‖ / (2 √shift) in x = Aᴴu, whatever A and the preconditioner are. The iteration
    stops when that bound is below `tolerance`, relative to u if `certify_u` and to x
    otherwise. With `insist`, a problem that never gets there is NaN.

    The first `cheap_steps` use the `cheap` preconditioner, and the rest the `exact`
    one. Each block takes its own step lengths, and a problem that has converged stands
    still, so no problem's answer depends on another's.
    """

    def dot(v: Array, w: Array) -> Array:
        return jnp.sum(_in_block(v, w), axis=-2, keepdims=True)

    adjoint = matrix.adjoint_function()
    gain = tolerance**2 * (shift**2 if certify_u else 4 * shift)
    # A rough solve's shift may be far above one, where so small a residual would underflow.
    negligible = jnp.finfo(rhs.dtype).eps ** (4 if insist else 2)
    once = np.pad(np.ones(rhs.shape[-1], shift.dtype), matrix.margins)
    once = once.reshape(1, 1, 1, 1, -1)

    def step(state: _State) -> _State:
        count, u, residual, direction, previous, excess = state
        if cheap is None:
            guess = exact(residual)
        else:
            guess = lax.cond(count < cheap_steps, cheap, exact, residual)
        current = _in_block(residual, guess)
        memory = jnp.where(count == cheap_steps, 0, ratio(current, previous))
        direction = guess + scale(memory, direction)
        half = matrix.wrap(stored(adjoint, direction))
        curvature = _in_block(half, scale(jnp.asarray(once), half))
        curvature += shift * _in_block(direction, direction)
        length = jnp.where(excess > 0, ratio(current, curvature), 0)
        u += scale(length, direction)
        product = filtered(matrix.diagonals, matrix.offsets, half)
        residual -= scale(length, product + scale(shift, direction))
        # ‖x‖² = uᴴ(rhs − residual − shift·u).
        size = dot(u, u if certify_u else rhs - residual - scale(_MARGIN * shift, u))
        excess = dot(residual, residual) - jnp.maximum(gain * size, negligible)
        return _State(count + 1, u, residual, direction, current, excess)

    def unfinished(state: _State) -> Array:
        return (state.steps < cheap_steps + _EXACT_STEPS) & jnp.any(state.excess > 0)

    zero = jnp.zeros_like(rhs)
    ones = jnp.ones_like(rhs[..., :1, :, :1], shift.dtype)
    start = _State(0, zero, rhs, zero, ones, ones[..., :1, :])
    end = lax.while_loop(unfinished, step, start)
    u = jnp.where(end.excess <= 0, end.u, jnp.nan) if insist else end.u
    return u, stored(adjoint, u)
