from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pulses import raised_cosine, rrc, through_paths
from reference import normal, relative_error

import otfs_jax as oj

PULSE = oj.RootRaisedCosine(0.25)
FRAME = oj.Frame(32, 4, 21, pulse=PULSE)
GAINS, LAGS, BINS = (
    np.array([1, 0.6j, -0.4]),
    np.array([0.3, 2.5, 4.81]),
    np.array([1.7, -0.4, -1.9]),
)


def paths_of(frame):
    return GAINS, LAGS / frame.sample_rate, BINS * frame.doppler_resolution


def cycles_of(frame):
    return BINS * frame.doppler_resolution / frame.sample_rate


def grid(frame, seed=0):
    return normal(np.random.default_rng(seed), *frame.shape).astype(np.complex64)


def skewed(t):
    """A pulse that is neither symmetric nor Nyquist, and has unit energy."""
    shape = lambda t: np.exp(-1.2 * t**2) + 0.5 * np.exp(-2 * (t - 0.9) ** 2)  # noqa: E731
    return shape(t) / np.sqrt(np.sum(shape(np.arange(-600, 600) / 100) ** 2) / 100)


SKEWED = skewed(np.arange(-16, 17) / 4)


@pytest.mark.parametrize("rolloff", [0.2, 0.25, 0.5, 1.0])
@pytest.mark.parametrize("guard", ["cp", "rzp"])
def test_taps_agree_with_an_oversampled_link(rolloff, guard):
    frame = replace(FRAME, guard=guard, pulse=oj.RootRaisedCosine(rolloff))
    sent = oj.modulate(grid(frame), frame)
    channel = oj.channel_from_paths(*paths_of(frame), frame, delay_mode="fractional")
    given = np.asarray(sent), partial(rrc, beta=rolloff), GAINS, LAGS, cycles_of(frame)
    expected = through_paths(*given, late=8)
    assert relative_error(oj.apply_channel(channel, sent), expected) < 10 ** (-43 / 20)


def test_taps_of_an_own_filter_agree_with_an_oversampled_link():
    frame = replace(FRAME, pulse=oj.PulseFilter(7 * SKEWED, 4))
    sent = oj.modulate(grid(frame), frame)
    channel = oj.channel_from_paths(*paths_of(frame), frame, delay_mode="fractional")
    given = np.asarray(sent), skewed, GAINS, LAGS, cycles_of(frame)
    expected = through_paths(*given, late=frame.pulse.reach)
    assert relative_error(oj.apply_channel(channel, sent), expected) < 1e-4
    plain = replace(frame, pulse=None)
    options = {"delay_mode": "fractional", "pulse": SKEWED, "oversample": 4}
    same = oj.channel_from_paths(*paths_of(frame), plain, **options)
    np.testing.assert_allclose(same.taps, channel.taps, atol=1e-6)


def test_the_raised_cosine_has_a_value_and_a_slope_where_its_formula_has_none():
    def tap(lag):  # With a roll-off of 0.4, that is 1.25 bins from the centre.
        frame = replace(FRAME, pulse=oj.RootRaisedCosine(0.4))
        given = [1.0], lag[None] / frame.sample_rate, [0.0], frame
        return (
            oj.channel_from_paths(*given, delay_mode="fractional", max_delay=2)
            .taps[8, 0]
            .real
        )

    value, slope = jax.jit(jax.value_and_grad(tap))(1.25)
    assert float(value) == pytest.approx(raised_cosine(1.25, 0.4), abs=1e-5)
    rise = raised_cosine(1.251, 0.4) - raised_cosine(1.249, 0.4)
    assert float(slope) == pytest.approx(rise / 2e-3, abs=1e-3)


def test_the_oversampled_signal_is_the_sum_of_its_pulses():
    x = grid(FRAME)
    signal = oj.modulate(x, FRAME, oversample=3)
    times = np.arange(len(signal)) / 3 - PULSE.span
    offsets = times[:, None] - np.arange(FRAME.num_samples)
    pulses = rrc(offsets, 0.25) * (abs(offsets) < PULSE.span + 0.1)
    assert relative_error(signal, pulses @ np.asarray(oj.modulate(x, FRAME))) < 1e-5


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        replace(FRAME, guard="rzp", waveform="afdm"),
        replace(FRAME, guard="rcp", pulse=replace(PULSE, doppler_rolloff=0.3)),
        *(oj.Frame(9, 4, 3, guard) for guard in ("cp", "rcp", "zp", "rzp")),
        oj.Frame(8, 4, 3, waveform="afdm"),
    ],
)
def test_the_oversampled_modem_undoes_itself(frame):
    x = np.stack([grid(frame), grid(frame, 1)]) * frame.sent_rows[:, None]
    signal = oj.modulate(x, frame, oversample=4)
    assert relative_error(oj.demodulate(signal, frame, oversample=4), x) < (
        2e-3 if frame.pulse else 1e-6
    )


