"""Training as JAX's users expect it: keys, inference mode, aux, any optimiser, more steps."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import otfs_jax as oj

FRAME = oj.Frame(8, 4, 0)
LINK = oj.Link(FRAME, channel=np.ones((1, 1)))


class Dropped(eqx.Module):
    """With half of the cells dropped and the others doubled, its squared error is 1."""

    gain: jax.Array
    dropout: eqx.nn.Dropout
    pilot = oj.NoPilot(FRAME)
    qam = oj.QAM()

    def __call__(self, y, *, key):
        return self.gain * self.dropout(y, key=key)


class OptionalKey(Dropped):
    def __call__(self, y, *, key=None):
        return super().__call__(y, key=jax.random.split(key)[0])


class NoFlag(Dropped):
    def __call__(self, y, key=None):
        return self.gain * y if key is None else eqx.nn.Dropout()(y, key=key)


@pytest.mark.parametrize("own_frames", [False, True])
@pytest.mark.parametrize("kind", [Dropped, OptionalKey, NoFlag])
def test_dropout_is_on_in_updates_and_off_in_validation(kind, own_frames):
    model = kind(jnp.ones(()), None if kind is NoFlag else eqx.nn.Dropout())
    loss = oj.link_loss(LINK, 100, "symbols")
    if own_frames:
        draw = LINK.draw(jax.random.key(0), 4)
        loss = oj.DataLoss(draw.symbols, draw.bits, "symbols")
    result = oj.train(model, loss, optax.sgd(0), 3, batch_size=2, validation_size=2)
    np.testing.assert_allclose(result.losses, 1, rtol=1e-3)
    np.testing.assert_allclose(result.validation_losses, 0, atol=1e-6)
    assert eqx.tree_equal(result.model, model)
    if not own_frames:
        assert not oj.simulate_ber(LINK, {"it": model}, 40, frames=2)[0].bit_errors


def test_each_example_and_each_frame_has_a_key_of_its_own():
    class Noisy(Dropped):
        def __call__(self, y, key):
            return y * jnp.sign(jax.random.normal(key)) * self.gain

    model = Noisy(jnp.ones(()), None)
    loss = oj.link_loss(LINK, 100, "symbols")
    result = oj.train(model, loss, optax.sgd(0), 4, batch_size=32, validation_size=0)
    assert len(set(result.losses.round(3))) > 1 and abs(result.losses - 2).max() < 1.2
    assert 0.3 < oj.simulate_ber(LINK, {"it": model}, 40, frames=100)[0].ber < 0.7


def with_aux(w, key, inference=False):
    return (w - 3) ** 2, {"w": w, "mode": jnp.array([inference, True]), "z": 1j * w}


def test_aux_is_recorded_for_each_step_and_validation_and_survives_a_resume():
    fit = partial(oj.train, jnp.zeros(()), with_aux, optax.sgd(0.25), has_aux=True)
    fit(3, checkpoint="run.npz")
    for result in fit(9), fit(9, checkpoint="run.npz"), fit(9, checkpoint="run.npz"):
        expected = 3 - 3 * 0.5 ** np.arange(10)
        np.testing.assert_allclose(result.aux["w"], expected[:9], rtol=1e-5)
        np.testing.assert_allclose(result.aux["z"], 1j * expected[:9], rtol=1e-5)
        validated = result.validation_aux
        np.testing.assert_allclose(
            validated["w"], expected[result.validation_steps], 1e-5
        )
        assert (result.aux["mode"] == [0, 1]).all() and (validated["mode"] == 1).all()
    with pytest.raises(oj.InputError, match="has_aux=True"):
        fit(1, has_aux=False)
    with pytest.raises(oj.InputError, match=r"return \(loss, aux\)"):
        oj.train(jnp.zeros(()), lambda w, key: w, optax.sgd(1), 1, has_aux=True)


def test_optimisers_that_need_the_loss_get_it():
    def fit(optimizer, steps):
        options = {"validation_size": 0, "checkpoint": f"{steps}.npz"}
        return oj.train(
            jnp.zeros(()), lambda w, key: (w - 3) ** 2, optimizer, steps, **options
        )

    # Steps of one jump between 0 and 6 for ever, until the plateau halves them.
    plateau = optax.contrib.reduce_on_plateau(0.5, patience=2)
    assert fit(optax.chain(optax.sgd(1.0), plateau), 6).model == 3
    assert fit(optax.lbfgs(), 3).model == pytest.approx(3, abs=1e-4)


def noisy(w, key):
    return (w - 3 + jax.random.normal(key)) ** 2


def test_an_extended_run_is_the_longer_run_and_keeps_its_best_model():
    fit = partial(oj.train, jnp.zeros(()), noisy, checkpoint="run.npz")
    short = fit(optax.adam(0.3), 5)
    longer, whole = fit(optax.adam(0.3), 12), fit(optax.adam(0.3), 12, checkpoint=None)
    np.testing.assert_array_equal(longer.losses, whole.losses)
    assert longer.validation_steps.tolist() == [0, 5, 8, 12]
    assert longer.validation_losses[1] == short.validation_losses[-1]

    with pytest.raises(oj.InputError, match="another steps: 12, not 5"):
        fit(optax.adam(0.3), 5)
    with pytest.raises(oj.InputError, match="another seed"):
        fit(optax.adam(0.3), 20, seed=1)
    with pytest.raises(oj.InputError, match="kind of optimiser"):
        fit(optax.sgd(0.3), 20)
    with pytest.warns(UserWarning, match="optimiser is not the one"):
        spoilt = fit(optax.adam(300.0), 14)
    assert spoilt.validation_losses[-1] > 100 and spoilt.model == longer.model
