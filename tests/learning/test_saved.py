import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import otfs_jax as oj

FRAME = oj.Frame(16, 8, 3)


def nudged(model):
    return jax.tree.map(lambda leaf: leaf + 0.25 if eqx.is_array(leaf) else leaf, model)


def receiver(estimator, pilot=None):
    pilot = pilot or oj.EmbeddedPilot(
        FRAME, 3, 17, position=(4, 1), doppler_guard=2, phase=0.5
    )
    return oj.Receiver(FRAME, oj.QAM(16), pilot, 3, 700, estimator=estimator)


@pytest.mark.parametrize(
    "model",
    [
        receiver(oj.LearnedEstimator(3, 700, 4)),
        receiver(oj.ThresholdEstimator(2.5)),
        receiver(oj.LMMSEEstimator(3, 700, [0.7, 0.3])),
        receiver(None, oj.SuperimposedPilot(FRAME, 0.3)),
        oj.TunedMMSE(FRAME, 0.2),
        oj.Receiver(FRAME, oj.QAM(), oj.EmbeddedPilot(FRAME, 2)),
        receiver(oj.SpectrumEstimator(prior=oj.FittedPrior())),
        receiver(oj.SpectrumEstimator(3, oj.LearnedPrior(4))),
    ],
)
def test_a_saved_model_comes_back_whole(model):
    oj.save_model("my model", nudged(model))
    assert eqx.tree_equal(oj.load_model("my model", frame=FRAME), nudged(model))


def test_a_model_with_parts_of_ones_own_needs_a_template():
    model = eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(0))
    oj.save_model("m.npz", nudged(model))
    assert eqx.tree_equal(oj.load_model("m.npz", like=model), nudged(model))
    with pytest.raises(ValueError, match="MLP.*like"):
        oj.load_model("m.npz")
    with pytest.raises(ValueError, match="another model"):
        oj.load_model("m.npz", like=eqx.nn.MLP(2, 2, 4, 1, key=jax.random.key(0)))


def test_wrong_files_are_named():
    oj.save_model("m.npz", oj.TunedMMSE(FRAME, 0.2))
    with pytest.raises(ValueError, match="num_subcarriers=16.*not.*num_subcarriers=64"):
        oj.load_model("m.npz", frame=oj.Frame())

    data = Path("m.npz").read_bytes()
    for damaged in data[:-30], data.replace(b"15000", b"16000"), b"":
        Path("bad.npz").write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            oj.load_model("bad.npz")

    arrays = dict(np.load("m.npz"))
    header = json.loads(arrays["header.json"].tobytes()) | {"version": 3}
    np.savez(
        "new.npz",
        **arrays
        | {"header.json": np.frombuffer(json.dumps(header).encode(), np.uint8)},
    )
    with pytest.raises(ValueError, match="version 3.*Upgrade"):
        oj.load_model("new.npz")


def test_a_failed_save_keeps_the_old_file(monkeypatch, tmp_path):
    oj.save_model("m.npz", oj.TunedMMSE(FRAME, 0.2))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(np, "savez", lambda file, **_: file.write(b"half") / 0)
        oj.save_model("m.npz", oj.TunedMMSE(FRAME, 0.9))
    assert oj.load_model("m.npz").noise_var == pytest.approx(0.2)
    assert [path.name for path in tmp_path.iterdir()] == ["m.npz"]
