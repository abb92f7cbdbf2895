import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import normal, relative_error, ridge, vec

import otfs_jax as oj

rng = np.random.default_rng(0)
A, B, GRIDS = normal(rng, 3, 4, 4), normal(rng, 3, 4, 4), normal(rng, 2, 4, 3)


def dense(blocks):
    return np.block([[blocks[(i - k) % 3] for k in range(3)] for i in range(3)])


@pytest.mark.exact
def test_fft_mtx_is_the_papers_sum_and_ifft_mtx_undoes_it():
    expected = [
        sum(np.exp(-2j * np.pi * p * n / 3) * A[n] for n in range(3)) for p in range(3)
    ]
    assert relative_error(oj.fft_mtx(A), np.array(expected)) < 1e-6
    assert relative_error(oj.ifft_mtx(oj.fft_mtx(A)), A) < 1e-6


@pytest.mark.exact
def test_the_algebra_is_that_of_the_dense_matrix():
    a, b = oj.BlockCirculant(A), oj.BlockCirculant(B)
    assert relative_error(a.to_dense(), dense(A)) < 1e-6
    assert relative_error((a @ b).to_dense(), dense(A) @ dense(B)) < 1e-6
    assert relative_error(a.adjoint().to_dense(), dense(A).conj().T) < 1e-6
    assert relative_error(a.inverse().to_dense(), np.linalg.inv(dense(A))) < 1e-5
    assert relative_error(vec(a @ GRIDS), vec(GRIDS) @ dense(A).T) < 1e-6
    found = a.solve(GRIDS, [0.1, 2.0])
    for x, y, shift in zip(found, GRIDS, (0.1, 2.0), strict=True):
        assert relative_error(vec(x), ridge(dense(A), y, shift)) < 1e-5


@pytest.mark.exact
def test_a_singular_matrix_has_an_inverse_of_nan():
    assert np.isnan(
        oj.BlockCirculant(np.stack([A[0], -A[0], 0 * A[0]])).inverse().blocks
    ).all()


def test_the_inverse_has_the_derivative_of_an_inverse():
    def inverse(blocks):
        return oj.BlockCirculant(blocks).inverse().to_dense()

    _, slope = jax.jvp(inverse, (jnp.asarray(A),), (jnp.asarray(B),))
    w = np.linalg.inv(dense(A))
    assert relative_error(slope, -w @ dense(B) @ w) < 1e-4


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"\(2, 3, 4\).*Transpose"):
        oj.BlockCirculant(A) @ GRIDS.mT
    with pytest.raises(ValueError, match=r"\(2, 4, 3\).*square"):
        oj.fft_mtx(GRIDS)
