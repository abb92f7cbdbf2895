"""Antennas that are not alike, mistakes with I and Q, gaps, and short preambles."""

import warnings

import numpy as np
import pytest
from radio import at_times, send, through_air
from reference import normal

import otfs_jax as oj

FRAME, QPSK, PREAMBLE = oj.Frame(32, 8, 4), oj.QAM(), oj.make_preamble()
PILOT = oj.EmbeddedPilot(FRAME, 4)
PATHS = ((0.8, 0, 300), (0.5j, 2, -400)), ((0.4j, 0, -200), (0.9, 3, 100))


def recording(preamble=PREAMBLE, pilot=PILOT, frames=4, snr=25, paths=PATHS, **air):
    """A row for each antenna, and the bits."""
    rng = np.random.default_rng(0)
    lead = () if preamble is None else preamble
    sent, bits = send(pilot, air.pop("qam", QPSK).point_table(), frames, rng, lead)
    air |= {"lead": 150 * bool(len(lead)), "tail": 50, "snr": snr}
    return np.array([through_air(sent, FRAME, rng, p, **air) for p in paths]), bits


def equalized(samples, bits=None, preamble=PREAMBLE, pilot=PILOT, **options):
    np.save("in.npy", samples)
    if bits is not None:
        np.save("bits.npy", bits)
        options["bits"] = "bits.npy"
    options |= {"preamble": preamble, "pilot": pilot, "receiver": "detect"}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return oj.equalize_file("in.npy", "out.npz", overwrite=True, **options)


def late(samples, lag):
    return at_times(samples, np.arange(len(samples)) - lag)


def late_q(samples, lag):
    return samples.real + 1j * np.roll(samples.imag, lag)


@pytest.mark.slow
@pytest.mark.parametrize("preamble", [PREAMBLE, None], ids=["preamble", "none"])
def test_an_antenna_that_hears_nothing_is_named_and_costs_nothing(preamble):
    (live, _), bits = recording(preamble, snr=10)
    alone = equalized(live, bits, preamble)
    noise = normal(np.random.default_rng(1), len(live))
    tone = 3 * np.exp(0.8j * np.arange(len(live))) + 0.1 * noise
    for dead in 0 * noise, 30 * noise, tone, np.nan * noise:
        report = equalized([dead, live], bits, preamble)
        assert report.set_aside == [0] and "Receive antenna 0" in str(report.warnings)
        assert report.bits == bits.size and report.evm < 1.05 * alone.evm


@pytest.mark.slow
@pytest.mark.parametrize("preamble", [PREAMBLE, None], ids=["preamble", "none"])
def test_an_antenna_that_is_late_or_on_another_scale_is_used(preamble):
    (first, second), bits = recording(preamble, snr=12)
    alike = equalized([first, second], bits, preamble)
    assert alike.evm < 0.8 * equalized(first, bits, preamble).evm
    assert not alike.warnings and "aligned" not in str(alike)
    for gain, lag in (3e4, 0), (1e-4, 0), (1, 8), (1, -8), (100, 45):
        report = equalized([first, gain * late(second, lag)], bits, preamble)
        assert report.bits == bits.size and report.evm < 1.1 * alike.evm
        assert not report.warnings
        assert ("late" if lag > 0 else "early") in str(report) or not lag


@pytest.mark.slow
def test_antennas_with_a_given_channel_are_combined_by_their_noise():
    rng = np.random.default_rng(0)
    pilot = oj.NoPilot(FRAME)
    sent, bits = send(pilot, QPSK.point_table(), 4, rng)
    noise = normal(rng, 3, len(sent)) * np.sqrt([[0.02], [0.2], [0.02]])
    samples = noise + [sent, 1j * np.roll(sent, 3), 0 * sent]
    taps = np.reshape([1, 1j, 1], (3, 1, 1, 1)) * np.ones(288, "c8")
    signal = oj.condition_recording(samples, FRAME)
    places, channel = oj.find_frames(signal, pilot), oj.MimoChannel(taps, (0,))
    frames = oj.receive_frames(signal, places, QPSK, pilot, channel=channel)
    with pytest.warns(UserWarning, match="Receive antenna 2"):
        report = oj.score_frames(frames, QPSK, pilot, bits=bits)
    assert report.evm**2 == pytest.approx(1 / (1 / 0.02 + 1 / 0.2), rel=0.08)


