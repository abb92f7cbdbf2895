"""Recordings from `radio`, through the stages and through the command."""

from functools import partial

import jax
import numpy as np
import pytest
from commands import run
from radio import send, sweep, through_air, zadoff_chu
from reference import normal

import otfs_jax as oj

FRAME, QPSK, PREAMBLE = oj.Frame(32, 8, 4), oj.QAM(), oj.make_preamble()
PILOT = oj.EmbeddedPilot(FRAME, 4)
PATHS = (0.8, 0, 300), (0.5j, 2, -400), (0.3, 3, 100)
FAULTS = {"late": 0.4, "ppm": -100, "dc": 0.5 - 0.2j, "offset": 4000, "paths": PATHS}
COMMAND = (
    "equalize in.npz --out out.npz --num-subcarriers 32 --num-symbols 8 --guard-length 4 "
    "--pilot embedded --preamble-length 256 --receiver detect"
)


def recording(pilot=PILOT, qam=QPSK, preamble=PREAMBLE, frames=4, burst=1, **air):
    rng = np.random.default_rng(0)
    gap = air.pop("gap", 30)
    order = air.pop("order", "columns")
    sent, bits = send(
        pilot, qam.point_table(), frames, rng, preamble, burst, gap, order
    )
    return through_air(sent, pilot.frame, rng, **air), bits


def decoded(samples, bits, pilot=PILOT, preamble=PREAMBLE, rate=None):
    """The frames and the report, which must have every bit right and no warning."""
    signal = oj.condition_recording(samples, pilot.frame, sample_rate=rate)
    places = oj.find_frames(signal, pilot, preamble)
    frames = list(oj.receive_frames(signal, places, QPSK, pilot))
    found = [pilot.extract(frame.bits.transpose(2, 0, 1)).T.ravel() for frame in frames]
    np.testing.assert_array_equal(found, bits)
    report = oj.score_frames(frames, QPSK, pilot, signal=signal)
    assert not report.warnings
    return frames, report


@pytest.mark.parametrize(
    "air",
    [{}, {"late": 0.5}, {"offset": -7000}, {"dc": 2j}, {"ppm": 100}, {"ratio": 2.5}],
    ids=str,
)
def test_with_no_noise_and_no_channel_a_fault_leaves_under_half_a_percent(air):
    samples, bits = recording(**air, lead=2000, tail=2000)
    _, report = decoded(samples, bits, rate=air.get("ratio", 1) * 480e3)
    assert report.evm < 0.005


@pytest.mark.parametrize("air", [{}, {"ratio": 4.2667, "filtered": True}], ids=str)
def test_all_faults_together_are_measured_and_cost_little(air):
    samples, bits = recording(frames=12, burst=6, snr=25, **FAULTS, **air)
    frames, report = decoded(samples, bits, rate=air.get("ratio", 1) * 480e3)
    assert report.evm < 1.3 * 10 ** (-25 / 20)
    place = frames[-1].place
    assert place.dc_offset == pytest.approx(FAULTS["dc"], abs=0.02)
    assert place.carrier_offset == pytest.approx(4000, abs=300)


@pytest.mark.parametrize(("ppm", "filtered"), [(100, False), (-100, True)])
@pytest.mark.slow
def test_a_stream_with_no_preamble_is_followed_while_it_drifts_past_its_guard(
    ppm, filtered
):
    air = {"ppm": ppm, "filtered": filtered, "dc": 0.5, "lead": 0, "tail": 2, "gap": 0}
    samples, bits = recording(preamble=(), frames=180, snr=22, **air)
    frames, _ = decoded(samples, bits, preamble=None)
    drift = frames[-1].place.start - 179 * 288
    assert drift == pytest.approx(179 * 288 * ppm / 1e6, abs=3)


@pytest.mark.parametrize("offset", [-14e3, -3e3, 6e3])
@pytest.mark.parametrize(
    "preamble",
    [zadoff_chu(139), zadoff_chu(72), zadoff_chu(63, 29), sweep(144)]
    + [np.tile(PREAMBLE[:16], 10)],
    ids=["Zadoff-Chu", "two symbols long", "root 29", "sweep", "periodic"],
)
def test_the_carrier_offset_is_right_for_any_preamble(preamble, offset):
    samples, bits = recording(
        preamble=preamble, frames=2, offset=offset, late=0.3, snr=20
    )
    frames, _ = decoded(samples, bits, preamble=preamble)
    assert [f.place.carrier_offset for f in frames] == pytest.approx(
        [offset] * 2, abs=60
    )


