from pathlib import Path

import click
import numpy as np
import pytest
from commands import SMALL, failure, run

import otfs_jax as oj
from otfs_jax.cli.main import cli
from otfs_jax.io.formats.config import read_toml

BER = f"ber {SMALL} --receivers ideal-mmse --frames 10 --snr 10"


def test_a_list_of_speeds_gives_one_table_and_its_config_repeats_it():
    run(f"{BER} --speed 120,300,500")
    points = oj.read_ber_csv("results/ber.csv")
    assert [p.swept for p in points] == [{"speed": v} for v in (120, 300, 500)]
    run(f"{BER} --speed 300 --out one")
    (alone,) = oj.read_ber_csv("one/ber.csv")
    assert not alone.swept and alone.bit_errors == points[1].bit_errors
    run("ber --config results/config.toml --out again")
    assert Path("again/ber.csv").read_text() == Path("results/ber.csv").read_text()


@pytest.mark.parametrize(
    "name, text, expected",
    [
        ("speed", "120", 120),
        ("speed", "10,20m/s", [36, 72]),
        ("num_paths", "1:2:5", [1, 3, 5]),
        ("pilot_power", "5,10%", [0.05, 0.1]),
        ("code_rate", "1/4,0.5", [0.25, 0.5]),
        ("code_rate", "0.25:0.25:0.75", [0.25, 0.5, 0.75]),
        ("doppler_rate", "-1,2kHz/s", [-1000, 2000]),
        ("delay_spread", "[30,300ns]", [3e-8, 3e-7]),
        ("num_paths", "1,2.5", None),
        ("max_doppler", "1,000", None),
    ],
)
def test_lists_are_read_as_people_type_them(name, text, expected):
    (option,) = (each for each in cli.commands["ber"].params if each.name == name)
    if expected is None:
        with pytest.raises(click.BadParameter):
            option.type.convert(text, option, None)
    else:
        assert option.type.convert(text, option, None) == expected


def test_a_bad_value_anywhere_in_a_list_is_refused_before_any_work(capsys):
    assert "--speed is -5" in failure(f"{BER} --speed 120,-5", capsys)
    assert "--send-antennas is 1" in failure(f"{BER} --send-powers 0,-10", capsys)
    assert not Path("results").exists()


@pytest.mark.slow
def test_random_paths_users_and_offsets_are_those_of_the_library():
    users = "--send-antennas 2 --receive-antennas 2 --send-powers 0,-6"
    offsets = "--send-doppler-offsets 0,2kHz --doppler-offset 300 --doppler-rate 1e5"
    line = BER.replace("ideal-mmse", "mmse")
    run(f"{line} --num-paths 2,3 --max-delay 4 {users} {offsets}")
    run("ber --config results/config.toml --out again")
    model = oj.ChannelModel(
        oj.RandomPaths(1, 4),
        fading="one-ray",
        receive_antennas=2,
        doppler_offset=300,
        doppler_rate=1e5,
        send_powers_db=[0, -6],
        send_doppler_offsets=[0, 2000],
    )
    link = oj.Link(oj.Frame(16, 8, 5), channel=model)
    points = oj.simulate_ber(link, ["mmse"], 10, frames=10, sweep={"num_paths": [2, 3]})
    assert (
        oj.read_ber_csv("results/ber.csv") == oj.read_ber_csv("again/ber.csv") == points
    )


@pytest.mark.slow
def test_a_list_of_mcs_brings_each_ones_constellation():
    run(f"{BER} --mcs 2,12")
    run("ber --config results/config.toml")
    low, high = oj.read_ber_csv("results/ber.csv")
    assert high.bits > 2 * low.bits and Path("results/bler.png").exists()


@pytest.mark.slow
def test_more_steps_extend_a_run_with_a_new_decay(capsys):
    def weight(folder):
        return np.load(f"{folder}/training.npz")["0.log_noise_var"]

    line = f"train noise {SMALL} --batch-size 2 --validation-size 2"
    run(f"{line} --steps 4")
    before = weight("trained")
    assert "seed was 0" in failure(f"{line} --steps 5 --seed 1", capsys)
    run(f"{line} --steps 5")
    assert (
        "from 4 to 5 steps. The learning rate starts a new decay"
        in capsys.readouterr().err
    )
    assert before - weight("trained") > 0.06  # The old decay had reached 0.002.
    run(f"{line} --steps 7")
    run(f"{line} --steps 7")
    assert read_toml("trained/config.toml")["train"]["restarts"] == [4, 5]
    run("train --config trained/config.toml --out again")
    assert weight("again") == weight("trained")
    assert "steps was 7" in failure(f"{line} --steps 6", capsys)
