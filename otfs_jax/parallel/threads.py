"""Calls of one finished program on all of a CPU's cores.

One frame is too small to share between cores, and a second CPU device would compile the program
again. But calls from different threads run side by side on one device. That is for this package's
own code: a user's may print, or meet the trap of LAPACK in docs/architecture.md.
"""

import io
import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from otfs_jax.parallel.devices import usable_cores

LIBRARIES = "jax", "jaxlib", "equinox", "numpy", "scipy"
"""Those whose code counts as this package's own."""

_KNOWN = {"otfs_jax", "builtins", "functools", "copyreg", *LIBRARIES}


class _Describer(pickle.Pickler):
    """Spells out values, and names functions and classes if their code is known."""

    def reducer_override(self, obj: Any) -> Any:
        module = obj.__module__ if callable(obj) else type(obj).__module__
        if str(module).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{module} may change between runs.")
        return NotImplemented


def described(tree: Any) -> bytes | None:
    """All of `tree` but its arrays' values, or None if it holds any of a user's code."""
    leaves, structure = jax.tree.flatten(tree)
    text = io.BytesIO()
    describer = _Describer(text)
    # Equal values are then spelled alike, whether or not they are one object.
    describer.fast = True
    try:
        describer.dump((structure, [repr(jax.typeof(leaf)) for leaf in leaves]))
    except Exception:  # Pickling a user's object can fail in any way.
        return None
    return text.getvalue()


def may_use_threads(function: Any) -> bool:
    """Whether `function` is all ours, and no one is debugging it with JAX's switches."""
    switches = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
    is_debugged = any(jax.config.values[name] for name in switches)
    return usable_cores() > 1 and not is_debugged and described(function) is not None


def in_threads(
    program: Callable[..., Any],
    calls: Iterable[tuple[Any, ...]],
    meanwhile: Callable[[], None] = lambda: None,
) -> list[Any]:
    """The result for each of the `calls`' arguments, in NumPy's arrays.

    JAX's settings belong to the caller's thread, so `program` must be compiled already.
    `meanwhile` runs in the caller's thread.
    """
    has_x64 = jax.config.values["jax_enable_x64"]

    def run(arguments: tuple[Any, ...]) -> Any:
        with jax.enable_x64(has_x64):
            return jax.tree.map(np.asarray, program(*arguments))

    pool = ThreadPoolExecutor(usable_cores())
    try:
        results = pool.map(run, calls)
        meanwhile()
        return list(results)
    finally:
        pool.shutdown(cancel_futures=True)