@pytest.mark.parametrize("gap", [0, 288, 1000])
def test_a_burst_ends_with_its_frames_even_if_another_signal_follows(gap):
    samples, bits = recording(frames=6, burst=3, gap=gap, snr=15, tail=0)
    signal = oj.condition_recording(
        np.r_[samples, normal(np.random.default_rng(1), 3000)], FRAME
    )
    places = oj.find_frames(signal, PILOT, PREAMBLE)
    frames = list(oj.receive_frames(signal, places, QPSK, PILOT))
    assert [frame.place.index for frame in frames] == [0, 1, 2, 0, 1, 2]
    with pytest.warns(UserWarning, match="went unused"):
        report = oj.score_frames(frames, QPSK, PILOT, bits=bits, signal=signal)
    assert report.bit_errors == 0
    assert report.unused == pytest.approx(3000 / (3000 + 2 * 256 + 6 * 288), abs=0.05)


def test_an_echo_that_the_preamble_did_not_show_is_taken_in():
    samples, bits = recording(frames=1, snr=30)
    echo = 0.3 * np.roll(samples, 4) * (np.arange(len(samples)) > 150 + 256)
    frames, report = decoded(samples + echo, bits)
    assert frames[0].place.start == pytest.approx(406, abs=0.05) and report.evm < 0.05


def test_corrected_frames_are_the_grids_that_were_sent():
    samples, bits = recording(late=0.3, dc=0.5, offset=2000, lead=2000, tail=2000)
    places = [oj.Place(2256.3 + 574 * i, 2000.0, dc_offset=0.5 + 0j) for i in range(4)]
    grids = oj.correct_frames(oj.condition_recording(samples, FRAME), places)
    sent = PILOT.embed(PILOT.place(QPSK.map(bits.reshape(4, -1, 2))))
    phases = np.exp(2j * np.pi * 2000 / 480e3 * np.array([p.start for p in places]))
    np.testing.assert_allclose(
        grids, phases[:, None, None] * np.asarray(sent), atol=0.03
    )


def test_the_predicted_ber_is_near_the_true_one():
    samples, bits = recording(frames=40, burst=8, snr=7)
    signal = oj.condition_recording(samples, FRAME)
    places = oj.find_frames(signal, PILOT, PREAMBLE)
    frames = oj.receive_frames(signal, places, QPSK, PILOT)
    report = oj.score_frames(frames, QPSK, PILOT, bits=bits)
    assert report.predicted_ber == pytest.approx(
        report.bit_errors / report.bits, rel=0.25
    )


def command(capsys, options="", **variables):
    np.savez("in.npz", **variables)
    try:
        run(f"{COMMAND} {options} --overwrite")
    except SystemExit as stop:
        return stop.code, capsys.readouterr().err
    return 0, capsys.readouterr().err


