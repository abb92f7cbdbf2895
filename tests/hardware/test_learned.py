"""`LearnedAmplifier`, and the commands with hardware."""

import jax
import numpy as np
import optax
import pytest
from commands import SMALL, failure, run

import otfs_jax as oj

FRAME = oj.Frame(32, 16, 5)
LINK = oj.Link(FRAME, oj.QAM(16), oj.ChannelModel("ETU", 1000))
PILOT = oj.SuperimposedPilot(FRAME)
SIZES = "--num-subcarriers 32 --num-symbols 16 --guard-length 5"


def with_weights(amplifier, rng):
    return jax.tree.map(lambda x: x + 0.1 * rng.normal(size=x.shape), amplifier)


def test_the_curves_and_the_memory_are_the_documented_series():
    rng = np.random.default_rng(0)
    amplifier = with_weights(oj.LearnedAmplifier(5, memory=2), rng)
    s = rng.normal(size=(40, 2)) @ [1, 1j]
    x = (abs(s) ** 2 - 2) / (abs(s) ** 2 + 2)
    terms = np.polynomial.chebyshev.chebvander(x, 5)[:, 1:] - (-1.0) ** np.arange(1, 6)
    expected = s * np.exp(terms @ np.asarray(amplifier.gain + 1j * amplifier.phase))
    powers = -np.log((np.arange(10**6) + 0.5) / 10**6)
    usual = np.polynomial.chebyshev.chebvander((powers - 2) / (powers + 2), 3)[:, 1:]
    means = np.stack([powers, powers**0]) @ (usual - [-1, 1, -1]) / len(powers)
    for lag, weights in enumerate(np.asarray(amplifier.echoes), 1):
        pairs = zip(weights[:, 0] + 1j * weights[:, 1], means, strict=True)
        own, cross = ((terms[:, :3] - mean) @ each for each, mean in pairs)
        expected[lag:] += (s * own)[:-lag] + s[lag:] * cross[:-lag]
    np.testing.assert_allclose(amplifier(s), expected, atol=1e-4)


@pytest.mark.parametrize(
    "amplifier",
    [
        with_weights(oj.LearnedAmplifier(3, 1), np.random.default_rng(0)),
        oj.MeasuredAmplifier([1, 2], [1, 1.5j]),
        oj.MeasuredAmplifier([1, 2], [1, 1.5]),
        oj.Saleh(2, alpha_phase=1),
    ],
)
def test_a_saved_receiver_keeps_its_hardware(amplifier):
    hardware = oj.Hardware(
        amplifier,
        phase_noise=oj.PhaseNoise(offsets=[1e3, 1e5], dbc_per_hz=[-70, -100]),
        impulses=oj.ImpulsiveNoise(0.1, 2),
        iq_imbalance=oj.IQImbalance(1, 2),
        converter=oj.Quantizer(3, 0.5),
    )
    oj.save_model("model.npz", oj.Receiver(FRAME, LINK.qam, PILOT, hardware=hardware))
    assert oj.load_model("model.npz").hardware == hardware


def test_what_cannot_learn_an_amplifier_is_refused():
    y = np.ones((4, *FRAME.shape), np.complex64)
    with pytest.raises(oj.InputError, match="`bits` is None"):
        oj.DataLoss(y, None)
    loss = oj.DataLoss(y, None, "samples")
    for hardware, lack in (None, "has none"), (oj.Hardware(oj.Rapp()), "no CRC"):
        model = oj.Receiver(FRAME, LINK.qam, PILOT, hardware=hardware)
        with pytest.raises(oj.InputError, match=lack):
            oj.train(model, loss, optax.sgd(0.1), 1, batch_size=2)


@pytest.mark.slow
@pytest.mark.parametrize("has_bits", [True, False])
def test_a_tubes_curves_are_learned_with_the_channel_unknown(has_bits):
    tube = oj.Saleh(3)
    code = None if has_bits else oj.frame_code(0.5, LINK.qam, PILOT)
    draw = LINK.draw(jax.random.key(0), 60)
    draw = draw if code is None else LINK.encode(draw, code, PILOT)
    y = LINK.receive(draw, 0.005, PILOT, hardware=oj.Hardware(tube))
    hardware = oj.Hardware(oj.LearnedAmplifier())
    start = oj.Receiver(FRAME, LINK.qam, PILOT, code=code, hardware=hardware)
    loss = oj.DataLoss(y, draw.bits if has_bits else None, "samples")
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 80), b2=0.95)
    model = oj.train(start, loss, optimizer, 80, batch_size=4).model

    amplitudes = np.linspace(0.4, 2, 9)
    ratios = np.asarray(model.hardware.amplifier(amplitudes) / tube(amplitudes))
    np.testing.assert_allclose(ratios / ratios.mean(), 1, atol=0.03)
    assert model.tuning == start.tuning and model.estimator == start.estimator


