import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import normal, relative_error

from otfs_jax.linalg import frontal
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.front import substitute
from otfs_jax.linalg.planar import total
from otfs_jax.linalg.trace import exact_shares, local_shares


def dense(diagonals, offsets):
    """One block [R, S, P, M] as a matrix whose rows have the antennas in turn."""
    eye = np.eye(diagonals.shape[-1])
    shifts = np.stack([np.roll(eye, offset, 0) for offset in offsets])
    return np.einsum("rspq,pqt->qrst", diagonals, shifts).reshape(
        len(eye) * len(diagonals), -1
    )


@pytest.mark.parametrize(
    ("length", "offsets", "antennas"),
    [
        (17, (0, 1, 3), (1, 1)),
        (5, (-4, -1, 0), (1, 1)),
        (3, (2,), (1, 1)),
        (11, (0, 2), (2, 2)),
        (11, (-2, 0), (2, 5)),
        pytest.param(4, (0, 3), (3, 3), marks=pytest.mark.slow),
        pytest.param(4, (-3, -1), (2, 3), marks=pytest.mark.slow),
        pytest.param(1, (0,), (1, 2), marks=pytest.mark.slow),
        pytest.param(6, (1,), (3, 4), marks=pytest.mark.slow),
    ],
)
@pytest.mark.exact
def test_the_factors_solve_without_any_refinement(length, offsets, antennas, x64):
    rng = np.random.default_rng(0)
    diagonals = normal(rng, *antennas, len(offsets), 2, length)
    rhs = normal(rng, length * antennas[0], 3, 2)
    shifts = rng.uniform(0.1, 1, (antennas[0], 2))

    @jax.jit
    def solve(matrix):
        factors = frontal.qr(matrix), frontal.cholesky(matrix, jnp.asarray(shifts))
        return [substitute(factor, jnp.asarray(rhs)) for factor in factors]

    results = solve(Banded(jnp.asarray(diagonals), offsets))
    for weight, found in zip((0, 1), results, strict=True):
        for b in range(2):
            a = dense(diagonals[..., b, :], offsets)
            ridge = weight * np.diag(np.tile(shifts[:, b], length))
            expected = np.linalg.solve(a @ a.conj().T + ridge, rhs[..., b])
            assert relative_error(found[..., b], expected) < 1e-9


@pytest.mark.parametrize(
    ("antennas", "unknowns"), [((2, 2), 48), ((2, 3), 48), ((3, 2), 30)]
)
def test_each_senders_lost_share_matches_the_dense_inverse(antennas, unknowns):
    taps = (
        normal(np.random.default_rng(1), *antennas, 3, 4, 1) * np.ones(48) / np.sqrt(3)
    )
    matrix = Banded(jnp.asarray(taps), (0, 1, 4))
    keep = np.arange(48) < unknowns
    shifts = np.array([0.03, 0.5, 0.1])[: antennas[1]]
    kept = np.stack([dense(taps[..., b, :], matrix.offsets) for b in range(4)])
    kept = kept[..., np.tile(keep, antennas[1])]
    ridge = np.diag(shifts.repeat(unknowns))
    errors = np.linalg.inv(kept.conj().mT @ kept + ridge) @ ridge
    expected = np.einsum("bii->i", errors).real.reshape(-1, unknowns).mean(1) / 4
    for shares, tolerance in (exact_shares, 1e-3), (local_shares, 0.03):
        recovered, lost = jax.jit(lambda s, f=shares: f(matrix, keep)(s))(
            shifts[:, None]
        )
        np.testing.assert_allclose(lost[:, 0], expected, rtol=tolerance)
        np.testing.assert_allclose(recovered + lost, 1, rtol=1e-4)


@pytest.mark.parametrize("unknowns", [32, 12])
@pytest.mark.exact
def test_the_lost_share_matches_the_eigenvalues(unknowns):
    taps = normal(np.random.default_rng(1), 3, 8, 1) * np.ones(32) / np.sqrt(3)
    matrix, keep = (
        Banded(jnp.asarray(taps[None, None]), (0, 1, 4)),
        np.arange(32) < unknowns,
    )
    values = (
        np.linalg.svd(np.asarray(matrix.to_dense())[..., keep], compute_uv=False) ** 2
    )
    for shares, tolerance in (exact_shares, 1e-4), (local_shares, 0.03):
        recovered, lost = jax.jit(lambda s, f=shares: f(matrix, keep)(s))(
            jnp.array([[0.05]])
        )
        assert lost == pytest.approx(np.mean(0.05 / (values + 0.05)), rel=tolerance)
        assert recovered + lost == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("length", [0, 1, 8, 9, 41, 100])
def test_a_sum_by_slices_leaves_nothing_out(length):
    assert total(jnp.arange(length), 0, slices=8) == length * (length - 1) // 2