def test_rectangular_pulses_are_sums_of_subcarriers():
    frame = oj.Frame(9, 2, 2)
    x = grid(frame)
    times = np.arange(-8, 36) / 36
    waves = np.exp(2j * np.pi * np.outer(times, np.fft.fftfreq(9, 1 / 9))) / 3
    expected = (waves @ np.asarray(oj.isfft(x))).T.ravel()
    assert relative_error(oj.modulate(x, frame, oversample=4), expected) < 1e-6


def test_a_filter_is_trained_through_the_modem_and_the_channel():
    frame, x = oj.Frame(16, 2, 12), grid(oj.Frame(16, 2, 12))

    @jax.jit
    def loss(taps):
        options = {"pulse": taps, "oversample": 4}
        back = oj.demodulate(oj.modulate(x, frame, **options), frame, **options)
        channel = oj.channel_from_paths(
            [1], [1e-6], [90], frame, delay_mode="fractional", **options
        )
        return jnp.mean(abs(back - x) ** 2) + channel.taps[5, 9].real

    taps = jnp.asarray(SKEWED, jnp.float32)
    step = jnp.asarray(np.random.default_rng(0).normal(size=len(taps)), jnp.float32)
    rise = (loss(taps + 2e-3 * step) - loss(taps - 2e-3 * step)) / 4e-3
    assert float(jax.grad(loss)(taps) @ step) == pytest.approx(float(rise), rel=5e-3)


