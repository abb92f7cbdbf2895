"""A link takes its channels from a model, a function, a subclass or stored taps."""

import random
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import otfs_jax as oj
from otfs_jax.channel.fading import jakes_frequencies, jakes_sinusoids
from otfs_jax.channel.noise import complex_normal
from otfs_jax.simulation.bounds import Reach
from otfs_jax.simulation.corrections import faults_since
from otfs_jax.simulation.presets import named_scheme

FRAME = oj.Frame(16, 8, 5)
KEY = jax.random.key(0)
TIME = np.arange(FRAME.num_samples) / FRAME.sample_rate
GAIN = 1.0
RNG = np.random.default_rng(0)


def one_tap(y, channel):
    return y / channel.taps[0, 0]


def rayleigh(key):
    return jax.random.normal(key, (1, 1), jnp.complex64)


def rays(key, frame, doppler=2000.0):
    keys = jax.random.split(key, 3)
    return oj.channel_from_paths(
        jax.random.normal(keys[0], (2,), jnp.complex64) / 2**0.5,
        jax.random.randint(keys[1], (2,), 0, 4) / frame.sample_rate,
        doppler * jax.random.uniform(keys[2], (2,), minval=-1),
        frame,
        max_delay=3,
    )


class Late(oj.ChannelModel):
    def draw(self, *args, **kwargs):
        channel = super().draw(*args, **kwargs)
        return oj.Channel(channel.taps, np.add(channel.delays, 3))


@pytest.mark.parametrize("mode", ["nearest", "up"])
def test_traced_whole_delays_give_the_channel_of_plain_ones(mode):
    def response(lags):
        paths = [1, 0.5j, -0.3], lags / FRAME.sample_rate, [100, -700, 0]
        channel = oj.channel_from_paths(*paths, FRAME, delay_mode=mode, max_delay=4)
        return oj.apply_channel(channel, np.cos(np.arange(FRAME.num_samples)))

    lags = np.array([[1, 3, 3], [0, 2.3, 4]])
    np.testing.assert_allclose(jax.jit(response)(lags), response(lags), atol=1e-5)
    beyond = np.array([[1, 3, 5], [-1, 0, 0], [0, np.nan, 0]])
    assert np.isnan(jax.jit(response)(beyond)).all()


def test_a_function_of_a_key_gives_rayleighs_error_rate():
    link = oj.Link(FRAME, channel=rayleigh)
    (point,) = oj.simulate_ber(link, {"one": one_tap}, 5, frames=2000)
    snr = 10**0.5 / 2
    assert point.ber_low < (1 - np.sqrt(snr / (1 + snr))) / 2 < point.ber_high
    assert point.ber_high < 1.2 * point.ber_low
    assert link == oj.Link(FRAME, channel=rayleigh) and hash(link)


def test_a_function_may_have_antennas_and_batches():
    link = oj.Link(FRAME, channel=lambda key: jax.random.normal(key, (3, 2, 4, 1)))
    draw = link.draw(KEY, (2, 5))
    assert draw.channel.taps.shape == (2, 5, 3, 2, 4, FRAME.num_samples)
    assert draw.bits.shape[:3] == (2, 5, 2) and draw.noise.shape[:3] == (2, 5, 3)
    assert len(np.unique(draw.channel.taps[..., 0])) == 240


def test_a_changed_global_reaches_the_channel_and_the_checkpoint(monkeypatch):
    link = oj.Link(FRAME, channel=lambda key: GAIN * rayleigh(key))
    run = partial(oj.simulate_ber, link, {"one": one_tap}, 5, frames=20)
    (strong,) = run(checkpoint="c.json")
    monkeypatch.setitem(globals(), "GAIN", 0.5)
    assert run()[0].ber > 1.5 * strong.ber
    with pytest.raises(oj.InputError, match="another channel"):
        run(checkpoint="c.json")


