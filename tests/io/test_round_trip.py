"""Frames sent by `transmit`, through a channel of the test's own, and brought back."""

import numpy as np
import pytest
from commands import failure, run
from reference import normal, relative_error

import otfs_jax as oj
from otfs_jax.io.formats.data_file import DataFile

FRAME = "--num-subcarriers 32 --num-symbols 8 --guard-length 6 --guard rcp"


def air(samples, lead, rng):
    """A weak first path and a strong late one, a carrier offset, an unknown gain and noise."""
    s = np.pad(samples, (lead, 40))
    time = np.arange(len(s)) / 480e3
    r = 0.3 * s * np.exp(2j * np.pi * 400 * time) + 1j * np.roll(s, 5) * np.exp(
        -2j * np.pi * 300 * time
    )
    return 2e-3 * (r * np.exp(2j * np.pi * 9100 * time) + 0.05 * normal(rng, len(s)))


@pytest.mark.parametrize(
    "pilot", ["embedded --pilot-position 30,2", "superimposed --pilot-power 0.25"]
)
@pytest.mark.slow
def test_frames_are_found_and_decoded_across_the_searchs_chunks(pilot, capsys):
    run(f"transmit --out tx.npy --frames 3 --gap 37 {FRAME} --pilot {pilot}")
    np.save("rx.npy", air(np.load("tx.npy"), 31_900, np.random.default_rng(0)))
    run("equalize rx.npy --config tx.toml --out result.npz --receiver detect")
    assert "BER: 0 (0 of" in capsys.readouterr().out
    result = np.load("result.npz")
    np.testing.assert_array_equal(result["data_bits"], np.load("tx.bits.npy"))
    np.testing.assert_allclose(
        result["starts"], 31_900 + 256 + 555 * np.arange(3), atol=1
    )
    np.testing.assert_allclose(result["carrier_offset"], 9100, atol=500)

    np.save("noise.npy", normal(np.random.default_rng(1), 40_000))
    assert "No whole frame" in failure(
        "equalize noise.npy --config tx.toml --out none.npz", capsys
    )


@pytest.mark.parametrize(
    "name",
    [
        "tx.npz",
        "tx.mat",
        "tx.npy",
        "tx.sigmf-meta",
        "tx.cf32",
        "tx.ci16",
        "tx.wav",
        "tx.csv",
    ],
)
def test_every_format_holds_the_modulated_bits(name):
    frame, bits = (
        oj.Frame(4, 2, 1),
        np.random.default_rng(0).integers(2, size=(2, 4, 2, 2)),
    )
    np.save("bits.npy", bits)
    oj.transmit_file(name, frame, bits="bits.npy")
    found = DataFile(name).variables["samples"].read().ravel()
    expected = np.ravel(oj.modulate(oj.QAM().map(bits), frame))
    gain = 30_000 / abs(expected).max() / (1 if name.endswith("16") else 2**15)
    gain = 1 if name.endswith(("npz", "mat", "npy")) else gain
    assert relative_error(found, gain * expected) < 1e-4
    with pytest.raises(FileExistsError):
        oj.transmit_file(name, frame)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [2, 2.5])
def test_an_oversampled_signal_passes_through_its_samples_and_keeps_to_its_band(factor):
    frame = oj.Frame(32, 8, 4)
    oj.transmit_file("plain.npy", frame, frames=250)
    oj.transmit_file("fast.npy", frame, frames=250, sample_rate=factor * 480e3)
    plain = np.load("plain.npy")[::2]
    fast = np.load("fast.npy")
    assert relative_error(fast[:: round(2 * factor)][: len(plain)], plain) < 1e-3
    spectrum = np.abs(np.fft.fft(fast * np.hanning(len(fast)))) ** 2
    outside = np.abs(np.fft.fftfreq(len(fast), 1 / factor)) > 0.55
    assert spectrum[outside].sum() < 1e-6 * spectrum.sum()


@pytest.mark.slow
def test_the_description_that_transmit_writes_is_enough_to_decode(capsys):
    np.savetxt("points.csv", [[0, 1], [2, 0], [-1, -1], [-2, 1]], delimiter=",")
    run(
        f"transmit --out tx/x.cu8 --frames 5 {FRAME} --qam points.csv --data-order rows "
        "--frames-per-preamble 2 --sample-rate 2.048MHz --delay-guard 7,5"
    )
    run("equalize tx/x.cu8 --config tx/x.toml --out result.mat")
    printed = capsys.readouterr()
    assert "BER: 0 (0 of 1520 bits)" in printed.out and not printed.err
