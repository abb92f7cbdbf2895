"""A redone step against the same function written plainly, under each transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from otfs_jax.linalg.planar import stored
from otfs_jax.parallel import recomputing
from otfs_jax.parallel.recomputing import redone, redone_cond
from otfs_jax.storage.fingerprint import fingerprint

RANDOM = np.random.default_rng(0)
X, WEIGHTS = RANDOM.normal(size=(2, 4, 3)).astype(np.float32)


def model(x, weights, wrap, cond):
    """A loop with a branch, nested steps, closures, and complex and integer state."""

    def step(state, flag):
        def then(z, count):
            return wrap(lambda z: jnp.sin(weights * z))(z) + 1j * x, count + 1

        return cond(flag, then, lambda z, count: (z * x, count), *state), None

    flags = jnp.array([True, False, True]) ^ (x[0] > 0)
    (z, count), _ = lax.scan(step, (x + 0j, jnp.int32(0)), flags)
    return (z.real * z.imag).sum() * count


def in_one_step(x, weights, wrap, _):
    return wrap(lambda x: jnp.tanh(weights * x) ** 2)(x).sum()


def summed(function, axes):
    return lambda *given: jax.vmap(function, axes)(*given).sum()


def sharded(function):
    mesh = jax.make_mesh((2,), "frames", axis_types=(jax.sharding.AxisType.Auto,))
    specs = {"in_specs": jax.P("frames"), "out_specs": jax.P("frames")}
    each = jax.shard_map(jax.vmap(function), mesh=mesh, **specs)
    return lambda *given: each(*given).sum()


USES = {
    "value": lambda f: f(X[0], WEIGHTS[0]),
    "gradient": lambda f: jax.grad(f, (0, 1))(X[0], WEIGHTS[0]),
    "forward": lambda f: jax.jacfwd(f, 1)(X[0], WEIGHTS[0]),
    "hessian": lambda f: jax.hessian(f)(X[0], WEIGHTS[0]),
    "reverse twice": lambda f: jax.jacrev(jax.grad(f))(X[0], WEIGHTS[0]),
    "each gradient": lambda f: jax.vmap(jax.grad(f, (0, 1)))(X, WEIGHTS),
    "batch": lambda f: jax.grad(summed(f, (0, None)), (0, 1))(X, WEIGHTS[0]),
    "models": lambda f: jax.grad(summed(f, (None, 1)), (0, 1))(X[0], WEIGHTS.T),
}


def assert_same(found, expected):
    for ours, plain in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.abs(plain).max() > 0
        np.testing.assert_allclose(ours, plain, rtol=1e-4, atol=1e-5)


def compare(use, function):
    def run(*how):
        return jax.jit(lambda: use(lambda *given: function(*given, *how)))()

    assert_same(run(redone, redone_cond), run(lambda f: f, lax.cond))


@pytest.mark.parametrize("use", USES)
def test_a_redone_step_is_the_plain_one(use):
    compare(USES[use], model)


def test_it_is_differentiated_on_each_device():
    compare(lambda f: jax.grad(sharded(f), (0, 1))(X, WEIGHTS), in_one_step)


def test_it_works_outside_jit():
    found = jax.grad(in_one_step)(X[0], WEIGHTS[0], redone, None)
    assert_same(found, jax.grad(in_one_step)(X[0], WEIGHTS[0], lambda f: f, None))


def test_with_no_primitive_it_is_the_same(monkeypatch):
    monkeypatch.setattr(recomputing, "_PRIMITIVE", None)
    compare(USES["batch"], model)


def test_a_linear_step_is_transposed():
    def linear(x):
        return stored(lambda w, x: jnp.cumsum(w * x), WEIGHTS[0], x)

    (found,) = jax.linear_transpose(linear, X[0])(X[1])
    assert_same(found, WEIGHTS[0] * np.cumsum(X[1, ::-1])[::-1])


def test_a_backward_pass_keeps_only_the_arguments():
    _, pull_back = jax.vjp(redone(lambda x: jnp.sin(jnp.outer(x, x)).sum()), X[0])
    assert max(map(np.size, jax.tree.leaves(pull_back))) == X[0].size


def test_a_step_that_prints_still_does():
    seen = []

    def noisy(x):
        jax.debug.callback(seen.append, x)
        return x**2

    assert jax.jit(jax.grad(redone(noisy)))(3.0) == 6
    jax.effects_barrier()
    assert seen and seen[0] == 3


def test_a_fingerprint_sees_the_code_and_the_numbers_in_a_step():
    def of(function, weights):
        return fingerprint(redone(lambda x: function(weights * x)), X)

    cases = (jnp.sin, WEIGHTS), (jnp.sin, 2 * WEIGHTS), (jnp.cos, WEIGHTS)
    assert len({of(*case) for case in cases}) == 3
    assert of(*cases[0]) == of(*cases[0])
