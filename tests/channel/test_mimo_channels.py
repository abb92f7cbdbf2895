import jax
import numpy as np
import pytest
from reference import mimo_taps, normal, propagation, relative_error
from scipy.special import j0

import otfs_jax as oj

FRAME = oj.Frame(16, 2, 5)
KEY = jax.random.key(0)
FLAT = oj.Profile([0], [0])


def test_each_antenna_receives_the_sum_of_all_transmit_antennas():
    rng = np.random.default_rng(0)
    delays = (3, 0, 3)
    taps = mimo_taps(rng, FRAME, (3, 2), 3)
    sent = normal(rng, 5, 2, FRAME.num_samples)
    matrix = np.block([[propagation(pair, delays) for pair in row] for row in taps])
    expected = (sent.reshape(5, -1) @ matrix.T).reshape(5, 3, -1)
    channel = oj.MimoChannel(taps, delays)
    assert relative_error(oj.apply_channel(channel, sent), expected) < 1e-6
    np.testing.assert_allclose(channel.pair(2, 1).taps, taps[2, 1], atol=1e-6)


def test_pairs_share_the_delays_and_shifts_of_their_paths():
    rng = np.random.default_rng(1)
    gains = normal(rng, 2, 2, 2, 3)  # As many frames as antennas.
    lags = np.array([0, 2, 5])
    shifts = rng.uniform(-900, 900, (2, 3))
    channel = oj.mimo_channel_from_paths(gains, lags / FRAME.sample_rate, shifts, FRAME)
    times = (np.arange(FRAME.num_samples) - lags[:, None]) / FRAME.sample_rate
    turns = np.exp(2j * np.pi * shifts[:, None, None, :, None] * times)
    assert channel.delays == (0, 2, 5)
    assert relative_error(channel.taps, gains[..., None] * turns) < 1e-6


def test_the_levels_are_those_of_the_standards_tables():
    def matrices(level, count):
        model = oj.ChannelModel(
            receive_antennas=count, send_antennas=count, correlation=level
        )
        receive, send = model.correlation_matrices()
        return np.kron(send, receive).real

    # First rows from TS 38.101-4, tables B.2.3.1.2-2 to -4.
    np.testing.assert_allclose(matrices("medium", 2)[0], [1, 0.9, 0.3, 0.27])
    high = [1, 0.9882, 0.9541, 0.8999, 0.9882, 0.9767, 0.9430, 0.8894]
    np.testing.assert_allclose(matrices("high", 4)[0, :8], high, atol=2e-4)
    medium_a = [1, 0.9, 0.6561, 0.3874, 0.8748]
    np.testing.assert_allclose(matrices("Medium A", 4)[0, :5], medium_a, atol=2e-4)
    np.testing.assert_array_equal(matrices("low", 3), np.eye(9))


@pytest.mark.parametrize(
    ("profile", "fading"),
    [(FLAT, "jakes"), (FLAT, "one-ray"), (oj.Profile([0, 0], [0, -6], 0.7), "jakes")],
)
def test_drawn_pairs_have_the_stated_correlation(profile, fading):
    receive = np.array([[1, 0.6j, 0], [-0.6j, 1, 0.3], [0, 0.3, 1]])
    send = np.array([[1, 0.5 - 0.5j], [0.5 + 0.5j, 1]])
    model = oj.ChannelModel(profile, 1e3, fading, "up", 3, 2, (receive, send))
    gains = np.asarray(model.draw(KEY, FRAME, 20_000).taps)[..., 0, 7].reshape(-1, 6)
    measured = gains.T @ gains.conj() / len(gains)
    assert np.abs(measured - np.kron(receive, send)).max() < 0.03


