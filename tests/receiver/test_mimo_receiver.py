import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import otfs_jax as oj

FRAME = oj.Frame(32, 16, 3)
QAM = oj.QAM(4)
MODEL = oj.ChannelModel("ETU", 800, receive_antennas=2, send_antennas=2)
LINK = oj.Link(FRAME, QAM, MODEL)
SUPERIMPOSED = oj.SuperimposedPilot(FRAME, send_antennas=2)
EMBEDDED = oj.EmbeddedPilot(FRAME, 3, send_antennas=2)


def errors(found, draw, pilot):
    return int(np.asarray(found.bits != draw.bits)[:, pilot.data_mask].sum())


@pytest.mark.parametrize("guard", ["cp", "zp"])
def test_each_antennas_embedded_pilot_has_its_own_clean_rows(guard):
    frame = oj.Frame(32, 4, 3, guard)
    pilot = oj.EmbeddedPilot(frame, 3, send_antennas=3)
    antennas, rows, _ = np.nonzero(pilot.grid())
    assert antennas.tolist() == [0, 1, 2] and np.diff(rows).tolist() == [4, 4]
    data_rows = np.flatnonzero(pilot.data_mask.any((0, 2)))
    reached = (data_rows[:, None] + np.arange(4)) % 32
    assert not set(reached.ravel()) & set(range(rows[0], rows[-1] + 4))
    assert len(data_rows) == 32 - 15
    with pytest.raises(ValueError, match="SuperimposedPilot"):
        oj.EmbeddedPilot(frame, 3, send_antennas=8)


def test_superimposed_pilots_are_nearly_orthogonal_and_the_first_is_the_plain_one():
    grids = np.asarray(oj.SuperimposedPilot(oj.Frame(), send_antennas=4).grid())
    np.testing.assert_array_equal(grids[0], oj.SuperimposedPilot(oj.Frame()).grid())
    flat = grids.reshape(4, -1)
    np.testing.assert_allclose(flat @ flat.conj().T / 204.8, np.eye(4), atol=0.07)


def test_a_users_own_pilot_need_not_know_of_antennas():
    class WithFields(oj.Pilot):
        gain: float

    class WithInit(oj.Pilot):
        def __init__(self, frame):
            self.frame = frame

    for pilot in WithFields(FRAME, 2.0), WithInit(FRAME):
        assert jax.jit(lambda p: p.embed(np.ones(FRAME.shape)))(pilot).shape == (32, 16)


def test_transmit_antennas_take_turns_in_the_order_sent():
    pilot = oj.NoPilot(oj.Frame(2, 2, 0), send_antennas=2)
    grids = pilot.place(np.arange(8))
    assert grids.real.tolist() == [[[0, 4], [2, 6]], [[1, 5], [3, 7]]]
    assert pilot.extract(grids).real.tolist() == list(range(8))


@pytest.mark.slow
@pytest.mark.parametrize("pilot", [SUPERIMPOSED, EMBEDDED])
def test_given_nothing_it_nears_the_true_channel_whatever_each_antennas_gain(pilot):
    draw = LINK.draw(jax.random.key(0), 16)
    y = np.asarray(LINK.receive(draw, 0.1, pilot))
    receiver = oj.Receiver(FRAME, QAM, pilot)
    found = receiver(y)
    # The true channel, 1.5 dB further down.
    worse = LINK.receive(draw, 0.141, pilot)
    informed = oj.detect(worse, draw.channel, FRAME, 0.141, QAM, pilot=pilot)
    assert 0 < errors(found, draw, pilot) < errors(informed, draw, pilot)
    assert oj.channel_error(found.channel, draw.channel).mean() < 0.02
    unequal = receiver(y * np.array([1e3, 30j])[:, None, None])
    assert errors(unequal, draw, pilot) < 1.2 * errors(found, draw, pilot)


@pytest.mark.slow
def test_an_antenna_of_pure_noise_or_zeros_does_no_harm():
    link = oj.Link(FRAME, QAM, oj.ChannelModel("ETU", 800))
    pilot = oj.SuperimposedPilot(FRAME)
    draw = link.draw(jax.random.key(0), 16)
    y = np.asarray(link.receive(draw, 0.05, pilot))
    alone = (oj.Receiver(FRAME, QAM, pilot)(y).bits != draw.bits).sum()
    receiver = oj.Receiver(FRAME, QAM, pilot, receive_antennas=2)
    for other in 0 * y, 10 * link.draw(jax.random.key(1), 16).noise:
        found = receiver(np.stack([y, other], axis=1))
        assert (found.bits[:, 0] != draw.bits).sum() < 1.3 * alone + 5


@pytest.mark.slow
def test_pairs_that_share_their_paths_are_estimated_better_together():
    frame = oj.Frame(64, 32, 21)
    model = oj.ChannelModel(fading="one-ray", receive_antennas=4)
    link = oj.Link(frame, channel=model)
    pilot = oj.EmbeddedPilot(frame, 20)
    draw = link.draw(jax.random.key(0), 16)
    y = link.receive(draw, 0.3, pilot)
    together = oj.SpectrumEstimator()(y, link.layout(pilot), 0.3).channel
    apart = oj.SpectrumEstimator()(y, pilot, 0.3).channel
    apart = oj.MimoChannel(apart.taps[:, :, None], apart.delays)
    joint, single = (
        oj.channel_error(c, draw.channel).mean() for c in (together, apart)
    )
    assert joint < 0.8 * single


@pytest.mark.slow
def test_a_coded_receiver_decodes_one_block_over_all_transmit_antennas():
    points = oj.simulate_ber(
        LINK, ["turbo-learned-superimposed", "mmse"], [-4, 8], frames=6, code=1 / 2
    )
    assert [point.block_errors for point in points] == [6, 0, 6, 0]
    assert {point.bits for point in points} == {6 * 2 * 32 * 16}


@pytest.mark.slow
def test_it_trains_and_is_saved(tmp_path):
    start = oj.Receiver(FRAME, QAM, SUPERIMPOSED, rounds=2, iterations=1)
    loss = oj.link_loss(LINK, 10)
    result = oj.train(
        start, loss, optax.adam(0.03), 12, batch_size=4, validation_size=16
    )
    assert result.validation_losses.min() < 0.95 * result.validation_losses[0]
    oj.save_model(tmp_path / "model.npz", result.model)
    assert eqx.tree_equal(oj.load_model(tmp_path / "model.npz"), result.model)


def test_what_is_for_one_antenna_is_refused_by_name():
    with pytest.raises(ValueError, match="max_doppler is 500"):
        oj.Receiver(FRAME, QAM, EMBEDDED, 3, 500)
    with pytest.raises(ValueError, match="is a ThresholdEstimator"):
        oj.Receiver(FRAME, QAM, EMBEDDED, estimator=oj.ThresholdEstimator())
    with pytest.raises(ValueError, match="LMMSEEstimator is for one antenna"):
        oj.LMMSEEstimator(3, 500)(np.ones((2, 32, 16)), EMBEDDED, 0.1)
    with pytest.raises(ValueError, match="2 receive antennas"):
        oj.Receiver(FRAME, QAM, EMBEDDED)(np.ones((5, 32, 16)))
    with pytest.raises(ValueError, match="two-stage is for one antenna"):
        oj.simulate_ber(LINK, ["two-stage"])
    with pytest.raises(ValueError, match="send_antennas=None, but the link has"):
        oj.simulate_ber(
            LINK, {"x": oj.Receiver(FRAME, QAM, oj.EmbeddedPilot(FRAME, 3))}
        )
