from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    condition,
    mimo_effective,
    mimo_ridge,
    mimo_taps,
    normal,
    relative_error,
    unvec,
    vec,
)

import otfs_jax as oj

DELAYS = (0, 2, 5)
FRAME = oj.Frame(16, 4, 5)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def problem(frame, antennas, alike=0.0, noise_var=1e-3, delays=DELAYS):
    """A channel, its dense matrix, and what it makes of random symbols."""
    rng = np.random.default_rng(sum(antennas))
    taps = mimo_taps(rng, frame, antennas, len(delays), 0.1, alike).astype(np.complex64)
    matrix = mimo_effective(taps, delays, frame)
    y = unvec(matrix @ normal(rng, matrix.shape[1]), frame)
    y += np.sqrt(noise_var) * normal(rng, *y.shape)
    return oj.MimoChannel(taps, delays), matrix, y.astype(np.complex64)


@pytest.mark.parametrize(
    ("guard", "antennas", "alike"),
    [
        ("cp", (2, 2), 0),
        ("rcp", (4, 2), 0.999),
        ("zp", (2, 3), 0),
        slow("rzp", (1, 2), 0),
        slow("rzp", (2, 1), 1),
        slow("zp", (2, 2), 0.999),
        slow("cp", (8, 3), 1),
        slow("cp", (8, 8), 0.99),
    ],
)
@pytest.mark.exact
def test_mmse_matches_the_dense_solution_at_30_db(guard, antennas, alike):
    frame = oj.Frame(16, 4, 5, guard)
    channel, matrix, y = problem(frame, antennas, alike)
    # The second is far from anything that the channel could have made.
    both = np.stack([y, normal(np.random.default_rng(0), *y.shape).astype(y.dtype)])
    found = oj.mmse(both, channel, frame, 1e-3)
    for grids, x in zip(both, found, strict=True):
        assert relative_error(x, mimo_ridge(matrix, grids, 1e-3, frame)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [(3, 2), (2, 3)])
def test_the_factorisation_and_the_dense_baseline_agree_with_it(antennas, x64):
    channel, matrix, y = problem(FRAME, antennas, 0.9)
    y = y.astype(complex)
    expected = mimo_ridge(matrix, y, 1e-3, FRAME)
    assert relative_error(oj.dense_channel(channel, FRAME), matrix) < 1e-6
    for equalize in oj.mmse, partial(oj.mmse, solver="cholesky"), oj.direct_mmse:
        assert relative_error(equalize(y, channel, FRAME, 1e-3), expected) < 1e-10


@pytest.mark.parametrize(
    ("guard", "antennas"),
    [("cp", (3, 2)), slow("rcp", (2, 2)), slow("zp", (2, 2)), slow("zp", (5, 2))],
)
@pytest.mark.exact
def test_zf_is_least_squares_and_nan_with_antennas_that_are_the_same(guard, antennas):
    frame = oj.Frame(16, 4, 5, guard)
    channel, matrix, y = problem(frame, antennas, 0.9)
    same = channel.taps.at[:, 1].set(channel.taps[:, 0])
    both = oj.MimoChannel(jnp.stack([channel.taps, same]), DELAYS)
    good, bad = oj.zf(y, both, frame)
    error = relative_error(good, mimo_ridge(matrix, y, 0, frame))
    assert error < 2e-7 * condition(matrix)
    assert np.isnan(np.asarray(bad)[:, frame.sent_rows]).all()


