import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otfs_jax as oj
from otfs_jax.equalization import loop

KEY = jax.random.key(0)
FRAME = oj.Frame(32, 16, 10)
LINK = oj.Link(FRAME)
PILOT = oj.SuperimposedPilot(FRAME, 0.2)  # A small frame needs a larger share.
COUNT = 48  # One batch size, so one compilation.


def errors(found, draw, pilot):
    return np.mean((found.bits != draw.bits)[:, pilot.data_mask], axis=(1, 2))


def guard_free(y):
    return oj.Receiver(FRAME, oj.QAM(), PILOT)(y)


def shifted(draw, hertz):
    turn = np.exp(2j * np.pi * hertz * np.arange(FRAME.num_samples) / FRAME.sample_rate)
    taps = draw.channel.taps * np.complex64(turn)[None, None]
    return eqx.tree_at(lambda d: d.channel.taps, draw, taps)


@pytest.mark.parametrize("offset", [0, 2000])
def test_it_is_within_a_decibel_of_the_true_channel_and_predicts_its_errors(offset):
    draw = shifted(LINK.draw(KEY, COUNT), offset)
    found = guard_free(LINK.receive(draw, 0.1, PILOT))
    louder = 0.1 * 10**0.1
    y = LINK.receive(draw, louder, PILOT)
    informed = oj.detect(y, draw.channel, FRAME, louder, LINK.qam, pilot=PILOT)
    ber = errors(found, draw, PILOT).mean()
    assert 0 < ber < errors(informed, draw, PILOT).mean()
    assert 0.8 < found.predicted_ber.mean() / ber < 1.25


@pytest.mark.parametrize("gain", [1e-18, 1e3, 1e15])
def test_the_scale_does_not_matter(gain):
    y = LINK.receive(LINK.draw(KEY, COUNT), 0.03, PILOT)
    plain = guard_free(y)
    scaled = guard_free(gain * y)
    assert np.median(abs(scaled.symbols - plain.symbols)) < 1e-3
    assert np.median(abs(scaled.channel.taps / gain - plain.channel.taps)) < 1e-4


def test_an_empty_grid_gives_no_nan_and_claims_nothing():
    found = guard_free(np.zeros((COUNT, *FRAME.shape), np.complex64))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    assert found.predicted_ber.min() > 0.4


@pytest.mark.slow
def test_a_large_grid_with_nan_is_not_taken_for_an_empty_one():
    frame = oj.Frame(128, 64)
    pilot = oj.SuperimposedPilot(frame)
    receiver = oj.Receiver(frame, oj.QAM(4), pilot, 20, 1e3, rounds=0, iterations=1)
    y = np.zeros((3, *frame.shape), np.complex64)
    y[1, 3, 4] = y[2] = np.nan
    assert np.isnan(receiver(y).predicted_ber).tolist() == [False, True, True]


@pytest.mark.parametrize("fault", ["noise", "no pilot", "another pilot", "late echo"])
def test_a_frame_that_is_not_decoded_says_so(fault):
    draw = LINK.draw(KEY, COUNT)
    late = oj.Channel(draw.channel.taps, np.array(draw.channel.delays) + 14)
    y = {
        "noise": lambda: draw.noise,
        "no pilot": lambda: LINK.receive(draw, 0.01),
        "another pilot": lambda: LINK.receive(draw, 0.01, oj.EmbeddedPilot(FRAME, 10)),
        "late echo": lambda: LINK.receive(
            eqx.tree_at(lambda d: d.channel, draw, late), 0.01, PILOT
        ),
    }[fault]()
    found = guard_free(y)
    assert errors(found, draw, PILOT).mean() > 0.3
    assert found.predicted_ber.min() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guard", "order", "make_pilot"),
    [
        ("rcp", 64, oj.SuperimposedPilot),
        ("zp", 16, lambda frame: oj.EmbeddedPilot(frame, 4, doppler_guard=6)),
    ],
)
def test_dense_constellations_are_decoded(guard, order, make_pilot):
    channel = oj.ChannelModel("ETU", 1e3, "one-ray")
    link = oj.Link(oj.Frame(48, 24, 4, guard), oj.QAM(order), channel)
    pilot = make_pilot(link.frame)
    draw = link.draw(KEY, 6)
    found = oj.Receiver(link.frame, link.qam, pilot)(link.receive(draw, 3e-4, pilot))
    assert errors(found, draw, pilot).mean() < 1e-3


