"""`jax.jit` with a bound on the programs that it keeps.

JAX keeps a function's programs for as long as the function lives. On a CPU each holds
hundreds of memory maps, and the compiler crashes at Linux's limit on those. So each
signature gets a function of its own, and the one that was used least recently is dropped.
"""

import gc
import itertools
import operator
import threading
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, wraps
from pathlib import Path
from typing import Any

import jax

from otfs_jax.core.checks import is_traced

KEPT_MAPS = 16_000
"""The memory maps that the kept programs may hold. Their memory is in proportion."""

# What a mere trace counts as, and any program where maps cannot be seen.
_LEAST_MAPS = 32
_CROWDED = 0.75  # The share of the free maps that the whole process may fill.


@dataclass
class _Program:
    run: Callable[..., Any]
    last_use: int
    maps: int = _LEAST_MAPS


_programs: dict[Any, _Program] = {}
_clock = itertools.count()
_lock = threading.RLock()
_is_building = ContextVar("is_building", default=False)
_other_maps = 0  # Those that were left when JAX's caches were last emptied.


def bounded_jit(
    function: Callable[..., Any] | None = None,
    /,
    xla_options: Callable[..., dict[str, Any]] | None = None,
    **options: Any,
) -> Any:
    """`jax.jit` for a function that a module defines, and which therefore never dies.

    `xla_options(*args)` gives the compiler's options for each new signature. The result's
    `compiled(*args)` gives the finished program for such arguments.
    """
    if function is None:
        return partial(bounded_jit, xla_options=xla_options, **options)

    def use(action: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        # `jit` still tells apart all that it must. This only says what is dropped together.
        key = use, structure, is_traced(leaves), *map(_signature, leaves)
        if program := _programs.get(key):
            program.last_use = next(_clock)
            return action(program.run, *args, **kwargs)
        mortal = wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
        chosen = xla_options(*args) if xla_options else None
        run = jax.jit(mortal, compiler_options=chosen, **options)
        program = _Program(run, next(_clock))
        with _lock:
            program = _programs.setdefault(key, program)
        return _first_use(program, partial(action, program.run, *args, **kwargs))

    jitted: Any = wraps(function)(lambda *args, **kw: use(operator.call, *args, **kw))
    jitted.compiled = partial(use, lambda run, *args: run.lower(*args).compile())
    return jitted


def _signature(leaf: Any) -> Any:
    if hasattr(leaf, "dtype"):
        return leaf.shape, leaf.dtype
    return type(leaf) if isinstance(leaf, float | complex) else leaf


def _first_use(program: _Program, build: Callable[[], Any]) -> Any:
    """Run a new program, see how many maps it took, and make room for them."""
    if _is_building.get():  # It becomes part of another, which is charged for it.
        return build()
    before = count_maps()
    outer = _is_building.set(True)
    try:
        return build()
    finally:
        _is_building.reset(outer)
        after = count_maps()
        program.maps = max(after - before, _LEAST_MAPS)
        program.last_use = next(_clock)
        with _lock:
            _drop_the_oldest()
            _avoid_the_limit(after)


def _drop_the_oldest() -> None:
    excess = sum(program.maps for program in _programs.values()) - KEPT_MAPS
    for key, program in sorted(_programs.items(), key=lambda p: p[1].last_use)[:-1]:
        if excess <= 0:
            return
        excess -= program.maps
        del _programs[key]


def _avoid_the_limit(maps: int) -> None:
    """The last resort, for programs that are not ours to drop one by one.

    Those are a user's own, and the small ones of operations outside `jit`.
    """
    global _other_maps
    if maps - _other_maps > _CROWDED * (_map_limit() - _other_maps):
        jax.clear_caches()
        gc.collect()
        _other_maps = count_maps()


def count_maps() -> int:
    """The memory maps of this process, or 0 if the system does not show them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _map_limit() -> int:
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_bytes())
    except OSError:
        return 65_530  # Linux's default.
