from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otfs_jax as oj

pytestmark = pytest.mark.slow

FRAME = oj.Frame(32, 16, 14, pulse=oj.RootRaisedCosine(0.5, reach=4))
LINK = oj.Link(FRAME)
GAP = 50
FRAMES = 13
STARTS = np.arange(FRAMES) * (FRAME.num_samples + GAP) / FRAME.sample_rate
DELAYS, DOPPLERS = (
    np.array([0.4, 2.6, 5.1]) / FRAME.sample_rate,
    [310.0, -870.0, 1290.0],
)
STATUS = oj.TrackStatus


def steady(gains=(0.8, 0.5j, -0.33)):
    return oj.Paths(np.array(gains), DELAYS, DOPPLERS).later(STARTS).channel(FRAME)


def spliced(other, frames):
    taps = jnp.where(
        np.isin(np.arange(FRAMES), frames)[:, None, None], other.taps, steady().taps
    )
    return other.with_taps(taps)


def tracked(channel, link=LINK, code=None, noise_var=0.02, **antennas):
    draw = link.draw(jax.random.key(0), FRAMES)
    draw = replace(link.encode(draw, code) if code else draw, channel=channel)
    y = link.receive(draw, noise_var)
    first = oj.estimate_paths(y[0], draw.symbols[0], FRAME, 5, **antennas)
    return draw, oj.track_paths(y[1:], first, FRAME, link.qam, gap=GAP, code=code)


def test_steady_paths_are_predicted_and_their_frames_decoded():
    draw, track = tracked(steady())
    assert track.ok.all()
    assert track.explain() == STATUS.PREDICTED.message
    assert (track.detection.bits == draw.bits[1:]).all()
    predicted = track.paths.later(STARTS[1]).channel(FRAME)
    errors = jnp.sum(
        jnp.mean(abs(predicted.taps[:-1] - draw.channel.taps[2:]) ** 2, -1), -1
    )
    assert errors.mean() < 10**-2.5
    assert 0.5 < track.prediction_error.mean() / errors.mean() < 2


def test_a_path_that_goes_is_noticed_and_the_track_goes_on():
    draw, track = tracked(spliced(steady((0.8, 0.5j, 0)), range(5, FRAMES)))
    assert track.status.tolist() == [0] * 4 + [STATUS.CHANGED] + [0] * 7
    assert "the first at [4]: The paths changed" in track.explain()
    assert (track.detection.bits == draw.bits[1:])[5:].all()


def test_a_lost_track_stays_lost_and_claims_no_bits():
    _, track = tracked(spliced(steady((-0.2j, 0.9, 0.4j)), [5]))
    assert track.status.tolist() == [0] * 4 + [STATUS.LOST] * 8
    assert not track.detection.llrs[4:].any()
    assert (track.detection.predicted_ber[4:] == 0.5).all()


def test_a_code_finds_the_track_again():
    code = oj.frame_code(0.5, LINK.qam, oj.NoPilot(FRAME))
    draw, track = tracked(spliced(steady((0, 0, 0)), [5]), code=code)
    assert track.status.tolist() == [0] * 4 + [STATUS.LOST] + [0] * 7
    is_right = (track.detection.decoded.bits == draw.message[1:]).all(-1)
    assert is_right.tolist() == track.ok.tolist()


def test_diffuse_fading_is_reported():
    model = oj.ChannelModel("ETU", 600, delay_mode="fractional")
    taps = model.draw(jax.random.key(1), FRAME, FRAMES, consecutive=True, gap=GAP)
    _, track = tracked(taps)
    assert (track.status == STATUS.DIFFUSE.value).all()
    assert "Prediction fails" in track.explain()


def test_antennas_are_tracked_together():
    link = oj.Link(FRAME, channel=oj.ChannelModel(receive_antennas=3, send_antennas=2))
    gains = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 2, 3))) * [
        0.8,
        0.5,
        0.33,
    ]
    draw, track = tracked(steady(gains), link, receive_antennas=3, send_antennas=2)
    assert track.ok.all()
    assert (track.detection.bits == draw.bits[1:]).all()
