from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pulses import raised_cosine, rrc, through_paths
from reference import modem, normal, relative_error, vec

import otfs_jax as oj

PULSE = oj.RootRaisedCosine(0.25)
FRAME = oj.Frame(32, 8, 22, pulse=PULSE)
GAINS, LAGS, BINS = (
    np.array([1, 0.5j, -0.3]),
    np.array([1.3, 2.6, 4.85]),
    np.array([1.7, -0.4, -2.9]),
)


def paths_of(frame=FRAME, gains=GAINS, lags=LAGS, bins=BINS):
    return oj.Paths(
        gains,
        np.divide(lags, frame.sample_rate),
        np.multiply(bins, frame.doppler_resolution),
    )


def symbols(*shape, seed=0):
    turns = np.random.default_rng(seed).integers(4, size=shape)
    return (1j**turns * np.exp(0.25j * np.pi)).astype(np.complex64)


def received(paths, x, frame=FRAME, noise_var=0.0, seed=0, max_delay=None):
    y = oj.demodulate(
        oj.apply_channel(paths.channel(frame, max_delay), oj.modulate(x, frame)), frame
    )
    return y + (noise_var**0.5 * normal(np.random.default_rng(seed), *y.shape)).astype(
        y.dtype
    )


def assert_found(found, frame, true, bins):
    count = true.valid.shape[-1]
    assert found.valid.tolist() == [True] * count + [False] * (len(found.valid) - count)
    np.testing.assert_allclose(
        found.delays[:count], true.delays, atol=bins / frame.sample_rate
    )
    np.testing.assert_allclose(
        found.dopplers[:count], true.dopplers, atol=bins * frame.doppler_resolution
    )
    np.testing.assert_allclose(found.gains[..., :count], true.gains, atol=4 * bins)
    assert not found.gains[..., count:].any()


def test_paths_of_an_independent_oversampled_link_are_found():
    x = symbols(*FRAME.shape)
    send, receive = modem(FRAME)
    cycles = BINS * FRAME.doppler_resolution / FRAME.sample_rate
    samples = through_paths(
        send @ vec(x), partial(rrc, beta=0.25), GAINS, LAGS, cycles, late=8
    )
    y = (receive @ samples).reshape(8, 32).T + 0.03 * normal(
        np.random.default_rng(0), 32, 8
    )
    found = oj.estimate_paths(y, x, FRAME)
    assert_found(found, FRAME, paths_of(), 0.01)
    assert found.complete
    assert float(found.noise_var) == pytest.approx(9e-4, rel=0.2)


@pytest.mark.parametrize(
    "frame",
    [
        oj.Frame(31, 8, 12),
        replace(FRAME, guard="rzp"),
        *(
            pytest.param(frame, marks=pytest.mark.slow)
            for frame in (
                replace(FRAME, guard="zp", num_subcarriers=48),
                replace(FRAME, waveform="afdm"),
                replace(FRAME, waveform="ofdm"),
                replace(FRAME, guard="rcp", pulse=replace(PULSE, doppler_rolloff=0.2)),
                replace(FRAME, pulse=oj.PulseFilter(np.hanning(9), 4)),
            )
        ),
    ],
)
def test_with_no_noise_every_kind_of_frame_gives_its_paths_exactly(frame):
    x, true = symbols(*frame.shape), paths_of(frame)
    assert_found(
        oj.estimate_paths(received(true, x, frame), x, frame), frame, true, 1e-4
    )


def test_errors_meet_the_bound_with_few_false_paths():
    x, true = symbols(150, *FRAME.shape), paths_of()
    found = jax.device_get(
        oj.estimate_paths(received(true, x, noise_var=0.1), x, FRAME)
    )
    bound = oj.path_bound(true, x, FRAME, 0.1)
    assert found.valid[:, :3].all()
    assert found.valid[:, 3].mean() <= 0.05
    errors = (
        (found.delays[:, :3] - true.delays[None]) ** 2 / bound.delays,
        (found.dopplers[:, :3] - true.dopplers[None]) ** 2 / bound.dopplers,
        (abs(found.gains[:, :3]) - abs(GAINS)) ** 2 / bound.magnitudes,
    )
    np.testing.assert_allclose(np.sqrt(np.mean(errors, (1, 2))), 1, atol=0.12)


