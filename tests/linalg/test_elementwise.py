import jax
import numpy as np

from otfs_jax.linalg.elementwise import reciprocal, within


def test_bounds_are_numpys_and_keep_a_nan():
    x = np.array([-np.inf, -2, 0.5, 3, np.nan], np.float32)
    np.testing.assert_array_equal(
        within(jax.numpy.asarray(x), -1, 1), np.clip(x, -1, 1)
    )


def test_a_reciprocals_gradient_survives_where_the_square_would_underflow():
    slope = jax.grad(lambda x: 1e-25 * reciprocal(x))(jax.numpy.float32(1e-25))
    np.testing.assert_allclose(slope, -1e25, rtol=1e-5)
