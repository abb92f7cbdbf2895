"""Work out where a file's frames are."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from otfs_jax.io.frames import (
    Found,
    Search,
    as_vector,
    back_to_back,
    frames_first,
    from_stack,
)
from otfs_jax.io.recording import Recording
from otfs_jax.io.variables import Variable
from otfs_jax.waveform.frame import Frame


@dataclass(frozen=True)
class Source:
    """A variable viewed as one stream `[Q]`, as frames `[F, T]` or as grids `[F, M, N]`."""

    variable: Variable
    frame: Frame

    @staticmethod
    def open(recording: Recording, names: Mapping[str, str], frame: Frame) -> "Source":
        """Find the samples or the grid, under the user's name or a usual one."""
        role = next((role for role in ("samples", "grid") if role in names), None)
        if role:
            variable = recording.require(f"--{role}-name", names[role])
        else:
            variable = recording.require(
                "--samples-name or --grid-name", "samples", "grid", "y"
            )
            role = "grid" if variable.name.lower().endswith("grid") else None
        matlab, shape = recording.format == "mat", variable.shape
        grids = (
            None if role == "samples" else frames_first(variable, frame.shape, matlab)
        )
        if grids is None and (
            role == "grid" or (not role and shape[-2:] == frame.shape[::-1])
        ):
            frame.check_grid(str(variable), shape)
        view = (
            grids
            or as_vector(variable)
            or frames_first(variable, (frame.num_samples,), matlab)
        )
        if view is None:
            variable.read_complex(slice(1))
            raise ValueError(
                f"{variable} has shape {shape}, which is not a vector, frames of "
                f"{frame.num_samples} samples or grids of {frame.shape}. Reshape it, or "
                "correct the frame's size and guard."
            )
        return Source(view, frame)

    @property
    def is_stream(self) -> bool:
        return len(self.variable.shape) == 1

    @property
    def is_grid(self) -> bool:
        return len(self.variable.shape) == 3

    @property
    def length(self) -> int:
        """How many samples the source spans."""
        return self.variable.shape[0] * (
            1 if self.is_stream else self.frame.num_samples
        )

    def count(self, offset: int) -> int:
        """How many frames it holds from `offset` on, if they follow each other directly."""
        if offset and not self.is_stream:
            raise ValueError(
                f"{self.variable} is already cut into frames. Leave out the offset."
            )
        count = (self.length - offset) // self.frame.num_samples
        if count < 1:
            after = f" after the offset of {offset}" if offset else ""
            raise ValueError(
                f"{self.variable} has too few samples: {max(self.length - offset, 0)}{after}, "
                "and a frame "
                f"needs {self.frame.num_samples}. Check the frame's size and guard."
            )
        return count

    def frames(self, offset: int, search: Search | None) -> Iterator[Found]:
        if search is not None:
            return search.frames(offset)
        if self.is_stream:
            return back_to_back(self.variable, self.frame, offset)
        return from_stack(self.variable, self.frame)
