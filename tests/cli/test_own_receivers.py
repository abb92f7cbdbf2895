"""A user's receiver in the commands and on a recording."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from commands import SMALL, failure, run
from radio import send, through_air

import otfs_jax as oj

slow = pytest.mark.slow
MODULE = """
from pathlib import Path
import otfs_jax as oj

Path("imported").touch()


@oj.declare(bias="mmse")
def My_MMSE(y, channel, frame, noise_var):
    return oj.mmse(y, channel, frame, noise_var)


def soft(y, channel, frame, noise_var, qam):
    return oj.detect(y, channel, frame, noise_var, qam).llrs


frame = oj.Frame(32, 8, 4)
whole = oj.Receiver(frame, oj.QAM(), oj.EmbeddedPilot(frame, 4), detector=soft)
one_tap = oj.ofdm_one_tap
number = 3
"""


@pytest.fixture(autouse=True)
def own_package(in_scratch_folder, monkeypatch):
    Path("my_lab").mkdir()
    Path("my_lab/Nets.py").write_text(MODULE)
    Path("broken.py").write_text("import a_missing_library")
    Path("ofdm.py").write_text("raise SystemExit('The waveform comes first.')")
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in "my_lab", "my_lab.Nets":
        sys.modules.pop(name, None)


def test_ber_runs_a_users_receiver_on_any_waveform_and_a_file_alone_does_not(capsys):
    names = "--receivers my_lab.Nets:My_MMSE,OFDM:my_lab.Nets:My_MMSE,ofdm:MMSE"
    run(f"ber {SMALL} --qam 16 --snr 14 --frames 4 {names}")
    errors = {p.receiver: p.bit_errors for p in oj.read_ber_csv("results/ber.csv")}
    assert errors["ofdm:my_lab.Nets:My_MMSE"] == errors["ofdm:mmse"]
    assert 0 < errors["my_lab.Nets:My_MMSE"] != errors["ofdm:mmse"]
    run(f"ber --config results/config.toml {names}")

    del sys.modules["my_lab.Nets"]
    Path("imported").unlink()
    Path("own.toml").write_text('receiver = "my_lab.Nets:soft"')
    assert "give --receivers on" in failure("ber --config results/config.toml", capsys)
    line = "equalize in.npy --out out.npz --config own.toml"
    assert "give --receiver on" in failure(line, capsys)
    assert not Path("imported").exists()


@slow
def test_a_receiver_with_a_waveform_of_its_own_has_one_curve():
    names = "my_lab.Nets:one_tap,my_lab.Nets:My_MMSE"
    run(f"ber {SMALL} --snr 14 --frames 2 --waveform otfs,afdm --receivers {names}")
    assert [p.receiver for p in oj.read_ber_csv("results/ber.csv")] == [
        "my_lab.Nets:one_tap",
        "otfs:my_lab.Nets:My_MMSE",
        "afdm:my_lab.Nets:My_MMSE",
    ]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("my_lab.Nets:absent", "Nets.py has no absent"),
        ("my_lab.nets:soft", "no such module"),
        ("my_lab/Nets.py:soft", "package.module:name"),
        ("broken:receiver", "ModuleNotFoundError in"),
        ("my_lab.Nets:number", "number is 3"),
        ("my_lab.Nets:whole", "Use one frame for both"),
    ],
)
def test_a_name_that_leads_to_no_receiver_is_explained(name, message, capsys):
    assert message in failure(f"ber {SMALL} --receivers {name}", capsys)


FRAME = oj.Frame(32, 8, 4)
PILOT = oj.EmbeddedPilot(FRAME, 4)
PATHS = (0.8, 0, 300), (0.5j, 2, -400)


def recording():
    rng = np.random.default_rng(0)
    sent, bits = send(PILOT, oj.QAM().point_table(), 3, rng, oj.make_preamble(), gap=30)
    return through_air(sent, FRAME, rng, paths=PATHS, snr=22, offset=900), bits


@slow
@pytest.mark.parametrize(
    "name", ["my_lab.Nets:My_MMSE", "otfs:my_lab.Nets:soft", "my_lab.Nets:whole", "MRC"]
)
def test_equalize_runs_a_users_receiver(name, capsys):
    samples, bits = recording()
    np.save("in.npy", samples)
    flags = "--num-subcarriers 32 --num-symbols 8 --guard-length 4 --pilot embedded"
    flags = "" if name.endswith("whole") else flags
    run(
        f"equalize in.npy --out out.npz --preamble-length 256 {flags} --receiver {name}"
    )
    assert "warning" not in "".join(capsys.readouterr()).lower()
    with np.load("out.npz") as result:
        np.testing.assert_array_equal(result["data_bits"], bits)
        assert result["predicted_ber"].max() < 1e-3


@slow
def test_a_recording_takes_a_wrapped_model_and_doubts_wrong_llrs():
    signal = oj.condition_recording(recording()[0], FRAME)
    places = list(oj.find_frames(signal, PILOT, oj.make_preamble()))
    model = oj.Receiver(FRAME, oj.QAM(), PILOT, rounds=0)

    def receive(receiver):
        return list(
            oj.receive_frames(signal, places, oj.QAM(), PILOT, receiver=receiver)
        )

    plain = receive(model)
    for frames in receive(jax.jit(model)), receive(lambda y: model(y).llrs):
        assert len(frames) == 3 and all(frame.is_decoded for frame in frames)
        np.testing.assert_array_equal([f.bits for f in frames], [f.bits for f in plain])
    assert not any(frame.is_decoded for frame in receive(lambda y: -model(y).llrs))
    with pytest.raises(ValueError, match="only a simulation knows"):
        receive(oj.matched_filter_bound)
