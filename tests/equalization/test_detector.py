import jax
import numpy as np
import pytest
from reference import effective, relative_error, ridge, vec

import otfs_jax as oj

KEY = jax.random.key(0)


@pytest.mark.parametrize("doppler_guard", ["no pilot", None, 1])
@pytest.mark.exact
def test_one_iteration_is_the_unbiased_mmse_that_uses_the_known_zeros(doppler_guard):
    link = oj.Link(oj.Frame(16, 8, 2), channel=oj.ChannelModel("ETU", 2e3))
    frame, draw, reduced = link.frame, link.draw(KEY), doppler_guard == 1
    pilot = (
        oj.NoPilot(frame)
        if doppler_guard == "no pilot"
        else oj.EmbeddedPilot(frame, 2, doppler_guard=doppler_guard)
    )
    y, cells = link.receive(draw, 0.05, pilot), vec(pilot.data_mask)
    found = oj.detect(y, draw.channel, frame, 0.05, link.qam, 1, pilot=pilot)

    h = effective(draw.channel.taps, draw.channel.delays, frame)
    x = ridge(h, y - (h @ vec(pilot.grid())).reshape(8, 16).T, 0.05, cells)
    values = np.linalg.svd(h[:, cells], compute_uv=False) ** 2
    gain = np.mean(values / (values + 0.05))
    shrunk = vec(found.symbols) / (1 + found.noise_var)
    assert relative_error(shrunk, x) < (1e-3 if reduced else 1e-4)
    assert found.noise_var == pytest.approx(1 / gain - 1, rel=0.15 if reduced else 1e-3)


@pytest.mark.parametrize(
    ("guard", "order", "snr_db"), [("cp", 4, 10), ("zp", 16, 18), ("rcp", 4, 10)]
)
def test_the_detector_nears_the_bound_with_calibrated_llrs_and_no_floor(
    guard, order, snr_db
):
    link = oj.Link(oj.Frame(guard=guard), oj.QAM(order))
    draw, frame, qam = link.draw(KEY, 96), link.frame, link.qam

    def ber(bits):
        return np.mean((bits != draw.bits)[:, frame.sent_rows])

    noise_var = oj.snr_to_noise_var(snr_db)
    given = link.receive(draw, noise_var), draw.channel, frame
    found = oj.detect(*given, noise_var, qam)
    bound = ber(qam.decide(oj.matched_filter_bound(*given, draw.symbols)))
    # 16-QAM is about a decibel from the bound here, and 4-QAM half of one.
    assert bound < ber(found.bits) < (3.5 if order == 4 else 5) * bound
    predicted = np.mean(jax.nn.sigmoid(-abs(found.llrs))[:, frame.sent_rows])
    assert 0.8 < predicted / ber(found.bits) < 1.25
    draw = jax.tree.map(lambda array: array[:12], draw)
    for noise_var in 1e-5, 0.0:
        clean = oj.detect(
            link.receive(draw, noise_var),
            draw.channel,
            frame,
            noise_var,
            qam,
            damping=1.0,
        )
        assert np.isfinite(clean.llrs).all() and ber(clean.bits) == 0


@pytest.mark.parametrize("iterations", [1, 2])
def test_a_certain_prior_gives_the_matched_filter_bound(iterations):
    link = oj.Link(oj.Frame(16, 8, 2), channel=oj.ChannelModel("ETU", 2e3))
    draw, frame = link.draw(KEY), link.frame
    y = link.receive(draw, 0.1)
    found = oj.detect(
        y,
        draw.channel,
        frame,
        0.1,
        link.qam,
        iterations,
        prior=50.0 * (2 * draw.bits - 1),
    )
    assert (
        relative_error(
            found.symbols, oj.matched_filter_bound(y, draw.channel, frame, draw.symbols)
        )
        < 0.02
    )
    with pytest.raises(ValueError, match=r"prior has shape \(16, 8\)"):
        oj.detect(y, draw.channel, frame, 0.1, link.qam, prior=np.zeros((16, 8)))
