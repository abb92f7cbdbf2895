import enum
import json
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from commands import ROOT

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


def network(activation):
    return eqx.nn.MLP(2, 2, 4, 1, activation, key=jax.random.key(0))


def leaky(slope):
    return lambda x: jnp.where(x > 0, x, slope * x)


def detecting(detector):
    return oj.Receiver(FRAME, oj.QAM(), oj.EmbeddedPilot(FRAME, 2), detector=detector)


class Own(eqx.Module):
    weights: jax.Array
    setting: object = eqx.field(static=True)


Mode = enum.Enum("Mode", "A B")


def own(setting):
    return {"layers": [Own(jnp.ones(3), setting)]}


@pytest.mark.parametrize(
    "make, saved, other, where",
    [
        (network, jax.nn.gelu, jnp.tanh, "activation is gelu"),
        (network, jax.nn.relu, jax.nn.relu6, "activation is relu"),
        (network, jax.nn.gelu, partial(jax.nn.gelu, approximate=False), "activation"),
        (lambda slope: network(leaky(slope)), 0.1, 0.2, "activation is <lambda>"),
        (network, partial(jnp.clip, max=20), partial(jnp.clip, max=30), "another clip"),
        (network, partial(jnp.cumsum, axis=0), partial(jnp.cumsum, axis=-1), "cumsum"),
        (network, jnp.conj, jnp.real, "activation is conj"),
        (own, Mode.A, Mode.B, "Mode.A there, and Mode.B"),
        (own, 3, 4, "layers.0.setting is 3 there, and 4 here"),
        (own, ("a", 0.5), ("a", 0.25), "setting.1 is 0.5"),
        (own, jnp.float32, jnp.float16, "setting is float32"),
        (own, oj.QAM(4), oj.QAM(16), "setting is 4-QAM"),
        (detecting, oj.mmse, oj.zf, "detector.func is mmse"),
        (detecting, oj.mmse, None, "detector"),
        (
            lambda d: detecting(partial(oj.detect, damping=d)),
            0.5,
            0.6,
            "damping is 0.5",
        ),
        (lambda t: receiver(oj.ThresholdEstimator(t)), 2, 3, "threshold is 2"),
        (
            lambda mode: eqx.nn.Conv1d(
                1, 1, 3, padding_mode=mode, key=jax.random.key(0)
            ),
            "ZEROS",
            "CIRCULAR",
            "padding_mode",
        ),
    ],
)
def test_weights_go_only_into_the_model_that_they_came_from(make, saved, other, where):
    oj.save_model("m.npz", nudged(make(saved)))
    weights = jax.tree.leaves(eqx.filter(nudged(make(saved)), eqx.is_array))
    for loaded in (
        oj.load_model("m.npz", like=make(saved)),
        oj.load_model("m.npz", like=make(other), strict=False),
    ):
        assert eqx.tree_equal(
            jax.tree.leaves(eqx.filter(loaded, eqx.is_array)), weights
        )
    with pytest.raises(oj.InputError, match=f"another model than `like`: .*{where}"):
        oj.load_model("m.npz", like=make(other))


def test_an_activation_under_another_name_is_the_same_and_stored_numbers_win():
    oj.save_model("m.npz", (network(jax.nn.relu), eqx.nn.Dropout(0.3)))
    like = network(lambda x: jnp.maximum(x, 0)), eqx.nn.Dropout(0.1, inference=True)
    assert oj.load_model("m.npz", like=like)[1] == eqx.nn.Dropout(0.3)


@pytest.mark.parametrize("name", ["coded", "antennas", "afdm"])
def test_a_file_of_an_earlier_release_is_checked_as_far_as_it_tells(name):
    path = ROOT / "tests" / "data" / "0.5.0" / f"{name}.npz"
    model = oj.load_model(path)
    assert eqx.tree_equal(oj.load_model(path, like=nudged(model)), model)
    other = eqx.tree_at(lambda m: m.qam, model, oj.QAM(64))
    with pytest.raises(oj.InputError, match="64-QAM here"):
        oj.load_model(path, like=other)


def test_a_model_that_holds_a_key_is_trained_and_saved():
    def model(seed):
        return {"w": jnp.ones(()), "key": jax.random.key(seed)}

    def loss(model, key):
        return (model["w"] - jax.random.uniform(model["key"])) ** 2

    trained = oj.train(model(5), loss, optax.sgd(0.5), 2, checkpoint="run.npz").model
    oj.save_model("m.npz", trained)
    loaded = oj.load_model("m.npz", like=model(0))
    assert loaded["w"] == pytest.approx(float(jax.random.uniform(loaded["key"])))
