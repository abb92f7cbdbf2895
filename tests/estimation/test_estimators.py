import jax
import numpy as np
import pytest
from reference import modem, normal, relative_error, vec
from scipy.special import j0

import otfs_jax as oj


def through(channel, grid, frame):
    return oj.demodulate(oj.apply_channel(channel, oj.modulate(grid, frame)), frame)


@pytest.mark.parametrize(
    ("guard", "position"),
    [("cp", (11, 1)), ("rcp", (11, 3)), ("zp", None), ("rzp", (10, 6))],
)
def test_the_threshold_estimator_recovers_paths_on_the_grid_wherever_the_pilot_is(
    guard, position
):
    frame = oj.Frame(12, 8, 3, guard)
    pilot = oj.EmbeddedPilot(frame, 3, position=position, phase=1.0)
    delays, dopplers = (
        np.array([0, 2, 3]) / frame.sample_rate,
        np.array([1, -2, 3]) * frame.doppler_resolution,
    )
    channel = oj.channel_from_paths([1, 0.5j, -0.2], delays, dopplers, frame)
    y = through(channel, pilot.embed(normal(np.random.default_rng(0), 12, 8)), frame)
    assert (
        oj.channel_error(oj.ThresholdEstimator()(y, pilot, 1e-4).channel, channel)
        < 1e-9
    )
    weak = oj.ThresholdEstimator()(y, pilot, 0.5).channel
    assert oj.channel_error(weak, channel) == pytest.approx(0.04, rel=1e-3)


@pytest.mark.parametrize("guard", ["cp", "rcp", "rzp"])
def test_the_lmmse_estimator_is_the_dense_one_for_the_bessel_covariance(guard):
    frame, powers = oj.Frame(12, 8, 2, guard), np.array([0.6, 0.1, 0.3])
    pilot, y = (
        oj.EmbeddedPilot(frame, 2, 10, position=(11, 3)),
        normal(np.random.default_rng(1), 12, 8),
    )
    found = oj.LMMSEEstimator(2, 2e3, powers)(y, pilot, 0.1)

    (send, receive), time = modem(frame), np.arange(frame.num_samples)
    covariance, sent = (
        j0(2 * np.pi * 2e3 * (time[:, None] - time) / frame.sample_rate),
        send @ vec(pilot.grid()),
    )
    error = 0
    for delay, power in enumerate(powers):
        a, prior = receive * (np.eye(len(time), k=-delay) @ sent), power * covariance
        gain = (
            prior
            @ a.conj().T
            @ np.linalg.inv(a @ prior @ a.conj().T + 0.1 * np.eye(96))
        )
        assert relative_error(found.channel.taps[delay], gain @ vec(y)) < 2e-3
        error += np.mean(np.diag(prior - gain @ a @ prior).real)
    assert found.error_var == pytest.approx(error, rel=1e-2)


def test_noise_estimates_are_unbiased():
    link = oj.Link(oj.Frame(32, 16, 10))
    draw, pilot = link.draw(jax.random.key(0), 16), oj.EmbeddedPilot(link.frame, 10)
    guarded = oj.estimate_noise_var(link.receive(draw, 0.02, pilot), pilot, 1e3)
    blind = oj.residual_noise_var(
        link.receive(draw, 0.02), draw.channel, link.frame, link.qam
    )
    assert guarded.mean() == pytest.approx(0.02, rel=0.1)
    assert blind.mean() == pytest.approx(0.02, rel=0.1)


def test_a_carrier_offset_shows_in_the_pilot_and_the_preamble():
    frame, preamble = oj.Frame(16, 8, 3), oj.make_preamble(64)
    pilot = oj.EmbeddedPilot(frame, 3)
    sent = np.concatenate(
        [np.zeros(9), preamble, oj.modulate(pilot.embed(np.ones((16, 8))), frame)]
    )
    received = (
        1e3
        * sent
        * np.exp(2j * np.pi * 2500 * np.arange(len(sent)) / frame.sample_rate)
    )
    scores = oj.preamble_scores(
        received, preamble, np.array([0.0, 2500.0]), frame.sample_rate
    )
    assert scores[1, 9] == pytest.approx(1, rel=1e-4) and np.sum(scores > 0.5) == 1
    assert oj.estimate_carrier_offset(
        oj.demodulate(received[73:], frame), pilot
    ) == pytest.approx(2500, rel=1e-4)
    assert (
        relative_error(
            oj.remove_carrier_offset(received, 2500, frame.sample_rate), 1e3 * sent
        )
        < 1e-5
    )
