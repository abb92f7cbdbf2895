"""Other waveforms through the whole link: simulations, the receiver, codes and files."""

from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from commands import failure, run

import otfs_jax as oj
from otfs_jax.cli.schemes import _default_names

CHIRPED = oj.AFDM(0.0537, 0.013)
SMALL = "--num-subcarriers 32 --num-symbols 8 --guard-length 3"
slow = pytest.mark.slow


def small_link(waveform, doppler=1e3, **antennas):
    frame = oj.Frame(32, 16, 4, waveform=waveform)
    return oj.Link(frame, channel=oj.ChannelModel("ETU", doppler, **antennas))


def test_a_waveform_has_the_same_errors_alone_and_beside_others():
    run(
        f"ber {SMALL} --profile EVA --waveform OTSM,ofdm --receivers mmse,ofdm-mmse "
        "--snr 8 --frames 6 --out both"
    )
    errors = {p.receiver: p.bit_errors for p in oj.read_ber_csv("both/ber.csv")}
    assert list(errors) == ["otsm:mmse", "ofdm:mmse", "ofdm-mmse"]
    link = oj.Link(oj.Frame(32, 8, 3, waveform="ofdm"), channel=oj.ChannelModel("EVA"))
    (alone,) = oj.simulate_ber(link, ["mmse"], [8], frames=6)
    assert errors["ofdm:mmse"] == errors["ofdm-mmse"] == alone.bit_errors
    assert errors["ofdm:mmse"] > errors["otsm:mmse"] > 0


@slow
def test_a_coded_waveform_has_the_same_errors_on_another_waveforms_link():
    options = {"frames": 6, "code": 0.5}
    (beside,) = oj.simulate_ber(small_link(CHIRPED), ["ofdm:mmse"], 2, **options)
    (alone,) = oj.simulate_ber(small_link("ofdm"), ["mmse"], 2, **options)
    assert beside.bit_errors == alone.bit_errors > 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("ber --waveform otfs,afdm --receivers mrc", "Use otfs:mrc"),
        ("ber --receivers gfdm:mmse", "Unknown waveform 'gfdm'"),
        ("ber --receivers afdm:ofdm-mmse", "Leave out 'afdm:'"),
        ("ber --chirp-rates 0.1,0", "Add --waveform afdm"),
        ("ber --config rates.toml", "Add --waveform afdm"),
        (
            "ber --config rates.toml --waveform otfs --receivers afdm:zf",
            "Add --waveform",
        ),
        ("train estimator --waveform afdm", "Use the task `adapt`"),
        ("ber --waveform afdm --chirp-rates 0.1", "Give two numbers"),
        ("transmit --out x.npz --waveform otfs --waveform afdm", "only `ber` compares"),
        (
            "transmit --out x.npz --waveform afdm --pilot embedded",
            "--pilot superimposed",
        ),
    ],
)
def test_waveforms_that_cannot_be_run_are_refused(command, message, capsys):
    Path("rates.toml").write_text("chirp_rates = [0.1, 0]")
    assert message in failure(command, capsys)


@slow
@pytest.mark.parametrize("antennas", [{}, {"receive_antennas": 2, "send_antennas": 2}])
@pytest.mark.parametrize("waveform", ["ofdm", "otsm", "afdm", CHIRPED], ids=str)
def test_llrs_predict_their_errors_with_the_channel_and_without(waveform, antennas):
    link = small_link(waveform, **antennas)
    frame = link.frame
    draw = link.draw(jax.random.key(0), 40)
    noise_var = 0.2 if antennas else 0.1
    pilot = oj.SuperimposedPilot(
        frame, 0.2, send_antennas=antennas.get("send_antennas")
    )
    y = link.receive(draw, noise_var, pilot)
    given = y, draw.channel, frame, noise_var, link.qam
    results = (
        oj.detect(*given, 1, pilot=pilot),
        oj.detect(*given, pilot=pilot),
        oj.Receiver(frame, link.qam, pilot)(y),
    )
    rates = [float(np.mean(found.bits != draw.bits)) for found in results]
    assert rates[1] < rates[0] and rates[2] < 2 * rates[1]
    for found, rate in zip(results, rates, strict=True):
        assert 0.8 < float(found.predicted_ber.mean()) / rate < 1.25
        # Calibrated cell by cell, and not only on average: bits that are sure are right.
        wrong = np.asarray(found.bits != draw.bits)[np.abs(found.llrs) > 6]
        # Several antennas leave a heavier tail: see docs/antennas.md.
        assert wrong.mean() < (4e-3 if antennas else 2e-3)
    # With the chirps and antennas, the fit of one of these frames overshoots in every round.
    found, true = (np.abs(c.taps) ** 2 for c in (results[2].channel, draw.channel))
    gains = [taps.reshape(40, -1).sum(1) for taps in (found, true)]
    assert np.all(gains[0] < 2 * gains[1])


@slow
@pytest.mark.parametrize("waveform", ["ofdm", "afdm"])
def test_symbols_that_are_decoded_apart_do_not_make_the_estimate_diverge(waveform):
    link = oj.Link(
        oj.Frame(waveform=waveform), channel=oj.ChannelModel(max_doppler=4e3)
    )
    pilot = oj.SuperimposedPilot(link.frame)
    draw = link.draw(jax.random.key(1), 16)
    found = oj.Receiver(link.frame, link.qam, pilot)(link.receive(draw, 0.01, pilot))
    assert oj.channel_error(found.channel, draw.channel).max() < 0.2


