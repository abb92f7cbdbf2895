import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import normal, relative_error

from otfs_jax.linalg.bicgstab import checked_solve
from otfs_jax.linalg.precision import probe


@pytest.mark.exact
def test_an_answer_is_exact_to_rounding_or_refused():
    rng, size = np.random.default_rng(0), 24
    basis = np.linalg.qr(normal(rng, size, size))[0]
    values = 1 + 0.1 * normal(rng, 6, size)
    values[1:4, 0] = 1e-2, 1e-7, 0  # Ill-conditioned, nearly singular, and singular.
    values[4] = np.exp(2j * np.pi * np.arange(size) / size)  # Too slow to converge.
    matrices = ((basis * values[:, None]) @ basis.conj().T).astype(np.complex64)
    rhs = (matrices @ normal(rng, 6, size, 1))[..., 0].astype(np.complex64)
    rhs[5] = 0

    def apply(x):
        return jnp.einsum("gij,gkrnj->gkrni", matrices, x, precision="highest")

    probes = np.broadcast_to(probe(size).astype(np.complex64), rhs.shape)
    given = (jnp.asarray(each).reshape(6, 1, 1, 1, size) for each in (rhs, probes))
    solve = jax.jit(lambda *given: checked_solve(apply, lambda r: r, *given, steps=20))
    found = np.asarray(solve(*given)).reshape(6, size)
    for x, matrix, b in zip(found[:2], matrices.astype(complex), rhs, strict=False):
        error = relative_error(x, np.linalg.solve(matrix, b))
        assert error < 5e-7 * np.linalg.cond(matrix)
    assert np.isnan(found[2:5]).all() and not found[5].any()
