"""Message passing and the rake, against plain versions on the dense matrix."""

import jax
import numpy as np
import pytest
from reference import effective, fading_taps, normal, relative_error, vec

import otfs_jax as oj

DELAYS = (0, 1, 3)
GUARDS = [
    "rcp",
    "zp",
    *(pytest.param(g, marks=pytest.mark.slow) for g in ("cp", "rzp")),
]


def case(guard, qam, noise_var):
    rng = np.random.default_rng(2)
    frame = oj.Frame(8, 4, 3, guard)
    taps = fading_taps(rng, frame, 3, 0.3)
    matrix = effective(taps, DELAYS, frame)
    y = matrix @ rng.choice(qam.point_table(), 32) + noise_var**0.5 * normal(rng, 32)
    return y.reshape(4, 8).T, oj.Channel(taps, DELAYS), frame, matrix


@pytest.mark.parametrize("guard", GUARDS)
def test_message_passing_has_the_probabilities_of_the_papers_equations(guard):
    qam = oj.QAM(16)
    y, channel, frame, matrix = case(guard, qam, 0.01)
    points = qam.point_table()
    sent = matrix.any(0)
    h = matrix[:, sent]
    chances = np.full((*h.shape, 16), 1 / 16)
    history = []
    for _ in range(6):
        means = h * (chances @ points)
        spreads = np.abs(h) ** 2 * (chances @ np.abs(points) ** 2) - np.abs(means) ** 2
        rest = (vec(y) - means.sum(1))[:, None] + means
        var = spreads.sum(1, keepdims=True) - spreads + 0.01
        logs = -(np.abs(rest[..., None] - h[..., None] * points) ** 2) / var[..., None]
        history.append(np.asarray(jax.nn.softmax(logs.sum(0))))
        chances = 0.4 * chances + 0.6 * np.asarray(jax.nn.softmax(logs.sum(0) - logs))
    surest = max(history, key=lambda each: np.sum(each.max(1) > 0.99))

    found = oj.message_passing(y, channel, frame, 0.01, qam, 6)
    mean, _ = qam.posterior(found.symbols, found.noise_var)
    assert relative_error(vec(mean)[sent], surest @ points) < 1e-3


@pytest.mark.parametrize("guard", GUARDS)
def test_the_rake_is_a_gauss_seidel_sweep_with_decisions(guard):
    qam = oj.QAM(64)  # It starts from zeros, and damps.
    y, channel, frame, matrix = case(guard, qam, 0.001)
    points = qam.point_table()
    x = np.zeros(32, complex)
    combined = x.copy()
    for _ in range(2):
        for row in np.flatnonzero(frame.sent_rows):
            own = slice(row, None, 8)
            step = np.linalg.lstsq(matrix[:, own], vec(y) - matrix @ x)[0]
            combined[own] = x[own] + step
            nearest = points[np.abs(combined[own, None] - points).argmin(1)]
            x[own] = 0.75 * combined[own] + 0.25 * nearest
    found = oj.mrc(y, channel, frame, 0.001, qam, 2)
    assert relative_error(vec(found), combined) < 1e-4


@pytest.mark.slow
def test_the_rake_has_its_published_error_rate():
    doppler = oj.doppler_from_speed(500 / 3.6, 4e9)
    model = oj.ChannelModel("EVA", doppler, "one-ray", "nearest")
    link = oj.Link(oj.Frame(64, 64, 4, "zp"), channel=model)
    (point,) = oj.simulate_ber(link, ["mrc"], [15], frames=1000)
    assert point.ber_low < 1.3e-3 < point.ber_high < 2 * point.ber_low


@pytest.mark.slow
def test_only_empty_edges_are_left_out_for_whole_doppler_shifts():
    link = oj.Link(oj.Frame(16, 8, 5), channel=oj.ChannelModel(fading="integer"))
    receivers = {"named": "message-passing", "all edges": oj.message_passing}
    few, every = oj.simulate_ber(link, receivers, [8], frames=4)
    assert few.bit_errors == every.bit_errors > 0


@pytest.mark.parametrize("detector", [oj.mrc, oj.message_passing])
def test_bad_settings_are_refused(detector):
    y, channel, frame, _ = case("zp", oj.QAM(), 0.1)
    share = "decision_weight" if detector is oj.mrc else "damping"
    with pytest.raises(ValueError, match=f"{share} is 0"):
        detector(y, channel, frame, 0.1, oj.QAM(), **{share: 0})
    with pytest.raises(ValueError, match="iterations is 0"):
        detector(y, channel, frame, 0.1, oj.QAM(), 0)
