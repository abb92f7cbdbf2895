"""`detect`, `Receiver` and `linearised`, on frames that went through hardware."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otfs_jax as oj

KEY = jax.random.key(0)
FRAME = oj.Frame(32, 16, 5)
CHANNEL = oj.ChannelModel("ETU", 1500)
RAPP = oj.Hardware(oj.Rapp(2))
IMPULSES = oj.Hardware(impulses=oj.ImpulsiveNoise(0.05, 10))
EVERYTHING = oj.Hardware(
    oj.Saleh(3),
    phase_noise=oj.PhaseNoise(0.3),
    impulses=oj.ImpulsiveNoise(0.01, 5),
    iq_imbalance=oj.IQImbalance(1, 8),
    converter=oj.Quantizer(5),
)
slow = partial(pytest.param, marks=pytest.mark.slow)


def sent(
    hardware, snr_db, order=16, frame=FRAME, channel=CHANNEL, pilot=None, count=24
):
    """The draw, and the arguments of `detect`."""
    link = oj.Link(frame, oj.QAM(order), channel)
    draw = link.draw(KEY, count)
    noise_var = float(hardware.output_power) * 10 ** (-snr_db / 10)
    y = link.receive(draw, noise_var, pilot, hardware=hardware)
    return draw, (y, draw.channel, frame, noise_var, link.qam)


def ber(found, draw, pilot=None):
    wrong = np.asarray(found.bits != draw.bits)
    return (wrong if pilot is None else wrong[:, pilot.data_mask]).mean()


@pytest.mark.parametrize(
    ("hardware", "order", "snr_db", "gain"),
    [
        (RAPP, 16, 18, 3),
        slow(IMPULSES, 4, 11, 3),
        slow(oj.Hardware(converter=oj.Quantizer(2)), 4, 16, 2),
        slow(oj.Hardware(phase_noise=oj.PhaseNoise(1)), 16, 17, 5),
    ],
    ids=["amplifier", "impulses", "converter", "oscillator"],
)
def test_a_link_beats_the_baseline_and_knows_its_ber(hardware, order, snr_db, gain):
    draw, given = sent(hardware, snr_db, order, count=48)
    found = oj.detect(*given, hardware=hardware)
    baseline = oj.linearised(*given, hardware)
    assert gain * ber(found, draw) < ber(baseline, draw) < ber(oj.detect(*given), draw)
    assert 0.5 < found.predicted_ber.mean() / ber(found, draw) < 2


def test_parts_that_do_nothing_leave_the_ideal_receivers_result():
    _, given = sent(oj.Hardware(), 15, count=2)
    harmless = oj.Hardware(
        lambda samples: samples,
        phase_noise=oj.PhaseNoise(0),
        impulses=oj.ImpulsiveNoise(0, 0),
        iq_imbalance=oj.IQImbalance(),
    )
    found = oj.detect(*given, 1, hardware=harmless)
    np.testing.assert_allclose(found.symbols, oj.detect(*given, 1).symbols, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guard", "waveform", "antennas"),
    [
        ("cp", "ofdm", None),
        ("zp", "otfs", None),
        ("rzp", "otsm", None),
        ("rcp", "afdm", None),
        ("cp", "otfs", 2),
    ],
)
def test_all_links_together_serve_every_kind_of_frame(guard, waveform, antennas):
    frame = oj.Frame(32, 16, 5, guard, waveform=waveform)
    channel = oj.ChannelModel(
        "ETU", 1500, send_antennas=antennas, receive_antennas=antennas and 3
    )
    pilot = oj.NoPilot(frame, send_antennas=antennas)
    draw, given = sent(EVERYTHING, 24, 16, frame, channel, count=8)
    found = oj.detect(*given, hardware=EVERYTHING)
    baseline = oj.linearised(*given, EVERYTHING)
    assert ber(found, draw, pilot) < min(ber(baseline, draw, pilot) / 2, 0.025)


@pytest.mark.slow
def test_the_impulses_rate_and_power_are_estimated():
    draw, given = sent(IMPULSES, 11, 4)
    guess = oj.Hardware(impulses=oj.ImpulsiveNoise(0.002, 300))
    told, guessed = (oj.detect(*given, hardware=each) for each in (IMPULSES, guess))
    assert ber(guessed, draw) < 1.25 * ber(told, draw) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("true", "told"),
    [
        (oj.Hardware(oj.Rapp(0)), oj.Hardware(oj.Rapp(9))),
        (oj.Hardware(oj.Rapp(9)), oj.Hardware(oj.Rapp(0))),
        (oj.Hardware(oj.Saleh(3)), oj.Hardware(oj.Rapp(3))),
        (
            oj.Hardware(converter=oj.Quantizer(2)),
            oj.Hardware(converter=oj.Quantizer(6)),
        ),
        (oj.Hardware(), oj.Hardware(converter=oj.Quantizer(2, 0.7))),
        (IMPULSES, oj.Hardware(oj.Rapp(9))),
        (oj.Hardware(oj.Rapp(0)), IMPULSES),
        (
            oj.Hardware(phase_noise=oj.PhaseNoise(2)),
            oj.Hardware(phase_noise=oj.PhaseNoise(0.02)),
        ),
    ],
)
def test_hardware_that_was_told_wrongly_gives_no_confident_errors(true, told):
    draw, given = sent(true, 30, count=8)
    found = oj.detect(*given, hardware=told)
    bers = np.mean(found.bits != draw.bits, (1, 2, 3))
    assert bers.mean() > 1e-3
    assert (bers < 5 * found.predicted_ber + 5e-3).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [oj.SuperimposedPilot, partial(oj.EmbeddedPilot, max_delay=5)]
)
def test_the_blind_receiver_finds_the_channel_after_the_amplifier(kind):
    pilot = kind(FRAME)
    draw, (y, *_, qam) = sent(EVERYTHING, 22, 4, pilot=pilot, count=8)
    hardware = eqx.tree_at(lambda h: h.impulses.power, EVERYTHING, jnp.array(5e-6))
    found = oj.Receiver(FRAME, qam, pilot, hardware=hardware)(1e-3 * y)
    assert ber(found, draw, pilot) < 1e-3
    truth = draw.channel.with_taps(1e-3 * draw.channel.taps)
    assert np.median(oj.channel_error(found.channel, truth)) < 0.03e-6


@pytest.mark.slow
def test_named_receivers_are_told_the_hardware_with_and_without_a_code():
    link = oj.Link(FRAME, oj.QAM(16), CHANNEL)
    pilot = oj.SuperimposedPilot(FRAME)
    names = ["linearised", "detect", "turbo-detect", "turbo-learned-superimposed"]
    receivers = {name: name for name in names} | {
        "untold": partial(oj.detect, hardware=None),
        "untold and blind": oj.Receiver(FRAME, link.qam, pilot),
    }
    hardware = oj.Hardware(oj.Rapp(0))
    points = oj.simulate_ber(
        link, receivers, 24, frames=12, code=0.85, hardware=hardware
    )
    assert [point.bler < 0.3 for point in points] == [
        False,
        True,
        True,
        True,
        False,
        False,
    ]


@pytest.mark.slow
def test_the_gradient_through_the_radios_and_the_loop_is_the_slope():
    with jax.enable_x64():
        link = oj.Link(oj.Frame(16, 8, 5), oj.QAM(4), CHANNEL, "complex128")
        draw = link.draw(KEY, 2)

        @jax.jit
        def loss(numbers):
            hardware = oj.Hardware(
                oj.Rapp(numbers[0]),
                phase_noise=oj.PhaseNoise(numbers[1]),
                impulses=oj.ImpulsiveNoise(0.05, numbers[2]),
            )
            y = link.receive(draw, 0.1, hardware=hardware)
            given = y, draw.channel, link.frame, 0.1, link.qam, 3
            return oj.bit_loss(oj.detect(*given, hardware=hardware).llrs, draw.bits)

        at = jnp.array([2.0, 0.5, 4.0])
        slopes = [(loss(at + h) - loss(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
        np.testing.assert_allclose(jax.grad(loss)(at), slopes, rtol=2e-3)


@pytest.mark.slow
def test_no_noise_and_no_signal_give_finite_results():
    draw, (y, channel, frame, _, qam) = sent(EVERYTHING, 200, 4, count=2)
    found = oj.detect(y.at[1].set(0), channel, frame, 0.0, qam, hardware=EVERYTHING)
    assert np.isfinite(found.llrs).all()
    assert (found.bits == draw.bits)[0].all() and found.predicted_ber[1] > 0.4
