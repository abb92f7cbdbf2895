"""Sharded batches give the unsharded results, and no device sees another's frames."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import otfs_jax as oj

LINK = oj.Link(oj.Frame(16, 4, 5))
FRAME = LINK.frame
PILOT = oj.SuperimposedPilot(FRAME)
WAYS = "automatic", "explicit", "shard_map"


def mesh(way):
    kind = AxisType.Explicit if way == "explicit" else AxisType.Auto
    return jax.make_mesh((2,), ("frames",), axis_types=(kind,))


def frames(batch=4):
    draw = LINK.draw(jax.random.key(0), batch)
    return LINK.receive(draw, 0.05, PILOT), draw.channel


def equalize(y, channel, noise_var):
    return oj.mmse(y, channel, FRAME, noise_var) + oj.zf(y, channel, FRAME)


def detect(y, channel, noise_var):
    return oj.detect(y, channel, FRAME, noise_var, LINK.qam, 2).symbols


def receive_told_nothing(y, channel, noise_var):
    return oj.Receiver(FRAME, LINK.qam, PILOT, rounds=1)(y, noise_var).symbols


def receive_told_bounds(y, channel, noise_var):
    return oj.Receiver(FRAME, LINK.qam, PILOT, 5, 1e3, rounds=1)(y, noise_var).symbols


def with_gradients(function):
    def both(y, channel, noise_var):
        x, pull = jax.vjp(function, y, channel, noise_var)
        for_y, for_channel, for_noise = pull(x.conj())
        return x, for_y + for_noise, for_channel.taps

    return both


def check_sharded(function, way, batched, *shared):
    devices = mesh(way)
    sharding = NamedSharding(devices, jax.P("frames"))
    sharded = function
    if way == "shard_map":
        specs = (sharding.spec,) * len(batched) + (jax.P(),) * len(shared)
        sharded = jax.shard_map(
            function, mesh=devices, in_specs=specs, out_specs=sharding.spec
        )
    arguments = (*jax.device_put(batched, sharding), *shared)
    compiled = jax.jit(sharded).lower(*arguments).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    expected = jax.tree.leaves(jax.jit(function)(*batched, *shared))
    for found, plain in zip(
        jax.tree.leaves(compiled(*arguments)), expected, strict=True
    ):
        assert not plain.any() or found.sharding.is_equivalent_to(sharding, found.ndim)
        np.testing.assert_allclose(found, plain, atol=1e-3 * np.abs(plain).max())


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_zf_mmse_and_their_gradients_stay_sharded(way):
    check_sharded(GRADIENTS[equalize], way, frames(), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("receivers", [2, 3])
def test_zf_with_antennas_and_its_gradient_stay_sharded(receivers):
    model = oj.ChannelModel(receive_antennas=receivers, send_antennas=2)
    link = oj.Link(FRAME, channel=model)
    draw = link.draw(jax.random.key(0), 2)

    def both(y, channel):
        x, pull = jax.vjp(lambda *given: oj.zf(*given, FRAME), y, channel)
        return x, pull(x.conj())[1].taps

    check_sharded(both, "shard_map", (link.receive(draw, 0.05), draw.channel))


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "function", [detect, receive_told_bounds, receive_told_nothing]
)
def test_detectors_and_their_gradients_stay_sharded(function, way):
    check_sharded(GRADIENTS[function], way, frames(), 0.05)


GRADIENTS = {
    function: with_gradients(function)
    for function in (equalize, detect, receive_told_bounds, receive_told_nothing)
}


@pytest.mark.parametrize("way", WAYS)
def test_each_device_draws_and_sends_its_own_frames(way):
    def send(keys):
        draw = LINK.draw(keys)
        return draw.bits, LINK.receive(draw, 0.1, PILOT)

    check_sharded(send, way, (jax.random.split(jax.random.key(1), 4),))


def test_an_array_of_keys_draws_what_each_key_draws():
    keys = jax.random.split(jax.random.PRNGKey(1), 3)
    assert LINK.draw(keys, 2).noise.shape == (3, 2, 16, 4)
    np.testing.assert_array_equal(
        LINK.draw(keys, 2).bits[1], LINK.draw(keys[1], 2).bits
    )


@pytest.mark.parametrize("way", WAYS[:2])
def test_outside_jit_any_batch_axis_may_be_sharded_and_others_broadcast(way):
    y, channel = frames((3, 4))
    channel = eqx.tree_at(lambda c: c.taps, channel, channel.taps[0])
    noise_var = np.array([[0.01], [0.1], [1]])
    sharding = NamedSharding(mesh(way), jax.P(None, "frames"))
    found = oj.mmse(jax.device_put(y, sharding), channel, FRAME, noise_var)
    assert found.sharding.is_equivalent_to(sharding, 4)
    expected = oj.direct_mmse(y, channel, FRAME, noise_var)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("count", [1, 4, 5])
def test_spread_takes_any_batch_size(count):
    y, channel = frames(count)
    noise_var = np.linspace(0.01, 0.1, count)
    found = oj.spread(oj.mmse)(y, channel, FRAME, noise_var)
    assert len(found.devices()) == (1 if count % 2 else 2)
    np.testing.assert_allclose(found, oj.mmse(y, channel, FRAME, noise_var), atol=1e-4)


def test_the_frames_that_spread_repeats_add_nothing_to_a_gradient():
    def loss(x):
        return jnp.sum(oj.spread(jnp.square)(x))

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(jnp.arange(3.0)), [0, 2, 4])
    with pytest.raises(ValueError, match="4 of 3.*count them twice"):
        oj.spread(jnp.sum)(jnp.arange(3.0))
