"""What a receiver declares of itself, beyond what its signature says."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar

import equinox as eqx
import jax

from otfs_jax.core.checks import one_of
from otfs_jax.waveform.chirps import AFDM
from otfs_jax.waveform.frame import WAVEFORMS

ATTRIBUTE = "_otfs_jax_traits"
"""The attribute of a function or a class that holds its `Traits`."""

Declared = TypeVar("Declared", bound=Callable[..., Any])


@dataclass(frozen=True)
class Traits:
    """The arguments of `declare`, and those that only the package's own receivers have.

    Attributes:
        soft: The receiver that takes this one's place before a decoder.
        unbiased_by: The argument that, if a `partial` sets it, takes the bias away.
        is_dense: It solves one dense matrix for the whole frame.
        is_limit: It decides no bits, and returns whether the message could get through.
    """

    blind: bool = False
    waveform: str | AFDM | None = None
    bias: str | None = None
    variance: str | None = None
    jit: bool = True
    soft: Callable[..., Any] | None = None
    unbiased_by: str | None = None
    is_dense: bool = False
    is_limit: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.waveform, AFDM | None):
            one_of("waveform", self.waveform, WAVEFORMS)
        one_of("bias", self.bias, ("mmse", None))
        one_of("variance", self.variance, ("mmse", "zf", "matched-filter", None))

    def __call__(self, receiver: Declared) -> Declared:
        """Mark a class. Anything else is wrapped, so that its other users see no change."""
        marked: Any
        if not jax.tree_util.all_leaves([receiver]):
            marked = _DeclaredModel(receiver, self)
        else:
            marked = receiver if isinstance(receiver, type) else _wrapped(receiver)
            setattr(marked, ATTRIBUTE, self)
        return marked


class _DeclaredModel(eqx.Module):
    """A model with `Traits`, whose weights can still be trained and saved."""

    model: Callable[..., Any]
    traits: Traits = eqx.field(static=True)

    @property
    def _otfs_jax_traits(self) -> Traits:
        return self.traits

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.model

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)


def declare(
    *,
    blind: bool = False,
    waveform: str | AFDM | None = None,
    bias: str | None = None,
    variance: str | None = None,
    jit: bool = True,
) -> Callable[[Declared], Declared]:
    """A decorator for a function, a class or a model, which says how it is to be run as a receiver.

    What it says survives `jax.jit`, `equinox.filter_jit`, `partial` and any wrapper made
    with `functools.wraps`. A function that merely calls a receiver declares its own.

    Args:
        blind: An optional `noise_var` is left at its default, and not given the true value.
        waveform: It is sent this waveform, whatever the link's.
        bias: "mmse" if its symbols are shrunk as `mmse`'s are, which is then undone. The σ² is
            the one that it is given, or else its attribute `noise_var`.
        variance: "mmse", "zf" or "matched-filter" if its symbols have that equalizer's error
            variance in each cell. By default one is fitted to each frame's symbols.
        jit: With False it is never traced, but called frame by frame on NumPy arrays.

    >>> import jax, otfs_jax as oj
    >>> @declare(waveform="ofdm", bias="mmse")
    ... def mine(y, channel, frame, noise_var):
    ...     return oj.mmse(y, channel, frame, noise_var)
    >>> oj.Scheme(jax.jit(mine)).layout(oj.Link()).frame.waveform
    'ofdm'
    """
    return Traits(blind, waveform, bias, variance, jit)


def _wrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function, updated=())
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    return wrapper