def test_stored_taps_are_each_used_once_before_any_is_repeated():
    seen = []

    def record(y, channel):
        seen.append(complex(channel.taps[0, 0]).real)
        return y

    gains = 1 + np.arange(10) / 16
    link = oj.Link(FRAME, channel=gains.reshape(10, 1, 1))
    with pytest.warns(UserWarning) as notes:
        oj.simulate_ber(link, {"record": record}, 5, frames=20)
    first, second = np.reshape(seen[-20:], (2, 10))
    assert sorted(first) == list(gains) != list(first) == list(second)
    assert any("10 stored channels served 20 frames" in str(n.message) for n in notes)


def test_stored_taps_give_the_error_rate_of_their_gains():
    gains = np.array([0.5, 1j, -1.5, 0.8])
    taps = gains[:, None, None] * np.ones((1, FRAME.num_samples))
    run = partial(oj.simulate_ber, receivers={"one": one_tap}, snr_db=3, frames=400)
    with pytest.warns(UserWarning, match="stored"):
        (point,) = run(oj.Link(FRAME, channel=taps), checkpoint="c.json")
        assert [point] == run(oj.Link(FRAME, channel=oj.Channel(taps, [0])))
    expected = special.ndtr(-abs(gains) * 10**0.15).mean()
    assert point.ber == pytest.approx(expected, rel=0.03)
    with pytest.raises(oj.InputError, match="another channel taps"):
        run(oj.Link(FRAME, channel=taps[::-1]), checkpoint="c.json")

    drawn = oj.Link(FRAME, channel=taps).draw(KEY, (6, 3), consecutive=True)
    for row in np.asarray(drawn.channel.taps[..., 0, 0]):
        assert np.allclose(row, gains[:3]) or np.allclose(row, gains[1:])


def test_a_subclass_is_sized_by_what_it_draws():
    link = oj.Link(FRAME, channel=Late("EPA", 100))
    assert isinstance(link.channel, Late)
    receiver = named_scheme("lmmse", link).receiver
    assert (receiver.max_delay, receiver.max_doppler) == (4, 100)
    (fault,) = faults_since("0.5.1", {"it": oj.Scheme(receiver)}, link).values()
    assert "other bounds" in fault
    (point,) = oj.simulate_ber(link, ["threshold"], 30, frames=8)
    assert point.nmse < 0.03


def test_a_subclass_of_link_is_simulated_by_its_own_draw():
    class Quiet(oj.Link):
        def draw(self, key):
            draw = oj.Link(self.frame, channel=rayleigh).draw(key)
            return oj.Draw(draw.bits, draw.symbols, draw.channel, 0 * draw.noise)

    assert not oj.simulate_ber(Quiet(FRAME), {"one": one_tap}, 0, frames=4)[
        0
    ].bit_errors


@pytest.mark.parametrize(
    "channel, message",
    [
        ("EVA", "ChannelModel, a function"),
        (np.ones((2, 2, 3, FRAME.num_samples)), r"\[frames, R, S, P, T\]"),
        (np.ones((5, 2, 100)), "168 samples"),
        (np.ones((0, 2, 1)), "at least one"),
        (np.array([1, 1, np.nan]).reshape(3, 1, 1), "Channel 2 has the tap"),
        (lambda key: np.random.normal(size=(2, 1)), "another result for the same key"),
        (lambda key: np.ones((1, 1)) * (np.random.rand() < 2), "another result"),
        (lambda key: np.ones((1, 1)) * random.random(), "another result"),
        (lambda key: np.ones((1, 1)) * (RNG.random() < 2), "another result"),
        (lambda key: np.random.default_rng().normal(size=(1, 1)), "another result"),
        (lambda key: np.ones((int(jax.random.bits(key)), 1)), "cannot be traced"),
        (lambda key, speed: 0, r"takes \(key, speed\)"),
        (lambda key: (1, 2), "returned a tuple"),
        (lambda key: oj.ChannelModel().draw(key, FRAME, 3), "for one frame"),
        (lambda key: oj.ChannelModel().draw(key, oj.Frame()), "168 samples"),
    ],
)
def test_a_bad_source_is_refused_at_once(channel, message):
    with pytest.raises(oj.InputError, match=message):
        oj.Link(FRAME, channel=channel)


