import json
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
from commands import failure, run
from radio import send, through_air, zadoff_chu
from reference import mimo_effective, mimo_ridge, mimo_taps, normal, relative_error

import otfs_jax as oj
from otfs_jax.io.contents.antennas import open_antennas
from otfs_jax.io.formats.variable import Variable

FRAME = oj.Frame(32, 8, 4)
FLAGS = "--num-subcarriers 32 --num-symbols 8 --guard-length 4"


def write_sigmf(samples, rate):
    Path("x.sigmf-data").write_bytes(samples.T.astype("<c8").tobytes())
    info = {"core:datatype": "cf32_le", "core:version": "1.0.0"}
    info |= {"core:sample_rate": rate, "core:num_channels": len(samples)}
    meta = {"global": info, "captures": [{"core:sample_start": 0}], "annotations": []}
    Path("x.sigmf-meta").write_text(json.dumps(meta))


def heard(streams, paths, rng, frame=FRAME, snr=25, dc=(0, 0, 0), **radio):
    """What each antenna records, for `paths[r][s]`."""
    antennas = []
    for row, offset in zip(paths, dc, strict=False):
        pairs = zip(streams, row, strict=True)
        total = sum(through_air(s, frame, rng, own, **radio) for s, own in pairs)
        antennas.append(total + offset + 10 ** (-snr / 20) * normal(rng, len(total)))
    return np.stack(antennas)


@pytest.mark.slow
def test_antennas_are_combined_in_every_form_of_file():
    """Each antenna alone has a null in the band, and too much noise."""
    rng = np.random.default_rng(0)
    pilot = oj.EmbeddedPilot(FRAME, 4)
    points = oj.QAM(16).point_table()
    samples, bits = send(pilot, points, 3, rng, zadoff_chu(128), burst=3)
    paths = [[[(0.7, 0, 200), (0.7 * turn, 2, 200)]] for turn in (1, -1, 1j)]
    x = heard([samples], paths, rng, snr=17, offset=3000, dc=(0.2, -0.3j, 0))
    np.save("bits.npy", bits)
    np.save("preamble.npy", zadoff_chu(128))
    write_sigmf(x, FRAME.sample_rate)
    np.save("rows.npy", x)
    scipy.io.savemat("columns.mat", {"samples": x.T})
    for index, gain in enumerate((1, 0.05, 4)):
        (gain * x[index]).astype("<c8").tofile(f"{index}.cf32")

    def errors(path):
        options = {"bits": "bits.npy", "preamble": "preamble.npy", "overwrite": True}
        report = oj.equalize_file(
            path, "out.npz", FRAME, oj.QAM(16), pilot=pilot, **options
        )
        assert report.frames == 3
        return report.bit_errors

    for path in "x.sigmf-meta", "rows.npy", "columns.mat":
        assert errors(path) <= 1
        with np.load("out.npz") as result:
            assert result["symbols"].shape == (3, 32, 8)
            assert np.abs(result["dc_offset"].mean(0) - [0.2, -0.3j, 0]).max() < 0.03
    assert errors(["0.cf32", "1.cf32", "2.cf32"]) <= 1
    assert errors("0.cf32") > 30


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "out", "radio"),
    [
        ("", "tx.npz", {"ppm": 60, "late": 0.3}),
        (
            "--pilot embedded --guard zp --oversample 2",
            "tx.sigmf-meta",
            {"offset": -900},
        ),
        (
            "--pilot embedded --guard rcp --payload note.txt",
            "tx.cf32",
            {"offset": 2500},
        ),
    ],
)
def test_two_senders_cross_the_air(options, out, radio):
    rng = np.random.default_rng(1)
    Path("note.txt").write_bytes(rng.bytes(150))
    frames = "" if "payload" in options else "--frames 4 --frames-per-preamble 2"
    run(f"transmit --out {out} --send-antennas 2 {FLAGS} {frames} {options}")
    ratio = 1 + ("oversample" in options)
    if out == "tx.npz":
        streams = np.load(out)["samples"]
    elif out == "tx.cf32":
        streams = [np.fromfile(f"tx.{index}.cf32", "<c8") for index in range(2)]
    else:
        assert json.loads(Path(out).read_text())["global"]["core:num_channels"] == 2
        streams = np.fromfile("tx.sigmf-data", "<c8").reshape(-1, 2).T
    # The first antenna hears nothing of the preamble that both send.
    gains = np.array([[[1, 0.5j], [-1, -0.5j]], [[0.6, -0.8], [1j, 0.4]]])
    paths = [[[(a, 0, 300), (b, 2 * ratio, -200)] for a, b in row] for row in gains]
    x = heard(streams / np.std(streams), paths, rng, **radio)
    write_sigmf(x, ratio * FRAME.sample_rate)
    payload = "--payload got.txt" if "payload" in options else ""
    run(f"equalize x.sigmf-meta --config tx.toml --out out.npz {payload}")
    sent = np.load(out)["bits"] if out == "tx.npz" else np.load("tx.bits.npy")
    with np.load("out.npz") as result:
        np.testing.assert_array_equal(result["data_bits"], sent)
        assert result["symbols"].shape[1:] == (2, 32, 8)
    assert not payload or Path("got.txt").read_bytes() == Path("note.txt").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("file", ["x.npz", "x.mat"])