def test_the_window_gives_zak_otfs_its_twisted_convolution():
    """An impulse's response is h_eff = w† ∗σ h ∗σ w, summed over the quasi-periodic lattice."""
    m, n, beta, lag, shift = 16, 8, 0.5, 1.3, 0.6
    frame = oj.Frame(
        m, n, 18, "rcp", pulse=oj.RootRaisedCosine(0.5, doppler_rolloff=beta)
    )
    given = [1], [lag / frame.sample_rate], [shift * frame.doppler_resolution], frame
    channel = oj.channel_from_paths(*given, delay_mode="fractional")
    x = np.zeros((m, n), np.complex64)
    x[2, 3] = 1
    y = oj.demodulate(oj.apply_channel(channel, oj.modulate(x, frame)), frame)

    def window(
        t,
    ):  # The Fourier transform of the Doppler filter, round the frame's middle.
        edge = (abs((t + 0.5) / (m * n) - 0.5) - (1 - beta) / 2) / beta
        return np.cos(np.pi / 2 * np.clip(edge, 0, 1))

    t = np.arange(-m * n, 2 * m * n)
    train = window(t) * (t % m == 2) * np.exp(2j * np.pi * 3 * (t // m) / n) / n**0.5
    f, origin = shift / (m * n), 18 + beta * m * n / 2
    gain = np.exp(2j * np.pi * f * (origin - m * n))
    heard = through_paths(train, partial(rrc, beta=0.5), [gain], [lag], [f], late=8)
    expected = np.fft.fft((heard * window(t)).reshape(3, n, m).sum(0).T, norm="ortho")
    assert relative_error(y, expected) < 1e-3
    assert relative_error(oj.ChannelOperator(channel, frame)(x), expected) < 1e-3
    # Over three Doppler bins away, a plain frame's sinc is only 18 dB down.
    assert abs(expected[:, [7, 0]]).max() < 0.02 * abs(expected).max()


SHORT = oj.RootRaisedCosine(0.5, reach=2)


@pytest.mark.parametrize("window", [0.0, 0.25])
def test_receivers_for_a_known_channel_work_through_the_pulse(window):
    frame = oj.Frame(16, 8, 9, "rcp", pulse=replace(SHORT, doppler_rolloff=window))
    link = oj.Link(frame)
    channel = oj.channel_from_paths(*paths_of(frame), frame, delay_mode="fractional")
    draw = replace(link.draw(jax.random.key(0)), channel=channel)
    assert (
        relative_error(
            oj.mmse(link.transmit(draw, draw.symbols), channel, frame, 1e-6),
            draw.symbols,
        )
        < 0.05
    )
    found = oj.detect(link.receive(draw, 0.01), channel, frame, 0.01, link.qam)
    assert (found.bits == draw.bits).all()


@pytest.mark.slow
@pytest.mark.parametrize("window", [0.0, 0.25])
@pytest.mark.parametrize(
    "name", ["lmmse", "threshold", "learned", "embedded", "learned-superimposed"]
)
def test_receivers_with_a_pilot_work_through_the_pulse(name, window):
    frame = oj.Frame(32, 16, 7, "rcp", pulse=replace(SHORT, doppler_rolloff=window))
    link = oj.Link(frame, channel=oj.ChannelModel("ETU", 500, delay_mode="fractional"))
    (point,) = oj.simulate_ber(link, [name], [22], frames=24)
    assert point.nmse < 0.05
    assert point.ber < (
        2e-2 if name == "threshold" else 3e-3
    )  # It loses shifts off the grid.


def test_a_model_keeps_unit_power_and_the_pulses_taps():
    model = oj.ChannelModel(
        oj.Profile([1.5 / FRAME.sample_rate], [0]), delay_mode="fractional"
    )
    expected = raised_cosine(np.arange(19) - 9.5, 0.25) ** 2 * (np.arange(19) > 0)
    np.testing.assert_allclose(
        model.tap_powers(FRAME), expected / expected.sum(), atol=1e-6
    )


def test_tails_beyond_the_guard_are_refused_with_the_guard_that_they_need():
    frame = replace(FRAME, guard_length=20)
    channel = oj.channel_from_paths(*paths_of(frame), frame, delay_mode="fractional")
    with pytest.raises(oj.InputError, match=r"at least 21.*tails take 16"):
        oj.mmse(grid(frame), channel, frame, 0.1)


def test_leakage_is_the_ratio_of_the_channels_powers():
    times = np.arange(4096) / 4
    tones = np.hanning(4096) * (
        np.exp(0.6j * np.pi * times) + 0.01 * np.exp(-2j * np.pi * times)
    )
    assert float(oj.aclr_db(tones, FRAME, oversample=4)) == pytest.approx(40, abs=0.01)
    frame = oj.Frame(pulse=PULSE)
    assert (
        oj.aclr_db(oj.modulate(grid(frame), frame, oversample=4), frame, oversample=4)
        > 50
    )
    plain = oj.Frame()
    assert (
        oj.aclr_db(oj.modulate(grid(plain), plain, oversample=4), plain, oversample=4)
        < 30
    )


def test_the_plotted_spectrum_is_a_raised_cosine():
    frame = oj.Frame(guard_length=0, pulse=PULSE)
    signal = oj.modulate(
        normal(np.random.default_rng(0), 16, 64, 32), frame, oversample=2
    )
    ax = oj.plot_spectrum({"RRC": signal}, frame, oversample=2)
    levels = np.interp(np.array([0, 0.5, 0.7]) * 0.96, *ax.lines[0].get_data())
    np.testing.assert_allclose(levels[:2], [0, -3], atol=0.6)
    assert levels[2] < -45


@pytest.mark.parametrize(
    "pulse", [PULSE, oj.PulseFilter(SKEWED, 4, doppler_rolloff=0.1)]
)
def test_a_model_is_saved_with_its_pulse(pulse, tmp_path):
    frame = oj.Frame(16, 4, 3, "rcp", pulse=pulse)
    oj.save_model(tmp_path / "m.npz", oj.SuperimposedPilot(frame))
    assert oj.load_model(tmp_path / "m.npz").frame == frame
    with pytest.raises(oj.InputError, match="is a model for"):
        oj.load_model(tmp_path / "m.npz", frame=replace(frame, pulse=None))


WINDOWED = oj.Frame(16, 4, 3, "rcp", pulse=replace(PULSE, doppler_rolloff=0.25))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: oj.RootRaisedCosine(25), "rolloff is 25"),
        (lambda: oj.Frame(pulse=WINDOWED.pulse), 'guard="rcp"'),
        (lambda: oj.PulseFilter([1j, 1], 2), "real numbers"),
        (lambda: oj.PulseFilter([0, 0], 2), "not all zero"),
        (lambda: oj.modulate(grid(FRAME), FRAME, pulse=SKEWED), "needs `oversample`"),
        (
            lambda: oj.demodulate(np.ones(848), FRAME, oversample=4),
            "has 944, of which 96",
        ),
        (lambda: oj.aclr_db(np.ones(99), FRAME, oversample=3), "at least 4"),
        (
            lambda: oj.channel_from_paths(
                [1], [0], [0], FRAME, pulse=SKEWED, oversample=4
            ),
            "fractional",
        ),
        (
            lambda: oj.ChannelModel().delays(oj.Frame(pulse=oj.PulseFilter(SKEWED, 4))),
            "fractional",
        ),
        (
            lambda: oj.detect(
                grid(WINDOWED),
                oj.channel_from_paths([1], [0], [0], WINDOWED),
                *(WINDOWED, 0.1, oj.QAM()),
                hardware=oj.Hardware(oj.Rapp(3)),
            ),
            "Doppler roll-off",
        ),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(oj.InputError, match=words):
        mistake()