@pytest.mark.parametrize(
    ("shape", "antennas"),
    [((32, 2), (2, 2)), slow((32, 3), (3, 2)), slow((132, 9), (2, 2))],
)
@pytest.mark.exact
def test_zf_is_as_exact_on_blocks_that_defeat_its_iteration(shape, antennas):
    """Slow fading, one block of white taps, all of them, and antennas nearly the same."""
    frame, delays = oj.Frame(*shape, 20), (0, 9, 20)
    rng = np.random.default_rng(0)
    taps = [mimo_taps(rng, frame, antennas, 3, 0.03, a) for a in (0, 0, 0, 1 - 1e-5, 0)]
    taps = np.array(taps, np.complex64)
    first = slice(frame.num_samples // shape[1])
    taps[2] = normal(rng, *taps[2].shape) / 2
    taps[1, ..., first] = taps[2, ..., first]
    taps[4, :, 1, :, first] = taps[4, :, 0, :, first]  # Singular, with y in its range.
    channel = oj.MimoChannel(taps, delays)
    x = normal(rng, 5, antennas[1], *shape).astype(np.complex64)
    y = oj.demodulate(oj.apply_channel(channel, oj.modulate(x, frame)), frame)
    *found, singular = jax.jit(oj.zf)(y, channel, frame)
    assert np.isnan(singular).all()
    # The symbols are independent, so one at a time gives their condition number.
    symbol = oj.Frame(shape[0], 1, 20)
    for ours, sent, own in zip(found, x, taps, strict=False):
        pieces = np.split(own, shape[1], axis=-1)
        kappa = max(condition(mimo_effective(p, delays, symbol)) for p in pieces)
        assert relative_error(ours, sent) < 2e-7 * kappa < 0.1


@pytest.mark.parametrize(
    ("antennas", "noise_var"),
    [((3, 2), 0.1), slow((2, 3), 0.1), slow((3, 2), None), slow((3, 3), None)],
)
def test_gradients_match_those_of_a_dense_solve(antennas, noise_var, x64):
    frame = oj.Frame(6, 2, 2)
    channel, _, y = problem(frame, antennas, delays=(0, 2))
    weights = normal(np.random.default_rng(0), antennas[1], *frame.shape)
    given = y.astype(complex), np.asarray(channel.taps, complex), noise_var or 0.0

    def loss(y, taps, variance):
        channel = oj.MimoChannel(taps, (0, 2))
        if noise_var is None:
            return jnp.sum(weights * oj.zf(y, channel, frame)).real
        return jnp.sum(weights * oj.mmse(y, channel, frame, variance)).real

    def dense_loss(y, taps, variance):
        matrix = mimo_effective(taps, (0, 2), frame)
        return np.sum(weights * mimo_ridge(matrix, y, variance, frame)).real

    gradients = jax.jit(jax.grad(loss, (0, 1, 2)))(*given)
    rng = np.random.default_rng(1)
    for place, gradient in enumerate(gradients[: 3 if noise_var else 2]):
        step = 1e-6 * (normal(rng, *gradient.shape) if place < 2 else 1)
        ahead, behind = (
            dense_loss(*given[:place], given[place] + s, *given[place + 1 :])
            for s in (step, -step)
        )
        slope = np.sum(np.asarray(gradient) * step).real
        assert slope == pytest.approx((ahead - behind) / 2, rel=1e-5)


@pytest.mark.exact
def test_one_iteration_gives_each_sender_its_exact_bias_and_variance():
    channel, _, y = problem(FRAME, (2, 2))
    taps = np.asarray(channel.taps) * np.array([1, 0.3])[:, None, None]
    matrix = mimo_effective(taps, DELAYS, FRAME)
    gram = matrix.conj().T @ matrix
    lost = np.diag(0.05 * np.linalg.inv(gram + 0.05 * np.eye(len(gram)))).real
    lost = lost.reshape(2, -1).mean(1)
    found = oj.detect(y, oj.MimoChannel(taps, DELAYS), FRAME, 0.05, oj.QAM(4), 1)
    np.testing.assert_allclose(found.noise_var, lost / (1 - lost), rtol=1e-3)
    unbiased = mimo_ridge(matrix, y, 0.05, FRAME) / (1 - lost[:, None, None])
    assert relative_error(found.symbols, unbiased) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guard", "antennas"), [("cp", (2, 2)), ("zp", (2, 2)), ("rcp", (4, 2))]
)
def test_senders_of_unequal_strength_have_calibrated_llrs(guard, antennas):
    model = oj.ChannelModel("VehB", 1e3, "jakes", "up", *antennas)
    link = oj.Link(oj.Frame(guard=guard), channel=model)
    draw = link.draw(jax.random.key(0), 12)
    gains = jnp.array([1, 0.45]).reshape(1, 1, 2, 1, 1)
    channel = oj.MimoChannel(gains * draw.channel.taps, draw.channel.delays)
    noise_var = 0.15 * antennas[0]
    y = link.receive(oj.Draw(draw.bits, draw.symbols, channel, draw.noise), noise_var)
    found = oj.detect(y, channel, link.frame, noise_var, link.qam)
    wrong = np.asarray(found.bits != draw.bits)[:, :, link.frame.sent_rows]
    measured = wrong.mean((0, 2, 3, 4))
    assert measured[1] > 4 * measured[0] > 0
    np.testing.assert_allclose(found.predicted_ber.mean(0), measured, rtol=0.15)


