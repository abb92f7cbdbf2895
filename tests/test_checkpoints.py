"""A checkpoint serves the run that made it, and no other."""

import json
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import otfs_jax as oj

FLAT = oj.Link(oj.Frame(8, 4, 2), channel=oj.ChannelModel(oj.Profile([0], [0]), 0))
GAIN = 1.0


def one_tap(y, channel, gain=1.0):
    return gain * y / channel.taps[0, 0]


def closure(gain):
    return lambda y, channel: one_tap(y, channel, gain)


def in_an_array(gain):
    gains = np.ones((8, 4), np.float32)
    gains[5, 2] = gain
    return lambda y, channel: one_tap(y, channel, gains)


def other_code(gain):
    if gain > 0:
        return lambda y, channel: y / channel.taps[0, 0]
    return lambda y, channel: y * channel.taps[0, 0]


class Equalizer:
    def __init__(self, gain):
        self.gain = gain

    def __call__(self, y, channel):
        return one_tap(y, channel, self.gain)


def simulate(receiver, checkpoint="counts.json"):
    return oj.simulate_ber(
        FLAT, {"mine": receiver}, 10, frames=20, checkpoint=checkpoint
    )


@pytest.mark.parametrize(
    "make",
    [lambda g: partial(one_tap, gain=g), closure, in_an_array, other_code, Equalizer],
)
def test_counts_serve_an_equal_receiver_and_no_other(make):
    first = simulate(make(1.0))
    assert simulate(make(1.0)) == first
    with pytest.raises(ValueError, match="another receiver mine: its code, or a value"):
        simulate(make(-1.0))


def test_a_changed_declaration_is_seen():
    simulate(one_tap)
    with pytest.raises(ValueError, match="another receiver mine"):
        simulate(oj.declare(bias="mmse")(one_tap))


def test_a_changed_global_is_seen(monkeypatch):
    def receiver(y, channel):
        return one_tap(y, channel, GAIN)

    (right,) = simulate(receiver)
    monkeypatch.setitem(globals(), "GAIN", -1.0)
    with pytest.raises(ValueError, match="another receiver mine"):
        simulate(receiver)
    (wrong,) = simulate(receiver, checkpoint=None)
    assert wrong.ber == pytest.approx(1 - right.ber)


def test_another_versions_counts_resume_with_a_warning():
    first = simulate(one_tap)
    text = Path("counts.json").read_text()
    assert json.loads(text)["versions"]["otfs-jax"] == version("otfs-jax")
    Path("counts.json").write_text(text.replace(f'"{version("otfs-jax")}"', '"0.1.5"'))
    with pytest.warns(UserWarning, match="version 0.1.5 of otfs-jax"):
        assert simulate(one_tap) == first


def fit(target=3, optimizer=None, **options):
    optimizer = optimizer or optax.adam(optax.linear_schedule(0.1, 0.01, 100))
    model = {"a": jnp.zeros(()), "b": jnp.zeros(())}

    def loss(model, key):
        return (model["a"] + 2 * model["b"] - target) ** 2

    options = {"trainable": lambda model: model["a"]} | options
    return oj.train(model, loss, optimizer, 3, checkpoint="training.npz", **options)


def test_a_training_checkpoint_serves_no_other_loss_optimiser_or_parts():
    first = fit()
    assert fit().model == first.model
    for message, change in [
        ("loss", {"target": -7}),
        ("loss", {"trainable": lambda model: model["b"]}),
        ("optimiser", {"optimizer": optax.adam(optax.linear_schedule(0.1, 0.02, 100))}),
        ("optimiser", {"optimizer": optax.sgd(0.1)}),
    ]:
        with pytest.raises(ValueError, match=f"another {message}"):
            fit(**change)