@pytest.mark.parametrize(
    ("gains", "lags", "bins"),
    [
        ([1, 0.4], [2.0, 2.2], [0.5, 0.72]),
        ([1, -0.7j], [2.0, 2.3], [0.5, 0.5]),
        ([1, 0.01], [2.0, 2.7], [0.5, 1.2]),
        ([1, 0.5], [0.0, 6.0], [3.9, -3.9]),
    ],
    ids=["close", "close in delay", "40 dB down", "at the limits"],
)
def test_hard_pairs_are_told_apart(gains, lags, bins):
    x, true = symbols(*FRAME.shape), paths_of(FRAME, gains, lags, bins)
    found = oj.estimate_paths(received(true, x, noise_var=1e-5), x, FRAME)
    assert_found(found, FRAME, true, 0.03)
    assert max(found.channel(FRAME).delays) == FRAME.guard_length


@pytest.mark.parametrize("level", [1e-12, 1e12])
def test_the_scale_does_not_matter(level):
    x = symbols(*FRAME.shape)
    found = oj.estimate_paths(level * received(paths_of(), x), x, FRAME)
    assert_found(replace(found, gains=found.gains / level), FRAME, paths_of(), 1e-4)


def test_silence_has_no_paths_and_nan_stays_nan():
    x = symbols(*FRAME.shape)
    found = oj.estimate_paths(np.stack([0 * x, np.nan * x]), x, FRAME)
    assert not found.valid.any()
    assert found.complete.tolist() == [True, False]
    assert np.isnan(found.noise_var).tolist() == [False, True]


@pytest.mark.parametrize(
    ("lag", "shift", "is_found"),
    [(2, 4.4, True), (6.6, 1, False)],
)
def test_a_path_just_beyond_the_search_is_found_or_reported(lag, shift, is_found):
    x, true = symbols(*FRAME.shape), paths_of(FRAME, [1], [lag], [shift])
    found = oj.estimate_paths(received(true, x, noise_var=0.01, max_delay=9), x, FRAME)
    assert abs(found.gains).max() < 2
    assert found.complete == is_found
    if is_found:
        assert_found(found, FRAME, true, 0.02)


def test_the_bound_on_paths_that_coincide_is_infinite_and_spares_the_others():
    x = symbols(*FRAME.shape)
    alone = oj.path_bound(paths_of(FRAME, [1], [5], [-3]), x, FRAME, 0.1)
    for lags, bins in ([2, 2, 2], [1, 1, 1]), ([2, 2.01, 2], [1, 1.03, 1.06]):
        bound = oj.path_bound(
            paths_of(FRAME, [1, 1j, 1, 1], [*lags, 5], [*bins, -3]), x, FRAME, 0.1
        )
        assert np.isposinf(bound.dopplers[:3]).all()
        assert 1 <= bound.dopplers[3] / alone.dopplers[0] < 1.3


def test_paths_with_no_room_are_reported():
    x = symbols(*FRAME.shape)
    found = oj.estimate_paths(received(paths_of(), x, noise_var=0.01), x, FRAME, 2)
    assert found.valid.all()
    assert not found.complete


@pytest.mark.slow
def test_bounds_beyond_the_guard_and_the_doppler_limit():
    x, true = symbols(*FRAME.shape), paths_of(FRAME, [1, 0.5], [12.4, 3.3], [6.3, -9.1])
    y = received(true, x, max_delay=14)
    found = oj.estimate_paths(
        y, x, FRAME, max_delay=14, max_doppler=3 * FRAME.doppler_limit
    )
    assert_found(found, FRAME, true, 1e-4)
    found = oj.estimate_paths(
        y,
        x,
        FRAME,
        max_delay=14,
        max_doppler=3 * FRAME.doppler_limit,
        dynamic_range_db=4,
    )
    assert found.valid.sum() == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["embedded", "superimposed"])
