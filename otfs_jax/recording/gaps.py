"""Where a recording holds NaN or infinity in place of samples."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from otfs_jax.recording.report import listed, listed_runs


class Gap(NamedTuple):
    """One antenna's samples from `first` up to `stop`, as the recording counts them."""

    antenna: int
    first: int
    stop: int


def close_gaps(
    values: Complex[np.ndarray, "R count"],
    is_missing: Bool[np.ndarray, "R count"],
    first: int,
    longest: float,
) -> list[Gap]:
    """List the gaps in `values`, which hold zeros, and interpolate those up to `longest`."""
    edges = np.diff(np.pad(is_missing, [(0, 0), (1, 1)]))
    antennas, times = np.nonzero(edges)
    gaps = []
    for antenna, (begin, end) in zip(
        antennas[::2].tolist(), times.reshape(-1, 2).tolist(), strict=True
    ):
        if end - begin <= longest and begin > 0 and end < values.shape[1]:
            row = values[antenna]
            row[begin - 1 : end + 1] = np.linspace(
                row[begin - 1], row[end], end - begin + 2
            )
        gaps.append(Gap(antenna, first + begin, first + end))
    return gaps


def _joined(gaps: Iterable[Gap]) -> list[tuple[int, int]]:
    """The stretches in which any of the gaps lies."""
    runs: list[tuple[int, int]] = []
    for first, stop in sorted(gap[1:] for gap in gaps):
        if runs and first <= runs[-1][1]:
            runs[-1] = runs[-1][0], max(stop, runs[-1][1])
        else:
            runs.append((first, stop))
    return runs


def gap_warnings(gaps: list[Gap], antennas: int | None, frames: list[int]) -> list[str]:
    """Say where the gaps were, and which frames lost samples or cells to them."""
    hit = f"These frames were decoded without them: {listed(frames)}." if frames else ""
    if not gaps:
        return (
            [f"Some values are missing, or are NaN or infinite. {hit}"]
            if frames
            else []
        )
    runs = _joined(gaps)
    count = sum(stop - first for first, stop in runs)
    where = listed_runs([(first, stop - 1) for first, stop in runs])
    if antennas:
        where += f" of antenna {listed(sorted({gap.antenna for gap in gaps}))}"
    subject = "1 sample is" if count == 1 else f"{count} samples are"
    return [
        f"{subject} NaN or infinite, and counted as a gap: {where}, counting from zero. "
        + (hit or "No frame that was found lost anything.")
    ]
