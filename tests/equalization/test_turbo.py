"""Coded frames, and the decoder inside the loop."""

import equinox as eqx
import jax
import numpy as np
import pytest

import otfs_jax as oj

FRAME = oj.Frame(32, 16, 4)
LINK = oj.Link(FRAME, oj.QAM(16), oj.ChannelModel("ETU", max_doppler=1000))
PLAIN = oj.NoPilot(FRAME)
CODE = oj.frame_code(1 / 2, LINK.qam, PLAIN)


def coded_frames(count, noise_var, pilot=PLAIN, code=CODE):
    draw = LINK.encode(LINK.draw(jax.random.key(0), count), code, pilot)
    return draw, LINK.receive(draw, noise_var, pilot)


def test_a_frame_holds_the_scrambled_code_on_its_data_cells():
    pilot = oj.EmbeddedPilot(FRAME, 3, doppler_guard=2)
    code = oj.frame_code(oj.MCS(12), LINK.qam, pilot)
    bits = np.random.default_rng(0).integers(2, size=(2, code.num_bits))
    sent = np.asarray(code.encode(bits)) ^ oj.scrambling_sequence(code.num_coded)
    x = oj.encode_frame(bits, code, LINK.qam, pilot)
    np.testing.assert_array_equal(x, pilot.place(LINK.qam.map(sent.reshape(2, -1, 4))))
    found = oj.decode_frame(LINK.qam.llrs(x, 0.1), code, pilot)
    assert found.ok.all() and (found.bits == bits).all()


@pytest.mark.slow
def test_the_decoder_inside_beats_the_decoder_after():
    draw, y = coded_frames(40, 0.14)
    arguments = y, draw.channel, FRAME, 0.14, LINK.qam
    inside = oj.detect(*arguments, code=CODE)
    after = oj.decode_frame(oj.detect(*arguments).llrs, CODE, PLAIN)
    good = np.asarray(inside.decoded.ok)
    assert after.ok.sum() + 3 <= good.sum() < 40
    assert (inside.decoded.bits == draw.message)[good].all()
    assert (inside.bits != draw.bits)[good].mean() < 2e-3
    assert inside.predicted_ber[good].max() < inside.predicted_ber[~good].mean()


def test_a_receiver_that_is_told_nothing_decodes_and_knows_when_it_has_not():
    pilot = oj.SuperimposedPilot(FRAME)
    draw, y = coded_frames(4, 0.02, pilot)
    receiver = oj.Receiver(FRAME, LINK.qam, pilot, code=CODE)
    oj.save_model("coded.npz", receiver)
    assert eqx.tree_equal(oj.load_model("coded.npz"), receiver)
    found = receiver(y.at[2].set(0).at[3].set(draw.noise[3])).decoded
    assert found.ok.tolist() == [True, True, False, False]
    assert (found.bits == draw.message)[:2].all()


def test_a_code_that_does_not_fit_is_refused():
    pilot = oj.EmbeddedPilot(FRAME, 4)
    with pytest.raises(ValueError, match="2048, but the frame carries 1472 bits"):
        oj.Receiver(FRAME, LINK.qam, pilot, code=CODE)
    with pytest.raises(ValueError, match="MCS 3 of table 1 is for 4-QAM, not 16-QAM"):
        oj.frame_code(oj.MCS(3), LINK.qam, pilot)
    with pytest.warns(UserWarning, match="bits_per_symbol=4"):
        oj.frame_code(oj.LDPC(1000, 2048), LINK.qam, PLAIN)


@pytest.mark.slow
def test_a_constellation_has_a_gradient_through_the_decoder(x64):
    link = oj.Link(oj.Frame(16, 8, 4), channel=LINK.channel, precision="complex128")
    pilot = oj.NoPilot(link.frame)
    code = oj.frame_code(1 / 2, link.qam, pilot)
    draw = link.encode(link.draw(jax.random.key(1)), code)

    @jax.jit
    def loss(stretch):
        qam = oj.Constellation(link.qam.points + stretch * link.qam.points.real)
        x = oj.encode_frame(draw.message, code, qam, pilot)
        y = link.transmit(draw, x) + draw.noise
        found = oj.detect(y, draw.channel, link.frame, 1.0, qam, 2, code=code)
        return oj.bit_loss(found.llrs, draw.bits)

    step = (loss(0.1 + 1e-6) - loss(0.1 - 1e-6)) / 2e-6
    assert step and float(jax.grad(loss)(0.1)) == pytest.approx(float(step), rel=1e-3)


@pytest.mark.slow
def test_coded_detection_runs_sharded_and_under_vmap():
    draw, y = coded_frames(4, 0.05)

    @jax.jit
    def decode(y, channel):
        return oj.detect(y, channel, FRAME, 0.05, LINK.qam, code=CODE).decoded.bits

    for mapped in oj.spread(decode), jax.vmap(decode):
        assert (mapped(y, draw.channel) == draw.message).all()
