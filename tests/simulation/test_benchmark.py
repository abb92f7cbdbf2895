"""The benchmark passes right answers, and fails wrong ones."""

import math
from dataclasses import replace
from importlib import import_module

import jax
import numpy as np
import pytest
from commands import run

import otfs_jax as oj
from otfs_jax.simulation import bench_jobs

benchmark = import_module("otfs_jax.simulation.benchmark")
LINK = oj.Link(oj.Frame(8, 4, 3))


@pytest.mark.slow
def test_the_benchmark_reports_the_error_beside_each_baseline():
    job = bench_jobs.equalizer_job("MMSE", LINK, 2, 1e-4, whole=True)
    rows = list(benchmark._measure(job, 1))
    assert len(rows) == 2 and all(0 < row.error < 1e-4 for row in rows)
    assert "SciPy" in oj.format_bench_table(rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, tolerance",
    [
        (bench_jobs.detector_job, 1e-2),
        (bench_jobs.receiver_job, 1e-2),
        (bench_jobs.gradient_job, 3e-4),
    ],
)
def test_each_check_tells_a_right_answer_from_a_wrong_one(make, tolerance):
    link = oj.Link(oj.Frame(16, 8, 5))
    job = make("job", link, 2, tolerance)
    draw = link.draw(jax.random.key(0), 2)
    y = link.receive(draw, bench_jobs.NOISE_VAR, job.pilot)
    channel = jax.tree.map(lambda stack: stack[0], draw.channel)
    sent = bench_jobs.Sent(np.asarray(y[0]), channel, np.asarray(draw.bits))
    found = jax.device_get(job.run(y, draw.channel, bench_jobs.NOISE_VAR))
    assert job.error(sent, found) < tolerance
    assert job.error(sent, jax.tree.map(np.negative, found)) > 0.9
    with_nan = jax.tree.map(lambda a: np.stack([a[0], a[1] * np.nan]), found)
    assert math.isnan(job.error(sent, with_nan))


def test_the_command_fails_on_a_wrong_answer_or_nan_after_its_table(
    monkeypatch, capsys
):
    def planted(name, gain):
        """A job that should return y, and multiplies it by `gain`."""
        return replace(
            bench_jobs.equalizer_job(name, LINK, 1, 1e-4),
            run=lambda y, *_: gain * y,
            error=lambda sent, found: bench_jobs._miss(found, sent.y, 1),
            baselines=lambda _: {},
        )

    jobs = [planted("right", 1)]
    monkeypatch.setattr(benchmark, "jobs", lambda: jobs)
    run("bench --repeats 1")
    assert "FAILED" not in capsys.readouterr().out

    jobs += [planted("wrong", 1.001), planted("not a number", np.nan)]
    with pytest.raises(SystemExit) as stop:
        run("bench --repeats 1")
    out, err = capsys.readouterr()
    assert stop.value.code == 1 and err.endswith(": wrong, not a number.\n")
    assert out.count("FAILED") == 2 and out.count(" ok\n") == 1
    assert f"jax {jax.__version__} on 2 × cpu" in out and oj.__version__ in out
