"""`jax.vmap` over a sharded batch gives the unsharded results, and gathers nothing."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import otfs_jax as oj
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound

LINK = oj.Link(oj.Frame(8, 4, 3))
FRAME = LINK.frame
PILOT = oj.SuperimposedPilot(FRAME)
GRIDS = np.random.default_rng(0).normal(size=(4, 2, 8, 4)).astype(np.complex64)
GAINS = np.arange(1, 5, dtype=np.float32)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=lambda kind: kind.name)
def sharding(request):
    mesh = jax.make_mesh((2,), ("frames",), axis_types=(request.param,))
    return NamedSharding(mesh, jax.P("frames"))


def check(function, sharding, *batched, eager=True):
    arguments = jax.device_put(batched, sharding)
    compiled = jax.jit(function).lower(*arguments).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    expected = jax.tree.leaves(jax.jit(function)(*batched))
    for run in (compiled, function)[: 1 + eager]:
        for found, plain in zip(
            jax.tree.leaves(run(*arguments)), expected, strict=True
        ):
            assert found.sharding.is_equivalent_to(sharding, found.ndim)
            np.testing.assert_allclose(found, plain, atol=1e-3 * np.abs(plain).max())


def spectrum(gain, grid):
    found = jnp.fft.fft(jnp.sin(gain * grid / 4))
    return found, jnp.argmax(grid.real)


def mapped(grids, gain=2.0):
    """An FFT in a loop, neither of which XLA divides among devices by itself."""
    return map_batch(Bound(spectrum, gain), (grids, 2))


def loss(grids, gain):
    return jnp.abs(mapped(grids, gain)[0]).sum()


def with_a_custom_vjp(grid):
    double = jax.custom_vjp(lambda x: 2 * jnp.fft.fft(x))
    double.defvjp(lambda x: (double(x), None), lambda _, g: (3 * jnp.fft.fft(g),))
    return double(grid) ** 2


FORMS = {
    "plain": lambda y, gain: jax.vmap(mapped)(y[:, 0]),
    "a bound array": lambda y, gain: jax.vmap(mapped)(y[:, 0], gain),
    "around jit": lambda y, gain: jax.vmap(jax.jit(mapped))(y[:, 0], gain),
    "over batches": lambda y, gain: jax.vmap(mapped)(y, gain),
    "twice": lambda y, gain: jax.vmap(jax.vmap(mapped, (0, None)))(y, gain),
    "another axis": lambda y, gain: jax.vmap(mapped, 1)(y[:, 0].swapaxes(0, 1)),
    "around grad": lambda y, gain: jax.vmap(jax.grad(loss, (0, 1)))(y[:, 0], gain),
    "around grad of a batch": lambda y, gain: jax.vmap(jax.grad(loss, (0, 1)))(
        jnp.concatenate([y, y[:, :1]], 1), gain
    ),
    "around jvp": lambda y, gain: jax.vmap(lambda *a: jax.jvp(loss, a, a))(
        y[:, 0], gain
    ),
    "inside grad": lambda y, gain: jax.grad(
        lambda *a: jax.vmap(loss)(*a).sum(), (0, 1)
    )(y, gain),
    "around a custom_vjp": lambda y, gain: jax.vmap(
        jax.grad(lambda y: map_batch(Bound(with_a_custom_vjp), (y, 2)).real.sum())
    )(jnp.concatenate([y, y[:, :1]], 1)),
    "a sweep": lambda y, gain: jax.vmap(mapped, (None, 0), 1)(y[:, 0], GAINS),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_vmap_stays_sharded(form, sharding):
    check(FORMS[form], sharding, GRIDS, GAINS, eager=False)


def test_a_gradient_reaches_what_a_function_closes_over(sharding):
    grids = jax.device_put(np.ones((4, 2, 2), np.float32), sharding)

    def total(gain, grids):
        return map_batch(Bound(lambda grid: gain * grid), (grids, 2)).sum()

    assert jax.jit(jax.grad(total))(1.0, grids) == 16


def test_a_frame_that_vmap_does_not_map_may_lie_on_the_mesh(sharding):
    with jax.set_mesh(sharding.mesh):
        shared = jax.device_put(GRIDS[0, 0], jax.P())
        function = jax.vmap(lambda grid: oj.sfft(grid) + oj.sfft(shared))
        grids = jax.device_put(GRIDS[:, 0], sharding)
        found = [run(grids) for run in (jax.jit(function), function)]
    for each in found:
        np.testing.assert_allclose(each, oj.sfft(GRIDS[:, 0] + GRIDS[0, 0]), atol=1e-4)


def test_the_modem_stays_sharded_also_outside_jit(sharding):
    def there_and_back(grid):
        return oj.sfft(oj.demodulate(oj.modulate(oj.isfft(grid), FRAME), FRAME))

    check(jax.vmap(there_and_back), sharding, GRIDS)


@pytest.mark.slow
def test_the_baselines_and_matrices_stay_sharded(sharding):
    def baselines(y, channel):
        given = y, channel, FRAME, 0.05
        return (
            oj.ideal_mmse(*given),
            oj.two_stage(*given, LINK.qam),
            oj.ofdm_one_tap_llrs(*given, LINK.qam),
            oj.effective_channel(channel, FRAME) @ y,
        )

    channel = LINK.draw(jax.random.key(0), 4).channel
    check(jax.vmap(baselines), sharding, GRIDS[:, 0], channel, eager=False)


def receivers(y, channel):
    given = y, channel, FRAME, 0.05
    estimate = oj.linear_step(*given, oj.Belief(0, 1))
    return (
        oj.mmse(*given),
        oj.zf(y, channel, FRAME),
        oj.detect(*given, LINK.qam, 2).symbols,
        oj.symbol_step(estimate, LINK.qam).mean,
        oj.Receiver(FRAME, LINK.qam, PILOT, rounds=1)(y).symbols,
    )


@jax.grad
def gradient(y, channel):
    return jnp.abs(oj.mmse(y, channel, FRAME, 0.05)).sum()


@pytest.mark.slow
def test_drawing_receiving_and_each_frames_gradient_stay_sharded(sharding):
    def simulate(key):
        draw = LINK.draw(key)
        given = LINK.receive(draw, 0.05, PILOT), draw.channel
        return *receivers(*given), gradient(*given)

    keys = jax.random.split(jax.random.key(0), 4)
    check(jax.vmap(simulate), sharding, keys, eager=False)
