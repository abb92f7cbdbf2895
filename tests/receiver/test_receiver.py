import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otfs_jax as oj

KEY = jax.random.key(0)


def ber(found, draw, pilot):
    return np.mean((found.bits != draw.bits)[:, pilot.data_mask])


def test_an_untrained_receiver_meets_its_target_with_an_embedded_pilot():
    link, pilot = oj.Link(), oj.EmbeddedPilot(oj.Frame(), 20)
    draw = link.draw(KEY, 8)
    found = oj.Receiver(link.frame, link.qam, pilot, 20, 1e3)(
        link.receive(draw, oj.snr_to_noise_var(13), pilot)
    )
    assert ber(found, draw, pilot) < 3e-3
    # The pilot alone cannot do better than about 0.018, even with the true profile.
    assert oj.channel_error(found.channel, draw.channel).mean() < 0.008


@pytest.mark.slow
@pytest.mark.parametrize("guard", ["zp", "rzp"])
def test_the_guard_free_receiver_beats_mmse_with_the_true_channel_on_any_scale(guard):
    link = oj.Link(oj.Frame(32, 32, 10, guard))
    draw, frame, pilot = link.draw(KEY, 6), link.frame, oj.SuperimposedPilot(link.frame)
    receiver, y = (
        oj.Receiver(frame, link.qam, pilot, 10, 1e3),
        link.receive(draw, 0.06, pilot),
    )
    linear = link.qam.decide(
        oj.mmse(link.receive(draw, 0.06), draw.channel, frame, 0.06)
    )
    for gain in 1.0, 1e-5, 3e4:
        assert (
            ber(receiver(gain * y), draw, pilot)
            < np.mean((linear != draw.bits)[:, pilot.data_mask]) / 2
        )
    assert np.isfinite(receiver(0 * y).llrs).all()


FRAME = oj.Frame(8, 4, 1)


def test_a_plain_function_serves_as_the_estimator():
    def flat(y, pilot, noise_var):
        return oj.Channel(
            jnp.full((1, FRAME.num_samples), y[pilot.position] / pilot.value()), (0,)
        )

    pilot, x = oj.EmbeddedPilot(FRAME, 1), np.full(FRAME.shape, 0.5**0.5 * (1 - 1j))
    receiver = oj.Receiver(FRAME, oj.QAM(), pilot, 1, 0, estimator=flat, iterations=1)
    found = jax.jit(lambda receiver, y: receiver(y, 0.01))(
        receiver, 2j * pilot.embed(x)
    )
    np.testing.assert_allclose(found.symbols, x * pilot.data_mask, atol=1e-4)


@pytest.mark.slow
def test_a_trained_noise_factor_does_not_depend_on_the_scale():
    link = oj.Link(FRAME, channel=oj.ChannelModel("EVA"))
    pilot = oj.EmbeddedPilot(FRAME, 1)
    plain = oj.Receiver(FRAME, link.qam, pilot, 1, 1e3, rounds=0, iterations=1)
    tuned = eqx.tree_at(lambda r: r.tuning.noise, plain, jnp.linspace(-1, 2, 7))
    y = link.receive(link.draw(KEY, 4), 0.03, pilot)
    assert (tuned(y).noise_var > 1.2 * plain(y).noise_var).any()
    np.testing.assert_allclose(tuned(1000 * y).noise_var, tuned(y).noise_var, rtol=1e-3)


@pytest.mark.slow
def test_an_all_zero_grid_has_a_finite_gradient():
    pilot = oj.EmbeddedPilot(FRAME, 1)
    receiver = oj.Receiver(FRAME, oj.QAM(), pilot, rounds=0, iterations=1)
    y = np.zeros(FRAME.shape, np.complex64)
    slopes = eqx.filter_jit(eqx.filter_grad(lambda r: r(y).llrs.sum()))(receiver)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.slow
def test_every_array_of_a_receiver_gets_a_gradient():
    link = oj.Link(oj.Frame(16, 8, 1), channel=oj.ChannelModel("EVA"))
    receiver = oj.Receiver(
        link.frame,
        link.qam,
        oj.SuperimposedPilot(link.frame),
        1,
        1e3,
        rounds=2,
        iterations=1,
    )
    slopes = eqx.filter_jit(eqx.filter_grad(oj.link_loss(link, 8)))(receiver, KEY)
    leaves = jax.tree.leaves(slopes)
    assert len(leaves) == 7 and all(
        np.isfinite(leaf).all() and leaf.any() for leaf in leaves
    )


def test_bad_input_is_named():
    pilot = oj.EmbeddedPilot(oj.Frame(), 10)
    with pytest.raises(ValueError, match="max_delay is 20.*up to 10"):
        oj.Receiver(oj.Frame(), oj.QAM(), pilot, 20, 1e3)
    with pytest.raises(ValueError, match="The pilot is for"):
        oj.Receiver(FRAME, oj.QAM(), pilot, 1, 1e3)
