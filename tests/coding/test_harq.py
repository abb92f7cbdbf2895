"""Retransmissions: the limited buffer, and the soft buffer in which they add up."""

from functools import partial

import jax
import numpy as np
import pytest

import otfs_jax as oj

FRAME = oj.Frame(32, 8, 4)
LINK = oj.Link(FRAME, channel=oj.ChannelModel("ETU", 500))


def places(code, version):
    """Where TS 38.212 §5.4.2 takes each sent bit from, in the buffer of a block of graph 2."""
    size, fillers_from = code.lifting_size, code.num_bits + 16 - 2 * code.lifting_size
    length = min(code.buffer_length or 50 * size, 50 * size)
    place = (0, 13, 25, 43)[version] * length // (50 * size) * size
    taken = []
    while len(taken) < code.num_coded:
        if not fillers_from <= place % length < 8 * size:
            taken.append(place % length)
        place += 1
    return np.reshape(taken, (code.bits_per_symbol, -1)).T.ravel(), length


@pytest.mark.parametrize("limit", [None, 333])
def test_the_versions_llrs_add_up_where_the_standard_takes_their_bits(limit):
    rng = np.random.default_rng(0)
    first = oj.LDPC(100, 240, buffer_length=limit)
    bits = rng.integers(2, size=100)
    whole = oj.LDPC(100, 2000, 1)
    word = np.zeros(50 * whole.lifting_size, int)
    word[places(whole, 0)[0]] = whole.encode(bits)
    buffer, expected = None, 0
    for code in first, first.retransmission(3, 400, 4):
        taken, length = places(code, code.redundancy_version)
        np.testing.assert_array_equal(code.encode(bits), word[taken])
        llrs = 10 * rng.normal(size=code.num_coded)
        buffer = code.decode(llrs, 1, buffer=buffer).buffer
        expected += np.bincount(taken, llrs, length)
        np.testing.assert_allclose(buffer[0], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "first", [oj.LDPC(200, 400), oj.LDPC(4000, 5334, buffer_length=8000)]
)
def test_new_parity_gains_more_than_a_repeat_which_gains_3_db(first):
    rng = np.random.default_rng(1)
    bits = rng.integers(2, size=(24, first.num_bits))

    def llrs(code, var):
        sent = 2.0 * code.encode(bits) - 1
        return 2 * (sent + var**0.5 * rng.normal(size=sent.shape)) / var

    var = 1.6 if first.base_graph == 2 else 0.85
    once, twice = llrs(first, var), llrs(first, var)
    failed = first.decode(once)
    repeated = first.decode(twice, buffer=failed.buffer)
    np.testing.assert_array_equal(repeated.ok, first.decode(once + twice).ok)
    second = first.retransmission(2)
    combined = second.decode(llrs(second, var), buffer=failed.buffer)
    assert failed.ok.sum() == 0 and repeated.ok.sum() < combined.ok.sum()
    assert combined.ok.mean() > 0.7 and (combined.bits == bits)[combined.ok].all()


def send(message, code, pilot, key, noise_var, link=LINK):
    draw = link.draw(jax.random.key(key), len(message))
    x = pilot.embed(oj.encode_frame(message, code, link.qam, pilot))
    return link.transmit(draw, x) + noise_var**0.5 * draw.noise, draw.channel


@pytest.mark.slow
def test_the_buffer_helps_the_solves_and_not_only_the_decoder():
    link = oj.Link(
        FRAME,
        oj.QAM(16),
        oj.ChannelModel("ETU", 500, send_antennas=2, receive_antennas=2),
    )
    pilot = oj.NoPilot(FRAME)  # Each antenna has its own block.
    first = oj.frame_code(3 / 4, link.qam, pilot)
    second = first.retransmission(2)
    message = np.random.default_rng(0).integers(2, size=(16, 2, first.num_bits))

    def detect(sent, key, **more):
        received = send(message, sent, pilot, key, 0.45, link)
        return oj.detect(*received, FRAME, 0.45, link.qam, **more)

    failed = detect(first, 0, code=first).decoded
    inside = detect(second, 1, code=second, buffer=failed.buffer).decoded
    after = oj.decode_frame(
        detect(second, 1).llrs, second, pilot, 150, buffer=failed.buffer
    )
    assert failed.ok.mean() < 0.1 and after.ok.sum() + 3 <= inside.ok.sum()
    assert (inside.bits == message)[inside.ok].all()


@pytest.mark.slow
@pytest.mark.parametrize("detector", ["loop", "decodes", "demaps"])
def test_a_receiver_combines_frames_on_any_scale(detector):
    pilot = oj.SuperimposedPilot(FRAME, 0.2)
    first = oj.frame_code(0.85, LINK.qam, pilot)
    parts = {"decodes": partial(oj.detect, code=first), "demaps": oj.mmse}
    more = {"detector": parts[detector], "rounds": 0} if detector in parts else {}
    receiver = oj.Receiver(FRAME, LINK.qam, pilot, code=first, **more)
    message = np.random.default_rng(0).integers(2, size=(16, first.num_bits))
    failed = receiver(send(message, first, pilot, 0, 0.2)[0]).decoded
    y, _ = send(message, first.retransmission(2), pilot, 1, 0.2)
    found = receiver(1e4 * y, buffer=failed.buffer, redundancy_version=2).decoded
    # At this rate, version 2 cannot be decoded alone.
    assert failed.ok.sum() + 5 <= found.ok.sum()
    assert (found.bits == message)[found.ok].all()


def test_a_buffer_that_does_not_fit_is_named():
    code = oj.LDPC(100, 240)
    with pytest.raises(ValueError, match=r"\(1, 7\), but this code's is \(1, 1000\)"):
        code.decode(np.zeros(240), buffer=np.zeros((1, 7)))
    with pytest.raises(ValueError, match="buffer_length is 100.*at least 229"):
        oj.LDPC(100, 240, buffer_length=100)
    draw = LINK.draw(jax.random.key(0))
    with pytest.raises(ValueError, match="no code"):
        oj.detect(draw.noise, draw.channel, FRAME, 1, LINK.qam, buffer=np.zeros((1, 7)))
