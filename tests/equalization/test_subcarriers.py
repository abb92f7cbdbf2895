"""OFDM's solve on frames that are too wide for dense blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import mimo_effective, mimo_taps, normal, relative_error, unvec, vec

import otfs_jax as oj
from otfs_jax.channel.taps import time_blocks
from otfs_jax.equalization.solving import solver_for
from otfs_jax.waveform.modem import to_blocks, to_grid

DELAYS = 0, 2, 7
FRAME = oj.Frame(48, 2, 7, waveform="ofdm")
PADDED = oj.Frame(48, 2, 7, "zp", waveform=oj.AFDM(0, 0.1))


@pytest.mark.parametrize(
    ("frame", "antennas", "empty"),
    [(FRAME, (1, 1), []), (PADDED, (2, 1), [0, 20, 21])],
    ids=["plain", "padded, with antennas and empty rows"],
)
@pytest.mark.exact
def test_the_step_is_the_dense_one_and_the_shares_are_close(frame, antennas, empty):
    rng = np.random.default_rng(0)
    taps = mimo_taps(rng, frame, antennas, len(DELAYS), doppler=0.3)
    y = normal(rng, antennas[0], *frame.shape)
    shifts = 10 ** rng.uniform(-2, 2, (antennas[1], *frame.shape))
    rows = frame.sent_rows & ~np.isin(np.arange(48), empty)

    @jax.jit
    def solve(channel, y, shifts):
        solver = solver_for(time_blocks(channel, frame), frame, rows)
        step, recovered, lost = solver(to_blocks(y, frame), shifts, None)
        return to_grid(step, frame), recovered, lost

    step, recovered, lost = solve(oj.MimoChannel(taps, DELAYS), y, shifts)

    matrix = mimo_effective(taps, DELAYS, frame)
    matrix *= vec(np.broadcast_to(rows[:, None], shifts.shape)).ravel()
    inverse = np.linalg.inv(matrix.conj().T @ matrix + np.diag(vec(shifts).ravel()))
    weights = inverse @ matrix.conj().T
    assert relative_error(step, unvec(weights @ vec(y).ravel(), frame)) < 3e-4
    share = unvec(np.diag(weights @ matrix).real, frame)
    ratios = (recovered / lost)[:, rows] / (share / (1 - share))[:, rows]
    assert np.abs(ratios - 1).mean() < 0.02
    np.testing.assert_allclose(recovered + lost, 1, rtol=1e-5)


def test_one_solve_and_the_linear_step_stay_exact():
    rng = np.random.default_rng(0)
    taps = mimo_taps(rng, FRAME, (1, 1), len(DELAYS), doppler=0.3)
    matrix = mimo_effective(taps, DELAYS, FRAME)
    lost = np.diag(np.linalg.inv(matrix.conj().T @ matrix / 0.01 + np.eye(96))).real
    given = normal(rng, *FRAME.shape), oj.Channel(taps[0, 0], DELAYS), FRAME, 0.01

    @jax.jit
    def variances():
        found = oj.detect(*given, oj.QAM(), 1, exact_variance=False)
        return found.noise_var, oj.linear_step(*given, oj.Belief(0, 1)).var

    for found in variances():
        np.testing.assert_allclose(vec(found), lost / (1 - lost), rtol=1e-3)


@pytest.mark.slow
def test_several_senders_keep_exact_variances():
    rng = np.random.default_rng(0)
    taps = mimo_taps(rng, FRAME, (1, 2), len(DELAYS), doppler=0.3)
    channel = oj.MimoChannel(taps, DELAYS)
    given = normal(rng, 1, *FRAME.shape), channel, FRAME, 1e-3, oj.QAM(), 2
    usual, exact = (oj.detect(*given, exact_variance=e) for e in (False, True))
    np.testing.assert_array_equal(usual.llrs, exact.llrs)


@pytest.mark.slow
def test_the_detector_errs_as_with_exact_variances_at_the_doppler_limit():
    frame = oj.Frame(64, 16, 21, waveform="ofdm")
    link = oj.Link(frame, oj.QAM(64), oj.ChannelModel(max_doppler=frame.doppler_limit))
    draw = link.draw(jax.random.key(0), 16)
    given = link.receive(draw, 0.004), draw.channel, frame, 0.004, link.qam
    fast, exact = (oj.detect(*given, exact_variance=e) for e in (False, True))
    errors = [float(np.mean(found.bits != draw.bits)) for found in (fast, exact)]
    assert errors[0] < 1.015 * errors[1]  # That is 0.05 dB.
    assert float(fast.predicted_ber.mean()) == pytest.approx(errors[0], rel=0.2)


@pytest.mark.slow
def test_a_sharded_gradient_matches_a_finite_difference(x64):
    rng = np.random.default_rng(1)
    taps, direction = mimo_taps(rng, FRAME, (2, 1), len(DELAYS), doppler=0.3)[:, 0]
    mesh = jax.sharding.Mesh(jax.devices(), "frames")

    def loss(step, y):
        channel = oj.Channel(taps + step * direction, DELAYS)
        llrs = oj.detect(y, channel, FRAME, 0.05 + step, oj.QAM(), 2).llrs
        return jax.nn.softplus(llrs).sum()

    each = jax.vmap(jax.value_and_grad(loss))
    spec = jax.P("frames")
    sharded = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=spec, out_specs=spec))
    y = normal(rng, 4, *FRAME.shape)
    (ahead, _), (behind, _), (_, slopes) = (
        sharded(jnp.full(4, step), y) for step in (1e-6, -1e-6, 0.0)
    )
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-6, rtol=1e-4)
