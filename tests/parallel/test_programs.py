"""A long-lived process keeps a bounded number of compiled programs."""

import re
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from commands import ROOT

import otfs_jax as oj
from otfs_jax.parallel import programs


@pytest.fixture(autouse=True)
def room_for_three(monkeypatch):
    """Each program counts alike, as where the system shows no maps."""
    monkeypatch.setattr(programs, "count_maps", lambda: 0)
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(programs, "_other_maps", 0)
    monkeypatch.setattr(programs, "KEPT_MAPS", 3 * programs._LEAST_MAPS)


def counted(jit):
    """A compiled function of a size, and the sizes that it was traced for."""
    traced = []

    @jit
    def double(x, factor):
        traced.append(len(x))
        return factor * x

    return lambda size, factor=2.0: double(np.ones(size), factor), traced


def test_the_least_recently_used_program_goes_and_a_users_stays():
    ours, traced = counted(programs.bounded_jit)
    theirs, their_traces = counted(jax.jit)
    for step, size in enumerate([1, 2, 3, 1, 4, 1, 3, 2]):
        assert ours(size, float(step)).tolist() == [step] * size
        theirs(1)
    assert traced == [1, 2, 3, 4, 2] and their_traces == [1]


def test_a_large_program_takes_the_room_of_several(monkeypatch):
    ours, traced = counted(programs.bounded_jit)
    for size in 1, 2:
        ours(size)
    monkeypatch.setattr(programs, "count_maps", lambda: 1000 * len(traced))
    for size in 3, 3, 2:
        ours(size)
    assert traced == [1, 2, 3, 2]


def test_new_frame_sizes_leave_no_more_programs_alive():
    def alive_after(size):
        frame = oj.Frame(size, 2, 1)
        oj.modulate(np.ones(frame.shape, np.complex64), frame).block_until_ready()
        modules = (e.hlo_modules() for e in jax.devices()[0].client.live_executables())
        return sum("run_on_shards" in first.name for first, *_ in modules)

    counts = [alive_after(size) for size in range(101, 107)]
    assert counts[-1] <= counts[2]


def test_near_the_systems_limit_all_programs_go_but_only_once(monkeypatch):
    emptied = []
    monkeypatch.setattr(jax, "clear_caches", lambda: emptied.append(True))
    monkeypatch.setattr(programs, "_map_limit", lambda: 1000)
    ours, _ = counted(programs.bounded_jit)
    for size, (maps, times) in enumerate([(700, 0), (800, 1), (810, 1), (960, 2)]):
        monkeypatch.setattr(programs, "count_maps", lambda maps=maps: maps)
        ours(size)
        assert len(emptied) == times


def test_threads_share_the_bound():
    ours, _ = counted(programs.bounded_jit)
    sizes = [1, 2, 3, 4, 5] * 4
    with ThreadPoolExecutor(4) as pool:
        assert [found.sum() for found in pool.map(ours, sizes)] == [2, 4, 6, 8, 10] * 4
    assert len(programs._programs) == 3


def test_no_module_keeps_programs_without_a_bound():
    unbounded = r"^ *@.*(jax\.jit|eqx\.filter_jit)|^\w+ = (jax\.jit|eqx\.filter_jit)"
    for path in (ROOT / "otfs_jax").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(unbounded, text, re.MULTILINE), f"{path}: use bounded_jit"
