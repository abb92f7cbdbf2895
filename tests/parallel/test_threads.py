"""A receiver's frames outside `jit`, which go to a thread for each core."""

import jax
import numpy as np
import pytest

import otfs_jax as oj
from otfs_jax.parallel import eager, threads

LINK = oj.Link(oj.Frame(64, 32))
PILOT = oj.SuperimposedPilot(LINK.frame)
SETTINGS = {"max_delay": 20, "max_doppler": 1e3, "rounds": 0, "iterations": 1}


@pytest.fixture
def threaded(monkeypatch):
    """The number of frames of each call that used threads."""
    counts = []

    def in_threads(program, calls):
        results = threads.in_threads(program, calls)
        counts.append(len(results))
        return results

    monkeypatch.setattr(threads, "usable_cores", lambda: 3)
    monkeypatch.setattr(eager, "in_threads", in_threads)
    return counts


def grids(*batch):
    return LINK.receive(LINK.draw(jax.random.key(0), batch), 0.05, PILOT)


@pytest.mark.parametrize("has_x64", [False, True])
def test_threads_give_each_frame_its_own_result_on_its_own_device(threaded, has_x64):
    receiver = oj.Receiver(LINK.frame, LINK.qam, PILOT, **SETTINGS)
    y = np.asarray(grids(2, 3), complex)
    with jax.enable_x64(has_x64):
        y = jax.device_put(y, None if has_x64 else jax.devices()[1])
        found = receiver(y)
        assert threaded == [5]
        assert found.symbols.dtype == y.dtype and found.llrs.devices() == y.devices()
        for index in np.ndindex(2, 3):
            alone = receiver(y[index])
            np.testing.assert_array_equal(np.asarray(found.llrs)[index], alone.llrs)


def test_a_users_code_and_a_search_for_nan_stay_in_the_callers_thread(threaded):
    def estimator(y, pilot, noise_var):
        return oj.Channel(np.ones((1, LINK.frame.num_samples), np.complex64), (0,))

    oj.Receiver(LINK.frame, LINK.qam, PILOT, estimator=estimator, **SETTINGS)(grids(4))
    assert not threaded
    receiver = oj.Receiver(LINK.frame, LINK.qam, PILOT, **SETTINGS)
    assert threads.may_use_threads(receiver)
    with jax.debug_nans():
        assert not threads.may_use_threads(receiver)
