"""The signal in a file: one stream, frames that are already cut out, or grids."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.data_file import DataFile
from otfs_jax.io.formats.variable import Variable, as_vector, frames_first
from otfs_jax.waveform.frame import Frame


def signal_variable(
    data: DataFile, own: str | None, names: Mapping[str, str], frame: Frame
) -> tuple[Variable, str | None]:
    """The samples or the grid, under the user's name or a usual one, and which if it is told.

    `own` is the NAME of a file that was given as FILE:NAME.
    """
    if "samples" in names and "grid" in names:
        raise InputError(
            'Both `names["samples"]` and `names["grid"]` are set. Give one of them.'
        )
    for role in "samples", "grid":
        if role in names:
            if own not in (None, names[role]):
                raise InputError(
                    f'{data.path}:{own} names a variable, and `names["{role}"]` names '
                    f"{names[role]}. Give one of them."
                )
            return data.lookup(f'names["{role}"]', names[role], role), role
    if own:
        variable = data.require("FILE:NAME", own)
    else:
        variable = data.require(
            '`names["samples"]` or `names["grid"]`',
            *("samples", "grid", "y"),
            least=frame.num_subcarriers * frame.num_symbols,
        )
    return variable, "grid" if variable.name.lower().endswith("grid") else None


@dataclass(frozen=True)
class Source:
    """A variable viewed as one stream `[Q]`, as frames `[F, T]` or as grids `[F, M, N]`.

    Samples can be sliced as one vector, even if they are cut into frames.
    """

    variable: Variable
    shape: tuple[int, ...]

    @staticmethod
    def open(
        variable: Variable, role: str | None, frame: Frame, ratio: float
    ) -> "Source":
        """Find the frames in a variable with `ratio` samples for each of the frame's."""
        shape = variable.shape
        grids = None if role == "samples" else frames_first(variable, frame.shape)
        is_turned = not role and shape[-2:] == frame.shape[::-1]
        if grids is None and (role == "grid" or is_turned):
            frame.check_grid(str(variable), shape)
        length = round(frame.num_samples * ratio)
        view = grids or as_vector(variable) or frames_first(variable, (length,))
        if view is None:
            variable.read_complex(slice(1), gaps=True)
            raise InputError(
                f"{variable} has shape {shape}, which is not a vector, frames of "
                f"{length} samples or grids of {frame.shape}. Reshape it, correct the "
                "frame's size and guard, or give `receive_antennas`."
            )
        return Source(view, view.shape)

    @property
    def is_stream(self) -> bool:
        return len(self.shape) == 1

    @property
    def is_grid(self) -> bool:
        return len(self.shape) == 3

    def __len__(self) -> int:
        return int(np.prod(self.shape))

    def __getitem__(self, index: slice) -> np.ndarray:
        if self.is_stream:
            return self.variable.read_complex(index, gaps=True)
        start, stop, _ = index.indices(len(self))
        length = self.shape[1]
        frames = slice(start // length, -(-stop // length))
        rows = self.variable.read_complex(frames, gaps=True)
        return rows.ravel()[start % length :][: stop - start]

    def grids(self) -> Iterator[np.ndarray]:
        """Each grid, if it holds grids."""
        return (self.variable.read_complex(n, gaps=True) for n in range(self.shape[0]))

    def count(self, frame: Frame, ratio: float, offset: int) -> int:
        """How many frames it holds from `offset` on, if they follow each other directly."""
        if self.is_stream:
            length = max(len(self) - offset, 0)
            needed = frame.num_samples * ratio
            # The last of the recording's samples in a frame's last one may be missing.
            count = int((length + max(ratio - 1, 0)) / needed + 1e-9)
        elif offset:
            raise InputError(
                f"{self.variable} is already cut into frames. Leave out the offset."
            )
        else:
            count, length, needed = self.shape[0], 0, frame.num_samples
        if count < 1:
            after = f" after the offset of {offset}" if offset else ""
            raise InputError(
                f"{self.variable} has too few samples: {length}{after}, and a frame needs "
                f"{round(needed)}. Check the frame's size and guard."
            )
        return count
