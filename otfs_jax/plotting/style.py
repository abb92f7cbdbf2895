"""The look that all figures share."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from otfs_jax.core.atomic import PathLike, replacing
from otfs_jax.core.checks import one_of, real_number

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^PXh*"


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.6)) -> Axes:
    """`ax`, or the axes of a new figure."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def finish(ax: Axes, title: str | None, xlabel: str, ylabel: str) -> Axes:
    """Title and label the axes, and draw a light grid behind the data."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title or "", fontsize=10)
    ax.grid(True, which="major", color="0.85")
    ax.grid(True, which="minor", color="0.95")
    ax.set_axisbelow(True)
    return ax


def save_figure(figure: Any, path: PathLike, dpi: int = 200) -> None:
    """Write a figure, or the figure of some axes, atomically, and close it."""
    figure = figure.figure
    real_number("dpi", dpi, positive=True)
    if suffix := Path(path).suffix[1:].lower():
        one_of("file type", suffix, figure.canvas.get_supported_filetypes())
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=dpi)
    plt.close(figure)
