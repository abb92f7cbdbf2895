"""The look that all figures share."""

import io
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib import rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from otfs_jax.core.atomic import PathLike, replacing
from otfs_jax.core.checks import one_of, real_number

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^PXh*"

_IEEE_SIZES = {1: (3.5, 2.6), 2: (7.16, 3.0)}  # Inches, by the number of columns.
_TRUETYPE = {"pdf.fonttype": 42, "ps.fonttype": 42}  # Publishers refuse Type 3 fonts.


def ieee_style(columns: int = 1) -> AbstractContextManager[None]:
    """A context in which new figures fit one column of an IEEE page, or span both.

    They are 3.5 or 7.16 inches wide, with 8-point type in Matplotlib's own Times-like font.
    It sets Matplotlib's `rcParams`, so it serves your own plots too. Draw and save inside it.
    """
    one_of("columns", columns, _IEEE_SIZES)
    settings: Any = {
        "figure.figsize": _IEEE_SIZES[columns],
        "figure.constrained_layout.use": True,
        "font.family": "STIXGeneral",
        "mathtext.fontset": "stix",
        "font.size": 8,
        "legend.fontsize": 8,
        "legend.labelspacing": 0.25,
        "legend.borderpad": 0.3,
        "lines.linewidth": 1.0,
        "lines.markersize": 4.5,
        "axes.linewidth": 0.6,
        "grid.linewidth": 0.5,
        "savefig.bbox": "standard",
    }
    return plt.rc_context(settings | _TRUETYPE)


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.6)) -> Axes:
    """`ax`, or the axes of a new figure, of this `size` unless the style sets one."""
    if ax is not None:
        return ax
    styled = plt.rcParams["figure.figsize"]
    if list(styled) != list(rcParamsDefault["figure.figsize"]):
        size = styled[0], min(styled[1], styled[0] * size[1] / size[0])
    return plt.subplots(figsize=size, layout="constrained")[1]


def legend(ax: Axes, *entries: Any, **options: Any) -> Legend:
    """A legend in slightly smaller type, unless the style gives it a size."""
    size = plt.rcParams["legend.fontsize"]
    size = 0.9 * plt.rcParams["font.size"] if size == "medium" else size
    return ax.legend(*entries, fontsize=size, **options)


def finish(ax: Axes, title: str | None, xlabel: str, ylabel: str) -> Axes:
    """Title and label the axes, and draw a light grid behind the data."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title or "", fontsize="medium")
    ax.grid(True, which="major", color="0.85")
    ax.grid(True, which="minor", color="0.95")
    ax.set_axisbelow(True)
    return ax


def save_figure(figure: Any, path: PathLike, dpi: int = 200) -> None:
    """Write a figure, or the figure of some axes, atomically, and close it.

    The name's extension sets the type. PDF and PostScript get TrueType fonts, and no Type 3.
    """
    figure = figure.figure
    real_number("dpi", dpi, positive=True)
    if suffix := Path(path).suffix[1:].lower():
        one_of("file type", suffix, figure.canvas.get_supported_filetypes())
    fonts: Any = _TRUETYPE
    # In memory first, since Matplotlib's PDF writer hides a failed write behind another error.
    drawn = io.BytesIO()
    with plt.rc_context(fonts):
        figure.savefig(drawn, format=suffix or None, dpi=dpi)
    with replacing(path) as temporary:
        temporary.write_bytes(drawn.getvalue())
    plt.close(figure)
