"""Loops that stop early, and can still be differentiated in reverse."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from otfs_jax.parallel.recomputing import redone_cond


@jax.custom_batching.custom_vmap
def holds_for_all(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds for every entry, so that it can branch."""
    return flag


@holds_for_all.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return holds_for_all(flags.all()), False


@jax.custom_batching.custom_vmap
def _waits(done: Array) -> Array:
    """Whether an entry is `done` while others go on, which can only be under `vmap`."""
    return jnp.zeros_like(done)


@_waits.def_vmap
def _(size: int, batched: list[bool], done: Array) -> tuple[Array, bool]:
    return done, True


def unless_done(done: Array, step: Callable[[Any], Any], state: Any) -> Any:
    """`step(state)`, or `state` if it is `done`.

    Under `vmap` it stays a branch: all entries go on until the last is done. A backward
    pass keeps only `state`.
    """

    def go_on(state: Any) -> Any:
        return jax.tree.map(partial(jnp.where, _waits(done)), state, step(state))

    return redone_cond(holds_for_all(done), lambda state: state, go_on, state)


def repeat(step: Callable[[Any], Any], limit: int, state: Any) -> Any:
    """Repeat `step` until `state.finished`, or `limit` times."""
    return lax.while_loop(
        lambda loop: (loop[0] < limit) & ~loop[1].finished,
        lambda loop: (loop[0] + 1, step(loop[1])),
        (jnp.int32(0), state),
    )[1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def until_finished(step: Callable[[Any], Any], limit: int, state: Any) -> Any:
    """`repeat`, with a reverse derivative. `step` must not close over traced arrays."""
    return repeat(step, limit, state)


@until_finished.defjvp
def _(step: Callable[..., Any], limit: int, primals: tuple, tangents: tuple) -> Any:
    # A `while_loop` has no transpose. This has, but copies the state at each skipped step.
    def by_scan(start: Any) -> Any:
        def advance(state: Any, _: None) -> tuple[Any, None]:
            return unless_done(state.finished, step, state), None

        return lax.scan(advance, start, length=limit)[0]

    return jax.jvp(by_scan, primals, tangents)
