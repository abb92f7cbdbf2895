"""Checks against other people's files, in the folder that OTFS_REFERENCE_DATA names."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from commands import run
from reference import relative_error

import otfs_jax as oj
from otfs_jax.channel.profiles import cluster_table

DATA = Path(os.environ.get("OTFS_REFERENCE_DATA", "absent")).absolute()
pytestmark = pytest.mark.skipif(
    not DATA.is_dir(), reason="OTFS_REFERENCE_DATA is not set"
)


@pytest.mark.parametrize("guard", ["cp", "rcp", "zp", "rzp"])
def test_the_mathworks_helpers_agree(guard, x64):
    peer = scipy.io.loadmat(DATA / "peer_vectors" / f"mathworks_{guard.upper()}.mat")
    x = np.pad(peer["x"], [(0, 3 * (guard == "zp")), (0, 0)])
    frame = oj.Frame(len(x), 4, 3, guard)
    gains, lags, bins, s, r = (peer[name].ravel() for name in "hlksr")
    channel = oj.channel_from_paths(
        gains, lags / frame.sample_rate, bins * frame.doppler_resolution, frame
    )
    assert relative_error(oj.modulate(x, frame), 16 * s) < 1e-12
    assert relative_error(oj.apply_channel(channel, s), r) < 1e-12
    assert (
        relative_error(oj.zf(oj.demodulate(16 * r, frame), channel, frame), x) < 1e-10
    )


def peer_vectors(name):
    return scipy.io.loadmat(DATA / "peer_vectors" / f"{name}.mat", squeeze_me=True)


def peer_channel(peer, gains, cycles, frame):
    """From delays in samples and Doppler shifts in cycles a sample."""
    rate = frame.sample_rate
    return oj.channel_from_paths(gains, peer["delays"] / rate, cycles * rate, frame)


@pytest.mark.parametrize("name", ["afdm_rou_even", "afdm_rou_cpp"])
def test_rous_afdm_agrees(name, x64):
    peer = peer_vectors(name)
    frame = oj.Frame(int(peer["N"]), 1, 3, waveform=oj.AFDM(peer["c1"], peer["c2"]))
    cycles = -peer["dopplers"] / peer["N"]
    gains = peer["gains"] * np.exp(2j * np.pi * cycles * (peer["delays"] - 3))
    channel = peer_channel(peer, gains, cycles, frame)
    sent = oj.modulate(peer["x"][:, None], frame)
    y = oj.demodulate(oj.apply_channel(channel, sent), frame)
    assert relative_error(sent[3:], peer["s"]) < 1e-12
    assert relative_error(y[:, 0], peer["y"]) < 1e-12
    assert (
        relative_error(oj.zf(peer["y"][:, None], channel, frame)[:, 0], peer["x"])
        < 1e-9
    )


def test_thajs_otsm_agrees(x64):
    peer = peer_vectors("otsm_thaj")
    frame = oj.Frame(16, 8, 3, "zp", waveform="otsm")
    channel = peer_channel(peer, peer["gains"], peer["dopplers"] / 128, frame)
    sent = oj.modulate(peer["X"], frame)
    received = oj.apply_channel(channel, sent) + peer["noise"]
    assert relative_error(sent, peer["s"]) < 1e-12
    assert relative_error(oj.demodulate(received, frame), peer["Y"]) < 1e-12


ODD = np.sqrt(2)  # The peers' 4-QAM lies on the odd integers.


def test_ravitejas_message_passing_agrees():
    peer = peer_vectors("mp_raviteja")
    frame = oj.Frame(8, 8, 3, "rcp")
    cycles = peer["dopplers"] / 64
    gains = peer["gains"] * np.exp(-6j * np.pi * cycles)
    channel = peer_channel(peer, gains, cycles, frame)
    y, sent, expected = (np.moveaxis(peer[k], -1, 0) / ODD for k in ("Y", "X", "X_mp"))
    assert np.abs(expected - sent).max() > 1  # So the same errors must be made.
    for taps in None, 1:
        found = oj.message_passing(
            y, channel, frame, peer["noise_var"] / 2, oj.QAM(), 8, doppler_taps=taps
        )
        np.testing.assert_allclose(oj.QAM().map(found.bits), expected, atol=1e-5)


def test_thajs_mrc_and_message_passing_agree():
    peer = peer_vectors("mrc_mp_thaj_4qam")
    frame = oj.Frame(16, 8, 3, "zp")
    qam = oj.QAM()
    channel = peer_channel(peer, peer["gains"], peer["dopplers"] / 128, frame)
    y = peer["Y"] / ODD
    noise_var = peer["noise_var"] / 2
    found = qam.nearest(oj.mrc(y, channel, frame, noise_var, qam))
    np.testing.assert_allclose(ODD * found[:13], peer["X_mrc"], atol=1e-5)

    # Theirs takes the zero rows for data whose echoes end with the symbol.
    taps = np.reshape(channel.taps, (-1, 8, 16))
    taps = np.where(np.arange(16) < np.reshape(channel.delays, (-1, 1, 1)), 0, taps)
    taps = np.pad(taps, [(0, 0), (0, 0), (3, 0)]).reshape(len(taps), -1)
    given = y, oj.Channel(taps, channel.delays), replace(frame, guard="cp"), noise_var
    found = oj.message_passing(*given, qam, 15, damping=0.7)
    np.testing.assert_allclose(ODD * qam.map(found.bits), peer["X_mp"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rx_otfs_USRP_Tx_text", "rx_otfs_USRP_Tx_text_dp"])
def test_another_transmitters_packets_decode(name, capsys):
    run(
        f"equalize '{DATA}/waveforms/{name}.mat' --out out.npz --samples-name packet_data "
        "--preamble preamble --bits codeBits --num-subcarriers 200 --num-symbols 4 --guard rcp "
        "--guard-length 16 --subcarrier-spacing 5000 --pilot embedded --pilot-position 99,1 "
        "--pilot-boost 13 --max-delay 12"
    )
    assert "(0 of 1400 bits)" in capsys.readouterr().out


@pytest.mark.slow
def test_another_transmitters_long_recording_decodes(capsys):
    run(
        f"equalize '{DATA}/waveforms/rx_otfs_USRP_Tx_text_250k_nd_fixSub.mat' --out out.npz "
        "--samples-name packet_data --preamble preamble --bits codeBits --num-subcarriers 50 "
        "--num-symbols 4 --guard rcp --guard-length 4 --subcarrier-spacing 5000 "
        "--pilot embedded --pilot-position 24,1 --pilot-boost 13 --max-delay 4"
    )
    assert "(0 of 1312000 bits)" in capsys.readouterr().out


@pytest.mark.parametrize("letter", "ABCDE")
def test_the_cdl_tables_are_the_published_ones(letter):
    published = json.loads((DATA / "cdl_profiles.json").read_text())
    model = published["models"][letter]
    table, rays = cluster_table(f"CDL-{letter}")
    rows = np.c_[table["delays_rms"], table["powers_db"], table["angles_deg"]]
    assert rows.tolist() == model["rows"]
    assert rays.tolist() == published["ray_offsets"]
    assert (table["line_of_sight"], table["spreads_deg"]) == (
        model["los"],
        model["spreads_deg"],
    )
