import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from reference import normal, relative_error

from otfs_jax.linalg.toeplitz import solve_sinusoids


def dense(variances, values):
    count, tones = values.shape[-1], variances.shape[-1]
    f = np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(tones)) / tones)
    inverse = np.linalg.inv(np.eye(count) + (f * variances[:, None]) @ f.conj().T)
    matched = np.einsum("ng,pnm,pm->pg", f.conj(), inverse, values)
    return f, matched, np.einsum("ng,pnm,mg->pg", f.conj(), inverse, f).real


@pytest.mark.parametrize("count", [1, 4, 13])
@pytest.mark.exact
def test_the_recursion_is_the_dense_inverse(count, x64):
    rng = np.random.default_rng(count)
    variances = 10 ** rng.uniform(-4, 3, (3, 3 * count))
    values = normal(rng, 3, count)
    _, *expected = dense(variances, values)
    for found, right in zip(
        jax.jit(solve_sinusoids)(variances, values), expected, strict=True
    ):
        assert relative_error(found, right) < 1e-9


@pytest.mark.parametrize("count", [32, 128])
@pytest.mark.exact
def test_single_precision_fits_sinusoids_that_are_53_db_above_the_noise(count):
    rng = np.random.default_rng(count)
    variances = np.full((4, 3 * count), 1e-3 / count)
    variances[:, 5:7] = 1e5 / count
    f, _, _ = dense(variances, np.zeros((4, count)))
    values = (variances**0.5 * normal(rng, 4, 3 * count)) @ f.T + normal(rng, 4, count)
    found, _ = jax.jit(solve_sinusoids)(np.float32(variances), np.complex64(values))
    expected = variances * dense(variances, values)[1]
    assert relative_error(variances * np.asarray(found) @ f.T, expected @ f.T) < 3e-3


def test_its_derivatives_match_finite_differences(x64):
    rng = np.random.default_rng(0)
    arguments = rng.uniform(0.1, 2, (2, 15)), normal(rng, 2, 5)
    check_grads(
        jax.jit(solve_sinusoids), jax.tree.map(jax.numpy.asarray, arguments), order=1
    )
