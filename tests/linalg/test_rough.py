import jax.numpy as jnp
import numpy as np
import pytest
from reference import normal

from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.solve import least_squares


@pytest.mark.parametrize("gain", [1, 1e-4])  # A strong pilot leaves the taps so small.
@pytest.mark.parametrize("zeros", [0, 4])
def test_a_rough_solve_reaches_its_tolerance_with_no_factorisation(gain, zeros):
    """The taps change at every sample, so the circulant is no help and CG is slow."""
    rng = np.random.default_rng(0)
    taps, y = gain * normal(rng, 1, 1, 4, 2, 32) / 2, gain * normal(rng, 1, 1, 2, 32)
    matrix = Banded(jnp.asarray(taps, jnp.complex64), (0, 1, 2, 3))
    keep, shift = np.arange(32) < 32 - zeros, 1e-3 * gain**2
    given = jnp.asarray(y, jnp.complex64), jnp.float32(shift), keep
    x = least_squares(matrix, *given, tolerance=2e-3, rough=True)[0, 0]

    dense = np.asarray(matrix.to_dense(), complex) * keep
    gram = dense.conj().mT @ dense + shift * np.eye(32)
    exact = np.linalg.solve(gram, dense.conj().mT @ y[0, 0, ..., None])[..., 0]
    assert np.linalg.norm(x - exact) < 2e-3 * np.linalg.norm(exact)


@pytest.mark.parametrize("shift", [1e2, 1.6e3, 1e5, 1e7])
def test_a_rough_solve_holds_where_a_sure_belief_makes_the_shift_huge(shift):
    """Iterating on far below rounding would underflow, and end in NaN."""
    rng = np.random.default_rng(0)
    drift = 1 + normal(rng, 64, 1, 1, 4, 8, 1) * np.linspace(-0.3, 0.3, 32)
    taps = normal(rng, 64, 1, 1, 4, 8, 1) * drift / 8
    y = normal(rng, 64, 1, 1, 8, 32)
    matrix = Banded(jnp.asarray(taps, jnp.complex64), (0, 1, 2, 3))
    given = jnp.asarray(y, jnp.complex64), jnp.float32(shift), np.ones(32, bool)
    x = least_squares(matrix, *given, tolerance=2e-3, rough=True)[:, 0, 0]

    dense = np.asarray(matrix.to_dense(), complex)
    gram = dense.conj().mT @ dense + shift * np.eye(32)
    exact = np.linalg.solve(gram, dense.conj().mT @ y[:, 0, 0, ..., None])[..., 0]
    assert np.linalg.norm(x - exact) < 2e-3 * np.linalg.norm(exact)
