"""The distribution of the peak-to-average power ratio."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from otfs_jax.core.errors import InputError
from otfs_jax.hardware.measures import papr_db
from otfs_jax.plotting.style import COLOURS, axes, finish, legend


def plot_papr(
    samples: Mapping[str, ArrayLike] | ArrayLike,
    ax: Axes | None = None,
    *,
    oversample: int = 1,
    title: str | None = None,
) -> Axes:
    """Draw the share of the frames `[..., T]` that reach each PAPR, which is its CCDF.

    A dict of labels and samples gives a curve for each. `oversample` is as in `papr_db`.
    """
    curves = samples if isinstance(samples, Mapping) else {"": samples}
    ratios = {
        label: np.sort(np.ravel(papr_db(each, oversample)))
        for label, each in curves.items()
    }
    for label, values in ratios.items():
        if not values.size or not np.isfinite(values).all():
            raise InputError(
                f"{label or 'samples'} has no frames, or one that is silent or not finite. "
                "Give frames from `modulate`."
            )
    ax = axes(ax, (6.4, 3.8))
    for (label, values), colour in zip(ratios.items(), cycle(COLOURS)):
        shares = 1 - np.arange(len(values)) / len(values)
        ax.semilogy(values, shares, color=colour, drawstyle="steps-pre", label=label)
    if any(curves):
        legend(ax)
    return finish(ax, title, "PAPR (dB)", "Share of frames that reach it")
