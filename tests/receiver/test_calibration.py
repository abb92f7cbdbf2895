"""A predicted BER against the errors that are counted, and when there is no frame."""

from functools import partial

import jax
import numpy as np
import pytest

import otfs_jax as oj
from otfs_jax.channel.taps import time_blocks
from otfs_jax.linalg.trace import correlation_cubes

FRAME = oj.Frame(32, 16, 4)
EVA = partial(oj.ChannelModel, "EVA", 1853)
LINK = oj.Link(FRAME, channel=EVA())
TWO = {"receive_antennas": 2, "send_antennas": 2}
GUARD_FREE = oj.SuperimposedPilot(FRAME, 0.2)
EMBEDDED = oj.EmbeddedPilot(FRAME, 4)
KEY = jax.random.key(0)
slow = pytest.mark.slow


def errors(found, draw, mask=None):
    wrong = np.asarray(found.bits != draw.bits)
    return wrong.mean() if mask is None else wrong[:, mask].mean()


def is_calibrated(found, draw, mask=None):
    return 0.8 < found.predicted_ber.mean() / errors(found, draw, mask) < 1.25


@pytest.mark.parametrize(("waveform", "shape"), [("otfs", (1, 1)), ("ofdm", (16, 4))])
def test_the_columns_correlations_are_those_of_the_dense_matrix(waveform, shape):
    frame = oj.Frame(16, 4, 4, waveform=waveform)
    channel = oj.ChannelModel(oj.RandomPaths(3, 4), 0, **TWO).draw(KEY, frame)
    cells = np.eye(128, dtype=np.complex64).reshape(128, 2, 16, 4)
    columns = np.reshape(oj.ChannelOperator(channel, frame)(cells), (128, -1))
    columns = columns / np.linalg.norm(columns, axis=1, keepdims=True)
    expected = (abs(columns @ columns.conj().T) ** 3).sum(1).reshape(2, 16, 4) - 1
    found = correlation_cubes(time_blocks(channel, frame), 16, shape)
    np.testing.assert_allclose(np.broadcast_to(found, (2, 16, 4)), expected, atol=1e-4)


@slow
@pytest.mark.parametrize(
    ("waveform", "order", "snrs"), [("otfs", 4, (4, 7)), ("afdm", 16, (14, 18))]
)
def test_errors_that_confirm_each_other_are_predicted(waveform, order, snrs):
    frame = oj.Frame(32, 16, 4, waveform=waveform)
    link = oj.Link(frame, oj.QAM(order), EVA(**TWO))
    draw = link.draw(KEY, 96)
    for noise_var in oj.snr_to_noise_var(np.array(snrs)):
        y = link.receive(draw, noise_var)
        assert is_calibrated(
            oj.detect(y, draw.channel, frame, noise_var, link.qam), draw
        )


@slow
@pytest.mark.parametrize(
    ("pilot", "options"),
    [
        (GUARD_FREE, {"max_doppler": 1853}),
        (EMBEDDED, {"max_doppler": 1853}),
        (GUARD_FREE, {"rounds": 0}),
        (EMBEDDED, {"estimator": oj.ThresholdEstimator()}),
    ],
    ids=["bounded", "embedded", "no rounds", "threshold"],
)
def test_a_receiver_predicts_its_errors(pilot, options):
    draw = LINK.draw(KEY, 96)
    receiver = oj.Receiver(FRAME, LINK.qam, pilot, **options)
    for noise_var in 0.25, 0.11:
        found = receiver(LINK.receive(draw, noise_var, pilot))
        assert is_calibrated(found, draw, pilot.data_mask)


@slow
@pytest.mark.parametrize("waveform", ["ofdm", "afdm"])
def test_symbols_that_settle_on_a_wrong_channel_say_so(waveform):
    frame = oj.Frame(32, 16, 4, waveform=waveform)
    link = oj.Link(frame, channel=oj.ChannelModel("EVA", 0.7 * frame.doppler_limit))
    pilot = oj.SuperimposedPilot(frame, 0.15)
    draw = link.draw(KEY, 64)
    found = oj.Receiver(frame, link.qam, pilot)(link.receive(draw, 0.01, pilot))
    counted = np.mean(found.bits != draw.bits, (1, 2, 3))
    failed = counted > 0.03
    assert failed.sum() > 5 and (found.predicted_ber > counted / 3)[failed].all()
    assert is_calibrated(found, draw)


@slow
def test_message_passing_predicts_its_errors():
    frame = oj.Frame(32, 8, 4)
    link = oj.Link(frame, channel=EVA())
    draw = link.draw(KEY, 64)
    y = link.receive(draw, 0.07)
    found = oj.message_passing(y, draw.channel, frame, 0.07, link.qam, 30)
    assert is_calibrated(found, draw)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"iterations": 1}, marks=slow),
        pytest.param({"code": oj.LDPC(512, 1024)}, marks=slow),
    ],
    ids=["iterated", "one solve", "coded"],
)
def test_what_is_no_frame_of_this_channel_is_not_believed(options):
    draw, other = LINK.draw(KEY, 32), LINK.draw(jax.random.key(1), 32)
    detect = partial(oj.detect, channel=draw.channel, frame=FRAME, qam=LINK.qam)
    for y in draw.noise, 0.2 * draw.noise, 30 * draw.noise, LINK.receive(other, 0.01):
        for noise_var in 0.02, 1e-4:
            assert detect(y, noise_var=noise_var, **options).predicted_ber.min() > 0.3


def test_a_noise_variance_that_is_too_low_does_not_lower_the_prediction():
    draw = LINK.draw(KEY, 32)
    y = LINK.receive(draw, 0.1)
    found = oj.detect(
        y, channel=draw.channel, frame=FRAME, noise_var=0.01, qam=LINK.qam
    )
    assert 0.8 < found.predicted_ber.mean() / errors(found, draw) < 2


@slow
def test_the_threshold_estimator_knows_its_error():
    draw = LINK.draw(KEY, 64)
    for noise_var in 0.1, 1e-4:
        y = LINK.receive(draw, noise_var, EMBEDDED)
        found = oj.ThresholdEstimator()(y, EMBEDDED, noise_var)
        error = oj.channel_error(found.channel, draw.channel).mean()
        assert 0.8 < found.error_var.mean() / error < 1.25


@slow
def test_a_weak_user_with_a_doppler_shift_of_their_own_is_decoded():
    pilot = oj.SuperimposedPilot(FRAME, 0.2, send_antennas=2)
    receiver = oj.Receiver(FRAME, LINK.qam, pilot)
    for powers, offsets in ((0, -10), (0, 3000)), ((-12, 0), (-1500, 1500)):
        model = EVA(**TWO, send_powers_db=powers, send_doppler_offsets=offsets)
        link = oj.Link(FRAME, channel=model)
        draw = link.draw(KEY, 16)
        assert errors(receiver(link.receive(draw, 0.003, pilot)), draw) < 2e-3
