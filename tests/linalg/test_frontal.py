import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import normal, relative_error

from otfs_jax.linalg import frontal
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import total
from otfs_jax.linalg.trace import exact_shares, local_shares


@pytest.mark.parametrize(
    ("length", "offsets"), [(17, (0, 1, 3)), (5, (-4, -1, 0)), (3, (2,))]
)
def test_the_factors_solve_without_any_refinement(length, offsets, x64):
    rng = np.random.default_rng(0)
    diagonals, rhs = normal(rng, len(offsets), 2, length), normal(rng, length, 3, 2)
    matrix, eye = Banded(jnp.asarray(diagonals), offsets), np.eye(length)

    @jax.jit
    def solve(matrix):
        factors = frontal.qr(matrix), frontal.cholesky(matrix, jnp.full(2, 0.3))
        return [frontal.substitute(factor, jnp.asarray(rhs)) for factor in factors]

    for shift, found in zip((0, 0.3), solve(matrix), strict=True):
        for b in range(2):
            a = sum(
                d[b, :, None] * np.roll(eye, k, 0)
                for d, k in zip(diagonals, offsets, strict=True)
            )
            expected = np.linalg.solve(a @ a.conj().T + shift * eye, rhs[..., b])
            assert relative_error(found[..., b], expected) < 1e-9


@pytest.mark.parametrize("unknowns", [32, 12])
def test_the_lost_share_matches_the_eigenvalues(unknowns):
    taps = normal(np.random.default_rng(1), 3, 8, 1) * np.ones(32) / np.sqrt(3)
    matrix, keep = Banded(jnp.asarray(taps), (0, 1, 4)), np.arange(32) < unknowns
    values = (
        np.linalg.svd(np.asarray(matrix.to_dense())[..., keep], compute_uv=False) ** 2
    )
    for shares, tolerance in (exact_shares, 1e-4), (local_shares, 0.03):
        recovered, lost = jax.jit(lambda s, f=shares: f(matrix, keep)(s))(0.05)
        assert lost == pytest.approx(np.mean(0.05 / (values + 0.05)), rel=tolerance)
        assert recovered + lost == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("length", [0, 1, 8, 9, 41, 100])
def test_a_sum_by_slices_leaves_nothing_out(length):
    assert total(jnp.arange(length), 0, slices=8) == length * (length - 1) // 2
