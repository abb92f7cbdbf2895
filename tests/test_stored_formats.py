"""Files written by earlier releases must keep opening. Never regenerate those in data/."""

import json
import shutil
from pathlib import Path

import faulty_schemes
import jax
import numpy as np
import pytest
from commands import ROOT, SMALL, run

import otfs_jax as oj

DATA = ROOT / "tests" / "data" / "version-1"
LATER = DATA.parent / "0.5.0"  # The first with codes, antennas and other waveforms.
NEWEST = DATA.parent / "0.6.0"  # The first with hardware, pulses, sweeps and `sense`.


@pytest.mark.parametrize("name", ["learned", "superimposed"])
def test_a_stored_model_keeps_its_numbers_and_its_pilot(name):
    model = oj.load_model(DATA / f"{name}.npz", frame=oj.Frame(16, 8, 3))
    for leaf in jax.tree.leaves(model.tuning):
        np.testing.assert_array_equal(leaf, 0.25)
    np.testing.assert_allclose(
        model.pilot.grid(), np.load(DATA / f"{name}-pilot.npy"), rtol=1e-5
    )


def test_a_stored_simulation_resumes_with_the_frames_that_it_began_with(capsys):
    shutil.copytree(DATA / "ber", "resumed")
    run("ber --config resumed/config.toml --out resumed")
    assert "version 0.1.0 of otfs-jax" in capsys.readouterr().err
    (found,), (expected,) = map(oj.read_ber_csv, ("resumed/ber.csv", DATA / "ber.csv"))
    assert (
        found.frames == expected.frames
        and abs(found.bit_errors - expected.bit_errors) <= 1
    )


@pytest.mark.slow
def test_a_stored_training_run_resumes():
    shutil.copytree(DATA / "train", "resumed")
    run("train --config resumed/config.toml --out resumed")
    expected = float(oj.load_model(DATA / "tuned.npz").noise_var)
    assert oj.load_model("resumed/model.npz").noise_var == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.slow
def test_a_stored_run_of_the_bounded_estimator_resumes(capsys):
    """It had made three of its four steps, and the release's fourth gave model.npz."""
    shutil.copytree(DATA / "train-estimator", "resumed")
    fourth = oj.load_model("resumed/model.npz").estimator.output
    third = np.load("resumed/training.npz")["0.estimator.output"]
    run("train --config resumed/config.toml --out resumed")
    printed = capsys.readouterr().out
    assert "at step 3" in printed
    found = oj.load_model("resumed/model.npz").estimator.output
    np.testing.assert_allclose(
        found, fourth if "step 4" in printed else third, atol=2e-4
    )


def test_a_version_2_model_keeps_its_weights_and_what_they_mean():
    folder = DATA.parent / "version-2"
    model = oj.load_model(folder / "told-nothing.npz")
    assert model.max_doppler is None
    with np.load(folder / "told-nothing-frame.npz") as frame:
        np.testing.assert_allclose(
            model(frame["y"]).symbols, frame["symbols"], atol=2e-3
        )


@pytest.mark.parametrize("name", ["train", "train-0.2.0"])
def test_a_version_2_training_run_resumes(name):
    shutil.copytree(DATA.parent / "version-2" / name, "resumed")
    expected = float(oj.load_model("resumed/model.npz").noise_var)
    run("train --config resumed/config.toml --out resumed")
    assert oj.load_model("resumed/model.npz").noise_var == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.slow
def test_this_version_still_traces_to_the_fingerprints_that_its_runs_hold():
    """Otherwise it would refuse to resume its own runs, as those of another loss.

    If a released version fails here, raise the package's version. Then, or if the version
    is not released, put the JSON that the failure shows in data/fingerprints.json.
    """
    run(f"train noise {SMALL} --steps 2 --batch-size 2 --validation-size 0")
    with np.load("trained/training.npz") as stored:
        header = json.loads(stored["header.json"].tobytes())
    own = {"own": lambda y, channel, frame: oj.mmse(y, channel, frame, 0.1)}
    oj.simulate_ber(oj.Link(oj.Frame(16, 8, 5)), own, 5, frames=1, checkpoint="c.json")
    counts = json.loads(Path("c.json").read_text())
    found = header["versions"] | header["functions"] | counts["functions"]
    del found["optax"], found["optimiser"]  # These two are not ours.
    recorded = json.loads((DATA.parent / "fingerprints.json").read_text())
    if recorded["jax"] != found["jax"]:
        pytest.skip(f"The fingerprints are those of jax {recorded['jax']}.")
    assert found == recorded, json.dumps(found)


@pytest.mark.parametrize("name", ["coded", "antennas", "afdm"])
def test_a_model_of_0_5_0_keeps_every_weight(name):
    model = oj.load_model(LATER / f"{name}.npz")
    found = {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(model)
    }
    with np.load(LATER / f"{name}.npz") as stored:
        for key in set(stored) - {"header.json"}:
            np.testing.assert_array_equal(found[key], stored[key], key)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coded", "antennas", "afdm"])
def test_a_model_of_0_5_0_decodes_its_frame(name):
    model = oj.load_model(LATER / f"{name}.npz")
    with np.load(LATER / f"{name}-frame.npz") as frame:
        found = model(frame["y"])
        np.testing.assert_array_equal(found.bits, frame["bits"])
    assert name != "coded" or found.decoded.ok


