import jax
import numpy as np
import pytest
from scipy.special import j0

import otfs_jax as oj
from otfs_jax.channel.fading import jakes_frequencies, jakes_sinusoids

# In nanoseconds, or 1 where the delays are normalised.
SPREADS = {
    "PedA": 45.994,
    "PedB": 633.421,
    "VehA": 370.39,
    "VehB": 4001.405,
    "EPA": 43.129,
    "EVA": 356.652,
    "ETU": 990.938,
    "TDL-A": 1.0,
    "TDL-B": 1.0,
    "TDL-C": 1.0,
    "TDL-D": 0.994,
    "TDL-E": 1.0,
    "TDLA30": 30.001,
    "TDLB100": 100.37,
    "TDLC300": 300.295,
    "NTN-TDL-A": 1.0,
    "NTN-TDL-B": 1.0,
    "NTN-TDL-C": 1.0,
    "NTN-TDL-D": 1.0,
}
FRAME, KEY = oj.Frame(64, 4), jax.random.key(0)


def test_all_profiles_have_their_tabulated_delay_spread():
    assert set(oj.profile_names()) == {*SPREADS, *(f"CDL-{x}" for x in "ABCDE")}
    for name, spread in SPREADS.items():
        profile = oj.Profile.named(name, 1e-9 if spread < 2 else None)
        assert profile.rms_delay_spread * 1e9 == pytest.approx(spread, abs=1e-3)


def test_the_papers_delays_are_rounded_up():
    assert oj.ChannelModel().delays(oj.Frame()) == (0, 1, 9, 13, 17, 20)
    assert oj.ChannelModel("EVA").delays(oj.Frame(512, 16)) == (
        0,
        1,
        2,
        3,
        6,
        9,
        14,
        20,
    )


@pytest.mark.parametrize("doppler", [0, 10, 1e3, 7.5e3])
def test_the_jakes_covariance_is_the_bessel_function(doppler):
    rows = jakes_sinusoids(jakes_frequencies(doppler, oj.Frame()), oj.Frame())
    expected = j0(2 * np.pi * doppler * np.arange(2720) / 960e3)
    np.testing.assert_allclose(rows[:, 0] @ rows, expected, atol=1e-9)


@pytest.mark.parametrize("fading", ["jakes", "one-ray"])
def test_drawn_taps_have_the_profiles_powers_and_the_bessel_autocorrelation(fading):
    taps = np.asarray(oj.ChannelModel("VehB", 4e3, fading).draw(KEY, FRAME, 3000).taps)
    powers = 10 ** (np.array([-2.5, 0, -12.8, -10, -25.2, -16]) / 10)
    np.testing.assert_allclose(
        np.mean(abs(taps) ** 2, (0, 2)), powers / powers.sum(), rtol=0.07
    )
    taps = taps / np.sqrt(powers / powers.sum())[:, None]
    expected = j0(2 * np.pi * 4e3 * np.arange(FRAME.num_samples) / FRAME.sample_rate)
    np.testing.assert_allclose(
        np.mean(taps * taps[..., :1].conj(), (0, 1)), expected, atol=0.035
    )
    assert abs(np.mean(taps[:, 0] * taps[:, 1].conj())) < 0.06


def test_integer_dopplers_repeat_over_the_frame():
    taps = np.asarray(oj.ChannelModel("VehB", 6e3, "integer").draw(KEY, FRAME, 20).taps)
    bins = np.angle(taps[..., 1] / taps[..., 0]) / (2 * np.pi) * FRAME.num_samples
    np.testing.assert_allclose(bins, bins.round(), atol=1e-3)
    assert set(bins.round().ravel()) == {-2, -1, 0, 1, 2}


def test_a_line_of_sight_has_its_k_factor_and_doppler():
    model = oj.ChannelModel(oj.Profile.named("NTN-TDL-C", 1e-6), 40e3)
    taps = np.asarray(model.draw(KEY, FRAME, 500).taps[:, 0])
    steady = np.mean(
        taps * np.exp(-2j * np.pi * 28e3 * np.arange(340) / FRAME.sample_rate), axis=1
    )
    los = np.mean(abs(steady) ** 2)
    assert 10 * np.log10(los / (np.mean(abs(taps) ** 2) - los)) == pytest.approx(
        10.2, abs=0.5
    )


def test_fractional_delays_keep_unit_power():
    model = oj.ChannelModel(delay_mode="fractional")
    assert np.mean(abs(model.draw(KEY, FRAME, 2000).taps) ** 2) * 27 == pytest.approx(
        1, abs=0.06
    )


def test_noise_has_each_frames_variance():
    noise = oj.add_noise(KEY, np.zeros(20_000), [0.1, 3.0])
    np.testing.assert_allclose(np.mean(abs(noise) ** 2, axis=1), [0.1, 3.0], rtol=0.03)


def test_a_key_gives_the_same_frame_in_both_precisions():
    single = oj.Link(FRAME).draw(KEY)
    with jax.enable_x64(True):
        double = oj.Link(FRAME, precision="complex128").draw(KEY)
    assert double.noise.dtype == np.complex128
    for a, b in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="'VehC'.*VehB"):
        oj.ChannelModel("VehC")
    with pytest.raises(ValueError, match="TDL-A.*delay spread"):
        oj.ChannelModel("TDL-A")
    with pytest.raises(ValueError, match="300 s.*seconds"):
        oj.ChannelModel(oj.Profile([0, 300], [0, -3])).delays(FRAME)
