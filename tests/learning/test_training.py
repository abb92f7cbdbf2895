import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import otfs_jax as oj
from otfs_jax.learning import training


def noisy_square(model, key):
    return (
        jnp.sum(abs(model["w"] - (1 + 2j) + 0.01 * jax.random.normal(key)) ** 2)
        + model["b"] ** 2
    )


MODEL = {"w": jnp.zeros(2, complex), "b": jnp.ones(())}


def test_complex_parameters_converge_and_others_can_be_frozen():
    result = oj.train(
        MODEL, noisy_square, optax.sgd(0.2), 40, trainable=lambda model: model["w"]
    )
    np.testing.assert_allclose(result.model["w"], 1 + 2j, atol=0.01)
    assert result.model["b"] == 1 and result.finished and len(result.losses) == 40


def test_interrupted_training_ends_where_unbroken_training_does(monkeypatch):
    def train(**options):
        return oj.train(MODEL, noisy_square, optax.adam(0.1), 12, **options)

    def interrupt(bar, *_, **__):
        bar.calls = getattr(bar, "calls", 0) + 1
        if bar.calls == 5:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training.Bar, "advance", interrupt)
        train(checkpoint="run.npz")
    assert np.load("run.npz")["0.w"].all()
    resumed, whole = train(checkpoint="run.npz"), train()
    assert eqx.tree_equal(resumed.model, whole.model)
    np.testing.assert_array_equal(resumed.losses, whole.losses)
    with pytest.raises(ValueError, match="another batch_size"):
        train(checkpoint="run.npz", batch_size=3)


def test_the_model_with_the_best_validation_loss_is_kept_across_a_resume():
    def train(**options):
        # Steps of one walk straight through the minimum at 16.
        walk = optax.stateless(lambda slope, _: jnp.ones_like(slope))
        return oj.train(
            jnp.zeros(()), lambda w, key: (w - 16) ** 2, walk, 30, **options
        )

    for result in train(checkpoint="run.npz"), train(checkpoint="run.npz"):
        assert result.model == 16 and result.best_step == 16
        assert result.validation_steps.tolist() == [0, 8, 16, 24, 30]
        assert result.validation_losses.tolist() == [256, 64, 0, 64, 196]
    assert train(validation_size=0).model == 30
    assert list(oj.plot_loss(result).lines[0].get_ydata()) == [256, 64, 0, 64, 196]


def test_the_validation_set_is_fixed_and_apart_from_the_batches():
    def loss(w, key):
        return w + jax.random.uniform(key)

    result = oj.train(
        jnp.zeros(()), loss, optax.sgd(0), 24, batch_size=1, validation_size=1
    )
    assert len(set(result.validation_losses)) == 1
    assert result.validation_losses[0] not in result.losses


def test_a_loss_that_is_not_finite_keeps_the_last_good_model():
    with pytest.warns(UserWarning, match="not finite at step 4"):
        result = oj.train(
            jnp.array(2.5), lambda w, key: w + 0 * jnp.log(w), optax.sgd(1.0), 10
        )
    assert result.model == 0.5 and not result.finished


def test_gradient_descent_finds_the_true_noise_variance_from_both_sides():
    link = oj.Link(oj.Frame(16, 8, 5))
    each = oj.link_loss(link, 10, over="symbols")

    def loss(logs, key):
        def one(log):
            start = oj.TunedMMSE(link.frame, 1.0)
            return each(eqx.tree_at(lambda m: m.log_noise_var, start, log), key)

        return jax.vmap(one)(logs).sum()

    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, 80), b2=0.95)
    logs = oj.train(
        jnp.log(jnp.array([1.0, 0.01])), loss, optimizer, 80, validation_size=0
    ).model
    np.testing.assert_allclose(np.exp(logs), 0.1, rtol=0.1)


@pytest.mark.slow
def test_training_an_estimator_lowers_the_loss_on_fresh_frames():
    links = [
        oj.Link(oj.Frame(16, 8, 5), channel=oj.ChannelModel(name))
        for name in ("VehB", "EVA")
    ]
    frame, loss = links[0].frame, oj.link_loss(links, (6, 12))
    estimator, pilot = oj.LearnedEstimator(5, 1e3), oj.EmbeddedPilot(frame, 5, 10)
    model = oj.Receiver(
        frame, oj.QAM(), pilot, 5, 1e3, estimator=estimator, iterations=1
    )
    trained = oj.train(
        model, loss, optax.adam(0.03), 60, trainable=lambda m: m.estimator
    ).model
    keys = jax.random.split(jax.random.key(99), 300)
    score = eqx.filter_jit(
        lambda model: jax.lax.map(lambda key: loss(model, key), keys).mean()
    )
    assert score(trained) < score(model)


def test_a_limit_on_each_gradient_keeps_rare_huge_ones_from_steering():
    def loss(w, key):
        chance = jax.random.uniform(key)
        spike = jnp.where(chance < 0.1, 1e30, jnp.where(chance < 0.2, 1e6, 0))
        return (w - 3) ** 2 + spike * (w - jax.lax.stop_gradient(w))

    run = oj.train(jnp.zeros(()), loss, optax.sgd(0.2), 60, max_gradient=1.0)
    assert run.finished and run.model == pytest.approx(3, abs=0.2)
