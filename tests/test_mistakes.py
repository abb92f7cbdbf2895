"""Mistakes that NumPy, JAX or Matplotlib would report in their own words are InputErrors."""

import copy
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import otfs_jax as oj
from otfs_jax.io import transmit
from otfs_jax.simulation import trials
from otfs_jax.simulation.sweep import Case

FRAME = oj.Frame(8, 4, 2)
LINK = oj.Link(FRAME, channel=oj.ChannelModel("EPA"))
KEY = jax.random.key(0)
LLRS = jnp.zeros((8, 4, 2))


def flat(*shape, value=1.0):
    return oj.Channel(np.full((*shape[:-1], 1, shape[-1]), value), [0])


def receive_with(channel):
    pilot = oj.EmbeddedPilot(FRAME, 1)
    receiver = oj.Receiver(FRAME, oj.QAM(), pilot, estimator=lambda *_: channel)
    return jax.eval_shape(lambda: receiver(pilot.grid()))


MISTAKES = {
    r"grid has shape \(4,\)": lambda: oj.isfft(np.zeros(4)),
    "batch is -1": lambda: LINK.channel.draw(KEY, FRAME, -1),
    "batch is -2": lambda: LINK.draw(KEY, -2),
    "Give a square matrix": lambda: oj.ChannelModel(
        receive_antennas=2, correlation=("low", "high")
    ),
    "powers_db is": lambda: oj.Profile([0], np.array(["a"])),
    "unequal length": lambda: oj.channel_from_paths([[1, 2], [1]], 0, 0, FRAME),
    r"noise_var has \(3,\)": lambda: LINK.receive(LINK.draw(KEY, 2), [1, 2, 3]),
    r"truth has \(3,\)": lambda: oj.channel_error(flat(2, 40), flat(3, 40)),
    "differ in length": lambda: oj.channel_error(flat(40), flat(50)),
    r"offset has \(3,\)": lambda: oj.remove_carrier_offset(
        np.ones((2, 9)), [1, 2, 3], 1.0
    ),
    "no fewer samples": lambda: oj.preamble_scores(
        np.ones(4), np.ones(9), np.zeros(1), 1.0
    ),
    "this frame has 40 samples": lambda: receive_with(flat(5)),
    "Return one frame's": lambda: receive_with(flat(2, 40)),
    "does not name its arguments": lambda: oj.Scheme(max).layout(LINK),
    "snr_db is .'0:2:20'": lambda: oj.simulate_ber(LINK, ["mmse"], "0:2:20"),
    "has no limit": lambda: oj.outage_limit(LINK, 50.0, frames=10),
    r"bits has \(8, 4\)": lambda: oj.bit_loss(LLRS, np.zeros((8, 4))),
    "mask has shape": lambda: oj.bit_loss(LLRS, LLRS, np.ones((2, 8, 4), bool)),
    r"sent has \(3,\)": lambda: oj.symbol_loss(LLRS, jnp.zeros(3)),
    "links is empty": lambda: oj.link_loss([], 3.0),
    "Return one number": lambda: oj.train(LLRS, lambda w, _: w, optax.sgd(0.1), 1),
    "samples has shape": lambda: oj.plot_samples(np.ones((2, 3, 4)), FRAME),
    r"shape \(0, 3\)": lambda: oj.plot_grid(np.zeros((0, 3))),
    "one value a step": lambda: oj.plot_loss(np.ones((3, 2))),
    "holds NaN": lambda: oj.plot_channel(flat(40, value=np.nan), FRAME),
    "preamble is 256": lambda: inspect.unwrap(transmit._preamble)(256),
    "No pilot was sent": lambda: oj.receive_frames(
        np.ones((1, 8, 4), complex), None, oj.QAM(), oj.NoPilot(FRAME)
    ),
    "file type 'xyz'": lambda: oj.save_figure(oj.plot_ber([]), "ber.xyz"),
    "dpi is 0": lambda: oj.save_figure(oj.plot_ber([]), "ber.png", 0),
}


@pytest.mark.filterwarnings("ignore:No artists")
@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(oj.InputError, match=message):
        MISTAKES[message]()


def test_a_wrong_type_is_named():
    """The tests' own check of annotations would come first, so this goes round it."""
    with pytest.raises(oj.InputError, match="Give jax.random.key"):
        inspect.unwrap(oj.Link.draw)(LINK, 3)
    with pytest.raises(oj.InputError, match="more than names"):
        inspect.unwrap(trials._as_schemes)(Case({}, LINK, [oj.mmse], None, None))
    with pytest.raises(oj.InputError, match="`pilot` is 'embedded'. Give a Pilot"):
        inspect.unwrap(oj.transmit_file)("s.npz", pilot="embedded")
    link = copy.copy(LINK)
    object.__setattr__(link, "channel", "EVA")
    with pytest.raises(oj.InputError, match="Give a ChannelModel"):
        link.__post_init__()
