import json
from pathlib import Path

import pytest
from commands import SMALL, run

import otfs_jax as oj
from otfs_jax.simulation.points import Point

BER = f"ber {SMALL} --receivers ideal-mmse --frames 40 --batch-size 10"


@pytest.fixture
def interrupted(monkeypatch):
    """Run a command until it has counted 20 frames, and mark its counts with a million."""

    def advance(point, tally, scores, advance=Point.advance):
        if tally.frames >= 20:
            raise KeyboardInterrupt
        return advance(point, tally, scores)

    def start(line):
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(Point, "advance", advance)
            run(line)
        stored = json.loads(Path("results/counts.json").read_text())
        stored["counts"][0]["channel_error"] = 1e6
        Path("results/counts.json").write_text(json.dumps(stored))

    return start


def resumed():
    return bool(oj.read_ber_csv("results/ber.csv")[0].nmse)


def test_overwrite_resumes_the_same_unfinished_run_and_replaces_all_else(interrupted):
    line = f"{BER} --snr 5 --overwrite"
    run(f"{BER} --snr 0")
    interrupted(line)
    run(line)
    assert resumed()
    run(line)
    assert not resumed()

    interrupted(line)
    run(f"{BER} --snr 6 --overwrite")
    assert not resumed()

    interrupted(line)
    Path("results/counts.json").write_text("{")
    run(line)
    assert oj.read_ber_csv("results/ber.csv")[0].frames == 40


def test_the_first_call_is_shown_as_compiling_and_is_not_timed(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    run(f"{BER} --snr 5")
    first, second, *_ = capsys.readouterr().err.replace("\r", "\n").split(None, 1)
    assert first == "compiling" and "10/40 [00:00<?" in second
