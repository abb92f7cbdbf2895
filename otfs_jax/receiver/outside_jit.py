"""A receiver that JAX cannot trace, such as one in NumPy, called between two compiled programs.

The code around the receiver is traced twice, with a stand-in for it. The first program ends
at the call and returns its arguments. The second starts again, and takes its result.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from otfs_jax.core.checks import is_key
from otfs_jax.core.errors import InputError
from otfs_jax.parallel.bound import Bound, call
from otfs_jax.parallel.programs import bounded_jit


def is_untraceable(error: Exception) -> bool:
    """Whether a receiver that raised this on tracers may work on NumPy's arrays.

    Such code can fail in any way, and a true fault comes again when it is called.
    """
    return not isinstance(error, InputError | jax.errors.JaxRuntimeError | MemoryError)


class OutsideJit:
    """Calls one receiver in Python, a frame at a time.

    Args:
        receiver: The receiver.
        name: What a note calls it.
        reason: Why it is not compiled, for that note. With None there is no note.
    """

    def __init__(
        self, receiver: Callable[..., Any], name: str, reason: str | None
    ) -> None:
        self.receiver = receiver
        self._name = name
        self.reason = reason

    def run(self, function: Callable[..., Any], holder: Any, *arguments: Any) -> Any:
        """`function(holder, *arguments)`, which calls `holder.receiver` once, in no loop."""
        found = self.found(function, holder, *arguments)
        return call(self._bound(function, holder, (found,)), *arguments)

    def _bound(self, function: Callable[..., Any], holder: Any, found: Any) -> Bound:
        return Bound(function, replace(holder, receiver=_StandIn(self, found)))

    def found(self, function: Callable[..., Any], holder: Any, *arguments: Any) -> Any:
        """What the receiver returns within `run`."""
        args, kwargs = _before(self._bound(function, holder, None), *arguments)()
        try:
            found = self._call(args, kwargs)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"{self._name} has a part that is compiled and cannot be traced: "
                f"{type(error).__name__}. Write that part with jax.numpy. Only a whole "
                "receiver can be in NumPy, with no jit round it."
            ) from error
        if self.reason:
            warnings.warn(
                f"{self._name} cannot be traced by JAX ({self.reason}), so it runs frame by "
                "frame outside jit, on NumPy arrays. That is slower. Write it with "
                "jax.numpy to have it compiled.",
                stacklevel=1,
            )
            self.reason = None
        return np.asarray(found) if isinstance(found, list | np.matrix) else found

    def _call(self, args: tuple, kwargs: dict[str, Any]) -> Any:
        numpy_args, numpy_kwargs = jax.tree.map(_in_numpy, (args, kwargs))
        try:
            return self.receiver(*numpy_args, **numpy_kwargs)
        except AttributeError as error:
            if not isinstance(error.obj, np.ndarray | np.generic):
                raise
        # JAX code with Python's `if` in it may use `.at`, which NumPy's arrays lack.
        return self.receiver(*args, **kwargs)


def _in_numpy(leaf: Any) -> Any:
    """A copy that can be written to, or a scalar."""
    return (
        np.array(leaf)[()] if isinstance(leaf, jax.Array) and not is_key(leaf) else leaf
    )


class _Reached(Exception):
    """The receiver is called here, with the `args` of this exception."""


class _StandIn(eqx.Module):
    """It has the receiver's contract, and returns what that `found`, held in a tuple."""

    outside: OutsideJit = eqx.field(static=True)
    found: Any

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.outside.receiver

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.found is None:
            raise _Reached(args, kwargs)
        return self.found[0]


def _as_given(*args: Any, **kwargs: Any) -> tuple[tuple, dict[str, Any]]:
    return args, kwargs


@bounded_jit
def _before(function: Bound, *arguments: Any) -> Bound:
    try:
        function(*arguments)
    except _Reached as reached:
        return Bound(_as_given, *reached.args[0], **reached.args[1])
    raise AssertionError("The receiver was not called.")