def test_a_channel_that_is_not_finite_stops_a_simulation():
    def sometimes(key):
        return jnp.where(jax.random.uniform(key, (1, 1)) < 0.05, jnp.nan, 1)

    with pytest.raises(oj.InputError, match=r"frame \d+ is not finite"):
        oj.simulate_ber(oj.Link(FRAME, channel=sometimes), {"one": one_tap}, 5)


def test_a_path_loss_that_is_left_in_draws_a_warning():
    with pytest.warns(UserWarning, match="mean power is -80 dB"):
        oj.link_loss(oj.Link(FRAME, channel=np.full((1, 1), 1e-4)), 10)


@pytest.mark.parametrize("doppler", [0, 300, 2000, 5000])
def test_the_doppler_bound_of_own_channels_is_measured(doppler):
    stored = oj.ChannelModel(max_doppler=doppler).draw(KEY, FRAME, 100)
    for channel in stored, partial(rays, doppler=float(doppler)):
        bound = oj.Link(FRAME, channel=channel).source.doppler_bound(FRAME)
        assert bound == pytest.approx(doppler, rel=0.12, abs=10)


PILOT = oj.SuperimposedPilot(FRAME)
EVA = partial(oj.ChannelModel, "EVA")


@pytest.mark.parametrize(
    "channel, bounds, message",
    [
        (EVA(900), (1, 900), None),
        (EVA(900), (0, 900), "up to 0 samples, but the channel's reach 1"),
        (EVA(900), (1, 800), "up to 800 Hz, but the channel's reach 900"),
        (EVA(100, doppler_offset=-900), (1, 900), "reach 1000 Hz"),
        (EVA(0, doppler_rate=1e6), (1, 600), "reach 700 Hz"),
        (EVA(5000), (), None),
        (EVA(6000), (), "up to 5714 Hz.*subcarrier_spacing"),
        (Late("EVA"), (1,), "reach 4"),
        (rays, (3, 2000), None),
        (rays, (3, 1000), "up to 1000 Hz"),
        (rays, (2,), "reach 3"),
    ],
)
def test_a_receiver_whose_bounds_are_exceeded_gets_a_warning(channel, bounds, message):
    scheme = oj.Scheme(oj.Receiver(FRAME, oj.QAM(), PILOT, *bounds))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.warns(match=message) if message else warnings.catch_warnings():
            Reach(oj.Link(FRAME, channel=channel)).warn_if_beyond(scheme, "It")


def test_simulations_and_losses_both_warn():
    link = oj.Link(FRAME)
    pilot = oj.EmbeddedPilot(FRAME, 2)
    estimator = oj.ThresholdEstimator()
    model = oj.Receiver(FRAME, link.qam, pilot, estimator=estimator, iterations=1)
    with pytest.warns(UserWarning, match="The model allows for delays up to 2"):
        jax.eval_shape(oj.link_loss(link, 10), model, KEY)
    with pytest.warns(UserWarning, match="receiver short allows for delays up to 2"):
        oj.simulate_ber(link, {"short": model}, 10, frames=2)


