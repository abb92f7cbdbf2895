"""An array in a file, read a piece at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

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
    def shape(self) -> tuple[int, ...]:
        return tuple(self.open().shape)

    def view(self, change: Callable[[np.ndarray], np.ndarray]) -> "Variable":
        """The same values in another shape or order."""
        return Variable(self.name, self.path, lambda: change(self.open()))

    def read(self, index: Any = ...) -> Any:
        """Finite numbers in double precision and this machine's byte order."""
        values: Any = np.asarray(self.open()[index])
        fields = {name.lower(): name for name in values.dtype.names or ()}
        for real, imag in _PARTS:
            if fields.keys() == {real, imag}:
                with np.errstate(invalid="ignore"):
                    values = values[fields[real]].astype(float) + 1j * values[
                        fields[imag]
                    ].astype(float)
        if values.dtype.kind not in "biufc":
            raise ValueError(
                f"{self} holds {values.dtype}, not numbers. Save it as a numeric array."
            )
        if not np.isfinite(values).all():
            raise ValueError(
                f"{self} holds NaN or infinity. Remove those values, or check the file's type."
            )
        return values.astype(complex if values.dtype.kind == "c" else float)

    def read_complex(self, index: Any = ...) -> np.ndarray:
        """`read`, for IQ data."""
        values = self.read(index)
        if values.dtype.kind != "c":
            raise ValueError(
                f"{self} is real only, but IQ data is complex. Save it as I + 1j*Q."
            )
        if values.size and np.abs(values).max() > 1e15:
            raise ValueError(
                f"{self} holds {np.abs(values).max():.0e}, which is no signal. Check the "
                "sample type and the byte order."
            )
        return values
