"""Long programs for a CPU, compiled with less optimisation.

A blind receiver has hundreds of small kernels. At XLA's level 1 they compile in about a sixth
less time than at its default, and run up to 3% slower, so a few thousand frames would break even.
"""

import os
from typing import Any

import jax

from otfs_jax.parallel.bound import Bound, call
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.parallel.threads import described

_LEVEL = "xla_backend_optimization_level"


def brisk_options(function: Bound, *_: Any) -> dict[str, Any]:
    """XLA's options, unless the user has chosen its level or has code in `function`.

    Such code could close over a tracer, and JAX takes options only for an outermost `jit`.
    """
    is_chosen = _LEVEL in os.environ.get("XLA_FLAGS", "")
    is_chosen |= jax.config.values.get("jax_disable_most_optimizations", False)
    return {} if is_chosen or described(function) is None else {_LEVEL: 1}


@bounded_jit(xla_options=brisk_options)
def call_briskly(function: Bound, *arguments: Any) -> Any:
    """`call`, for arrays at hand outside `jit`."""
    return call(function, *arguments)
