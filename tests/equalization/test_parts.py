"""The public parts of the loop, and a user's denoiser."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import mimo_effective, mimo_taps, normal, relative_error, unvec, vec

import otfs_jax as oj

slow = pytest.mark.slow
DELAYS = 0, 1, 3
QAM = oj.QAM(16)


def kinds(*quick):
    """Every guard and waveform, with and without antennas. All but `quick` are slow."""
    pairs = [
        *((guard, "otfs") for guard in ("cp", "zp", "rcp", "rzp")),
        *((guard, name) for guard in ("cp", "zp") for name in ("ofdm", "afdm")),
        ("rcp", "otsm"),
    ]
    cases = [(*pair, antennas) for pair in pairs for antennas in (None, (3, 2))]
    marked = [pytest.param(*c, marks=() if c in quick else slow) for c in cases]
    return pytest.mark.parametrize(("guard", "waveform", "antennas"), marked, ids=str)


def dense_case(guard, waveform, antennas):
    frame = oj.Frame(16, 4, 3, guard, waveform=waveform)
    rng = np.random.default_rng(0)
    taps = mimo_taps(rng, frame, antennas or (1, 1), len(DELAYS))
    channel = oj.MimoChannel(taps, DELAYS)
    x, y = (normal(rng, count, *frame.shape) for count in taps.shape[1::-1])
    if antennas is None:
        channel, x, y = channel.pair(0, 0), x[0], y[0]
    return frame, channel, mimo_effective(taps, DELAYS, frame), x, y


def simulated(guard, waveform, antennas, frames=8):
    frame = oj.Frame(32, 8, 4, guard, waveform=waveform)
    counts = dict(
        zip(("receive_antennas", "send_antennas"), antennas or (), strict=False)
    )
    link = oj.Link(frame, QAM, oj.ChannelModel("ETU", 500, **counts))
    draw = link.draw(jax.random.key(0), frames)
    noise_var = 0.1 if antennas else 0.04
    return (link.receive(draw, noise_var), draw.channel, frame, noise_var), draw


def own_loop(y, channel, frame, noise_var, rounds=8, **options):
    belief = oj.Belief(0, 1)
    for _ in range(rounds):
        estimate = oj.linear_step(y, channel, frame, noise_var, belief, **options)
        belief = belief.damped(oj.symbol_step(estimate, QAM, **options), 0.8)
    return estimate


def demapper(estimate):
    distances = estimate.mean[..., None] - jnp.broadcast_to(
        QAM.points, (*estimate.mean.shape, 16)
    )
    return -(jnp.abs(distances) ** 2) / estimate.var[..., None]


@kinds(("zp", "afdm", (3, 2)), ("rzp", "otfs", None))
@pytest.mark.exact
def test_the_operator_is_the_dense_matrix_and_its_adjoint(guard, waveform, antennas):
    frame, channel, matrix, x, y = dense_case(guard, waveform, antennas)
    operator = oj.ChannelOperator(channel, frame)
    assert operator(x).shape == y.shape and operator.adjoint(y).shape == x.shape
    assert relative_error(vec(operator(x)).ravel(), matrix @ vec(x).ravel()) < 1e-5
    expected = matrix.conj().T @ vec(y).ravel()
    assert relative_error(vec(operator.adjoint(y)).ravel(), expected) < 1e-5


@kinds(("cp", "otfs", None))
@pytest.mark.exact
def test_the_linear_step_is_the_dense_extrinsic_estimate(guard, waveform, antennas):
    frame, channel, matrix, mean, y = dense_case(guard, waveform, antennas)
    shape = {"ofdm": (16, 4), "afdm": (1, 4)}.get(waveform, (1, 1))
    var = np.random.default_rng(1).uniform(0.2, 1, (*mean.shape[:-2], *shape))
    found = oj.linear_step(
        y, channel, frame, 0.1, oj.Belief(mean, var), exact_variance=True
    )

    sent = np.broadcast_to(frame.sent_rows[:, None], mean.shape)
    cells = vec(sent).ravel()
    columns = matrix[:, cells]
    gram = columns.conj().T @ columns
    shifts = 0.1 / vec(np.broadcast_to(var, mean.shape)).ravel()[cells]
    inverse = np.linalg.inv(gram + np.diag(shifts))
    residual = vec(y).ravel() - matrix @ vec(mean).ravel()
    parts = np.zeros((2, len(cells)), complex)
    parts[:, cells] = inverse @ columns.conj().T @ residual, np.diag(inverse @ gram)
    step, recovered = (unvec(part, frame).reshape(mean.shape) for part in parts)
    axes = tuple(axis for axis in (-2, -1) if shape[axis] == 1)
    recovered = recovered.real.mean(axes, keepdims=True, where=sent | (not axes))
    recovered = np.where(recovered, recovered, 1)
    assert found.var.shape == var.shape
    assert relative_error(found.mean, sent * (mean + step / recovered)) < 3e-4
    assert relative_error(sent * found.var, sent * var * (1 / recovered - 1)) < 3e-4


@pytest.mark.parametrize("shape", [(1, 1), (1, 4)])
@pytest.mark.exact
def test_the_symbol_step_divides_the_estimate_out_of_the_posterior(shape):
    rng = np.random.default_rng(0)
    points = QAM.point_table()
    var = rng.uniform(0.02, 0.04, (3, *shape))
    z = rng.choice(points, (3, 64, 4)) + np.sqrt(var) * normal(rng, 3, 64, 4)
    z[:, 60:] = 0  # Rows with no data.
    odds = np.exp(-(abs(z[:, :60, :, None] - points) ** 2) / var[..., None])
    odds /= odds.sum(-1, keepdims=True)
    mean = odds @ points
    spread = odds @ abs(points) ** 2 - abs(mean) ** 2
    spread = spread.mean((1,) if shape[1] > 1 else (1, 2), keepdims=True)
    expected = 1 / (1 / spread - 1 / var)

    found = oj.symbol_step(oj.Belief(z, var), QAM)
    np.testing.assert_allclose(found.var, expected, rtol=1e-3)
    np.testing.assert_allclose(
        found.mean[:, :60], expected * (mean / spread - z[:, :60] / var), atol=1e-3
    )
    assert not found.mean[:, 60:].any()


@kinds(("zp", "otfs", None))
def test_a_users_loop_and_a_users_demapper_are_detect(guard, waveform, antennas):
    given, _ = simulated(guard, waveform, antennas)
    expected = oj.detect(*given, QAM)
    assert relative_error(own_loop(*given).mean, expected.symbols) < 0.01
    found = oj.detect(*given, QAM, denoiser=demapper)
    assert relative_error(found.llrs, expected.llrs) < 0.01


@slow
@pytest.mark.parametrize(
    "make",
    [oj.SuperimposedPilot, partial(oj.EmbeddedPilot, max_delay=4, doppler_guard=2)],
)
def test_a_users_loop_takes_a_pilot(make):
    (_, channel, frame, noise_var), draw = simulated("cp", "otfs", None)
    pilot = make(frame)
    y = oj.Link(frame, QAM).receive(draw, noise_var, pilot)
    expected = oj.detect(y, channel, frame, noise_var, QAM, pilot=pilot)
    found = own_loop(y, channel, frame, noise_var, pilot=pilot)
    assert relative_error(found.mean * pilot.data_mask[None], expected.symbols) < 0.02


@slow
def test_the_parts_batch_and_differentiate(x64):
    frame, channel, _, mean, y = dense_case("cp", "otfs", None)

    def loss(y, taps, var):
        own = oj.Channel(taps, DELAYS)
        estimate = oj.linear_step(y, own, frame, 0.1, oj.Belief(mean, var))
        belief = oj.symbol_step(estimate, QAM)
        operator = oj.ChannelOperator(own, frame)
        return jnp.abs(operator.adjoint(operator(belief.mean) - y)).mean()

    point = jnp.asarray(y), channel.taps, jnp.asarray(0.5)
    slopes = jax.jit(jax.grad(loss, (0, 1, 2)))(*point)
    for place, slope in enumerate(slopes):
        step = 1e-6 * slope.conj() / jnp.linalg.norm(slope)
        ahead, behind = (
            loss(*point[:place], point[place] + s, *point[place + 1 :])
            for s in (step, -step)
        )
        assert (ahead - behind) / 2e-6 == pytest.approx(
            float(jnp.linalg.norm(slope)), rel=1e-4
        )
    both = jax.vmap(loss, (0, None, 0))(
        jnp.stack([y, 2 * y]), channel.taps, jnp.array([0.5, 0.2])
    )
    np.testing.assert_allclose(both, [loss(*point), loss(2 * y, channel.taps, 0.2)])


@slow
def test_the_parts_keep_a_batch_sharded():
    (y, channel, *rest), _ = simulated("cp", "otfs", None)
    mesh = jax.make_mesh((2,), ("frames",))
    sharded = jax.device_put((y, channel), jax.NamedSharding(mesh, jax.P("frames")))
    expected = own_loop(y, channel, *rest, 2)
    for loop in own_loop, jax.jit(own_loop, static_argnums=4):
        found = loop(*sharded, *rest, 2)
        assert not found.mean.is_fully_replicated
        assert relative_error(found.mean, np.asarray(expected.mean)) < 1e-3


class Sharpened(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, estimate):
        factor = jnp.exp(self.network(jnp.log(estimate.var).mean()))
        return factor * QAM.logits(*estimate)


@slow
def test_a_network_in_the_denoiser_has_the_gradient_of_finite_differences(x64):
    frame = oj.Frame(16, 4, 3)
    link = oj.Link(frame, QAM, oj.ChannelModel("ETU"), "complex128")
    draw = link.draw(jax.random.key(0), 2)
    given = link.receive(draw, 0.05), draw.channel, frame, 0.05, QAM, 3
    network = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))

    def loss(bias):
        own = eqx.tree_at(lambda n: n.layers[0].bias, network, bias)
        return oj.bit_loss(oj.detect(*given, denoiser=Sharpened(own)).llrs, draw.bits)

    bias = network.layers[0].bias
    expected = [(loss(bias + s) - loss(bias - s)) / 2e-6 for s in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(loss)(bias), expected, rtol=1e-4)


@slow
@pytest.mark.parametrize("antennas", [None, (3, 2)], ids=str)
@pytest.mark.parametrize("rate", [None, 0.5])
def test_a_receivers_denoiser_serves_its_rounds_and_its_decoder(antennas, rate):
    frame = oj.Frame(32, 16, 4)
    receivers, senders = antennas or (None, None)
    model = oj.ChannelModel(
        "ETU", 300, receive_antennas=receivers, send_antennas=senders
    )
    link = oj.Link(frame, QAM, model)
    pilot = oj.SuperimposedPilot(frame, 0.2, send_antennas=senders)
    code = rate and oj.frame_code(rate, QAM, pilot)
    draw = link.draw(jax.random.key(0), 2)
    y = link.receive(link.encode(draw, code, pilot) if code else draw, 0.005, pilot)
    make = partial(
        oj.Receiver, frame, QAM, pilot, code=code, receive_antennas=receivers
    )
    plain, same = make()(y), make(denoiser=demapper)(y)
    assert relative_error(same.symbols, plain.symbols) < 0.02
    flat = make(denoiser=lambda e: 0 * demapper(e))(y)
    assert plain.predicted_ber.max() < 0.05 and flat.predicted_ber.min() > 0.45


def test_a_denoiser_that_ignores_the_estimate_leaves_the_mmse_estimate():
    given, _ = simulated("cp", "otfs", None)
    found = oj.detect(*given, QAM, denoiser=lambda e: 0 * demapper(e))
    expected = oj.linear_step(*given, oj.Belief(0, 1))
    assert relative_error(found.symbols, np.asarray(expected.mean)) < 0.01


def test_a_denoiser_may_rule_points_out():
    given, _ = simulated("cp", "otfs", None)

    def even_labels(estimate):
        return jnp.where(np.arange(16)[None, None] % 2, -jnp.inf, QAM.logits(*estimate))

    llrs = oj.detect(*given, QAM, 2, denoiser=even_labels).llrs
    assert np.isfinite(llrs).all() and (llrs[..., -1] < -1e3).all()


@pytest.mark.parametrize(
    ("antennas", "denoiser", "message"),
    [
        (None, lambda e: QAM.llrs(*e), r"shape \(16, 4, 4\).*shape \(16, 4, 16\)"),
        (None, lambda e: e, r"a Belief.*\(16, 4, 16\)"),
        (None, lambda e: QAM.logits(*e) + 0j, "complex64.*real logits"),
        ((3, 2), lambda e: QAM.logits(*e)[0], r"\(2, 16, 4, 16\): \[S, M, N"),
    ],
)
def test_a_bad_denoiser_is_told_what_is_wanted(antennas, denoiser, message):
    frame, channel, _, _, y = dense_case("cp", "otfs", antennas)
    with pytest.raises(ValueError, match=message):
        oj.detect(y, channel, frame, 0.1, QAM, denoiser=denoiser)


def test_a_beliefs_variance_for_each_frame_stays_with_its_frame():
    given, _ = simulated("cp", "otfs", None)  # As many frames as Doppler bins.
    var = np.linspace(0.1, 1, 8, dtype=np.float32)
    short, whole = oj.Belief(0, var), oj.Belief(0, var[:, None, None])
    estimate = oj.linear_step(*given, whole)
    assert eqx.tree_equal(oj.linear_step(*given, short), estimate)
    expected = (whole.var + estimate.var) / 2
    for mixed in short.damped(estimate, 0.5), estimate.damped(short, 0.5):
        np.testing.assert_allclose(mixed.var, expected, rtol=1e-6)


def test_a_bad_belief_is_named():
    frame, channel, _, mean, y = dense_case("cp", "otfs", (3, 2))
    step = partial(oj.linear_step, y, channel, frame, 0.1)
    for belief, message in [
        (oj.Belief(y, 1), r"belief.mean has shape \(3, 16, 4\).*2 send antennas"),
        (oj.Belief(mean, -1), "belief.var is -1"),
        (oj.Belief(mean, np.ones((5, 4))), r"belief.var has \(1, 5, 4\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            step(belief)
    with pytest.raises(ValueError, match="3 receive antennas"):
        oj.ChannelOperator(channel, frame).adjoint(mean)
