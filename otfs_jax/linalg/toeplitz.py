"""Small Hermitian Toeplitz systems, solved exactly in O(N²) with no LAPACK."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg.elementwise import at_least, reciprocal
from otfs_jax.linalg.planar import scale
from otfs_jax.parallel.platforms import deferred
from otfs_jax.parallel.programs import bounded_jit

_LANES = (
    8  # A whole number of a CPU's vectors is a third faster than a few problems less.
)


def _levinson(
    __: None, narrow: bool, column: Complex[Array, "P N"], rhs: Complex[Array, "P K N"]
) -> tuple[Complex[Array, "P K N"]]:
    """Solve T x = rhs for matrices T ⪰ I with these first columns.

    The forward and backward vectors `[2, N, P]` are stacked with their products with T, and
    the solution `[K, 2, N, P]` with T x − rhs. That spares every inner product, as Schur does.
    """

    def grow(state: tuple, order: Array) -> tuple[tuple, None]:
        forward, backward, solution = state
        # No pivot of T ⪰ I is below one, whatever rounding says.
        pivot = jnp.maximum(backward[1, order].real, 0.5)
        following = forward[1, (order + 1) % forward.shape[1]]
        misses = jnp.concatenate([solution[:, 1, order], following[None]])
        steps = scale(1 / pivot[None], misses)
        solution -= steps[:-1, None, None] * backward[None]

        reflection = steps[-1:, None]
        shifted = jnp.pad(backward[:, :-1], ((0, 0), (1, 0), (0, 0)))
        backward = shifted - reflection.conj() * forward
        forward -= reflection * shifted
        return (forward, backward, solution), None

    count = len(column)
    spare = 0, -count % _LANES
    column, rhs = (
        jnp.pad(column, (spare, (0, 0))),
        jnp.pad(rhs, (spare, (0, 0), (0, 0))),
    )
    first = jnp.stack([jnp.zeros_like(column.T).at[0].set(1), column.T])
    rhs = jnp.moveaxis(rhs, 0, -1)
    start = first, first, jnp.stack([jnp.zeros_like(rhs), -rhs], axis=1)
    (_, _, solution), _ = lax.scan(grow, start, jnp.arange(column.shape[-1]))
    return (jnp.moveaxis(solution[:, 0, :, :count], -1, 0),)


def _solve(column: Complex[Array, "P N"], rhs: Complex[Array, "K P N"]) -> Array:
    problems = rhs.swapaxes(0, 1)
    (x,) = deferred(_levinson, None, (problems.shape[1:],), column, problems)
    return x.swapaxes(0, 1)


# Under `shard_map`, `custom_linear_solve` mistypes the constants that it can see.
@bounded_jit
def _apply(variances: Array, x: Array) -> Array:
    """T x."""
    weights = scale(variances[None], jnp.fft.fft(x, variances.shape[-1]))
    return x + jnp.fft.ifft(weights, norm="forward")[..., : x.shape[-1]]


def solve_sinusoids(
    variances: Float[Array, "P G"], values: Complex[Array, "P N"]
) -> tuple[Complex[Array, "P G"], Float[Array, "P G"]]:
    """Match `values` to random sinusoids in unit white noise, for P problems at once.

    Sinusoid g is f_g[n] = exp(j2πgn/G), with G ≥ 2N, so the values have the Toeplitz
    covariance T = I + Σ_g variances[g]·f_g f_gᴴ.

    Returns:
        f_gᴴ T⁻¹ values, and f_gᴴ T⁻¹ f_g.
    """
    bins = variances.shape[-1]
    count = values.shape[-1]
    column = jnp.fft.ifft(variances, norm="forward")[:, :count].at[:, 0].add(1)

    unit = jnp.zeros_like(values).at[:, 0].set(1)
    whitened, first = lax.custom_linear_solve(
        lambda x: _apply(variances, x),
        jnp.stack([values, unit]),
        solve=lambda _, rhs: _solve(column, rhs),
        transpose_solve=lambda _, rhs: _solve(column.conj(), rhs),
    )
    # The first column a of T⁻¹ gives all of it (Gohberg and Semencul), and so
    # f_gᴴ T⁻¹ f_g = Re(conj(DFT(a)) · DFT((N − 2n)·a)) / a[0].
    ramp = count - 2 * jnp.arange(count, dtype=variances.dtype)
    matched, plain, ramped = jnp.fft.fft(
        jnp.stack([whitened, first, scale(ramp[None], first)]), bins
    )
    information = (plain.conj() * ramped).real * reciprocal(first[:, :1].real)
    # That difference cancels at a strong sinusoid, but T ⪯ (1 + N·Σ variances)·I bounds it.
    least = count * reciprocal(1 + count * variances.sum(-1, keepdims=True))
    return matched, at_least(information, least)
