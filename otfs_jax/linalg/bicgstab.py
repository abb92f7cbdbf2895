"""Preconditioned BiCGStab, whose answers are checked and may be refused.

Nothing is proven of the iteration, and nothing needs to be. For a square B with rows of
about unit energy, an answer x to B x = b is accepted on two tests of true residuals.

- ‖b − B x‖ ≤ 4·eps·‖x‖. Then x is exact for a matrix that differs from B by rounding, so
  its error is of order eps·κ, as a QR factorisation's is.
- B is far from singular. A singular B passes the first test if b lies in its range, so
  a probe p with entries of size 1 is solved too, roughly. If B has the singular value σ
  and the left singular vector w, then any z has σ‖z‖ ≥ |wᴴp| − ‖p − B z‖. As |wᴴp| is
  about 1, a short z with a small residual rules out a small σ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg.planar import inner, stored, total
from otfs_jax.parallel.varying import varying_like

_BACKWARD_ERROR = 4  # In eps.
_PROBE_RESIDUAL = 1 / 64  # |wᴴp| is below this for one w in 4,000.
_AIM = 0.7  # Of the goal, for the iteration's own residual, which drifts.

Linear = Callable[[Array], Array]


class _State(NamedTuple):
    """`overlap` is the product of the first residual with this one."""

    steps: Array
    x: Array
    residual: Array
    direction: Array
    overlap: Array
    active: Array


def _dot(v: Array, w: Array) -> Complex[Array, "G 1 1 1 1"]:
    """vᴴw for each problem."""
    return total(v.conj() * w, v.ndim - 1, slices=8).sum((2, 3), keepdims=True)


def _energy(v: Array) -> Float[Array, "G 1 1 1 1"]:
    return inner(v, v).sum((2, 3), keepdims=True)


def _quotient(top: Array, bottom: Array, active: Array) -> Array:
    return jnp.where(active & (bottom != 0), top / bottom, 0)


def _iterate(
    apply: Linear, precondition: Linear, is_short: Callable, start: _State
) -> _State:
    """Van der Vorst's iteration, for as long as `is_short(x, residual)` and steps last."""
    shadow = start.residual

    def step(state: _State) -> _State:
        steps, x, residual, direction, overlap, active = state
        first = precondition(direction)
        image = stored(apply, first)
        alpha = _quotient(overlap, _dot(shadow, image), active)
        residual -= alpha * image
        second = precondition(residual)
        smoothed = stored(apply, second)
        omega = _quotient(_dot(smoothed, residual), _energy(smoothed), active)
        x += alpha * first + omega * second
        residual -= omega * smoothed
        current = _dot(shadow, residual)
        beta = _quotient(current * alpha, overlap * omega, active)
        direction = residual + beta * (direction - omega * image)
        active &= is_short(x, residual)
        return _State(steps - 1, x, residual, direction, current, active)

    return lax.while_loop(lambda s: (s.steps > 0) & s.active.any(), step, start)


def checked_solve(
    apply: Linear,
    precondition: Linear,
    rhs: Complex[Array, "G K R N M"],
    probe: Complex[Array, "G 1 R N M"],
    steps: int,
) -> Complex[Array, "G K R N M"]:
    """Solve `apply(x) = rhs` for G problems. One whose answer is refused is NaN.

    Each column may take `steps`, of two products each. A problem that has ended stands
    still, so no problem's answer depends on another's. A `probe` of zeros is no test.
    """
    eps = jnp.finfo(rhs.dtype).eps
    # Two passes over the normal equations reach eps·κ if (eps·κ²)² is below that.
    largest_gain = eps ** (-2 / 3)

    def column(accepted: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        b, is_probe = given

        def goal(x: Array) -> Array:
            rounding = (_BACKWARD_ERROR * eps) ** 2 * _energy(x)
            return jnp.where(is_probe, _PROBE_RESIDUAL**2, rounding)

        def is_short(x: Array, residual: Array) -> Array:
            return _energy(residual) > _AIM**2 * goal(x)

        def restart(state: tuple) -> tuple:
            left, x, residual, active = state
            overlap = _energy(residual).astype(x.dtype)
            start = _State(left, x, residual, residual, overlap, active)
            left, x, *_ = _iterate(apply, precondition, is_short, start)
            residual = b - stored(apply, x)
            return left, x, residual, active & (_energy(residual) > goal(x))

        start = jnp.int32(steps), jnp.zeros_like(b), b, accepted & (_energy(b) > 0)
        _, x, residual, _ = lax.while_loop(
            lambda s: (s[0] > 0) & s[3].any(), restart, varying_like(start, rhs)
        )
        most = largest_gain**2 * jnp.where(is_probe, 1, _energy(b))
        return accepted & (_energy(residual) <= goal(x)) & (_energy(x) <= most), x

    columns = jnp.concatenate([probe, rhs], axis=1).swapaxes(0, 1)[:, :, None]
    everyone = varying_like(jnp.ones((len(rhs), 1, 1, 1, 1), bool), rhs)
    accepted, x = lax.scan(column, everyone, (columns, jnp.arange(len(columns)) == 0))
    return jnp.where(accepted, x[1:, :, 0].swapaxes(0, 1), jnp.nan)
