import numpy as np
import pytest
from reference import normal

import otfs_jax as oj


def test_a_reduced_guard_wraps_round_the_edges_and_keeps_the_data():
    pilot = oj.EmbeddedPilot(oj.Frame(8, 6, 2), 1, 20, position=(0, 5), doppler_guard=1)
    x, guard = normal(np.random.default_rng(0), 8, 6), np.ix_([7, 0, 1], [4, 5, 0])
    expected = x.copy()
    expected[guard] = 0
    np.testing.assert_array_equal(pilot.data_mask, expected != 0)
    expected[0, 5] = 10
    np.testing.assert_allclose(pilot.embed(x), expected, atol=1e-5)
    assert pilot.overhead == pytest.approx(9 / 48)


def test_data_is_placed_column_by_column():
    pilot = oj.EmbeddedPilot(oj.Frame(5, 2, 1), 1)
    grid = pilot.place(np.arange(1, 5))
    np.testing.assert_array_equal(grid.real, [[1, 3], [0, 0], [0, 0], [0, 0], [2, 4]])
    np.testing.assert_array_equal(pilot.extract(grid).real, [1, 2, 3, 4])


def test_zero_padding_is_half_of_the_guard():
    assert oj.EmbeddedPilot(oj.Frame(16, 4, 3, "zp"), 3).overhead == 7 / 16


def test_a_superimposed_pilot_keeps_the_power_and_every_cell():
    pilot = oj.SuperimposedPilot(oj.Frame(), 0.2)
    sent = pilot.embed(normal(np.random.default_rng(0), 20, 64, 32))
    assert pilot.overhead == 0
    assert np.mean(abs(sent) ** 2) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(abs(pilot.grid()) ** 2, 0.2, rtol=1e-5)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="max_delay is 4. It needs 9"):
        oj.EmbeddedPilot(oj.Frame(8, 4, 4), 4)
    with pytest.raises(ValueError, match=r"\(64, 0\)"):
        oj.EmbeddedPilot(oj.Frame(), 4, position=(64, 0))
    with pytest.raises(ValueError, match="power is 1.0"):
        oj.SuperimposedPilot(oj.Frame(), 1.0)
