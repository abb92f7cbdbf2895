import json
from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import erfc

import otfs_jax as oj
from otfs_jax.simulation.counts import Tally
from otfs_jax.simulation.points import Point

FLAT = oj.Link(oj.Frame(8, 4, 2), channel=oj.ChannelModel(oj.Profile([0], [0]), 0))


def one_tap(y, channel):
    return y / channel.taps[0, 0]


@pytest.mark.slow
def test_the_papers_set_up_agrees_with_an_independent_model():
    """The figures are from a separate NumPy float64 model, over 8,000 frames at 8 dB."""
    expected = {
        "zf": 0.2258,
        "mmse": 0.04812,
        "ideal-mmse": 0.05956,
        "two-stage": 0.04809,
    }
    expected["matched-filter-bound"] = 0.008814
    for point in oj.simulate_ber(oj.Link(), list(expected), 8, frames=100):
        assert (
            abs(point.ber - expected[point.receiver]) < point.ber_high - point.ber_low
        )


@pytest.mark.parametrize("ebn0", [False, True])
def test_flat_fading_has_the_textbook_ber(ebn0):
    receivers = {"mine": one_tap, "ofdm": "ofdm-one-tap"}
    for point in oj.simulate_ber(FLAT, receivers, [0, 10], frames=3000, ebn0=ebn0):
        ratio = 10 ** (point.snr_db / 10) * (8 / 10 if ebn0 else 1 / 2)
        expected = (1 - np.sqrt(ratio / (1 + ratio))) / 2
        assert abs(point.ber - expected) < 0.8 * (point.ber_high - point.ber_low)


def test_frames_depend_on_the_seed_and_their_index_alone():
    errors = 0
    for index in range(7):
        draw = FLAT.draw(jax.random.fold_in(jax.random.key(5), index))
        errors += (
            FLAT.qam.decide(one_tap(FLAT.receive(draw, 1.0), draw.channel)) != draw.bits
        ).sum()
    for size in 2, 7:
        (point,) = oj.simulate_ber(
            FLAT, {"mine": one_tap}, 0, frames=7, seed=5, batch_size=size
        )
        assert (point.frames, point.bits, point.bit_errors) == (7, 448, errors)


def test_points_stop_on_their_own_and_an_interrupted_run_resumes(monkeypatch, tmp_path):
    def simulate(**options):
        return oj.simulate_ber(
            FLAT, {"mine": one_tap}, [0, 150], max_frames=1000, tolerance=0.1, **options
        )

    whole = simulate(batch_size=1000)
    assert [point.frames for point in whole] == [256, 1000]
    assert whole[1].ber == 0 and whole[1].ber_high == pytest.approx(3.68e-3, rel=1e-2)

    def interrupt(point, tally, scores, advance=Point.advance):
        if tally.frames >= 300:
            raise KeyboardInterrupt
        return advance(point, tally, scores)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Point, "advance", interrupt)
        simulate(batch_size=100, checkpoint="counts.json")
    assert (
        json.loads((tmp_path / "counts.json").read_text())["counts"][1]["frames"] == 300
    )
    assert simulate(batch_size=100, checkpoint="counts.json") == whole
    with pytest.raises(ValueError, match="another seed: 0, not 1"):
        simulate(seed=1, checkpoint="counts.json")
    (tmp_path / "counts.json").write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        simulate(checkpoint="counts.json")


@pytest.mark.slow
@pytest.mark.parametrize("bits", [64, 256, 4096, 32768])
def test_the_interval_covers_the_true_ber_in_flat_fading(bits):
    rng = np.random.default_rng(0)
    for snr_db in range(15, 41):
        ratio = 10 ** (snr_db / 10) / 2
        rates = erfc(np.sqrt(ratio * rng.exponential(size=(1000, 300)))) / 2
        tallies = [Tally().add(e, np.zeros(0)) for e in rng.binomial(bits, rates)]
        low, high = np.transpose([tally.interval(bits) for tally in tallies])
        true = (1 - np.sqrt(ratio / (1 + ratio))) / 2
        coverage = np.mean((low <= true) & (true <= high))
        assert coverage >= 0.92, snr_db
        assert snr_db > 15 or coverage < 0.99


def test_many_independent_errors_keep_the_binomial_interval():
    errors = np.random.default_rng(0).binomial(4096, 1e-3, 300)
    low, high = Tally().add(errors, np.zeros(0)).interval(4096)
    width = 2 * 1.96 * np.sqrt(errors.sum()) / (300 * 4096)
    assert high - low == pytest.approx(width, rel=0.1)


@pytest.mark.slow
def test_every_form_of_mmse_is_scored_without_its_bias():
    link = oj.Link(oj.Frame(16, 8, 5), oj.QAM(16))
    receivers = {
        "name": "mmse",
        "function": oj.mmse,
        "partial": partial(oj.mmse, noise_var=0.1),
        "tuned": oj.TunedMMSE(link.frame, 0.1),
        "biased": lambda y, channel: oj.mmse(y, channel, link.frame, 0.1),
    }
    *same, biased = (p.ber for p in oj.simulate_ber(link, receivers, 10, frames=60))
    assert same == pytest.approx([same[0]] * 4, rel=2e-3) and biased > 1.03 * same[0]


def test_counts_do_not_overflow():
    assert (
        Tally().add(np.full(8, 2**31 - 1, np.int32), np.zeros(0)).squares
        == 8 * (2**31 - 1) ** 2
    )


def test_a_receiver_is_given_only_what_it_asks_for():
    assert oj.Scheme(oj.detect).needs == ("channel", "frame", "noise_var", "qam")
    assert (
        oj.Scheme(
            oj.Receiver(FLAT.frame, FLAT.qam, oj.SuperimposedPilot(FLAT.frame), 1, 0)
        ).needs
        == ()
    )
    with pytest.raises(ValueError, match="'h'.*channel"):
        oj.simulate_ber(FLAT, {"mine": lambda y, h: y}, 0, frames=1)