def test_i_and_q_are_mended():
    times = np.arange(5000)
    tone = np.exp(0.9j * times)
    cases = [
        (tone.imag + 1j * tone.real, {"swap_iq": True}),
        (tone.conj(), {"conjugate": True}),
        (tone.real + 1j * np.sin(0.9 * (times - 1.5)), {"q_delay": 1.5}),
        (late_q(1j * tone.conj(), -1), {"swap_iq": True, "q_delay": -1}),
    ]
    for samples, options in cases:
        signal = oj.condition_recording(samples, FRAME, **options)
        np.testing.assert_allclose(signal.read(2000, 99), tone[2000:2099], atol=2e-3)
    with pytest.raises(oj.InputError, match="q_delay is nan"):
        oj.condition_recording(tone, FRAME, q_delay=np.nan)


@pytest.mark.slow
def test_a_mistake_with_i_and_q_is_named_wherever_it_shows():
    (samples, _), bits = recording()
    with pytest.raises(oj.InputError, match="swap_iq=True"):
        equalized(1j * samples.conj())
    for lag in 1, -1:
        report = equalized(late_q(samples, lag))
        assert report.failed and f"`q_delay={lag}`" in report.warnings[0]
    report = equalized(late_q(1j * samples.conj(), 1), bits, swap_iq=True, q_delay=1)
    assert (report.bits, report.bit_errors, report.warnings) == (bits.size, 0, [])
    assert "swap" not in str(equalized(samples))

    (samples, _), bits = recording(None)
    assert "fit as well with I and Q swapped" in str(equalized(samples, None, None))
    report = equalized(1j * samples.conj(), bits, None)
    assert report.failed and "`swap_iq=True`" in report.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1, 4])
def test_a_gap_is_reported_and_its_frame_promises_no_more_than_it_holds(ratio):
    (samples, _), bits = recording(ratio=ratio)
    samples[[20, 500 * ratio]] = np.nan, np.inf
    samples[1000 * ratio : 1100 * ratio] = np.nan
    report = equalized(samples, bits, sample_rate=ratio * 480e3)
    where = f"20, {500 * ratio}, {1000 * ratio}–{1100 * ratio - 1},"
    assert where in report.warnings[0]
    with np.load("out.npz") as result:
        errors = (result["data_bits"] != bits).mean(1)
        assert not errors[[0, 2, 3]].any() and errors[1] < 0.2
        assert result["predicted_ber"][1] > max(errors[1] / 2, 0.01)


@pytest.mark.slow
def test_another_antenna_covers_a_gap_in_samples_or_in_grids():
    samples, bits = recording(None)
    grids = np.array(oj.demodulate(samples[:, :1152].reshape(2, 4, 288), FRAME))
    samples[0, 300:500] = grids[0, 1, :12] = grids[:, 2, 3, 3] = np.nan
    for values in samples, grids.swapaxes(0, 1):
        report = equalized(values, bits, None, receive_antennas=2)
        assert report.bits == bits.size and "NaN" in report.warnings[0]
        wrong = np.load("out.npz")["data_bits"] != bits
        assert not wrong[[0, 1, 3]].any() and wrong.sum() <= 2


def test_a_short_preamble_is_found_by_its_echoes_together_and_not_in_noise():
    preamble = oj.make_preamble(32)
    paths = [(0.5, 0, 0), (0.5j, 1, 0), (-0.5, 3, 0), (0.5, 4, 0)]
    (samples,), _ = recording(preamble, snr=12, paths=[paths], offset=2500)
    samples = np.r_[samples, 0.25 * normal(np.random.default_rng(1), 20_000)]
    signal = oj.condition_recording(samples, FRAME)
    places = oj.find_frames(signal, PILOT, preamble, frames_per_preamble=1)
    assert [p.start for p in places] == pytest.approx(182 + 320 * np.arange(4), abs=0.5)


@pytest.mark.slow
def test_small_frames_together_show_a_wrong_constellation():
    pilot = oj.EmbeddedPilot(oj.Frame(16, 4, 2), 2)
    air = {"pilot": pilot, "frames": 20, "paths": [[(0.9, 0, 0), (0.4j, 1, 0)]]}
    (samples,), _ = recording(qam=oj.QAM(16), snr=22, **air)
    assert "look like 16-QAM" in str(equalized(samples, pilot=pilot).warnings)
    (samples,), _ = recording(None, snr=4, **air)
    assert "look like" not in str(equalized(samples, None, None, pilot).warnings)