def test_a_pilot_among_unknown_data(kind):
    frame = oj.Frame(64, 16, 22, pulse=PULSE)
    pilot = (
        oj.EmbeddedPilot(frame, 22)
        if kind == "embedded"
        else oj.SuperimposedPilot(frame, 0.6)
    )
    true = paths_of(frame)
    found = oj.estimate_paths(
        received(true, pilot.embed(symbols(64, 16)), frame, 1e-4), pilot, frame
    )
    assert_found(found, frame, true, 0.01 if kind == "embedded" else 0.15)
    if kind == "embedded":
        assert float(found.noise_var) == pytest.approx(1e-4, rel=0.2)


@pytest.mark.slow
def test_antennas_share_their_paths():
    gains = GAINS * np.exp(2j * np.pi * np.random.default_rng(1).random((3, 2, 3)))
    x, true = symbols(2, *FRAME.shape), paths_of(gains=gains)
    y = received(true, x, noise_var=1e-3)
    found = oj.estimate_paths(y, x, FRAME, receive_antennas=3, send_antennas=2)
    assert_found(found, FRAME, true, 0.005)
    alone = oj.path_bound(paths_of(), x[0], FRAME, 1e-3)
    bound = oj.path_bound(true, x, FRAME, 1e-3)
    assert bound.magnitudes.shape == gains.shape
    np.testing.assert_allclose(6 * bound.dopplers, alone.dopplers, rtol=0.2)


def test_the_bound_on_one_path_has_its_closed_form():
    frame = oj.Frame(64, 32, 36, "rcp", pulse=PULSE)
    x = symbols(64, *frame.shape)
    bound = oj.path_bound(
        oj.Paths([0.5], [3 / frame.sample_rate], [410]), x, frame, 0.1
    )
    count, snr = 64 * 32, 0.25 / 0.1
    doppler = (
        6 * frame.sample_rate**2 / ((2 * np.pi) ** 2 * snr * count * (count**2 - 1))
    )
    lags = np.arange(-8, 9)
    slopes = (
        raised_cosine(lags + 1e-3, 0.25) - raised_cosine(lags - 1e-3, 0.25)
    ) / 2e-3
    delay = 1 / (2 * snr * count * (slopes @ slopes) * frame.sample_rate**2)
    found = [each.mean() for each in (bound.delays, bound.dopplers, bound.magnitudes)]
    np.testing.assert_allclose(found, [delay, doppler, 0.1 / (2 * count)], rtol=0.015)


def test_the_bound_is_that_of_the_models_dense_jacobian():
    x, close = symbols(*FRAME.shape), np.array([1.3, 1.7, 4.85])
    send, receive = modem(FRAME)
    sent, times = send @ vec(x), np.arange(FRAME.num_samples)
    bins = np.array([1.7, 1.5, -2.9])

    def model(values):
        samples = 0
        for size, phase, lag, shift in values.reshape(4, -1).T:
            f = shift * FRAME.doppler_resolution / FRAME.sample_rate
            d = np.arange(23) - 8 - lag
            taps = raised_cosine(d, 0.25) * np.exp(-1j * np.pi * f * d) * (abs(d) < 9)
            turns = np.exp(1j * phase + 2j * np.pi * f * (times - 8 - lag))
            samples += size * turns * np.convolve(sent, taps)[: len(sent)]
        return receive @ samples

    values = np.concatenate([abs(GAINS), np.angle(GAINS), close, bins])
    jacobian = (
        np.array([model(values + s) - model(values - s) for s in 1e-5 * np.eye(12)])
        / 2e-5
    )
    expected = 0.05 * np.linalg.inv(
        (jacobian.conj() @ jacobian.T).real
    ).diagonal().reshape(4, 3)
    padded = paths_of(FRAME, [*GAINS, 1], [*close, 3], [*bins, 0])
    bound = oj.path_bound(replace(padded, valid=np.arange(4) < 3), x, FRAME, 0.1)
    found = (
        bound.magnitudes,
        bound.delays * FRAME.sample_rate**2,
        bound.dopplers / FRAME.doppler_resolution**2,
    )
    np.testing.assert_allclose(np.array(found)[:, :3], expected[[0, 2, 3]], rtol=5e-3)
    assert not np.array(found)[:, 3].any()


