import json
import logging
import math
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from scipy import special

import otfs_jax as oj
from otfs_jax.simulation.points import Point

FRAME = oj.Frame(8, 4, 3)
LINK = oj.Link(FRAME)


def scaled(y, channel, frame, gain=1.0):
    return gain * oj.ChannelOperator(channel, frame).adjoint(y)


RECEIVERS = {"mine": scaled}
simulate = partial(oj.simulate_ber, snr_db=[5, 15], frames=12)


def at_speed(speed):
    doppler = oj.doppler_from_speed(speed / 3.6, 5e9)
    return oj.Link(FRAME, channel=oj.ChannelModel(max_doppler=doppler))


@contextmanager
def compilations(caplog):
    found = []
    caplog.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield found
    found += [line for line in caplog.messages if line.startswith("Compiling")]


def test_each_value_has_the_points_of_a_run_of_its_own():
    points = simulate(at_speed, RECEIVERS, sweep={"speed": [120, 500.5]})
    assert [p.swept for p in points] == [{"speed": 120}] * 2 + [{"speed": 500.5}] * 2
    alone = simulate(at_speed(120), RECEIVERS) + simulate(at_speed(500.5), RECEIVERS)
    assert [p.bit_errors for p in points] == [p.bit_errors for p in alone]
    assert [p.ber_high for p in points] == [p.ber_high for p in alone]
    assert len(set(points)) == 4

    oj.write_ber_csv("ber.csv", points)
    assert Path("ber.csv").read_text().startswith("receiver,speed,snr_db,frames,")
    assert oj.read_ber_csv("ber.csv") == points
    assert oj.format_ber_table(points).splitlines()[-1].split()[1:3] == ["500.5", "15"]
    with pytest.raises(oj.InputError, match="a curve for each speed"):
        oj.snr_at_ber(points, "mine", 0.1)


def test_a_table_typed_by_hand_keeps_its_swept_column_and_no_other():
    Path("own.csv").write_text(
        "receiver,note,paths,snr_db,frames,bits,bit_errors,ber,ber_low,ber_high,year\r\n"
        "mp,first try,4,10,1,100,1,0.01,0,1,2020\r\n"
    )
    assert oj.read_ber_csv("own.csv")[0].swept == {"paths": 4}


def test_names_go_to_the_functions_that_take_them_and_the_rest_to_the_link():
    def receivers(gain):
        return {"mine": partial(scaled, gain=gain)}

    sweep = {"max_doppler": [0, 900], "gain": [1.0, -1.0]}
    points = simulate(LINK, receivers, snr_db=5, sweep=sweep)
    assert [tuple(p.swept.values()) for p in points][1:3] == [(0, -1), (900, 1)]
    (still,) = simulate(at_speed(0), RECEIVERS, snr_db=5)
    assert points[0].ber == still.ber != points[2].ber
    for right, flipped in points[:2], points[2:]:  # So both had the same frames.
        assert right.bit_errors + flipped.bit_errors == right.bits


def flat(key, gain):
    return gain * jnp.ones((1, 1))


def users(value):
    model = oj.ChannelModel(
        fading="one-ray",
        max_doppler=value,
        doppler_offset=value - 200,
        doppler_rate=value,
        send_powers_db=[-value / 100],
        correlation="high",
    )
    return oj.Link(FRAME, channel=model), RECEIVERS


def with_pilot(pilot):
    return oj.Link(FRAME, channel=oj.ChannelModel("EVA")), {
        "a": oj.Scheme(scaled, pilot)
    }


@pytest.mark.parametrize(
    "setting",
    [
        lambda value: (at_speed(value), RECEIVERS),
        users,
        lambda value: (
            oj.Link(FRAME, channel=partial(flat, gain=value / 400)),
            RECEIVERS,
        ),
        lambda value: (LINK, {"mine": partial(scaled, gain=value - 300)}),
        lambda value: with_pilot(oj.EmbeddedPilot(FRAME, 1, boost_db=value / 40)),
        lambda value: with_pilot(oj.SuperimposedPilot(FRAME, value / 1000)),
    ],
)
def test_a_new_number_compiles_nothing(setting, caplog):
    with compilations(caplog) as first:
        before = simulate(*setting(200.0), snr_db=[1, 2, 3])
    with compilations(caplog) as second:
        after = simulate(*setting(900.0), snr_db=[1, 2, 3])
    assert first and not second
    assert before[0].bit_errors != after[0].bit_errors or before[0].overhead