@pytest.mark.slow
def test_a_coded_run_of_two_waveforms_and_antennas_resumes():
    """It had counted 8 of its 16 frames, and the whole run gave ber.csv."""
    shutil.copytree(LATER / "ber", "resumed")
    run("ber --config resumed/config.toml --out resumed")
    points = map(oj.read_ber_csv, ("resumed/ber.csv", LATER / "ber.csv"))
    for found, expected in zip(*points, strict=True):
        assert (found.receiver, found.bits) == (expected.receiver, expected.bits)
        # Rounding decides whether about one block in a hundred decodes, and one of these.
        assert abs(found.block_errors - expected.block_errors) <= 1
        assert found.bit_errors == pytest.approx(expected.bit_errors, rel=0.2)


@pytest.mark.slow
def test_a_training_run_of_0_5_0_resumes(capsys):
    shutil.copytree(LATER / "train", "resumed")
    run("train --config resumed/config.toml --out resumed")
    assert "at step 4" in capsys.readouterr().out
    found, expected = map(oj.load_model, ("resumed/model.npz", LATER / "trained.npz"))
    assert found.frame == expected.frame
    assert found.noise_var == pytest.approx(float(expected.noise_var), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("folder", [DATA, LATER])
def test_a_training_run_of_an_earlier_release_can_be_extended(folder):
    shutil.copytree(folder / "train", "longer")
    run("train --config longer/config.toml --out longer --steps 40")
    with (
        np.load("longer/training.npz") as new,
        np.load(folder / "train/training.npz") as old,
    ):
        after, before = (json.loads(f["header.json"].tobytes()) for f in (new, old))
    assert len(after["losses"]) == 40
    assert after["losses"][: len(before["losses"])] == before["losses"]
    assert before["run"]["steps"] in dict(after["scores"])


@pytest.mark.slow
def test_a_stored_transmission_gives_its_payload_and_the_same_result():
    shutil.copytree(LATER, "old")
    run("equalize old/sent.npz --config old/sent.toml --out new.npz --payload new.txt")
    assert Path("new.txt").read_bytes() == Path("old/payload.txt").read_bytes()
    with np.load("old/result.npz") as old, np.load("new.npz") as new:
        for key in old:
            assert new[key].shape == old[key].shape, key
        for key in "bits", "message_bits", "crc_ok":
            np.testing.assert_array_equal(new[key], old[key], key)


def test_counts_that_came_from_a_fault_start_again_and_are_kept():
    shutil.copy(DATA.parent / "0.5.1" / "counts.json", "counts.json")
    old = json.loads(Path("counts.json").read_text())
    old["counts"][0]["errors"] += 1000  # To see that it is not counted again.
    Path("counts.json").write_text(json.dumps(old))
    with pytest.warns(UserWarning) as caught:
        points = faulty_schemes.simulate("counts.json", batch_size=6)
    notes = " ".join(
        str(each.message) for each in caught if "start again," in str(each)
    )
    assert all(f"receiver {name} " in notes for name in faulty_schemes.WRONG)
    assert not any(f"receiver {name} " in notes for name in faulty_schemes.RIGHT)

    fresh = faulty_schemes.simulate(None, batch_size=6)
    errors = [a.bit_errors - b.bit_errors for a, b in zip(points, fresh, strict=True)]
    assert errors == [1000, *[0] * 11]
    assert repr(faulty_schemes.simulate("counts.json")) == repr(points)
    kept = json.loads(Path("counts.json").read_text())["superseded"]
    assert [each["errors"] for each in kept] == [c["errors"] for c in old["counts"][4:]]
    assert (kept[-1]["receiver"], kept[-1]["snr_db"]) == ("one tap", 20)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pulse", "hardware"])
def test_a_model_of_0_6_0_decodes_its_frame(name):
    model = oj.load_model(NEWEST / f"{name}.npz")
    with np.load(NEWEST / f"{name}-frame.npz") as frame:
        bits = np.asarray(model(frame["y"]).bits)[model.pilot.data_mask]
        np.testing.assert_array_equal(bits, frame["bits"])


@pytest.mark.slow
def test_a_sweep_with_a_pulse_a_cdl_and_hardware_resumes():
    """Its counts are whole, and are marked here to see that none is counted again."""
    shutil.copytree(NEWEST / "ber", "resumed")
    counts = json.loads(Path("resumed/counts.json").read_text())
    for each in counts["counts"]:
        each["errors"] += 1
    Path("resumed/counts.json").write_text(json.dumps(counts))
    run("ber --config resumed/config.toml --out resumed")
    points = map(oj.read_ber_csv, ("resumed/ber.csv", NEWEST / "ber.csv"))
    for found, expected in zip(*points, strict=True):
        assert (found.swept, found.bit_errors) == (
            expected.swept,
            expected.bit_errors + 1,
        )


@pytest.mark.slow
def test_a_stored_shaped_transmission_gives_the_same_targets():
    shutil.copytree(NEWEST, "old")
    run("sense old/echoes.npy --config old/sent.toml --carrier 24e9 --out new.csv")
    old, new = (
        np.genfromtxt(f, delimiter=",", names=True)
        for f in ("old/targets.csv", "new.csv")
    )
    for column in old.dtype.names:
        np.testing.assert_allclose(new[column], old[column], rtol=0.01, err_msg=column)