@pytest.mark.parametrize("fading", ["one-ray", "integer"])
def test_random_paths_have_distinct_delays_equal_powers_and_one_shift_each(fading):
    model = oj.ChannelModel(oj.RandomPaths(3, 5), 3000, fading)
    taps = np.asarray(model.draw(KEY, FRAME, 3000).taps)
    used = taps[..., 0] != 0
    assert used[:, 0].all() and (used.sum(1) == 3).all()
    np.testing.assert_allclose(used[:, 1:].mean(0), 2 / 5, atol=0.03)
    powers = np.mean(abs(taps) ** 2, (0, 2))
    np.testing.assert_allclose(powers, [1 / 3, *[2 / 15] * 5], rtol=0.12)
    np.testing.assert_allclose(model.tap_powers(FRAME), [1 / 3, *[2 / 15] * 5])
    rays = taps[used]
    shifts = np.angle(rays[:, 20] / rays[:, 0]) / (2 * np.pi * TIME[20])
    expected = rays[:, :1] * np.exp(2j * np.pi * np.outer(shifts, TIME))
    np.testing.assert_allclose(rays, expected, atol=1e-3)
    bins = shifts / FRAME.doppler_resolution
    assert np.allclose(bins, bins.round(), atol=1e-3) == (fading == "integer")
    assert np.std(shifts) == pytest.approx(3000 / 2**0.5, rel=0.05)


def test_a_key_keeps_its_first_paths_when_more_are_added():
    def taps(count):
        model = oj.ChannelModel(oj.RandomPaths(count, 5), fading="one-ray")
        return np.asarray(model.draw(KEY, FRAME, 4).taps) * count**0.5

    few, more = taps(2), taps(4)
    np.testing.assert_allclose(few[few != 0], more[few != 0], atol=1e-5)
    crowded = oj.ChannelModel(oj.RandomPaths(5, 1), send_antennas=2)
    powers = np.mean(abs(crowded.draw(KEY, FRAME, 1500).taps) ** 2, (0, 1, 2, 4))
    np.testing.assert_allclose(
        [powers, crowded.tap_powers(FRAME)], [[0.6, 0.4]] * 2, 0.06
    )


@pytest.mark.parametrize("fading", ["jakes", "one-ray"])
def test_offsets_and_powers_turn_and_scale_each_users_taps(fading):
    plain = partial(oj.ChannelModel, fading=fading, receive_antennas=3)
    users = {"send_powers_db": [0, -10], "send_doppler_offsets": [0, 3000]}
    shifted = plain(doppler_offset=-500, doppler_rate=2e6, **users)
    before, after = (
        model.draw(KEY, FRAME, (4, 2), consecutive=True, gap=7).taps
        for model in (plain(send_antennas=2), shifted)
    )
    t = np.add.outer([0, (FRAME.num_samples + 7) / FRAME.sample_rate], TIME)
    for user, (gain, shift) in enumerate([(1, -500), (10**-0.5, 2500)]):
        turn = gain * np.exp(2j * np.pi * (shift * t + 1e6 * t**2))
        expected = np.asarray(before)[:, :, :, user] * turn[:, None, None]
        np.testing.assert_allclose(after[:, :, :, user], expected, atol=1e-5)
    assert shifted.doppler_bound(FRAME) == pytest.approx(1000 + 2500 + 1400)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"send_antennas": 3, "send_powers_db": [0, 1]}, "for 3 transmit"),
        ({"send_powers_db": [0, 1], "send_doppler_offsets": [0]}, "for 2 transmit"),
        ({"doppler_offset": np.inf}, "doppler_offset is inf"),
        ({"profile": oj.RandomPaths(2, 2), "delay_mode": "fractional"}, "whole delays"),
    ],
)
def test_an_impossible_model_is_refused(options, message):
    with pytest.raises(oj.InputError, match=message):
        oj.ChannelModel(**options)


@pytest.mark.exact
@pytest.mark.parametrize("doppler", [0, 700, 3000, 5600, 30000])
def test_the_padding_of_jakes_fading_changes_no_keys_channel(doppler):
    """Stored runs resume with the frames that they began with."""
    rows = jakes_sinusoids(jakes_frequencies(doppler, FRAME), FRAME)
    gains = complex_normal(jax.random.split(KEY)[0], (3, len(rows)), jnp.complex64)
    taps = oj.ChannelModel(oj.Profile([0], [0]), doppler).draw(KEY, FRAME, 3).taps
    np.testing.assert_allclose(taps[:, 0], np.asarray(gains) @ rows, atol=1e-5)