def test_a_setting_that_must_be_a_plain_number_still_works_and_is_still_checked():
    def turned(y, channel, frame, angle):
        return math.cos(angle) * scaled(y, channel, frame)

    sweep = {"angle": [0.0, 3.0]}
    right, _, flipped, _ = simulate(
        LINK, lambda angle: {"mine": partial(turned, angle=angle)}, sweep=sweep
    )
    assert right.bit_errors + flipped.bit_errors == right.bits
    with pytest.raises(oj.InputError, match="damping is 1.5"):
        simulate(LINK, {"mine": partial(oj.detect, damping=1.5)})


def test_an_interrupted_sweep_resumes_and_serves_no_other(monkeypatch):
    run = partial(simulate, at_speed, RECEIVERS, batch_size=6, checkpoint="c.json")
    sweep = {"speed": [120, 300, 500]}

    def advance(point, tally, scores, advance=Point.advance):
        if point.swept["speed"] == 300 and tally.frames:
            raise KeyboardInterrupt
        return advance(point, tally, scores)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Point, "advance", advance)
        run(sweep=sweep)
    stored = json.loads(Path("c.json").read_text())
    assert [c["frames"] for c in stored["counts"]] == [12, 12, 6, 6, 0, 0]
    stored["counts"][2]["errors"] += 100
    Path("c.json").write_text(json.dumps(stored))
    pairs = zip(run(sweep=sweep), run(sweep=sweep, checkpoint=None), strict=True)
    assert [a.bit_errors - b.bit_errors for a, b in pairs] == [0, 0, 100, 0, 0, 0]

    with pytest.raises(oj.InputError, match="another sweep"):
        run(sweep={"speed": [120, 300, 400]})
    with pytest.raises(
        oj.InputError, match="another channel at speed = 120, max_doppler"
    ):
        simulate(lambda v: at_speed(2 * v), RECEIVERS, sweep=sweep, checkpoint="c.json")


@pytest.mark.parametrize(
    "link, sweep, message",
    [
        (LINK, {"speed": [1, 2]}, "Nothing depends on the swept 'speed'"),
        (LINK, {"max_doppler": [1, 1]}, "each once"),
        (LINK, {"max_doppler": []}, "each once"),
        (LINK, {"max_doppler": [1, -2]}, "max_doppler is -2"),
        (LINK, {"snr_db": [1]}, "SNRs go in"),
        (at_speed, {"a": [1], "b": [1]}, r"takes \(speed\), but the sweep has a, b"),
        (lambda speed: 3, {"speed": [1]}, "gives 3"),
    ],
)
def test_a_bad_sweep_is_refused(link, sweep, message):
    with pytest.raises(oj.InputError, match=message):
        simulate(link, RECEIVERS, sweep=sweep)


def test_a_name_that_could_be_the_links_or_the_receivers_is_refused():
    with pytest.raises(oj.InputError, match="say whether it changes"):
        simulate(LINK, lambda max_doppler: RECEIVERS, sweep={"max_doppler": [1, 2]})


def test_a_named_receiver_may_have_its_own_constellation():
    own = simulate(LINK, {"a": oj.Scheme("ofdm-one-tap", qam=oj.QAM(16))})
    assert own == simulate(oj.Link(FRAME, oj.QAM(16)), {"a": "ofdm-one-tap"})
    with pytest.raises(oj.InputError, match="sets more than `qam`"):
        simulate(LINK, {"a": oj.Scheme("mmse", linear=True)})


def test_a_value_that_changes_nothing_draws_a_warning():
    with pytest.warns(UserWarning, match="the same at speed = 1 as at speed = 2"):
        simulate(lambda speed: LINK, RECEIVERS, sweep={"speed": [1, 2]})


def test_a_scheme_may_have_its_own_constellation():
    def plain(y, channel):
        return y

    link = oj.Link(FRAME, channel=partial(flat, gain=1.0))
    bpsk = oj.Scheme(plain, qam=oj.Constellation.named("bpsk"))
    schemes = {"link's": plain, "bpsk": bpsk, "16": oj.Scheme(plain, qam=oj.QAM(16))}
    qpsk, two, sixteen = oj.simulate_ber(link, schemes, 2, frames=1500, ebn0=True)
    assert (two.bits, qpsk.bits, sixteen.bits) == (48_000, 96_000, 192_000)
    expected = special.ndtr(-math.sqrt(2 * 10**0.2 * 8 / 11))  # The prefix is charged.
    assert [two.ber, qpsk.ber] == pytest.approx([expected] * 2, rel=0.05)
    dense = oj.Link(FRAME, oj.QAM(16), link.channel)
    assert [sixteen] == oj.simulate_ber(dense, {"16": plain}, 2, frames=1500, ebn0=True)
    assert oj.link_loss(link, 60, "symbols")(bpsk, jax.random.key(0)) < 1e-5