@slow
def test_a_receiver_with_known_bounds_distrusts_symbols_that_fit_badly():
    link = small_link("afdm", doppler=3e3)
    pilot = oj.SuperimposedPilot(link.frame, 0.15)
    draw = link.draw(jax.random.key(0), 200)
    receiver = oj.Receiver(link.frame, link.qam, pilot, max_delay=3, max_doppler=3e3)
    found = receiver(link.receive(draw, 0.01, pilot))
    wrong = np.asarray(found.bits != draw.bits)
    assert wrong[np.abs(found.llrs) > 6].mean() < wrong.mean() / 3


@slow
@pytest.mark.parametrize(
    "link",
    [small_link("ofdm"), small_link("otfs", receive_antennas=2)],
    ids=["ofdm", "antennas"],
)
def test_the_default_receivers_suit_the_link(link):
    points = oj.simulate_ber(link, snr_db=20, frames=2)
    assert [p.receiver for p in points] == ["mmse", "detect"]
    assert max(p.ber for p in points) < 0.05


@slow
@pytest.mark.parametrize("waveform", ["ofdm", CHIRPED], ids=str)
def test_every_receiver_decodes_a_code(waveform):
    names = [
        "zf",
        "mmse",
        "turbo-detect",
        "turbo-superimposed",
        "turbo-learned-superimposed",
    ]
    points = oj.simulate_ber(small_link(waveform), names, [-2, 22], frames=8, code=0.5)
    assert [p.block_errors for p in points] == [8, 0] * len(names)


@slow
@pytest.mark.parametrize("flags", ["ofdm", "otsm", "afdm --chirp-rates 0.0537,0.013"])
def test_a_file_crosses_a_radio_in_any_waveform(flags, capsys):
    Path("note.txt").write_text("Any waveform. " * 8)
    run(f"transmit {SMALL} --waveform {flags} --payload note.txt --out sent.npy")
    sent = np.pad(np.load("sent.npy"), 50)
    time = np.arange(len(sent))
    echo = 0.7 * np.roll(sent, 2) * np.exp(2j * np.pi * time / 900)
    noise = np.random.default_rng(0).normal(size=(len(sent), 2)) @ [0.05, 0.05j]
    np.save("heard.npy", (sent + echo) * np.exp(2j * np.pi * time / 400) + noise)
    for receiver in "detect", "zf":
        run(
            f"equalize heard.npy --config sent.toml --out out.npz --payload back.txt "
            f"--receiver {receiver} --overwrite"
        )
        assert Path("back.txt").read_text() == Path("note.txt").read_text()
        assert "warning" not in "".join(capsys.readouterr()).lower()
    with pytest.raises(SystemExit):
        run("equalize heard.npy --config sent.toml --waveform otfs --out wrong.npz")
    assert "--waveform" in "".join(capsys.readouterr())


def test_a_model_keeps_its_waveform():
    frame = oj.Frame(32, 8, 3, waveform=CHIRPED)
    oj.save_model(
        "model.npz", oj.Receiver(frame, oj.QAM(), oj.SuperimposedPilot(frame))
    )
    assert oj.load_model("model.npz").frame == frame
    with pytest.raises(ValueError, match="is a model for"):
        oj.load_model("model.npz", frame=oj.Frame(32, 8, 3))


def test_a_model_of_your_own_keeps_its_waveform_and_trains_on_one():
    class Own(eqx.Module):
        frame: oj.Frame
        gain: jax.Array

    oj.save_model("own.npz", Own(oj.Frame(), jax.numpy.ones(())))
    with pytest.raises(ValueError, match="is a model for"):
        oj.load_model(
            "own.npz", like=Own(oj.Frame(waveform="afdm"), jax.numpy.ones(()))
        )
    with pytest.raises(ValueError, match="differ in more than their channel"):
        oj.link_loss([small_link("otfs"), small_link("afdm")], 10)


@slow
def test_every_form_of_mmse_and_the_bound_tell_the_decoder_which_cells_faded():
    forms = {
        "mmse": "mmse",
        "partial": partial(oj.mmse, solver="cg"),
        "bound": "matched-filter-bound",
    }
    points = oj.simulate_ber(small_link("ofdm"), forms, [4], frames=60, code=0.5)
    plain, wrapped, bound = (p.block_errors for p in points)
    assert 0 < bound <= plain == wrapped


@slow
def test_a_model_trains_on_one_waveform_and_joins_a_run_of_several():
    link = f"{SMALL} --profile EVA"
    run(f"train noise {link} --waveform ofdm --steps 2 --validation-size 0")
    run(
        f"ber {link} --waveform otfs,ofdm --model trained/model.npz --receivers "
        "otfs:ideal-zf --snr 20 --frames 4"
    )
    assert oj.read_ber_csv("results/ber.csv")[1].ber < 0.1


def test_the_default_coded_receivers_suit_the_guard():
    link = oj.Link(oj.Frame(guard="rcp"))
    assert "ofdm-one-tap" not in _default_names({"waveform": None}, link, 0.5)
    assert "ofdm-one-tap" in _default_names({"waveform": None}, oj.Link(), 0.5)
