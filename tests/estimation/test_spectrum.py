from importlib import resources

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import modem, normal, relative_error, vec

import otfs_jax as oj
from otfs_jax.channel.taps import time_blocks
from otfs_jax.equalization.belief import Belief
from otfs_jax.equalization.tracker import Observation
from otfs_jax.estimation.data_observations import observe_data
from otfs_jax.estimation.fourier_basis import fourier_channel
from otfs_jax.estimation.wiener import Prior, blank_spectrum
from otfs_jax.waveform.modem import to_blocks

GUARDS = ["cp", "rcp", "zp", "rzp"]


def tones(frame):
    """[G, T]: every tone of the fine grid, at every sample."""
    time = np.arange(frame.num_samples) / frame.sample_rate
    shifts = np.fft.fftfreq(3 * frame.num_symbols) * 2 * frame.doppler_limit
    return np.exp(2j * np.pi * np.outer(shifts, time))


def nmse_db(estimator, link, pilot, frames=40):
    draw = link.draw(jax.random.key(3), frames)
    noise_var = oj.snr_to_noise_var(14)
    found = estimator(link.receive(draw, noise_var, pilot), pilot, noise_var)
    return 10 * np.log10(oj.channel_error(found.channel, draw.channel).mean())


class Fixed(Prior):
    logs: jax.Array
    passes = 1

    def __call__(self, evidence):
        return self.logs


@pytest.mark.parametrize("frame", [oj.Frame(12, 5, 3), oj.Frame(6, 4, 15, "rcp")])
def test_the_polynomials_give_the_exponentials_at_every_sample(frame):
    weights = np.eye(3 * frame.num_symbols, dtype=np.complex64)
    taps = jax.jit(fourier_channel)(weights[None, None], frame).taps[0, 0]
    assert abs(taps - tones(frame)).max() < 1e-3


@pytest.mark.parametrize("guard", GUARDS)
def test_for_a_given_prior_the_estimate_is_the_dense_lmmse_one(guard):
    frame = oj.Frame(12, 8, 2, guard)
    # In the last row sent, so that the echoes wrap round where they can.
    pilot = oj.EmbeddedPilot(frame, 2, 10, position=(9 if guard == "zp" else 11, 3))
    rng = np.random.default_rng(1)
    y = 0.3 * normal(rng, 12, 8)
    logs = rng.uniform(-3, 2, (3, 24))
    found = oj.SpectrumEstimator(prior=Fixed(jnp.float32(logs)))(y, pilot, 0.1)

    send, receive = modem(frame)
    sent = send @ vec(pilot.grid())
    for delay, variances in enumerate(np.exp(logs) * 0.1 / 10):
        a = receive * (np.eye(len(sent), k=-delay) @ sent) @ tones(frame).T
        covariance = (a * variances) @ a.conj().T + 0.1 * np.eye(96)
        weights = variances * (a.conj().T @ np.linalg.solve(covariance, vec(y)))
        assert relative_error(found.channel.taps[delay], weights @ tones(frame)) < 2e-3


@pytest.mark.parametrize("guard", GUARDS)
@pytest.mark.parametrize("embedded", [True, False])
def test_known_symbols_show_each_tap_at_the_time_that_the_observation_states(
    guard, embedded
):
    frame = oj.Frame(256, 4, 2, guard)
    pilot = oj.EmbeddedPilot(frame, 2) if embedded else oj.SuperimposedPilot(frame)
    x = np.complex64(normal(np.random.default_rng(0), 256, 4)) * pilot.data_mask

    @jax.jit
    def observations():
        channel = oj.channel_from_paths([1j], [2 / frame.sample_rate], [2e3], frame)
        sent = oj.modulate(pilot.embed(x), frame)
        y = oj.demodulate(oj.apply_channel(channel, sent), frame)
        nothing = blank_spectrum((1, 1, 3, 12), y.dtype)
        silence = time_blocks(fourier_channel(nothing.weights, frame), frame)
        belief = Belief(jnp.asarray(x[None]), jnp.float32([[[1e-6]]]))
        received = to_blocks(y[None], frame), jnp.mean(abs(y) ** 2)
        seen = Observation(*received, silence, belief, jnp.float32([0.1]))
        return observe_data(seen, nothing, pilot)

    values, start, noise = (np.asarray(part[0, 0]) for part in observations())
    time = (np.broadcast_to(start, 3)[2] + np.arange(4)) * frame.symbol_length - 2
    ratio = values[2] / (1j * np.exp(2j * np.pi * 2e3 * time / frame.sample_rate))
    assert abs(ratio.mean() - 1) < 0.08
    assert 0.3 < np.mean(abs(values[:2]) ** 2) / noise < 3


@pytest.mark.slow
def test_the_shipped_prior_gains_on_rays_and_loses_little_on_jakes_fading():
    pilot = oj.EmbeddedPilot(oj.Frame(), 20)
    informed = oj.LMMSEEstimator(20, 1e3)
    fitted = oj.SpectrumEstimator(prior=oj.FittedPrior())
    rays = oj.Link(channel=oj.ChannelModel(fading="one-ray"))
    learned = nmse_db(oj.SpectrumEstimator(), rays, pilot)
    assert learned < nmse_db(informed, rays, pilot) - 3
    assert learned + 1 < nmse_db(fitted, rays, pilot) < nmse_db(informed, rays, pilot)
    jakes = oj.Link()
    assert (
        nmse_db(oj.SpectrumEstimator(), jakes, pilot)
        < nmse_db(informed, jakes, pilot) + 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("symbols", [4, 128])
def test_the_same_weights_serve_short_and_long_frames(symbols):
    channel = oj.ChannelModel("ETU", 3e3, "one-ray")
    link = oj.Link(oj.Frame(32, symbols, 6), channel=channel)
    pilot = oj.EmbeddedPilot(link.frame, 6)
    informed = nmse_db(oj.LMMSEEstimator(6, 3e3), link, pilot)
    assert nmse_db(oj.SpectrumEstimator(), link, pilot) < informed + 0.5


def test_a_single_symbol_gives_a_static_channel():
    pilot = oj.EmbeddedPilot(oj.Frame(16, 1, 2), 2)
    taps = oj.SpectrumEstimator()(2j * pilot.grid(), pilot, 1e-4).channel.taps
    np.testing.assert_allclose(taps[0], 2j, atol=1e-2)


def test_the_noise_is_measured_with_no_bound():
    link = oj.Link(
        oj.Frame(32, 16, 10), channel=oj.ChannelModel("VehB", 4e3, "one-ray")
    )
    pilot = oj.EmbeddedPilot(link.frame, 10)
    y = link.receive(link.draw(jax.random.key(0), 16), 0.02, pilot)
    assert oj.estimate_noise_var(y, pilot).mean() == pytest.approx(0.02, rel=0.2)


@pytest.mark.slow
def test_the_shipped_weights_are_small_and_beat_untrained_ones_on_their_own_loss():
    file = resources.files("otfs_jax.estimation") / "learned_prior.npz"
    assert len(file.read_bytes()) < 200_000
    loss = eqx.filter_jit(oj.prior_loss)
    for key in jax.random.split(jax.random.key(0), 3):
        assert loss(oj.LearnedPrior.shipped(), key) < loss(oj.LearnedPrior(), key) - 0.5