@pytest.mark.parametrize(
    "correlation", ["high", "medium-a", (np.eye(4), [[1, 0.6j], [-0.6j, 1]])]
)
def test_a_line_of_sight_never_fades_and_has_the_correlation(correlation):
    profile = oj.Profile([0], [0], 0.7)
    model = oj.ChannelModel(profile, 1e3, "one-ray", "up", 4, 2, correlation)
    gains = np.asarray(model.draw(KEY, FRAME, 20_000).taps)[..., 0, 7].reshape(-1, 8)
    np.testing.assert_allclose(abs(gains), 1, atol=1e-5)
    measured = gains.T @ gains.conj() / len(gains)
    assert np.abs(measured - np.kron(*model.correlation_matrices())).max() < 0.03


def test_rays_have_the_same_doppler_shift_at_every_pair():
    model = oj.ChannelModel(fading="one-ray", receive_antennas=2, send_antennas=3)
    taps = np.asarray(model.draw(KEY, oj.Frame()).taps)
    turns = np.angle(taps[..., 100] / taps[..., 0])
    assert np.ptp(turns, axis=(0, 1)).max() < 1e-4 < np.ptp(turns)


@pytest.mark.parametrize("fading", ["jakes", "one-ray"])
def test_consecutive_frames_keep_the_bessel_autocorrelation(fading):
    model = oj.ChannelModel(FLAT, 2e3, fading, receive_antennas=2)
    taps = model.draw(KEY, FRAME, (8000, 12), consecutive=True, gap=9).taps
    assert taps.shape == (8000, 12, 2, 1, 1, FRAME.num_samples)
    series = np.moveaxis(taps[:, :, :, 0, 0], 2, 0).reshape(16000, -1)
    starts = (FRAME.num_samples + 9) * np.arange(12)[:, None]
    times = (starts + np.arange(FRAME.num_samples)).ravel() / FRAME.sample_rate
    measured = np.mean(series * series[:, :1].conj(), axis=0)
    assert np.abs(measured - j0(2 * np.pi * 2e3 * times)).max() < 0.04


def test_consecutive_frames_join_without_a_jump():
    profile = oj.Profile([0, 4e-6], [0, 0], 0.7)
    link = oj.Link(FRAME, channel=oj.ChannelModel(profile, 300))
    taps = np.asarray(link.draw(KEY, 50, consecutive=True).channel.taps)
    steps = np.abs(np.diff(np.concatenate(list(taps), axis=-1)))
    assert steps.max() < 3 * 2 * np.pi * 300 / FRAME.sample_rate


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"receive_antennas": 9}, "at most 8"),
        ({"send_antennas": 0}, "send_antennas is 0"),
        ({"correlation": "high"}, "one antenna at each end"),
        ({"send_antennas": 2, "correlation": "tight"}, "medium-a"),
        ({"send_antennas": 2, "correlation": np.eye(2)}, "two matrices"),
        ({"send_antennas": 2, "correlation": (np.eye(2), [[1]])}, "1 receive antennas"),
        ({"send_antennas": 2, "correlation": ([[1]], 2 * np.eye(2))}, "diagonal"),
        ({"send_antennas": 2, "correlation": ([[1]], [[1, 1], [0, 1]])}, "Hermitian"),
        ({"send_antennas": 2, "correlation": ([[1]], [[1, 2], [2, 1]])}, "eigenvalue"),
    ],
)
def test_a_bad_model_is_named(settings, words):
    with pytest.raises(ValueError, match=words):
        oj.ChannelModel(**settings)


def test_antennas_on_the_wrong_axis_are_named():
    length = FRAME.num_samples
    for shape in (3, length), (3, length, 2, 2), (2, 2, 20, 3, length):
        with pytest.raises(ValueError, match=r"\[\.\.\., R, S, P, T\]"):
            oj.MimoChannel(np.ones(shape), (0, 1, 2))
    channel = oj.MimoChannel(np.ones((3, 2, 1, length)), [0])
    cases = {(length, 2): "are last", (2, 5, length): "axis 0", (length,): "Stack"}
    for shape, words in (cases | {(1, length): "2 send antennas"}).items():
        with pytest.raises(ValueError, match=words):
            oj.apply_channel(channel, np.ones(shape))
