"""A user's detector and a user's pilot inside a `Receiver`."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import effective, fading_taps, normal, relative_error, ridge, vec

import otfs_jax as oj

slow = pytest.mark.slow
FRAME, QAM = oj.Frame(32, 16, 4), oj.QAM(4)
LINK = oj.Link(FRAME, QAM, oj.ChannelModel("ETU", 300))
EMBEDDED = oj.EmbeddedPilot(FRAME, 4)


def only_llrs(y, channel, frame, noise_var, qam):
    return oj.detect(y, channel, frame, noise_var, qam, 2).llrs


def test_a_detector_gets_the_estimate_and_a_grid_with_no_pilot():
    frame = oj.Frame(8, 4, 2)
    rng = np.random.default_rng(0)
    taps = 30 * fading_taps(rng, frame, 3, 0.1)
    pilot = oj.SuperimposedPilot(frame, 0.36)
    receiver = oj.Receiver(
        frame,
        QAM,
        pilot,
        estimator=lambda y, pilot, noise_var: oj.Channel(taps, range(3)),
        detector=oj.zf,
    )
    y = 30 * normal(rng, 8, 4)
    found = receiver(y)
    matrix = effective(taps, range(3), frame)
    expected = (ridge(matrix, y, 0) - vec(pilot.grid())) / 0.8
    assert relative_error(vec(found.symbols), expected) < 1e-4
    np.testing.assert_allclose(found.channel.taps, taps, rtol=1e-5)
    assert receiver(0 * y).predicted_ber == 0.5


@slow
@pytest.mark.parametrize(
    "detector",
    [oj.mmse, oj.mrc, oj.message_passing, only_llrs, partial(oj.detect, iterations=4)],
)
@pytest.mark.parametrize(
    "pilot", [EMBEDDED, oj.SuperimposedPilot(FRAME, 0.2)], ids=type
)
def test_any_detector_decodes_behind_an_estimator_and_reports_its_nmse(detector, pilot):
    estimator = oj.ThresholdEstimator() if pilot is EMBEDDED else None
    receiver = oj.Receiver(FRAME, QAM, pilot, estimator=estimator, detector=detector)
    (estimated,) = oj.simulate_ber(LINK, {"own": receiver}, 16, frames=16)
    assert 0 < estimated.nmse < 0.05
    # The estimate's error costs what as much more noise would.
    snr_db = -10 * np.log10(10**-1.6 + estimated.nmse)
    (true,) = oj.simulate_ber(
        LINK, {"own": oj.Scheme(detector, pilot)}, snr_db, frames=16
    )
    assert true.nmse is None and estimated.ber < 2 * true.ber


@slow
def test_detect_as_the_detector_is_the_receivers_own():
    draw = LINK.draw(jax.random.key(0), 4)
    y = 1e3 * LINK.receive(draw, 0.1, EMBEDDED)
    make = partial(oj.Receiver, FRAME, QAM, EMBEDDED, rounds=0)
    prior = 0.5 * (2.0 * draw.bits - 1)
    found = make(detector=oj.detect)(y, prior=prior)
    assert relative_error(found.llrs, make(iterations=8)(y, prior=prior).llrs) < 1e-3
    with pytest.raises(ValueError, match="takes none"):
        make(detector=oj.mmse)(y, prior=prior)


@slow
@pytest.mark.parametrize("detector", [oj.mmse, only_llrs])
def test_the_decoder_follows_a_detector_with_antennas(detector):
    model = oj.ChannelModel("ETU", 300, receive_antennas=3, send_antennas=2)
    pilot = oj.EmbeddedPilot(FRAME, 4, send_antennas=2)
    code = oj.frame_code(0.5, QAM, pilot)
    parts = {"code": code, "receive_antennas": 3, "rounds": 1, "detector": detector}
    receivers = {"own": oj.Receiver(FRAME, QAM, pilot, **parts)}
    low, high = oj.simulate_ber(
        oj.Link(FRAME, QAM, model), receivers, [-10, 12], frames=4
    )
    assert (low.block_errors, high.block_errors) == (4, 0)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"detector": oj.matched_filter_bound}, "symbols that were sent"),
        ({"detector": oj.ofdm_one_tap}, "waveform 'ofdm'"),
        ({"detector": oj.mmse, "denoiser": abs, "rounds": 0}, "would never run"),
    ],
)
def test_parts_that_cannot_work_are_refused(parts, message):
    with pytest.raises(ValueError, match=message):
        oj.Receiver(FRAME, QAM, EMBEDDED, **parts)


def test_a_detectors_own_code_is_the_receivers():
    code = oj.frame_code(0.5, QAM, EMBEDDED)
    make = partial(
        oj.Receiver, FRAME, QAM, EMBEDDED, detector=partial(oj.detect, code=code)
    )
    assert make().code == code
    with pytest.raises(ValueError, match="Use the receiver's"):
        make(code=oj.frame_code(0.3, QAM, EMBEDDED))


class Phases(oj.Pilot):
    """Superimposed, with a phase for each cell."""

    angles: jax.Array

    @property
    def data_amplitude(self):
        return 0.8**0.5

    def grid(self, dtype=jnp.complex64):
        return (0.2**0.5 * jnp.exp(1j * self.angles)).astype(dtype)


class Scattered(oj.Pilot):
    """Some cells carry known symbols in place of data, which is turned down to pay for them."""

    @property
    def data_amplitude(self):
        return 0.9

    @property
    def data_mask(self):
        rows, columns = np.indices(self.frame.shape)
        return super().data_mask & ((rows + columns) % 4 > 0)

    def grid(self, dtype=jnp.complex64):
        signs = np.random.default_rng(0).choice([-1.2, 1.2], self.shape)
        return jnp.asarray(signs * ~self.data_mask, dtype)


def phases(frame, antennas=None):
    shape = (*filter(None, [antennas]), *frame.shape)
    angles = jax.random.uniform(jax.random.key(0), shape, maxval=2 * np.pi)
    return Phases(frame, angles, send_antennas=antennas)


@slow
@pytest.mark.parametrize(
    ("make", "waveform", "antennas", "options"),
    [
        (phases, "otfs", None, {}),
        (phases, "otfs", None, {"max_doppler": 300}),
        (partial(phases, antennas=2), "afdm", 2, {}),
        (Scattered, "otfs", None, {}),
        (Scattered, "otfs", None, {"rounds": 0, "iterations": 1}),
        (Scattered, "ofdm", None, {}),
        (Scattered, "ofdm", None, {"rounds": 0, "iterations": 1}),
    ],
)
def test_a_pilot_of_ones_own_design_decodes(make, waveform, antennas, options):
    frame = oj.Frame(32, 16, 4, waveform=waveform)
    model = oj.ChannelModel(
        "ETU", 300, receive_antennas=antennas, send_antennas=antennas
    )
    link = oj.Link(frame, QAM, model)
    pilot = make(frame)
    draw = link.draw(jax.random.key(1), 24)
    noise_var = 0.2 if antennas else 0.06  # Enough errors to count.
    y = link.receive(draw, noise_var, pilot)
    found = oj.Receiver(frame, QAM, pilot, **options)(y)
    iterations = options.get("iterations")
    true = oj.detect(y, draw.channel, frame, noise_var, QAM, iterations, pilot=pilot)
    ber, least = (
        np.asarray(each.bits != draw.bits)[:, pilot.data_mask].mean()
        for each in (found, true)
    )
    assert 0.8 < true.predicted_ber.mean() / least < 1.25
    assert ber < (4 if iterations else 2) * least
    assert 0.8 < found.predicted_ber.mean() / ber < 1.25


@slow
def test_a_pilot_of_ones_own_is_trained_and_saved():
    frame = oj.Frame(16, 4, 2)
    link = oj.Link(frame, QAM, oj.ChannelModel("ETU", 100))

    def make(angles):
        pilot = Phases(frame, angles)
        return oj.Receiver(frame, QAM, pilot, 2, 100, rounds=0, iterations=1)

    # Equal phases put all of the pilot on one frequency, where delays look alike.
    start = make(0.1 * phases(frame).angles)
    loss = oj.link_loss(link, 15)
    run = oj.train(start, loss, optax.adam(0.2), 40, trainable=lambda m: m.pilot)
    assert run.validation_losses[-1] < 0.8 * run.validation_losses[0]
    oj.save_model("own.npz", run.model)
    assert eqx.tree_equal(oj.load_model("own.npz", like=start), run.model)
    with pytest.raises(ValueError, match="Phases.*like"):
        oj.load_model("own.npz")


def test_a_pilot_that_does_not_fit_its_frame_is_named():
    class Masked(Scattered):
        data_mask = np.ones((32, 16), bool)

    for pilot, message in [
        (Phases(FRAME, jnp.zeros((16, 32))), r"Phases.grid has shape \(16, 32\)"),
        (Masked(oj.Frame(32, 8, 4)), r"booleans of shape \(32, 8\)"),
        (Masked(oj.Frame(32, 16, 4, "zp")), "rows that are not sent"),
        (oj.NoPilot(FRAME), "subclass of Pilot"),
    ]:
        with pytest.raises(ValueError, match=message):
            oj.Receiver(pilot.frame, QAM, pilot)
