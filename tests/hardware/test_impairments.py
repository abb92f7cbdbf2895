"""Each impairment against its closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from reference import normal

import otfs_jax as oj

KEY = jax.random.key(0)
SAMPLES = normal(np.random.default_rng(0), 4, 2**14).astype(np.complex64)
SOME = np.append(3 * SAMPLES[0, :200], 0)


@pytest.mark.parametrize("smoothness", [0.7, 2, 60])
def test_rapp_follows_its_formula_however_sharp_its_knee(smoothness):
    drive = abs(SOME.astype(complex)) / 10 ** (3 / 20)
    expected = SOME / (1 + drive ** (2 * smoothness)) ** (1 / (2 * smoothness))
    np.testing.assert_allclose(oj.Rapp(3, smoothness)(SOME), expected, atol=1e-5)


def test_saleh_has_the_published_curves_on_the_scale_of_its_backoff():
    r = np.linspace(0.01, 2, 200)
    published = 2.1587 * r / (1 + 1.1517 * r**2)
    turns = np.exp(4.0033j * r**2 / (1 + 9.1040 * r**2))
    unit = 10 ** (5 / 20) / (2.1587 / (2 * 1.1517**0.5))  # Over the published peak.
    found = oj.Saleh(backoff_db=5)(1j * unit * 2.1587 * r)
    np.testing.assert_allclose(found, 1j * unit * published * turns, atol=1e-5)


def test_a_table_in_any_units_gives_the_curve_that_it_was_read_from():
    inputs = np.linspace(0.001, 2, 400)  # Up to the peak.
    outputs = np.asarray(oj.Saleh(0)(inputs))
    measured = oj.MeasuredAmplifier(7 * inputs, 40j * outputs, backoff_db=4)
    inside = SOME[abs(SOME) < 2 * 10 ** (4 / 20)]
    np.testing.assert_allclose(measured(inside), oj.Saleh(4)(inside), atol=1e-3)
    assert abs(measured(50.0)) == pytest.approx(10 ** (4 / 20), rel=1e-5)


def test_a_coarse_table_never_exceeds_its_largest_output():
    limiter = oj.MeasuredAmplifier([1, 2, 3], [1, np.exp(2j), np.exp(4j)], backoff_db=0)
    found = limiter(np.array([0, 0.5, 1.5, 2.5, 9]))
    np.testing.assert_allclose(found, [0, 0.5, *np.exp([1j, 3j, 4j])], atol=1e-6)


def test_the_output_power_is_that_of_a_limiter_for_gaussian_samples():
    def limiter(s):
        return s / jnp.maximum(abs(s), 1)

    assert oj.Hardware(limiter).output_power == pytest.approx(1 - 1 / np.e, rel=1e-3)
    assert oj.Hardware().output_power == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    "amplifier",
    [oj.Rapp(3, 0.7), oj.Saleh(), oj.MeasuredAmplifier([1, 2, 30], [1, 1.5, 2])],
    ids=lambda amplifier: type(amplifier).__name__,
)
def test_an_amplifiers_gradient_matches_differences_even_with_a_zero_sample(
    amplifier, x64
):
    def loss(backoff_db, gain):
        own = eqx.tree_at(lambda a: a.backoff_db, amplifier, jnp.asarray(backoff_db))
        return jnp.sum(own(gain * SOME.astype(complex)).real ** 2)

    steps = 1e-6 * np.eye(2)
    differences = [(loss(*(1 + h)) - loss(*(1 - h))) / 2e-6 for h in steps]
    np.testing.assert_allclose(jax.grad(loss, (0, 1))(1.0, 1.0), differences, rtol=1e-4)


def phases(noise, count, sample_rate):
    keys = jax.random.split(KEY, 400)
    return np.asarray(jax.vmap(lambda key: noise.draw(key, count, sample_rate))(keys))


def test_a_wiener_phase_starts_at_zero_and_takes_white_steps():
    drawn = phases(oj.PhaseNoise(step_deg=0.5), 257, 1.0)
    assert not drawn[:, 0].any()
    assert np.diff(drawn).std() == pytest.approx(np.deg2rad(0.5), rel=0.01)
    assert drawn[:, -1].std() == pytest.approx(16 * np.deg2rad(0.5), rel=0.12)


def test_the_carrier_has_the_stated_level_at_each_offset():
    noise = oj.PhaseNoise(offsets=[1e4, 1e5], dbc_per_hz=[-80, -100])
    carriers = np.exp(1j * phases(noise, 1024, 1e6))
    offsets, levels = scipy.signal.periodogram(
        carriers, 1e6, "hann", return_onesided=False
    )
    for offset, expected in (5e3, -80), (-31.6e3, -90), (31.6e3, -90), (3e5, -100):
        level = levels[:, abs(offsets - offset).argmin()].mean()
        assert 10 * np.log10(level) == pytest.approx(expected, abs=0.7)


def test_iq_imbalance_adds_the_mirror_image_of_a_tone():
    tone = np.exp(2j * np.pi * np.arange(16) / 16)
    lines = np.fft.fft(oj.IQImbalance(gain_db=1, phase_deg=5)(tone)) / 16
    skew = 10 ** (1 / 20) * np.exp(1j * np.deg2rad(5))
    expected = np.zeros(16, complex)
    expected[[1, -1]] = (1 + skew.conj()) / 2, (1 - skew) / 2
    np.testing.assert_allclose(lines, expected, atol=1e-6)


def test_impulses_hit_their_share_of_the_samples_with_their_power():
    added = np.asarray(oj.ImpulsiveNoise(0.05, 10)(KEY, SAMPLES)) - SAMPLES
    assert np.mean(added != 0) == pytest.approx(0.05, rel=0.06)
    assert np.mean(abs(added[added != 0]) ** 2) == pytest.approx(10, rel=0.06)


# From Max's table (1960) of the best uniform quantizers for a Gaussian.
@pytest.mark.parametrize(
    ("bits", "step", "error"),
    [
        (1, 1.596, 0.3634),
        (2, 0.9957, 0.1188),
        (3, 0.586, 0.03744),
        (4, 0.3352, 0.01154),
    ],
)
def test_a_converter_takes_the_best_step_for_each_antennas_power(bits, step, error):
    samples = SAMPLES * np.float32([[1], [1e-6], [30], [2]])
    for found, given in zip(
        np.asarray(oj.Quantizer(bits)(samples)), samples, strict=True
    ):
        power = np.mean(abs(given) ** 2)
        levels = (np.arange(2**bits) - (2**bits - 1) / 2) * step * (power / 2) ** 0.5
        np.testing.assert_allclose(np.unique(found.imag), levels, rtol=1e-3)
        assert np.mean(abs(found - given) ** 2) / power == pytest.approx(
            error, rel=0.05
        )


def test_the_finest_converter_loses_next_to_nothing_and_silence_stays_finite():
    assert np.mean(abs(oj.Quantizer(16)(SAMPLES) - SAMPLES) ** 2) < 5e-9
    assert abs(oj.Quantizer(3)(np.zeros(4))).max() < 1e-12


def test_a_converters_gradient_is_a_limiters():
    slopes = jax.grad(lambda x: oj.Quantizer(2, 1.0)(x).real.sum())
    assert slopes(jnp.array([-3, -1.2, 0.3, 1.7])).tolist() == [0, 1, 1, 0]


def test_papr_finds_a_peak_between_samples():
    times = np.arange(8) + 0.5  # Two equal tones, which peak at 0.
    samples = np.exp(-2j * np.pi * times / 8) + np.exp(2j * np.pi * times / 8)
    on_samples = 10 * np.log10(2 * np.cos(np.pi / 8) ** 2)
    assert oj.papr_db(samples) == pytest.approx(on_samples, abs=1e-4)
    np.testing.assert_allclose(
        oj.papr_db(np.outer([1, 9], samples), 4), 3.0103, atol=1e-4
    )


def test_evm_counts_the_masked_cells_of_each_grid():
    sent, mask = 2 * np.ones((2, 2)), np.array([[True, True], [True, False]])
    symbols = sent + np.where(mask, 0.2j, 9) * np.reshape([0, 1, 3], (3, 1, 1))
    np.testing.assert_allclose(oj.evm(symbols, sent, mask), [0, 0.1, 0.3], rtol=1e-6)
    assert not jax.grad(oj.evm)(sent, sent).any()


def test_the_plot_shows_the_share_of_frames_that_reach_each_papr():
    frames = np.array([[1, 1, 1, 1], [2, 0, 0, 0], [1, 1, 0, 0]])
    (line,) = oj.plot_papr({"OTFS": frames}).lines
    expected = [[0, 1], [3.0103, 2 / 3], [6.0206, 1 / 3]]
    np.testing.assert_allclose(line.get_xydata(), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: oj.Quantizer(0), "bits is 0.*at least 1"),
        (lambda: oj.Quantizer(64), "is 64.*at most 16"),
        (lambda: oj.Quantizer(2, step=0), "step is 0.*above 0"),
        (lambda: oj.ImpulsiveNoise(5, 10), "is 5.*0.05 for 5%"),
        (lambda: oj.ImpulsiveNoise(0.1, -3), "power is -3"),
        (lambda: oj.Rapp(np.nan), "backoff_db is nan"),
        (lambda: oj.Rapp(-1000), "is -1000.*-200 to 200"),
        (lambda: oj.Rapp(3, 0), "smoothness is 0"),
        (lambda: jax.jit(oj.Rapp)(np.ones(2)), r"shape \(2,\).*vmap"),
        (lambda: oj.PhaseNoise(), "nothing.*step_deg"),
        (lambda: oj.PhaseNoise(1, offsets=[1]), "step_deg and offsets"),
        (lambda: oj.PhaseNoise(offsets=[0, 1], dbc_per_hz=[0, 0]), "0 at index 0"),
        (lambda: oj.MeasuredAmplifier([1, 2, 2], [1, 2, 3]), "2 at index 2.*function"),
        (lambda: oj.MeasuredAmplifier([1, 2], [1]), r"\(2,\) and \(1,\)"),
        (lambda: oj.MeasuredAmplifier([1, 2], [1, np.inf]), "inf.*finite"),
        (lambda: oj.MeasuredAmplifier([1, 2], [0, 1]), "starts with 0"),
        (lambda: oj.Hardware(oj.Rapp), r"Rapp\(backoff_db=3\)"),
        (lambda: oj.Hardware(oj.Quantizer(2)), "Quantizer.*`converter`"),
        (lambda: oj.Hardware(abs).output_power, "float32.*complex"),
        (lambda: oj.evm(np.ones((4, 2)), np.ones((2, 4))), r"\(4, 2\).*one size"),
        (lambda: oj.plot_papr(np.zeros((2, 4))), "silent"),
    ],
)
def test_an_impossible_value_is_named_with_its_fix(make, message):
    with pytest.raises(oj.InputError, match=message):
        make()
