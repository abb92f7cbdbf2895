"""Values as people type them, and what wins between the command line and a file."""

import io
import re
import sys
import tomllib
from pathlib import Path
from typing import get_args

import click
import pytest
from commands import SMALL, failure, run

import otfs_jax as oj
from otfs_jax.channel.model import Fading
from otfs_jax.channel.paths import DelayMode
from otfs_jax.cli.main import cli
from otfs_jax.cli.topics import TOPICS
from otfs_jax.waveform.frame import WAVEFORMS
from otfs_jax.waveform.guards import GUARDS
from otfs_jax.waveform.labels import LABELS
from otfs_jax.waveform.layout import DATA_ORDERS


@pytest.fixture
def settings(monkeypatch):
    """The settings that `ber` stores for some options, with the simulation left out."""
    point = oj.BerPoint("mmse", 0.0, 1, 8, 1, 0.125, 0.0, 1.0)
    monkeypatch.setattr(oj, "simulate_ber", lambda *_, **__: [point])
    monkeypatch.setattr(oj, "plot_ber", lambda *_, **__: None)
    monkeypatch.setattr(oj, "save_figure", lambda *_, **__: None)

    def stored(words):
        run(f"ber {words} --overwrite")
        return tomllib.loads(Path("results/config.toml").read_text())["ber"]

    return stored


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("--receivers 'IDEAL_MMSE, Zf'", "--receivers ideal-mmse,zf"),
        ("--estimator LMMSE --pilot Embedded", "--estimator lmmse --pilot embedded"),
        ("--fading One_Ray --guard RCP", "--fading one-ray --guard rcp"),
        ("--qam 16QAM", "--qam 16"),
        ("--qam QAM-64", "--qam 64"),
        ("--qam qpsk", "--qam 4"),
        (
            "--waveform AFDM --chirp-rates 3/128,0",
            "--waveform afdm --chirp-rates 0.0234375,0",
        ),
        ("--subcarrier-spacing 7.5kHz", "--subcarrier-spacing 7500"),
        ("--speed 100m/s --carrier '2400 MHZ'", "--speed 360 --carrier 2.4e9"),
        ("--profile TDL-C --delay-spread 300ns", "--profile TDL-C --delay-spread 3e-7"),
        ("--path-delays 0,300ns,1.2µs", "--path-delays 0,3e-7,1.2e-6"),
        ("--path-delays 0,1,2us", "--path-delays 0,1e-6,2e-6"),
        ("--snr=−4:2:0dB --tolerance 10%", "--snr=-4,-2,0 --tolerance 0.1"),
    ],
)
def test_a_value_may_have_any_case_and_its_unit(settings, typed, plain):
    assert settings(typed) == settings(plain)


def test_a_wrong_unit_is_refused_with_an_example(capsys):
    assert "'15ms'. Write a number, as in 15000 or 15kHz" in failure(
        "ber --subcarrier-spacing 15ms", capsys
    )
    assert "'8ask'" in failure("ber --qam 8ask", capsys)


@pytest.mark.parametrize(
    ("file", "typed"),
    [
        ("path_delays = [0.0]\npath_powers = [0.0]", "--profile VehA"),
        ('profile = "TDL-C"\ndelay_spread = "300ns"', "--profile EVA"),
        ('profile = "EVA"', "--path-delays 0"),
        ("speed = 100", "--max-doppler 1000"),
        ("max_doppler = 50", "--speed 100"),
        ("frames = 5", "--tolerance 0.2"),
        ("ebn0 = true", "--no-ebn0"),
    ],
)
def test_a_typed_option_beats_its_rival_in_a_file(settings, file, typed):
    Path("c.toml").write_text(file)
    assert settings(f"{typed} --config c.toml") == settings(typed)


def test_a_files_setting_that_agrees_with_a_typed_option_is_kept(settings):
    Path("c.toml").write_text('profile = "TDL-C"\ndelay_spread = 1e-7')
    assert settings("--profile TDL-A --config c.toml")["delay_spread"] == 1e-7


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_output_survives_a_console_that_is_not_utf8(encoding, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    for command in cli.commands:
        run(f"{command} --help")
    run(f"transmit {SMALL} --out σ名.npz")
    console.flush()
    assert b"--noise-var" in console.buffer.getvalue() and Path("σ名.npz").exists()


def test_help_lists_every_option_once_under_its_topic():
    for command in cli.commands.values():
        text = command.get_help(click.Context(command))
        for option in command.params:
            if isinstance(option, click.Option):
                listed = re.findall(rf"(?m)^  (?:--\S+, )?{option.opts[0]}[ ,\n]", text)
                assert len(listed) == 1, option.opts
    ber = cli.commands["ber"]
    sections = re.split(r"(?m)^(\w+):$", ber.get_help(click.Context(ber)))
    topics = dict(zip(sections[1::2], sections[2::2], strict=True))
    assert "--correlation" in topics["Antennas"] and "--snr" in topics["Options"]
    assert max(text.count("\n  --") for text in topics.values()) < 16
    names = {option.name for each in cli.commands.values() for option in each.params}
    assert set(" ".join(TOPICS.values()).split()) <= names


def test_the_commands_offer_the_librarys_choices():
    options = {p.name: p for each in cli.commands.values() for p in each.params}
    for name, choices in {
        "guard": GUARDS,
        "waveform": WAVEFORMS,
        "labels": LABELS,
        "data_order": DATA_ORDERS,
        "fading": get_args(Fading),
        "delay_mode": get_args(DelayMode),
    }.items():
        assert set(options[name].type.choices) == set(choices), name
