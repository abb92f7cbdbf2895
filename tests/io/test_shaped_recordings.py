"""`transmit`, `equalize` and `sense` on shaped pulses, through a channel of NumPy's."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import radio
import scipy.signal
from commands import failure, run
from pulses import rrc
from reference import normal, relative_error

import otfs_jax as oj
from otfs_jax.recording.pulse_check import seen_rolloff

SIZE = "--num-subcarriers 32 --num-symbols 16 --guard-length 6"
SHAPED = "--pulse rrc:0.25 --oversample 2"
FRAME = oj.Frame(32, 16, 6)
RATE = FRAME.sample_rate
PATHS = (1, 0.0, 0.0), (0.3j, 2.37, 412.0), (0.1, 4.81, -955.0)
LIGHT = 299_792_458

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def on_pulses(samples, rolloff, factor):
    return scipy.signal.upfirdn(
        rrc(np.arange(-20 * factor, 20 * factor + 1) / factor, rolloff), samples, factor
    )


def record(
    signal, factor, paths=PATHS, lead=0, offset=0.0, snr_db=35, name="r.npy", seed=0
):
    padded = np.pad(signal, (lead, 200))
    frequencies, times = (
        np.fft.fftfreq(len(padded), 1 / factor),
        np.arange(len(padded)) / factor,
    )
    heard = normal(np.random.default_rng(seed), len(padded)) * np.sqrt(
        factor * 10 ** (-snr_db / 10)
    )
    for gain, lag, doppler in paths:
        echo = np.fft.ifft(np.fft.fft(padded) * np.exp(-2j * np.pi * frequencies * lag))
        heard += gain * echo * np.exp(2j * np.pi * (doppler + offset) * times / RATE)
    np.save(name, heard)


def equalized(options, capsys):
    """The EVM and all that is printed, for a recording that must have no bit error."""
    run(f"equalize r.npy --config s.toml --out o.npz --overwrite {options}")
    text = "".join(capsys.readouterr())
    assert "BER: 0 " in text, text
    return float(re.search(r"EVM: ([\d.]+)%", text)[1]), text


def test_the_transmitted_file_is_the_pulses_sum():
    run(f"transmit --out plain.npy --frames 2 {SIZE}")
    run(f"transmit --out s.npy --frames 2 {SIZE} --pulse rrc:25% --oversample 2.5")
    expected = on_pulses(np.load("plain.npy"), 0.25, 5)[40::2]
    signal = np.load("s.npy")
    assert relative_error(signal, expected[: len(signal)]) < 5e-3


def test_the_matched_filter_removes_the_floor_and_is_suggested(capsys):
    run(f"transmit --out s.npy --frames 4 {SIZE} --qam 16")
    record(
        on_pulses(np.load("s.npy"), 0.35, 5),
        5,
        PATHS[:1],
        lead=333,
        offset=1800,
        snr_db=40,
    )
    with pytest.warns(UserWarning, match=r"RootRaisedCosine\(0.35\)"):
        pilot = oj.EmbeddedPilot(FRAME, 6)
        options = {
            "pilot": pilot,
            "preamble": oj.make_preamble(),
            "sample_rate": 5 * RATE,
        }
        plain = oj.equalize_file("r.npy", "p.npz", FRAME, oj.QAM(16), **options)
    assert "--pulse rrc:0.35" in equalized(f"--sample-rate {5 * RATE}", capsys)[1]
    evm, text = equalized(f"--sample-rate {5 * RATE} --pulse rrc:0.35", capsys)
    assert evm < 1.5 < 100 * plain.evm / 2
    assert "warning" not in text


@pytest.mark.parametrize("rolloff", [0.2, 0.5, 1.0, None])
def test_the_spectrum_shows_the_rolloff_through_echoes(rolloff):
    samples = normal(np.random.default_rng(1), 8000)
    signal = (
        on_pulses(samples, rolloff, 4)
        if rolloff
        else scipy.signal.resample(samples, 32000)
    )
    record(signal, 4, snr_db=20)
    assert seen_rolloff(np.load("r.npy"), 4.0) == pytest.approx(rolloff, abs=0.051)


@pytest.mark.parametrize(
    "options",
    [
        "--pulse rrc:0.25 --guard zp --preamble-length 0",
        "--pulse rrc:0.25 --guard rcp --doppler-rolloff 0.2",
        "--pulse taps.csv --pulse-oversample 2",
    ],
)
def test_a_round_trip_through_each_kind_of_pulse(options, capsys):
    np.savetxt("taps.csv", rrc(np.arange(-20, 21) / 2, 0.6))
    run(f"transmit --out s.npy --frames 3 {SIZE} --qam 16 --oversample 3 {options}")
    paths = (1, 0.0, 0.0), (0.3j, 2.0, 412.0)
    record(
        np.load("s.npy"), 3, paths, lead=0 if "preamble" in options else 100, snr_db=30
    )
    evm, text = equalized("--receiver detect", capsys)
    assert evm < 5
    assert "warning" not in text


@pytest.mark.parametrize("preamble", [0, 256])
def test_a_files_paths_go_through_the_pulse(preamble, capsys):
    size = "--num-subcarriers 32 --num-symbols 16 --guard-length 22"
    run(
        f"transmit --out s.npy {size} {SHAPED} --pilot none --preamble-length {preamble}"
    )
    still = [(gain, lag, 0.0) for gain, lag, _ in PATHS]
    record(np.load("s.npy"), 2, still)
    gains, lags, dopplers = np.transpose(still)
    np.savez("paths.npz", gains=gains, delays=lags.real / RATE, dopplers=dopplers.real)
    assert equalized("--paths paths.npz --delay-mode fractional", capsys)[0] < 2.5


def sensed(options, capsys):
    run(
        f"sense r.npy --config s.toml --carrier 24GHz --out t.csv --overwrite {options}"
    )
    with Path("t.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    return {
        name: np.array([float(row[name]) for row in rows]) for name in rows[0]
    }, "".join(capsys.readouterr())


def assert_targets(table, frames, ways):
    gains, lags, dopplers = (np.tile(each, frames) for each in np.transpose(PATHS))
    assert table["frame"].tolist() == np.repeat(np.arange(frames), 3).tolist()
    deviations = [
        (table[name] - expected.real)[table[error] > 0] / table[error][table[error] > 0]
        for name, error, expected in (
            ("range_m", "range_error_m", lags / RATE * LIGHT / ways),
            ("speed_m_s", "speed_error_m_s", dopplers / 24e9 * LIGHT / ways),
            ("strength_db", "strength_error_db", 20 * np.log10(abs(gains))),
        )
    ]
    assert all(0.5 < np.sqrt(np.mean(each**2)) < 1.6 for each in deviations)


@pytest.mark.parametrize("pulse", ["--pulse rrc:0.25", ""])
def test_a_radars_targets_lie_within_their_error_bars(pulse, capsys):
    run(
        f"transmit --out s.npy --frames 10 {SIZE} {pulse} --oversample 2 --gap 40 "
        "--frames-per-preamble 3"
    )
    record(np.load("s.npy"), 2, lead=17, snr_db=15)
    table, text = sensed("--offset 17 --plot t.png", capsys)
    assert_targets(table, 10, 2)
    assert "round trip" in text
    assert "warning" not in text
    assert Path("t.png").stat().st_size


@pytest.mark.parametrize("has_bits", [True, False])
def test_one_way_paths_count_from_the_first(has_bits, capsys):
    run(f"transmit --out s.npy --frames 10 {SIZE} {SHAPED}")
    record(np.load("s.npy"), 2, lead=777, offset=2100, snr_db=20)
    if not has_bits:
        Path("s.toml").write_text(re.sub(r"bits = .*", "", Path("s.toml").read_text()))
    table, text = sensed("--one-way", capsys)
    assert_targets(table, 10, 1)
    assert "one way" in text


def test_a_frame_that_is_not_decoded_is_reported(capsys):
    run(f"transmit --out s.npy --frames 3 {SIZE} {SHAPED}")
    record(np.load("s.npy"), 2, snr_db=20)
    heard = np.load("r.npy")
    heard[2300:3450] = normal(
        np.random.default_rng(1), 1150
    )  # The second frame's data.
    np.save("r.npy", heard)
    table, text = sensed("--one-way", capsys)
    assert set(table["frame"]) == {0, 2}
    assert "1 frames were not decoded" in text


def test_a_radar_of_another_program_with_two_antennas():
    pilot, frame = (
        oj.NoPilot(FRAME),
        oj.Frame(32, 16, 6, pulse=oj.RootRaisedCosine(0.5)),
    )
    samples, bits = radio.send(
        pilot, np.asarray(oj.QAM().points), 2, np.random.default_rng(0)
    )
    for r in range(2):
        paths = [(gain * 1j ** (r * k), *rest) for k, (gain, *rest) in enumerate(PATHS)]
        record(
            on_pulses(samples, 0.5, 2)[40:],
            2,
            paths,
            snr_db=10,
            name=f"{r}.npy",
            seed=r,
        )
    np.save("bits.npy", bits)
    options = {"carrier": 24e9, "bits": "bits.npy", "sample_rate": 2 * RATE}
    table = oj.sense_file(["0.npy", "1.npy"], "t.csv", frame, **options).table
    np.testing.assert_allclose(table.delay_s * RATE, [0, 2.37, 4.81] * 2, atol=0.15)


def test_a_target_beyond_the_doppler_limit_is_not_taken_for_its_alias(capsys):
    run(f"transmit --out s.npy {SIZE} {SHAPED}")
    record(np.load("s.npy"), 2, [(1, 2.3, 1.7 * FRAME.doppler_limit)], snr_db=20)
    table, _ = sensed("", capsys)
    assert table["doppler_hz"] == pytest.approx([1.7 * FRAME.doppler_limit], abs=10)


def test_a_recording_that_began_too_early_or_has_only_noise_is_refused(capsys):
    run(f"transmit --out s.npy --frames 4 {SIZE} {SHAPED}")
    line = "sense r.npy --config s.toml --carrier 24e9 --out t.csv"
    # Two symbols late, the pilot matches as well as on time.
    record(np.load("s.npy"), 2, lead=4 * FRAME.symbol_length)
    assert re.search(
        r"A preamble lies 1\d\d .* after .* --offset", failure(line, capsys)
    )
    record(np.load("s.npy"), 2, ())
    assert "no path above the noise" in failure(line, capsys)
    assert "--carrier is 24 Hz" in failure(line.replace("24e9", "24"), capsys)
    assert not Path("t.csv").exists()


def test_ber_goes_through_the_pulse_and_a_cdl():
    line = f"ber {SIZE} --profile CDL-C --delay-spread 300ns --frames 4 --snr 20 --receivers mmse"
    run(f"{line} --pulse rrc:0.5 --pulse-reach 2 --out shaped")
    assert 'delay_mode = "fractional"' in Path("shaped/config.toml").read_text()
    assert oj.read_ber_csv("shaped/ber.csv")[0].ber < 0.02
