"""Bad input is one line that names flags. A fault of the program is never passed off as that."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT, SMALL, failure, run

import otfs_jax as oj
from otfs_jax.cli.flags import respelled
from otfs_jax.cli.main import cli
from otfs_jax.io import reader


def broken(*_, **__):
    raise ValueError("a fault of the program")


def test_a_value_error_that_is_no_bad_input_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(oj, "simulate_ber", broken)
    with pytest.raises(ValueError, match="a fault of the program"):
        run("ber")


def test_a_fault_is_no_reason_to_try_another_sample_rate(monkeypatch):
    run(f"transmit {SMALL} --out s.npz --oversample 2")
    conditioned = reader.condition_recording

    def broken_at_one_rate(*arguments, sample_rate, **options):
        works = broken if sample_rate == 720e3 else conditioned
        return works(*arguments, sample_rate=sample_rate, **options)

    monkeypatch.setattr(reader, "condition_recording", broken_at_one_rate)
    with pytest.raises(ValueError, match="a fault of the program"):
        run("equalize s.npz --config s.toml --out r.npz --sample-rate 720kHz")


def test_python_is_told_a_parameter_and_the_command_a_flag(capsys):
    Path("s.npz").touch()
    with pytest.raises(FileExistsError, match="`path`, or pass `overwrite=True`"):
        oj.transmit_file("s.npz")
    assert "--out, or pass --overwrite." in failure("transmit --out s.npz", capsys)
    with pytest.raises(oj.InputError, match="^num_symbols is 0"):
        oj.Frame(num_symbols=0)
    assert ": --num-symbols is 0" in failure("ber --num-symbols 0", capsys)


@pytest.mark.parametrize(
    ("words", "fault"),
    [("--out ''", "empty"), ("--out s.npz --oversample 1e300", "at most")],
)
def test_what_would_trip_numpy_or_pathlib_is_refused_first(words, fault, capsys):
    assert fault in failure(f"transmit {words}", capsys)


def test_a_message_is_one_text(capsys):
    message = failure("ber --frames 4294967296", capsys)
    assert message.startswith("otfs-jax: --frames is 4294967296. Give at most")


def test_a_file_that_is_named_like_an_option_keeps_its_name(capsys):
    Path("bits").write_bytes(b"RIFF" * 10)
    assert ": bits is a WAV file" in failure("equalize bits --out r.npz", capsys)


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("`code`", "--code-rate or --mcs"),
        ('`names["grid"]`', "--grid-name"),
        ("`SuperimposedPilot`", "--pilot superimposed"),
        ("`position`", "--pilot-position"),
        ("`pilot.boost_db`", "--pilot-boost"),
        ("`pilot.phase=radians(90)`", "--pilot-phase 90"),
        ('`qam=Constellation.named("8psk")`', "--qam 8psk"),
        ("`frame.subcarrier_spacing=7500`", "--subcarrier-spacing 7500"),
        ("`sox --ignore-length`", "`sox --ignore-length`"),
    ],
)
def test_a_parameter_is_respelled_with_its_value(python, command):
    assert respelled(f"Try {python}.", cli.commands["equalize"]) == f"Try {command}."


def messages():
    """Each text in the library's code that is no docstring, with {} for its values."""
    for path in (ROOT / "otfs_jax").rglob("*.py"):
        if path.parent.name == "cli":
            continue
        todo = [ast.parse(path.read_text(encoding="utf-8"))]
        while todo:
            node = todo.pop()
            if isinstance(node, ast.JoinedStr):
                parts = (
                    p.value if isinstance(p, ast.Constant) else "{}"
                    for p in node.values
                )
                yield path, "".join(parts)
            elif isinstance(node, ast.Constant):
                yield path, str(node.value)
            elif not (
                isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
            ):
                todo += ast.iter_child_nodes(node)


def test_the_library_names_no_flag_and_each_parameter_of_a_recording_has_one():
    named = set()
    for path, text in messages():
        assert not re.search(r"--[a-z{]", text), (path, text)
        if {"io", "recording"} & set(path.parts):
            named |= set(re.findall(r"`[^`]+`", text))
    spelled = {
        respelled(respelled(each, cli.commands["equalize"]), cli.commands["sense"])
        for each in named
    }
    left = {each for each in spelled if not re.match(r"--|`{}`|.*\[\"{}", each)}
    assert len(named) > 20
    assert left == {
        "`save -v7`",
        "`transmit`",
        "`otfs-jax train amplifier`",
        "`places=None`",
        "`channel`",
    }


def test_bad_input_is_still_of_the_type_that_releases_raised():
    assert issubclass(oj.InputError, ValueError)
    belief = inspect.unwrap(oj.symbol_step)
    with pytest.raises(oj.InputError) as caught:
        belief(np.zeros((4, 4), complex), oj.QAM())
    assert isinstance(caught.value, TypeError)
