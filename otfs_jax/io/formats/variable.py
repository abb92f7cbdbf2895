"""An array in a file, read a piece at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from otfs_jax.core.errors import InputError

_PARTS = [("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")]


@dataclass(frozen=True)
class Variable:
    """A named array that `open` gives without reading it, where the format allows.

    A memory map is opened anew for each read, so the pages of a long recording are
    let go again.
    """

    name: str
    path: Path
    open: Callable[[], Any]

    def __str__(self) -> str:
        return f"{self.name} in {self.path}"

    @property
    def struct(self) -> str:
        """The name of the struct that holds it, or "" at the top."""
        return self.name.rpartition(".")[0]

    @property
    def is_matlab(self) -> bool:
        """Whether frames come last, where a shape fits both ways."""
        return self.path.suffix.lower() == ".mat"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.open().shape)

    @property
    def is_interleaved(self) -> bool:
        """Whether it is a stream of several channels, `[samples, channels]`, and no array."""
        return len(self.shape) == 2 and not isinstance(self.open(), np.ndarray)

    @property
    def size(self) -> int:
        """How many numbers it holds, or 0 if it is anything else or cannot be read."""
        try:
            values = self.open()
            kind = values.dtype.kind
            return math.prod(values.shape) if kind in "biufcV" else 0
        except (InputError, AttributeError):
            return 0

    def view(self, change: Callable[[np.ndarray], np.ndarray]) -> "Variable":
        """The same values in another shape or order."""
        return Variable(self.name, self.path, lambda: change(self.open()))

    def read(self, index: Any = ..., *, gaps: bool = False) -> Any:
        """Doubles in this machine's byte order, which are finite unless there may be `gaps`."""
        values: Any = np.asarray(self.open()[index])
        fields = {name.lower(): name for name in values.dtype.names or ()}
        for real, imag in _PARTS:
            if fields.keys() == {real, imag}:
                parts = [values[fields[real]], values[fields[imag]]]
                with np.errstate(invalid="ignore"):
                    values = parts[0].astype(float) + 1j * parts[1].astype(float)
        if values.dtype.kind not in "biufc":
            raise InputError(
                f"{self} holds {values.dtype}, not numbers. Save it as a numeric array."
            )
        if not gaps and not np.isfinite(values).all():
            raise InputError(
                f"{self} holds NaN or infinity. Remove those values, or check the file's type."
            )
        with np.errstate(invalid="ignore"):
            return values.astype(complex if values.dtype.kind == "c" else float)

    def read_complex(self, index: Any = ..., *, gaps: bool = False) -> np.ndarray:
        """`read`, for IQ data."""
        values = self.read(index, gaps=gaps)
        if values.dtype.kind != "c":
            raise InputError(
                f"{self} is real only, but IQ data is complex. Save it as I + 1j*Q."
            )
        is_finite = np.isfinite(values)
        peak = np.abs(values[is_finite]).max(initial=0)
        # Small integers that are read as floats give NaN and subnormal numbers.
        if peak > 1e15 or (0 < peak < 1e-37 and not is_finite.all()):
            raise InputError(
                f"{self} holds {peak:.0e}, which is no signal. Check the "
                "sample type and the byte order."
            )
        return values


def frames_first(variable: Variable, tail: tuple[int, ...]) -> Variable | None:
    """View `variable` as `[frames, *tail]`, if it is that or `[*tail, frames]`."""
    shape = variable.shape
    if variable.is_interleaved:
        return None
    leading = shape[-len(tail) :] == tail
    trailing = shape[:-1] == tail
    if trailing and (variable.is_matlab or not leading):
        return variable.view(lambda values: np.moveaxis(values, -1, 0))
    return variable.view(lambda values: values.reshape(-1, *tail)) if leading else None


def as_vector(variable: Variable) -> Variable | None:
    """View a row or a column as a plain vector."""
    if len(variable.shape) == 1:
        return variable
    is_vector = sum(size != 1 for size in variable.shape) <= 1
    return variable.view(lambda values: values.reshape(-1)) if is_vector else None