@pytest.mark.slow
def test_rounds_mend_what_a_users_estimator_misses():
    frame = oj.Frame(32, 8, 1, "rzp")
    pilot = oj.EmbeddedPilot(frame, 1)
    link = oj.Link(frame, channel=oj.ChannelModel(oj.Profile([0], [0]), 500, "one-ray"))

    def static(y, pilot, noise_var):
        gain = y[pilot.position] / pilot.value()
        return oj.Channel(jnp.full((1, frame.num_samples), gain), (0,))

    draw = link.draw(KEY, 8)
    y = link.receive(draw, 1e-3, pilot)
    found = oj.Receiver(frame, link.qam, pilot, estimator=static, rounds=4)(y)
    first = oj.channel_error(jax.vmap(lambda y: static(y, pilot, 0))(y), draw.channel)
    assert oj.channel_error(found.channel, draw.channel).mean() < first.mean() / 30


def test_the_delays_default_to_what_is_guarded():
    assert oj.Receiver(FRAME, oj.QAM(), PILOT).max_delay == 10
    assert oj.Receiver(FRAME, oj.QAM(), oj.EmbeddedPilot(FRAME, 7)).max_delay == 7
    assert oj.SuperimposedPilot(oj.Frame(8, 4, 8)).covered_delay == 7
    assert oj.Frame().doppler_limit == pytest.approx(960e3 / 85 / 2)
    with pytest.raises(ValueError, match="max_delay is 4, but the estimator's is 3"):
        oj.Receiver(FRAME, oj.QAM(), PILOT, 4, estimator=oj.SpectrumEstimator(3))


@pytest.mark.slow
def test_a_settled_frame_stops_and_loses_next_to_nothing(monkeypatch):
    link = oj.Link(oj.Frame(32, 16, 10))
    pilot = oj.SuperimposedPilot(link.frame, 0.2)
    draw = link.draw(jax.random.key(0), 12)
    y = link.receive(draw, 0.05, pilot)
    receiver = oj.Receiver(link.frame, link.qam, pilot, 10, 1e3, rounds=20)
    early = receiver(y)

    # A huge floor from the 19th round on would show in a frame that got so far.
    late = eqx.tree_at(
        lambda r: r.tuning.floor, receiver, np.float32([0] * 18 + [9] * 5)
    )
    assert (late(y).symbols == early.symbols).all((1, 2)).mean() > 0.8

    monkeypatch.setattr(loop, "_SETTLED", 0.0)
    whole = oj.Receiver(link.frame, link.qam, pilot, 10, 1e3, rounds=21)(y)
    errors = [oj.symbol_loss(found, draw.symbols) for found in (early, whole)]
    assert 10 * np.log10(errors[0] / errors[1]) < 0.05


def test_three_rounds_are_enough_for_a_clear_frame():
    """With the usual damping throughout, they would leave far more error in the channel."""
    pilot = oj.EmbeddedPilot(FRAME, 10)
    draw = LINK.draw(KEY, COUNT)
    y = LINK.receive(draw, 1e-3, pilot)

    def error_db(**settings):
        found = oj.Receiver(FRAME, oj.QAM(), pilot, **settings)(y)
        error = np.array(found.channel.taps)
        np.subtract.at(error, np.s_[:, draw.channel.delays], draw.channel.taps)
        return 10 * np.log10(np.mean(abs(error) ** 2))

    assert error_db(rounds=3) < error_db(rounds=8) + 1
