"""Receivers that otfs-jax 0.5.1 counted wrongly, and two that it counted right.

data/0.5.1/counts.json is `simulate("counts.json")` under that version, stopped after 8 frames.
"""

import jax

import otfs_jax as oj

LINK = oj.Link(oj.Frame(16, 4, 3), oj.QAM(16), oj.ChannelModel("ETU", 500))


def with_a_default(y, channel, frame, noise_var=1.0):
    return oj.mmse(y, channel, frame, noise_var)


RIGHT = {"mmse": "mmse", "ofdm": oj.Scheme(oj.ofdm_one_tap, ofdm=True)}
WRONG = {
    "default": with_a_default,
    "jitted": jax.jit(oj.mmse),
    "pilot": oj.Scheme(oj.mmse, oj.SuperimposedPilot(LINK.frame, 0.3)),
    "one tap": oj.ofdm_one_tap,
}


def simulate(checkpoint, batch_size=8):
    options = {"frames": 16, "batch_size": batch_size, "checkpoint": checkpoint}
    return oj.simulate_ber(LINK, RIGHT | WRONG, [12, 20], **options)