@pytest.mark.parametrize(
    ("sent", "advice"),
    [
        ({"pilot": oj.EmbeddedPilot(FRAME, 4, position=(17, 4))}, "position 17,4"),
        ({"pilot": oj.EmbeddedPilot(FRAME, 4, position=(16, 5))}, "position 16,5"),
        ({"pilot": oj.EmbeddedPilot(FRAME, 4, delay_guard=5)}, "rows 11, 21, but none"),
        ({"pilot": oj.EmbeddedPilot(FRAME, 2)}, "explains the signal in rows"),
        ({"pilot": oj.EmbeddedPilot(FRAME, 4, 12)}, "Check --pilot-boost"),
        ({"qam": oj.QAM(16)}, "Try --qam 16"),
        pytest.param(
            {"qam": oj.Constellation.named("8psk")},
            "Try --qam 8psk",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_wrong_description_is_noticed_with_no_true_bits(sent, advice, capsys):
    assert advice in command(capsys, samples=recording(snr=25, **sent)[0])[1]


@pytest.mark.parametrize(
    ("sent", "options"),
    [
        ({"order": "rows"}, "--data-order rows"),
        ({"qam": oj.Constellation.named(4, "matlab")}, "--labels matlab"),
        ({"pilot": oj.EmbeddedPilot(FRAME, 4, phase=np.pi / 2)}, "--pilot-phase 90"),
    ],
)
def test_clean_symbols_with_wrong_bits_name_the_option_that_fits(sent, options, capsys):
    samples, bits = recording(snr=25, **sent)
    status, warning = command(capsys, samples=samples, bits=bits)
    assert status and f"They fit with {options}." in warning
    if "order" in sent:  # The others would compile another receiver.
        assert command(capsys, options, samples=samples, bits=bits) == (0, "")


def test_frames_that_were_not_decoded_are_counted_and_fail_only_if_all_are(capsys):
    samples, _ = recording(snr=25)
    rng = np.random.default_rng(1)
    for count in 1, 4:
        for start in 406 + 574 * np.arange(count):
            samples[start : start + 288] = normal(rng, 288)
        status, warning = command(capsys, samples=samples)
        assert (
            bool(status) == (count == 4) and f"{count} of 4 frames were not" in warning
        )
        failed = np.load("out.npz")["predicted_ber"] > 0.15
        np.testing.assert_array_equal(failed, np.arange(4) < count)


def test_the_option_states_the_frames_after_a_preamble(capsys):
    samples, _ = recording(frames=6, burst=3, snr=25)
    _, warning = command(capsys, "--frames-per-preamble 2", samples=samples)
    assert len(np.load("out.npz")["starts"]) == 4 and "went unused" in warning
    _, warning = command(capsys, "--frames-per-preamble 4", samples=samples)
    assert len(np.load("out.npz")["starts"]) == 6 and "at most 3 frames" in warning


def test_the_name_of_paths_beside_a_pilot_only_gets_a_warning(capsys):
    status, warning = command(capsys, "--gains-name h", samples=recording()[0])
    assert not status and "--gains-name has no effect" in warning


def test_the_rate_that_decodes_is_chosen_and_starts_count_the_files_samples(capsys):
    samples, _ = recording(snr=25, ratio=3)
    rates = {"tx.fs": 480e3, "rx.fs": 1440e3, "adc.fs": 12}
    status, warning = command(capsys, samples=samples, **rates)
    assert not status and "rx.fs" in warning
    starts = np.load("out.npz")["starts"]
    np.testing.assert_array_equal(starts, 3 * (404 + 574 * np.arange(4)))
    assert command(capsys, "--sample-rate 1.44MHz", samples=samples, **rates) == (0, "")


@pytest.mark.slow
@pytest.mark.parametrize("guard", ["zp", "rzp"])
def test_a_frame_with_no_prefix_is_cleared_of_its_preambles_echoes(guard):
    pilot = oj.EmbeddedPilot(oj.Frame(32, 8, 6, guard), 6)
    assert decoded(*recording(pilot), pilot)[1].evm < 0.005
    assert decoded(*recording(pilot, snr=25, paths=PATHS), pilot)[1].evm < 0.07


@pytest.mark.slow
@pytest.mark.parametrize("offset", [-9e3, 4e3])
def test_the_fit_resolves_a_chirp_where_there_is_no_embedded_pilot(offset):
    pilot = oj.SuperimposedPilot(oj.Frame(64, 16, 8), 0.2)
    preamble = zadoff_chu(80)
    air = FAULTS | {"offset": offset, "snr": 20}
    frames, _ = decoded(*recording(pilot, preamble=preamble, **air), pilot, preamble)
    assert frames[-1].place.carrier_offset == pytest.approx(offset, abs=300)


def test_weak_frames_are_not_moved_to_an_alias_of_their_carrier():
    air = {"snr": 1, "lead": 0, "tail": 0, "gap": 0}
    samples, _ = recording(preamble=(), frames=12, **air)
    signal = oj.condition_recording(samples, FRAME)
    for start in range(0, len(samples), 288):
        (frame,) = oj.receive_frames(signal, [oj.Place(float(start))], QPSK, PILOT)
        assert abs(frame.place.carrier_offset) < FRAME.doppler_limit


def test_grids_and_a_function_for_the_channel_give_what_mmse_does():
    link = oj.Link(FRAME, channel=oj.ChannelModel(oj.Profile([0, 4e-6], [0, -3])))
    draw = link.draw(jax.random.key(0), batch=3)
    y = link.receive(draw, 0.01)
    expected = oj.mmse(y, draw.channel, FRAME, 0.01)

    def by_number(numbers, starts):
        np.testing.assert_array_equal(starts, numbers * FRAME.num_samples)
        return oj.Channel(draw.channel.taps[numbers], draw.channel.delays)

    receive = partial(
        oj.receive_frames, qam=QPSK, pilot=oj.NoPilot(FRAME), receiver="mmse"
    )
    for channel in draw.channel, by_number:
        frames = receive(y, None, channel=channel, noise_var=0.01)
        np.testing.assert_allclose([f.equalized for f in frames], expected, atol=1e-3)
    for order in "columns", "rows":
        frames = receive(y, None, channel=draw.channel, noise_var=0.01)
        report = oj.score_frames(
            frames, QPSK, oj.NoPilot(FRAME), bits=draw.bits, data_order=order
        )
        assert report.bit_errors == (QPSK.decide(expected) != draw.bits).sum()
    for bad in y[0], y.real, y.swapaxes(1, 2):
        with pytest.raises(oj.InputError, match="The first grid has shape"):
            receive(bad, None, channel=draw.channel)
    with pytest.raises(oj.InputError, match="places=None"):
        receive(y, [oj.Place(0.0)], channel=draw.channel)
