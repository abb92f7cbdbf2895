"""Outputs: locked while a run writes them, named when that fails, and a log that stays short."""

import errno
import itertools
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from commands import SMALL, failure, run, start

import otfs_jax as oj
from otfs_jax.core import progress
from otfs_jax.core.locks import locked_files, locked_folder
from otfs_jax.io.formats.data_file import DataFile

BER = f"ber {SMALL} --receivers ideal-mmse --frames 40 --batch-size 10 --snr 5"
HOLDER = """
from pathlib import Path
from otfs_jax.core.locks import locked_files, locked_folder
with locked_folder(Path("run")), locked_files(Path("s.toml"), Path("r.npz")):
    print(flush=True)
    input()
"""


def test_a_live_run_locks_its_outputs_and_a_killed_one_does_not(capsys):
    with start(["-c", HOLDER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        try:
            assert other.stdout.readline()
            for line in (
                f"{BER} --out run",
                f"train noise {SMALL} --out ./run/../run",
                "transmit --out s.cf32",
                "equalize s.npy --out r.npz",
            ):
                assert "another run is" in failure(f"{line} --overwrite", capsys)
            with locked_files(Path("other.npz")):
                pass
        finally:
            other.kill()
    with locked_folder(Path("run")), locked_files(Path("s.toml"), Path("r.npz")):
        pass
    assert [str(path) for path in Path().rglob("*")] == ["run"]


@pytest.mark.slow
def test_the_folder_stays_locked_until_the_last_file_is_written(monkeypatch):
    def save_figure(_, path, dpi):
        with pytest.raises(FileExistsError), locked_folder(Path("results")):
            pass
        path.touch()

    monkeypatch.setattr(oj, "plot_ber", lambda *_, **__: None)
    monkeypatch.setattr(oj, "save_figure", save_figure)
    run(BER)
    assert Path("results/ber.png").exists() and not list(Path("results").glob(".*"))


@contextmanager
def files_up_to(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("size", [1000, 5000], ids=["temporary", "final"])
@pytest.mark.parametrize("ending", ["npz", "mat", "npy", "wav", "csv", "cf64"])
def test_a_signal_that_cannot_be_written_is_named(ending, size, capsys):
    with files_up_to(size):
        message = failure(f"transmit {SMALL} --oversample 2 --out s.{ending}", capsys)
    assert f"s.{ending} could not be written: File too large" in message
    assert not list(Path().iterdir())


def test_a_run_that_cannot_write_names_the_file(capsys):
    with files_up_to(100):
        assert "config.toml could not be written" in failure(BER, capsys)
    Path("file").touch()
    assert "file/run could not be written" in failure(f"{BER} --out file/run", capsys)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["f.png", "f.pdf", "f.svg"])
def test_a_figure_that_cannot_be_written_is_named(name):
    axes = oj.plot_constellation(np.ones(4, complex), oj.QAM())
    with files_up_to(1000), pytest.raises(OSError, match=f"{name} could not be"):
        oj.save_figure(axes, name)
    oj.save_figure(axes, name)
    assert name[2:].encode() in Path(name).read_bytes()[:400].lower()


def test_a_full_temporary_folder_is_not_taken_for_a_damaged_or_shorter_file():
    np.savetxt("r.csv", np.ones((100, 2)))
    with files_up_to(1000), pytest.raises(OSError, match="copy of r.csv.*TMPDIR") as e:
        DataFile("r.csv").variables["samples"].read()
    assert e.value.errno == errno.EFBIG


def test_a_signal_that_the_disk_cannot_hold_is_refused_first(monkeypatch, capsys):
    class Disk:
        total, free = 10**9, 10**6

    monkeypatch.setattr("shutil.disk_usage", lambda _: Disk)
    message = failure("transmit --out s.cs16 --frames 100000", capsys)
    assert "s.cs16 could not be written" in message and "1.0 MB free" in message


@pytest.mark.parametrize(("seconds", "lines"), [(1e-4, 0), (1, 10)])
def test_a_log_gets_a_plain_line_for_each_tenth(seconds, lines, monkeypatch, capsys):
    clock = itertools.count(0, seconds)
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    with progress.Bar(1000, unit="frame") as bar:
        for _ in range(1000):
            bar.advance(1, "note")
    log = capsys.readouterr().err
    assert log.count("\n") == log.count("frame/s, note") == lines and "\r" not in log