@pytest.mark.slow
def test_the_gradient_is_that_of_the_optimum():
    frame = oj.Frame(16, 8, 10, pulse=oj.RootRaisedCosine(0.5, reach=2))
    with jax.enable_x64():
        x = symbols(*frame.shape).astype(complex)
        y = received(paths_of(frame), x, frame, 0.05)
        steps = normal(np.random.default_rng(3), 2, *frame.shape)

        @jax.jit
        def summary(t):
            found = oj.estimate_paths(y + t * steps[0], x + t * steps[1], frame, 4)
            bound = oj.path_bound(found, x, frame, found.noise_var)
            parts = (
                found.delays * frame.sample_rate,
                found.dopplers / 1e3,
                found.gains.imag,
            )
            return jnp.stack([*parts, bound.dopplers]).sum(1)

        rise = (summary(1e-4) - summary(-1e-4)) / 2e-4
        np.testing.assert_allclose(jax.jacrev(summary)(0.0), rise, rtol=1e-4)


@pytest.mark.slow
def test_batches_vmap_and_devices_agree():
    x = symbols(4, *FRAME.shape)
    y = received(paths_of(), x, noise_var=0.1)
    find = partial(oj.estimate_paths, frame=FRAME)
    expected = find(y, x)
    for found in jax.jit(jax.vmap(find))(y, x), oj.spread(find)(y, x):
        assert relative_error(found.dopplers, np.asarray(expected.dopplers)) < 1e-4


def test_later_paths_continue_the_channel():
    longer = replace(FRAME, num_symbols=16)
    later = paths_of().later(FRAME.num_samples / FRAME.sample_rate).channel(FRAME)
    np.testing.assert_allclose(
        later.taps, paths_of().channel(longer).taps[:, FRAME.num_samples :], atol=2e-5
    )


def test_the_picture_peaks_at_the_strongest_path():
    x = symbols(*FRAME.shape)
    ax = oj.plot_paths(received(paths_of(), x), x, FRAME, paths_of())
    image = ax.images[0]
    row, column = np.unravel_index(image.get_array().argmax(), image.get_size())
    left, right, low, high = image.get_extent()
    rows, columns = image.get_size()
    assert low + (row + 0.5) / rows * (high - low) == pytest.approx(
        1.3 / 0.48, abs=0.35
    )
    doppler = 1e3 * (left + (column + 0.5) / columns * (right - left))
    assert doppler / FRAME.doppler_resolution == pytest.approx(1.7, abs=0.13)


X = symbols(*FRAME.shape)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: oj.estimate_paths(X, X, replace(FRAME, guard_length=9)), "plus 16"),
        (lambda: oj.estimate_paths(X, X.T, FRAME), "Transpose"),
        (lambda: oj.estimate_paths(X, X, FRAME, 100), "at most 64"),
        (lambda: oj.estimate_paths(X, X, FRAME, max_delay=40), "less than 32"),
        (
            lambda: oj.estimate_paths(X, oj.NoPilot(FRAME), FRAME),
            "Give an EmbeddedPilot",
        ),
        (lambda: oj.path_bound(oj.Paths([1], [3.0], [0]), X, FRAME, 0.1), "in seconds"),
        (lambda: oj.path_bound([1, 0, 0], X, FRAME, 0.1), "Give Paths"),
        (lambda: oj.Paths([1, 2], [0], [0]), "one of each"),
        (lambda: paths_of(lags=[0, 1, 10]).channel(FRAME), "at least 26"),
        (lambda: oj.track_paths(X[None], paths_of(), FRAME, oj.QAM()), "no noise_var"),
        (
            lambda: oj.track_paths(
                X, replace(paths_of(), noise_var=0.1), FRAME, oj.QAM()
            ),
            r"y\[None\]",
        ),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(oj.InputError, match=words):
        mistake()
