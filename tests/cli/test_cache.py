import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from commands import SMALL, run

import otfs_jax as oj
from otfs_jax.cli import cache
from otfs_jax.parallel.bound import Bound
from otfs_jax.recording import executables
from otfs_jax.recording.programs import FrameProgram

FOLDER = Path("cache/compiled")


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("OTFS_JAX_NO_CACHE")
    monkeypatch.setenv("OTFS_JAX_CACHE_DIR", str(tmp_path / "cache"))


def compile_afresh(caplog):
    """Whether a program that this process has not compiled came from the cache."""
    caplog.clear()
    with cache.compilation_cache(), jax.log_compiles(), caplog.at_level("INFO", "jax"):
        assert jax.jit(lambda x: 3 * x + 1)(np.float32(2)) == 7
    return "Persistent compilation cache hit" in caplog.text


@pytest.mark.filterwarnings("error")
def test_a_program_is_kept_and_a_damaged_one_is_replaced(caplog, capfd):
    before = dict(jax.config.values)
    assert [compile_afresh(caplog), compile_afresh(caplog)] == [False, True]
    (entry,) = FOLDER.glob("*lambda*")
    entry.write_bytes(entry.read_bytes()[:100])
    assert [compile_afresh(caplog), compile_afresh(caplog)] == [False, True]
    assert dict(jax.config.values) == before and "SIGILL" not in capfd.readouterr().err


@pytest.mark.filterwarnings("error")
def test_a_folder_that_cannot_be_written_is_still_read(caplog, monkeypatch):
    def refuse(*_):
        raise PermissionError("Read-only file system")

    with monkeypatch.context() as patch:  # Modes would not stop root.
        patch.setattr(Path, "write_bytes", refuse)
        assert not compile_afresh(caplog) and not any(FOLDER.iterdir())
    compile_afresh(caplog)
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert compile_afresh(caplog)


def test_other_warnings_are_shown_and_leave_the_cache_alone(caplog):
    compile_afresh(caplog)
    with pytest.warns(UserWarning) as shown, cache.compilation_cache():
        jax.numpy.zeros(1, "float64")  # JAX warns that x64 is off.
        try:
            raise ValueError
        except ValueError:
            warnings.warn("The user's own", stacklevel=1)
    assert len(shown) == 2 and compile_afresh(caplog)


def test_a_file_in_the_folders_place_does_no_harm(caplog):
    Path("cache").touch()
    assert not compile_afresh(caplog)


def test_the_command_uses_it_unless_told_not_to():
    run(f"transmit {SMALL} --out a.npz --no-cache")
    assert not FOLDER.exists()
    run(f"transmit {SMALL} --out b.npz --num-symbols 3")
    assert any(FOLDER.iterdir())


@pytest.mark.slow
def test_a_kept_program_serves_its_own_run_alone_and_a_damaged_one_is_replaced():
    def errors(words):
        run(
            f"ber {SMALL} --receivers ideal-mmse --snr 9 --frames 4 --overwrite {words}"
        )
        return oj.read_ber_csv("results/ber.csv")[0].bit_errors

    runs = "", "--seed 1", "--max-doppler 5kHz"
    expected = [errors(f"{words} --no-cache") for words in runs]
    jax.clear_caches()
    assert len(set(expected)) == 3 and [errors(words) for words in runs] == expected
    kept = list(FOLDER.glob("jit__run-*"))
    assert len(kept) == 2

    jax.clear_caches()
    for entry in kept:
        entry.write_bytes(entry.read_bytes()[:-9])
    assert errors("") == expected[0]


def test_a_finished_program_serves_the_same_call_alone_and_a_damaged_one_is_replaced(
    monkeypatch,
):
    samples = np.random.default_rng(0).normal(size=(3, 10)).astype(np.complex64)

    def check(frame, function=oj.demodulate):
        with cache.compilation_cache():
            grids = FrameProgram(Bound(function, frame=frame))((samples, 1))
        np.testing.assert_allclose(grids, oj.demodulate(samples, frame), atol=1e-6)
        return sorted(FOLDER.glob("program-*"))

    frame = oj.Frame(4, 2, 1)
    assert not check(frame, lambda y, frame: oj.demodulate(y, frame))  # A user's code.
    (program,) = check(frame)
    program.write_bytes(program.read_bytes()[:-9])
    assert check(frame) == [program]
    assert len(check(oj.Frame(4, 2, 2, "rcp"))) == 2
    with monkeypatch.context() as patch:
        patch.setattr(executables, "_write", None)
        check(oj.Frame(4, 2, 1))
    for count, other in enumerate(["_installation", "_processor"], 3):
        monkeypatch.setattr(executables, other, lambda: b"other")
        assert len(check(frame)) == count


def test_a_new_process_can_run_a_finished_program_that_calls_lapack():
    script = """
import numpy as np
from otfs_jax.cli.cache import compilation_cache
from otfs_jax.linalg.dense import least_squares
from otfs_jax.parallel.bound import Bound
from otfs_jax.recording.programs import FrameProgram
with compilation_cache():
    program = FrameProgram(Bound(least_squares, shift=None))
    (x,) = program((np.complex64([[[3], [4]]]), 2), (np.complex64([[6], [8]]), 2))
print(x.real.item())
"""
    for _ in range(2):
        printed = subprocess.check_output([sys.executable, "-c", script])
        assert float(printed) == pytest.approx(2)
        assert len(list(FOLDER.glob("program-*"))) == 1


def test_the_entries_used_longest_ago_make_room():
    for age, name in enumerate("cab"):
        Path(f"{name}-cache").write_bytes(bytes(10))
        os.utime(f"{name}-cache", (1000 - age, 1000 - age))
    Path("notes.txt").write_bytes(bytes(100))
    cache.trim(Path(), most_bytes=25)
    assert sorted(os.listdir()) == ["a-cache", "c-cache", "notes.txt"]


def test_a_kept_program_does_not_serve_other_points_of_the_same_number():
    def errors(points, words):
        np.save("points.npy", points)
        run(
            f"ber {SMALL} --receivers ideal-mmse --snr 9 --frames 4 --qam points.npy {words}"
        )
        return oj.read_ber_csv(f"{words.split()[1]}/ber.csv")[0].bit_errors

    close = [1, 1 + 0.1j]
    assert errors([1, -1.0], "--out a") < errors(close, "--out b")