def over_the_air(name, limit=np.inf):
    """The file's samples after two paths and a carrier offset, with noise, and clipped."""
    sent = np.pad(np.load(name)["samples"], 300)
    heard = (sent + 0.8j * np.roll(sent, 3)) * np.exp(1e-3j * np.arange(len(sent)))
    heard += np.random.default_rng(0).normal(size=(len(sent), 2)) @ [0.04, 0.04j]
    np.save("heard.npy", np.clip(heard.view(float), -limit, limit).view(complex))


@pytest.mark.slow
@pytest.mark.parametrize("pilot", ["embedded", "superimposed"])
def test_equalize_tells_of_compression_and_train_mends_it(pilot, capsys):
    def equalize(more=""):
        capsys.readouterr()
        run(f"equalize heard.npy --config sent.toml --out out.npz --overwrite {more}")
        bits = np.load("out.npz")["data_bits"]
        return capsys.readouterr().err, np.mean(bits != np.load("sent.npz")["bits"])

    transmit = f"transmit --out sent.npz {SIZES} --qam 16 --pilot {pilot} --frames 30"
    run(transmit)
    over_the_air("sent.npz")
    assert "looks" not in equalize("--receiver detect")[0]
    over_the_air("sent.npz", 1.6)
    assert "looks clipped" in equalize("--receiver detect")[0]

    run(f"{transmit} --backoff 3 --overwrite")
    over_the_air("sent.npz")
    warning, before = equalize("--receiver detect")
    assert "looks compressed" in warning
    run(
        "train amplifier --config sent.toml --data heard.npy --bits sent.npz --steps 60"
    )
    warning, after = equalize("--receiver trained/model.npz")
    assert "looks" not in warning and after < before / 10


def test_transmit_writes_what_the_hardware_makes_of_its_samples():
    run(f"transmit --out plain.npz {SMALL} --frames 2")
    with open("radio.toml", "w") as file:
        file.write(
            "[hardware]\namplifier_inputs = [1, 2, 3]\namplifier_outputs = [2, 3, 3.5]\n"
            'amplifier_phases = [0, 10, 30]\nbackoff = "1 dB"\niq_gain = 2\n'
        )
    run(f"transmit --out real.npz {SMALL} --frames 2 --config radio.toml")
    outputs = [2, 3, 3.5] * np.exp(1j * np.deg2rad([0, 10, 30]))
    amplifier = oj.MeasuredAmplifier([1, 2, 3], outputs, 1)
    expected = oj.IQImbalance(2)(amplifier(np.load("plain.npz")["samples"]))
    np.testing.assert_allclose(np.load("real.npz")["samples"], expected, atol=1e-5)


def test_ber_sweeps_the_hardware_as_the_library_does():
    flags = "--impulse-rate 2%,20% --impulse-power 20dB --converter-bits 3 --amplifier saleh"
    run(f"ber {SMALL} --receivers mmse --snr 10 --frames 4 {flags}")

    def hardware(rate):
        impulses = oj.ImpulsiveNoise(rate, 100)
        return oj.Hardware(oj.Saleh(), impulses=impulses, converter=oj.Quantizer(3))

    given = {"frames": 4, "hardware": hardware, "sweep": {"rate": [0.02, 0.2]}}
    points = oj.simulate_ber(oj.Link(oj.Frame(16, 8, 5)), ["mmse"], 10, **given)
    found = oj.read_ber_csv("results/ber.csv")
    assert [p.bit_errors for p in found] == [p.bit_errors for p in points]


@pytest.mark.slow
def test_train_adapts_a_receiver_to_hardware_that_stays_as_it_is():
    run(f"train {SMALL} --backoff 2 --steps 2 --batch-size 2 --validation-size 0")
    model = oj.load_model("trained/model.npz")
    assert model.hardware == oj.Hardware(oj.Rapp(2)) and model.tuning.noise.any()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("ber --impulse-rate 2", "--impulse-rate is 2.0. Give a share"),
        ("ber --converter-bits 0", "--converter-bits is 0"),
        ("ber --impulse-power 3", "not --impulse-rate"),
        (
            "ber --amplifier-inputs 1,1 --amplifier-outputs 1,2",
            "--amplifier-inputs has 1",
        ),
        ("ber --amplifier-inputs 1,2 --amplifier-outputs=-3,2", "not dB"),
        (
            "ber --phase-noise 1 --phase-offsets 1k --phase-levels=-80",
            "Give one of them",
        ),
        ("train amplifier", "--data"),
        ("train prior --backoff 3", "--backoff would have no effect"),
    ],
)
def test_a_mistake_in_the_options_names_its_flag(line, words, capsys):
    assert words in failure(line, capsys)
