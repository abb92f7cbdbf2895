"""A receiver outside `jit`, which XLA optimises less unless the user has a say."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otfs_jax as oj
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.brisk import call_briskly

LEVEL = "xla_backend_optimization_level"


@pytest.fixture
def options(monkeypatch):
    """The compiler's options of each new `jit` that has any, with no flags of the tests'."""
    given, jit = [], jax.jit

    def spy(function, **settings):
        given.extend(filter(None, [settings.get("compiler_options")]))
        return jit(function, **settings)

    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr(jax, "jit", spy)
    return given


def test_a_receiver_asks_for_the_first_level_only_outside_jit(options):
    link = oj.Link(oj.Frame(64, 24))
    pilot = oj.EmbeddedPilot(link.frame, 20)
    receiver = oj.Receiver(link.frame, link.qam, pilot, 20, 1e3, rounds=0, iterations=1)
    draw = link.draw(jax.random.key(0))
    y = link.receive(draw, 1e-4, pilot)
    jax.make_jaxpr(receiver)(y)
    assert not options
    assert (receiver(y).bits == draw.bits)[pilot.data_mask].all()
    assert options == [{LEVEL: 1}]


def test_a_level_that_the_user_chose_stays(options, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", f"--{LEVEL}=3")
    assert call_briskly(Bound(np.ndim), np.ones((3, 5, 7))) == 3
    assert not options


def test_a_users_code_may_close_over_what_is_differentiated(options):
    def loss(gain):
        return call_briskly(Bound(lambda x: gain * x), jnp.float32(3))

    assert jax.grad(loss)(2.0) == 3
    assert not options


def test_a_constant_call_may_be_part_of_what_is_differentiated(options):
    def loss(gain):
        return gain * call_briskly(Bound(np.size), np.ones((2, 3), np.float32))

    assert jax.grad(loss)(2.0) == 6
    assert options == [{LEVEL: 1}]
