"""Delay-Doppler pictures of what was received, with the paths that were found in it."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from otfs_jax.core.errors import InputError
from otfs_jax.plotting.signals import heat_map
from otfs_jax.recording.targets import Targets
from otfs_jax.sensing.estimator import match_map
from otfs_jax.sensing.paths import Paths
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot


def _picture(
    picture: tuple[Any, Any, Any], marks: Any, ax: Axes | None, title: str | None
) -> Axes:
    """Energies over the values of their rows and columns, with rings at `marks`."""
    energies, rows, columns = picture

    def edges(values: np.ndarray) -> tuple[float, float]:
        half = (values[1] - values[0]) / 2 if len(values) > 1 else 0.5
        return values[0] - half, values[-1] + half

    extent = *edges(columns), *edges(rows)
    ax = heat_map(
        np.sqrt(energies), ax, title, extent=extent, origin="lower", aspect="auto"
    )
    if marks is not None and len(marks[0]):
        style: Any = {"color": "cyan", "fillstyle": "none", "markersize": 11}
        ax.plot(marks[1], marks[0], "o", clip_on=False, **style)
    return ax


def plot_paths(
    y: ArrayLike,
    x: ArrayLike | Pilot,
    frame: Frame,
    paths: Paths | None = None,
    ax: Axes | None = None,
    *,
    max_delay: int | None = None,
    max_doppler: float | None = None,
    title: str | None = None,
) -> Axes:
    """Draw how well one frame matches a path at each delay and shift, and ring any `paths`.

    This is the matched filter's picture, in which a strong path's sidelobes can hide one that
    `estimate_paths` finds. The other arguments are those of that function.
    """
    energies, delays, dopplers = match_map(y, x, frame, max_delay, max_doppler)
    marks = None
    if paths is not None:
        if paths.valid.ndim > 1:
            raise InputError(
                f"paths.valid has shape {paths.valid.shape}. Give one frame's."
            )
        marks = 1e6 * paths.delays[paths.valid], paths.dopplers[paths.valid] / 1e3
    ax = _picture((energies, 1e6 * delays, dopplers / 1e3), marks, ax, title)
    ax.set(xlabel="Doppler shift (kHz)", ylabel="Delay (µs)")
    return ax


def plot_targets(
    targets: Targets, ax: Axes | None = None, *, title: str | None = None
) -> Axes:
    """Draw the first frame in which `sense_file` found a path, over range and speed."""
    first: Any = targets.table[targets.table.frame == targets.table.frame[0]]
    title = (
        f"Frame {first.frame[0]}, with rings at its paths" if title is None else title
    )
    ax = _picture(targets.picture, (first.range_m, first.speed_m_s), ax, title)
    ax.set(xlabel="Speed of approach (m/s)", ylabel="Range (m)")
    return ax