def test_a_given_channel_gives_the_dense_solution(file):
    rng = np.random.default_rng(2)
    taps = np.stack([mimo_taps(rng, FRAME, (2, 2), 3) for _ in range(2)])
    pilot = oj.NoPilot(FRAME, send_antennas=2)
    x = oj.QAM(4).map(rng.integers(2, size=(2, 2, 32, 8, 2)))
    channel = oj.MimoChannel(taps, (0, 1, 4))
    y = np.asarray(
        oj.demodulate(oj.apply_channel(channel, oj.modulate(x, FRAME)), FRAME)
    )
    rest = {"taps": taps, "delays": [0, 1, 4], "noise_var": 0.01}
    np.savez("x.npz", grid=y, **rest)
    scipy.io.savemat("x.mat", {"grid": y.transpose(2, 3, 1, 0), **rest})
    oj.equalize_file(file, "out.npz", pilot=pilot)
    for index, found in enumerate(np.load("out.npz")["symbols"]):
        matrix = mimo_effective(taps[index], (0, 1, 4), FRAME)
        assert relative_error(found, mimo_ridge(matrix, y[index], 0.01, FRAME)) < 2e-4


@pytest.mark.slow
def test_paths_with_a_gain_for_each_antenna_are_read():
    rng = np.random.default_rng(3)
    samples, bits = send(oj.NoPilot(FRAME), oj.QAM(16).point_table(), 2, rng)
    gains = normal(rng, 3, 2)
    paths = [[[(a, 0, 0), (b, 3, 0)]] for a, b in gains]
    x = heard([samples], paths, rng, lead=0, tail=0)
    delays = np.array([0, 3]) / FRAME.sample_rate
    np.savez("x.npz", samples=x, gains=gains, delays=delays, dopplers=[0, 0], bits=bits)
    report = oj.equalize_file("x.npz", "out.npz", FRAME, oj.QAM(16), receiver="zf")
    assert (report.bits, report.bit_errors) == (bits.size, 0)


@pytest.mark.slow
def test_one_weak_antenna_among_four_is_named():
    rng = np.random.default_rng(4)
    gains = np.diag([1, 1, 0.03, 1])
    x = oj.QAM(4).map(rng.integers(2, size=(4, 32, 8, 2)))
    y = np.einsum("rs,smn->rmn", gains, x) + 0.1 * normal(rng, 4, 32, 8)
    np.savez("x.npz", grid=y, taps=gains, noise_var=0.01)
    with pytest.warns(UserWarning) as caught:
        oj.equalize_file("x.npz", "out.npz", pilot=oj.NoPilot(FRAME, send_antennas=4))
    (text,) = (str(w.message) for w in caught if "Transmit antenna" in str(w.message))
    assert text.startswith(
        "Transmit antenna 2, counting from zero, was not decoded in 1 of 1"
    )


@pytest.mark.slow
def test_a_model_is_trained_on_a_file_and_then_simulated():
    link = oj.Link(FRAME, channel=oj.ChannelModel("ETU", receive_antennas=3))
    pilot = oj.EmbeddedPilot(FRAME, 4)
    draw = link.draw(jax.random.key(0), 10)
    np.savez("x.npz", grid=link.receive(draw, 0.1, pilot), bits=draw.bits[:, 0])
    common = f"{FLAGS} --receive-antennas 3"
    run(f"train --data x.npz --steps 2 --batch-size 2 {common}")
    run(f"ber --model trained/model.npz --profile ETU --snr 8 --frames 8 {common}")
    assert all(point.ber < 0.01 for point in oj.read_ber_csv("results/ber.csv"))


@pytest.mark.parametrize(
    ("shape", "stated", "senders", "axis"),
    [
        ((3, 1000), None, None, 0),
        ((1000, 3), None, None, 1),
        ((2, 288), None, None, None),
        ((2, 288), 2, None, 0),
        ((2, 2, 288), 2, None, 1),
        ((288, 2, 2), 2, None, 1),
        ((2, 4, 32, 8), None, 2, 1),
        ((32, 8, 4, 2), None, 2, 2),
        ((8, 32, 8), 8, None, 0),
        ((5, 2, 32, 8), None, None, None),
    ],
)
def test_the_antennas_axis_is_the_one_next_to_a_frames_own(
    shape, stated, senders, axis
):
    values = normal(np.random.default_rng(0), *shape)
    variable = Variable("x", Path("x.npy"), lambda: values)
    found = open_antennas([variable], None, FRAME, 1.0, stated, senders)
    expected = [values] if axis is None else np.moveaxis(values, axis, 0)
    for source, own in zip(found.sources, expected, strict=True):
        assert set(source.variable.read().ravel()) == set(own.ravel())
    assert ("give `receive_antennas=2`" in str(found.notes)) == (shape[0] == 5)


def test_antennas_that_do_not_belong_together_are_refused(capsys):
    x = normal(np.random.default_rng(0), 2, 1000)
    np.savez("a.npz", samples=x[0], sample_rate=480e3)
    np.savez("b.npz", samples=x[1], sample_rate=960e3)
    np.save("both.npy", x)
    write_sigmf(x, 480e3)
    cases = {
        "a.npz b.npz": "rates differ",
        "a.npz a.npz": "once",
        "both.npy --receive-antennas 3": "does not hold 3 antennas",
        "x.sigmf-meta --receive-antennas 3": "has 2 antennas",
        "both.npy --max-doppler 100": "several antennas",
    }
    for inputs, words in cases.items():
        line = f"equalize {inputs} --out out.npz --pilot embedded {FLAGS}"
        assert words in failure(line, capsys)
    assert not Path("out.npz").exists()
