import jax
import numpy as np
import pytest
from pulses import raised_cosine
from reference import normal, relative_error

import otfs_jax as oj
from otfs_jax.channel.profiles import cluster_table

FRAME = oj.Frame(16, 4, 4)


@pytest.mark.parametrize("letter", "ABCDE")
def test_a_cdl_has_the_delay_spread_that_it_is_given(letter):
    profile = oj.Profile.named(f"cdl-{letter}", 300e-9)
    assert profile == oj.CDL(letter, 300e-9)
    assert profile.rms_delay_spread == pytest.approx(300e-9, rel=0.01)


def expected_correlation(profile, apart, seconds, doppler):
    """E[h(r + Δr, s + Δs, t + Δt) · h(r, s, t)*], as the mean over every pairing of the rays."""
    table, rays = cluster_table(profile.name)
    total = 0
    for index, (power, centre) in enumerate(
        zip(profile.powers, table["angles_deg"], strict=True)
    ):
        spreads = np.array(table["spreads_deg"]) * (
            index > 0 or not table["line_of_sight"]
        )
        aod, aoa, zod, zoa = np.radians(
            np.array(centre)[:, None] + spreads[:, None] * rays
        )
        motion = doppler * seconds * np.cos(aoa - np.radians(profile.direction_deg))
        arriving = np.outer(np.sin(zoa), 0.5 * apart[0] * np.sin(aoa) + motion)
        leaving = np.outer(np.sin(zod), 0.5 * apart[1] * np.sin(aod))
        total += (
            power
            * np.exp(2j * np.pi * arriving).mean()
            * np.exp(2j * np.pi * leaving).mean()
        )
    return total


@pytest.mark.parametrize("letter", "CD")
def test_a_cdl_is_correlated_in_space_and_time_as_its_angles_say(letter):
    profile = oj.CDL(letter, 0.0, direction_deg=40)
    model = oj.ChannelModel(profile, 900, receive_antennas=2, send_antennas=3)
    taps = np.asarray(
        model.draw(jax.random.key(0), FRAME, (1500, 2), consecutive=True).taps
    )
    taps = np.concatenate([taps[:, 0], taps[:, 1]], -1)[..., 0, :]
    for r, s, late in (0, 0, 0), (1, 0, 0), (0, 2, 0), (0, 0, 45), (1, 1, 130):
        found = np.mean(taps[:, r, s, late] * taps[:, 0, 0, 0].conj())
        expected = expected_correlation(profile, (r, s), late / FRAME.sample_rate, 900)
        assert abs(found - expected) < 0.08
    receive, send = model.correlation_matrices()
    assert receive[1, 0] == pytest.approx(expected_correlation(profile, (1, 0), 0, 0))
    assert send[2, 0] == pytest.approx(expected_correlation(profile, (0, 2), 0, 0))


def test_a_cdl_of_one_antenna_has_its_profiles_powers():
    frame = oj.Frame(64, 1, 9)
    model = oj.ChannelModel(oj.CDL("A", 900e-9))
    channel = model.draw(jax.random.key(0), frame, 800)
    powers = np.bincount(channel.delays, np.mean(abs(channel.taps) ** 2, (0, 2)))
    np.testing.assert_allclose(powers, model.tap_powers(frame), rtol=0.15)


def responses(gains, dopplers, steps, rate):
    return gains[..., None] * np.exp(
        2j * np.pi * dopplers[..., None] * np.arange(steps) / rate
    )


@pytest.mark.parametrize(("steps", "rate"), [(160, None), (3, 3000.0)])
@pytest.mark.parametrize("own_delays", [False, True])
def test_sionnas_layout_gives_each_pair_its_paths(steps, rate, own_delays):
    frame, rng = (
        oj.Frame(16, 4, 16, pulse=oj.RootRaisedCosine(0.5, reach=5)),
        np.random.default_rng(0),
    )
    gains, dopplers = (
        normal(rng, 2, 1, 3, 2, 2, 4),
        rng.uniform(-900, 900, (2, 1, 1, 2, 1, 4)),
    )
    lags = rng.uniform(0, 3, gains.shape if own_delays else dopplers.shape)
    tau = lags / frame.sample_rate
    gains[..., -1], tau[..., -1] = 0, -1  # The ray tracer pads with these.
    a = responses(gains, dopplers, steps, rate or frame.sample_rate)
    channel = oj.channel_from_cir(
        a, tau if own_delays else tau[:, :, 0, :, 0], frame, rate
    )
    values = responses(gains, dopplers, frame.num_samples, frame.sample_rate)
    d = np.array(channel.delays)[:, None] - 5 - lags[..., None, :]
    turns = np.exp(-1j * np.pi * d * dopplers[..., None, :] / frame.sample_rate)
    expected = (raised_cosine(d, 0.5) * (abs(d) < 6) * turns) @ values
    assert (
        relative_error(channel.taps, expected.reshape(2, 3, 4, -1, frame.num_samples))
        < 1e-5
    )


def test_a_fading_path_is_interpolated_between_time_steps():
    rng = np.random.default_rng(0)
    gains, dopplers = normal(rng, 20), rng.uniform(-3000, 3000, 20)
    a = responses(gains, dopplers, 11, 30e3).sum(0).reshape(1, 1, 1, 1, 1, -1)
    channel = oj.channel_from_cir(
        a, np.zeros((1, 1, 1)), FRAME, 30e3, delay_mode="nearest"
    )
    expected = responses(gains, dopplers, FRAME.num_samples, FRAME.sample_rate).sum(0)
    assert isinstance(channel, oj.Channel)
    assert relative_error(channel.taps[0], expected) < 5e-3


def test_a_response_can_be_differentiated_and_may_stand_still():
    def energy(scale, tau):
        a = scale * np.ones((1, 1, 1, 1, 2, 1), np.complex64)
        channel = oj.channel_from_cir(a, tau, FRAME, delay_mode="up", max_delay=2)
        return (channel.taps * channel.taps.conj()).real.mean(-1).sum()

    assert float(
        jax.jit(jax.grad(energy))(3.0, np.array([[[0, 4e-6]]]))
    ) == pytest.approx(12)


A, TAU = np.ones((1, 1, 1, 1, 2, 14), complex), np.zeros((1, 1, 2))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (
            lambda: oj.channel_from_cir(A, TAU, FRAME),
            "14 time steps.*sampling_frequency",
        ),
        (
            lambda: oj.channel_from_cir(A, TAU[0], FRAME, 15e3),
            r"Give tau as \(1, 1, 2\)",
        ),
        (lambda: oj.channel_from_cir(A[0], TAU, FRAME), "Give one complex array"),
        (lambda: oj.channel_from_cir(A, TAU - 1, FRAME, 15e3), "at least 0"),
        (lambda: oj.channel_from_cir(A * np.nan, TAU, FRAME, 15e3), "NaN"),
        (lambda: oj.channel_from_cir(A.repeat(9, 1), TAU, FRAME, 15e3), "9 receive"),
        (lambda: oj.ChannelModel(oj.CDL("A", 1e-7), fading="one-ray"), "rays' angles"),
        (
            lambda: oj.ChannelModel(
                oj.CDL("A", 1e-7), send_antennas=2, correlation="high"
            ),
            "rays' angles",
        ),
        (lambda: oj.CDL("F", 1e-7), "CDL-E"),
        (lambda: oj.ChannelModel("CDL-A"), "delay spread"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(oj.InputError, match=words):
        mistake()
