import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import fading_taps, modem, normal, relative_error, vec

import otfs_jax as oj

DELAYS = (0, 1, 3)


def derivatives(loss, point, direction):
    """The gradient, a directional derivative and a Hessian-vector product."""
    (_, gradient), (slope, curvature) = jax.jvp(
        jax.value_and_grad(loss), (point,), (direction,)
    )
    return [*gradient, slope, *curvature]


@pytest.mark.parametrize(
    ("guard", "solver"),
    [("cp", "auto"), ("rzp", "cholesky"), ("zp", "auto"), ("rcp", "zf"), ("zp", "zf")],
)
@pytest.mark.exact
def test_derivatives_to_second_order_match_the_dense_equalizers(guard, solver, x64):
    frame, rng = oj.Frame(7, 2, 3, guard), np.random.default_rng(0)
    taps, target = fading_taps(rng, frame, 3, 0.2), vec(normal(rng, 7, 2))
    taps[1] = 0
    point = normal(rng, 7, 2), taps, np.float64(0.05)
    direction = normal(rng, 7, 2), normal(rng, *taps.shape), np.float64(0.7)
    (send, receive), cells = modem(frame), np.tile(frame.sent_rows, 2)

    def fast(point):
        y, taps, noise_var = point
        given = y, oj.Channel(taps, DELAYS), frame
        x = (
            oj.zf(*given)
            if solver == "zf"
            else oj.mmse(*given, noise_var, solver=solver)
        )
        return jnp.sum(abs(x.T.ravel() - target)[cells] ** 2)

    def dense(point):
        y, taps, noise_var = point
        h = sum(
            t[:, None] * np.eye(len(t), k=-d) for t, d in zip(taps, DELAYS, strict=True)
        )
        h = receive @ h @ send[:, cells]
        gram = h.conj().T @ h + noise_var * (solver != "zf") * np.eye(cells.sum())
        return jnp.sum(
            abs(jnp.linalg.solve(gram, h.conj().T @ y.T.ravel()) - target[cells]) ** 2
        )

    found, expected = (
        jax.jit(derivatives, static_argnums=0)(f, point, direction)
        for f in (fast, dense)
    )
    for a, b in zip(found, expected, strict=True):
        assert np.linalg.norm(a - b) <= 1e-7 * np.linalg.norm(b)


@pytest.mark.slow
def test_gradients_reach_paths_and_the_pilot_through_the_detector(x64):
    frame, qam, rng = oj.Frame(24, 2, 9), oj.QAM(), np.random.default_rng(1)
    bits = rng.integers(2, size=(24, 2, 2))
    noise = 0.3 * normal(rng, 24, 2)

    def loss(p):
        gains, delays = (
            jnp.stack([p[0] + 0.2j, 0.5 + 0j]),
            jnp.stack([0.0, p[1]]) / frame.sample_rate,
        )
        channel = oj.channel_from_paths(
            gains,
            delays,
            jnp.stack([300.0, 1e3 * p[2]]),
            frame,
            delay_mode="fractional",
            max_delay=3,
        )
        pilot = oj.SuperimposedPilot(frame, p[3])
        y = oj.demodulate(
            oj.apply_channel(channel, oj.modulate(pilot.embed(qam.map(bits)), frame)),
            frame,
        )
        return oj.bit_loss(
            oj.detect(y + noise, channel, frame, p[4], qam, 3, pilot=pilot).llrs, bits
        )

    both, point = (
        jax.jit(jax.value_and_grad(loss)),
        np.array([0.8, 2.0, -0.6, 0.2, 0.15]),
    )
    expected = [
        (both(point + step)[0] - both(point - step)[0]) / 2e-5
        for step in 1e-5 * np.eye(5)
    ]
    np.testing.assert_allclose(both(point)[1], expected, rtol=1e-4)


@pytest.mark.exact
def test_single_precision_gradients_are_right_on_a_zero_channel_and_under_vmap():
    frame, y = oj.Frame(7, 2, 3), normal(np.random.default_rng(2), 7, 2)

    def loss(gain):
        channel = oj.Channel(jnp.full((1, 20), gain), (0,))
        return oj.mmse(y, channel, frame, 0.5).real.sum()

    gains = np.array([0.0, 2.0], np.float32)
    expected = y.real.sum() * (0.5 - gains**2) / (0.5 + gains**2) ** 2
    assert relative_error(jax.jit(jax.vmap(jax.grad(loss)))(gains), expected) < 1e-4


@pytest.mark.parametrize("guard", ["cp", "zp"])
def test_each_argument_can_be_differentiated_on_its_own(guard):
    frame = oj.Frame(7, 2, 3, guard)
    point = jnp.ones((7, 2), complex), jnp.ones((1, frame.num_samples), complex), 0.1

    def loss(y, taps, noise_var):
        given = y, oj.Channel(taps, (1,)), frame
        return (oj.mmse(*given, noise_var) + oj.zf(*given)).real.sum()

    for index, value in enumerate(point):
        assert jax.eval_shape(jax.grad(loss, index), *point).shape == jnp.shape(value)


@pytest.mark.slow
def test_the_detector_has_a_gradient_when_the_channel_is_estimated_as_zero():
    frame, y = oj.Frame(7, 2, 3, "zp"), jnp.ones((7, 2), complex)
    channel = oj.Channel(jnp.zeros((1, 14)), (0,))

    def loss(noise_var):
        found = oj.detect(
            y, channel, frame, noise_var, oj.QAM(), 1, exact_variance=False
        )
        return oj.symbol_loss(found, y)

    assert jax.jit(jax.grad(loss))(0.5) == pytest.approx(0, abs=1e-6)