@pytest.mark.exact
def test_the_bound_is_each_columns_matched_filter_and_capacity_the_log_determinant():
    channel, matrix, y = problem(FRAME, (3, 2))
    sent = normal(np.random.default_rng(0), 2, *FRAME.shape)
    x = vec(sent).ravel()
    matched = matrix.conj().T @ (vec(y).ravel() - matrix @ x)
    expected = unvec(x + matched / np.sum(np.abs(matrix) ** 2, 0), FRAME)
    found = oj.matched_filter_bound(y, channel, FRAME, sent)
    assert relative_error(found, expected) < 1e-5
    bits = np.log2(1 + np.linalg.svd(matrix, compute_uv=False) ** 2 / 0.1).mean()
    assert oj.capacity(channel, FRAME, 0.1) == pytest.approx(bits, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("senders", [None, 2])
def test_a_block_fills_one_sender_or_all_as_the_pilot_says(senders):
    frame = oj.Frame(16, 8, 5)
    channel, _, _ = problem(frame, (2, 2))
    qam = oj.QAM(16)
    pilot = oj.NoPilot(frame, send_antennas=senders)
    code = oj.frame_code(1 / 2, qam, pilot)
    shape = (3, 512) if senders else (3, 2, 256)
    bits = np.random.default_rng(0).integers(2, size=shape)
    samples = oj.modulate(oj.encode_frame(bits, code, qam, pilot), frame)
    received = oj.add_noise(jax.random.key(0), oj.apply_channel(channel, samples), 0.06)
    arguments = oj.demodulate(received, frame), channel, frame, 0.06, qam
    found = oj.detect(*arguments, pilot=pilot, code=code)
    np.testing.assert_array_equal(found.decoded.bits, bits)
    assert found.decoded.ok.shape == shape[:-1] and found.decoded.ok.all()
    assert (oj.detect(*arguments, 1).bits != found.bits).any()


@pytest.mark.slow
def test_a_sharded_batch_stays_sharded_and_gives_the_same():
    link = oj.Link(FRAME, channel=oj.ChannelModel(receive_antennas=3, send_antennas=2))
    draw = link.draw(jax.random.key(0), 4)
    frames = link.receive(draw, 0.1), draw.channel
    mesh = jax.make_mesh((2,), ("frames",))
    sharding = jax.NamedSharding(mesh, jax.P("frames"))

    def run(y, channel):
        found = oj.detect(y, channel, FRAME, 0.1, link.qam, 2)
        return oj.zf(y, channel, FRAME), oj.mmse(y, channel, FRAME, 0.1), found.llrs

    specs = {"mesh": mesh, "in_specs": sharding.spec, "out_specs": sharding.spec}
    expected = run(*frames)
    for function in run, jax.shard_map(run, **specs):
        results = jax.jit(function)(*jax.device_put(frames, sharding))
        for found, wanted in zip(results, expected, strict=True):
            assert found.addressable_shards[0].data.shape[0] == 2
            assert relative_error(found, np.asarray(wanted)) < 1e-3


def test_misplaced_antennas_and_misfit_functions_are_named():
    wide = oj.MimoChannel(np.ones((2, 3, 1, FRAME.num_samples)), [0])
    y = np.ones((2, *FRAME.shape), complex)
    cases = {
        (16, 4, 2): "antennas are last",
        (2, 5, 16, 4): "on axis 0",
        (16, 4): "2 receive antennas",
        (3, 16, 4): "2 receive antennas",
        (2, 4, 16): "Transpose",
    }
    for shape, words in cases.items():
        with pytest.raises(ValueError, match=words):
            oj.mmse(np.ones(shape), wide, FRAME, 0.1)
    with pytest.raises(ValueError, match="as if for each antenna"):
        oj.mmse(y, wide, FRAME, [0.1, 0.2])
    with pytest.raises(ValueError, match=r"zf needs as many .* 2 for 3"):
        oj.zf(y, wide, FRAME)
    with pytest.raises(ValueError, match=r"send_antennas=2, but .*=3"):
        pilot = oj.NoPilot(FRAME, send_antennas=2)
        oj.detect(y, wide, FRAME, 0.1, oj.QAM(4), pilot=pilot)
    for call in (
        partial(oj.ideal_mmse, y, wide, FRAME, 0.1),
        partial(oj.two_stage, y, wide, FRAME, 0.1, oj.QAM(4)),
        partial(oj.ofdm_one_tap, y, wide, FRAME),
        partial(oj.zf_matrix, wide, FRAME),
    ):
        with pytest.raises(ValueError, match="one antenna at each end"):
            call()
