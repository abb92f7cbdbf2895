from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from reference import normal

import otfs_jax as oj
from otfs_jax import SolveStatus as Status
from otfs_jax.linalg import cg

slow = pytest.mark.slow
FRAME, DELAYS = oj.Frame(16, 2, 1), (0, 1)
GOOD, NULL = (1, 0.5), (1, -1)


def channels(*gains):
    return oj.Channel(np.multiply.outer(gains, np.ones(FRAME.num_samples)), DELAYS)


def grids(*batch):
    return normal(np.random.default_rng(0), *batch, *FRAME.shape).astype(np.complex64)


@pytest.mark.exact
def test_each_frame_of_zf_has_its_own_reason():
    cases = [
        (GOOD, 1, Status.SUCCESS),
        (NULL, 1, Status.SINGULAR),
        ((0, 0), 1, Status.SINGULAR),
        ((1, np.inf), 1, Status.NONFINITE_CHANNEL),
        (GOOD, np.nan, Status.NONFINITE_Y),
        ((1e25, 0), 1, Status.OUT_OF_RANGE),
        ((1e-25, 0), 1, Status.OUT_OF_RANGE),
        ((1e-9, 0), 1e33, Status.OUT_OF_RANGE),
    ]
    gains, factors, expected = zip(*cases, strict=True)
    given = np.multiply.outer(factors, grids()), channels(*gains), FRAME
    solution = oj.try_solve(oj.zf, *given)
    assert solution.status.tolist() == list(expected)
    np.testing.assert_array_equal(solution.value, oj.zf(*given))
    np.testing.assert_array_equal(solution.ok, np.isfinite(solution.value).all((1, 2)))
    lines = solution.explain().splitlines()
    assert len(lines) == 4 and lines[-1].startswith("2 of 8 frames failed")
    assert "index [1]" in lines[-1] and "Use mmse" in lines[-1]


def test_a_bad_variance_is_a_reason_under_jit_and_an_error_outside():
    def loss(noise_var):
        solution = oj.try_solve(oj.mmse, grids(), channels(NULL), FRAME, noise_var)
        return jnp.abs(solution.value).sum(), solution.status[0]

    run = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))
    slopes, status = run(jnp.array([0.1, -1, jnp.nan, jnp.inf]))
    assert status.tolist() == [Status.SUCCESS] + 3 * [Status.INVALID_NOISE_VAR]
    assert slopes[0] < 0
    with pytest.raises(oj.InputError, match="-1"):
        loss(-1.0)


@slow
def test_an_iteration_that_runs_out_of_steps_has_not_converged(monkeypatch):
    monkeypatch.setattr(cg, "_EXACT_STEPS", 0)
    given = grids(), channels(GOOD), FRAME, 0.1
    # No other test has this tolerance, and so none shares the program.
    solution = oj.try_solve(oj.mmse, *given, solver="cholesky", tolerance=1.234e-5)
    assert solution.status.tolist() == [Status.NOT_CONVERGED]
    assert "`tolerance`" in solution.explain()


@slow
def test_matrices_baselines_models_and_detectors_have_reasons_too():
    y, channel = grids(), channels(GOOD, NULL, (np.nan, 1))
    blocks = oj.effective_channel(channel, FRAME)
    given = y, channel, FRAME
    for call in (
        (oj.zf_matrix, channel, FRAME),
        (oj.zf, y, blocks, FRAME),
        (oj.direct_zf, *given),
    ):
        expected = [Status.SUCCESS, Status.SINGULAR, Status.NONFINITE_CHANNEL]
        assert oj.try_solve(*call).status.tolist() == expected
    for call in (
        (oj.mmse_matrix, channel, FRAME, 0.1),
        (partial(oj.ideal_mmse, noise_var=0.1), *given),
        (oj.TunedMMSE(FRAME, 0.1), y, channel),
        (jax.jit(oj.detect), *given, 0.1, oj.QAM(4)),
        (oj.linear_step, *given, [0.1] * 3, oj.Belief(0, 1)),
    ):
        expected = [Status.SUCCESS, Status.SUCCESS, Status.NONFINITE_CHANNEL]
        assert oj.try_solve(*call).status.tolist() == expected


@slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_batch_with_antennas_has_one_sharded_status_a_frame(kind):
    pairs = np.array([[[1, 0.5], [0, 1]], [[1, 1], [1, 1]]])
    taps = np.multiply.outer(pairs, np.ones((1, FRAME.num_samples)))
    sharding = NamedSharding(jax.make_mesh((2,), "a", axis_types=(kind,)), jax.P("a"))
    given = jax.device_put((grids(2, 2), oj.MimoChannel(taps, (0,))), sharding)
    solve = partial(oj.try_solve, oj.zf, frame=FRAME)
    for way in solve, jax.jit(solve):
        status = way(*given).status
        assert status.tolist() == [Status.SUCCESS, Status.SINGULAR]
        assert status.sharding.is_equivalent_to(sharding, 1)


def test_success_and_a_function_with_no_channel_are_put_in_words():
    assert oj.Solution(None, jnp.int32(0)).explain() == "The solve succeeded."
    assert all(status.message for status in Status)
    with pytest.raises(oj.InputError, match="none is a `channel`"):
        oj.try_solve(oj.demodulate, np.ones(FRAME.num_samples), FRAME)


def test_a_partial_is_seen_through_and_a_vmap_inside_is_refused():
    y, channel = grids(2), channels(GOOD, NULL)
    solution = oj.try_solve(partial(oj.zf, y, channel), FRAME)
    assert solution.status.tolist() == [Status.SUCCESS, Status.SINGULAR]
    mapped = jax.vmap(oj.mmse, (None, None, None, 0))
    with pytest.raises(oj.InputError, match="vmap around try_solve"):
        oj.try_solve(mapped, y, channel, FRAME, jnp.array([0.1, -1]))
