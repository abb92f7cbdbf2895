"""A training run's loss."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from otfs_jax.core.errors import InputError
from otfs_jax.learning.training import Training
from otfs_jax.plotting.style import COLOURS, axes, finish, legend


def _plot_steps(ax: Axes, losses: np.ndarray) -> None:
    if losses.ndim != 1:
        raise InputError(f"losses has shape {losses.shape}. Give one value a step.")
    steps = np.arange(1, len(losses) + 1)
    width = max(len(losses) // 10, 1)
    ax.plot(steps, losses, color=COLOURS[5], linewidth=0.7, label="Each step")
    if len(losses):
        mean = np.convolve(losses, np.ones(width) / width, mode="valid")
        middles = steps[width - 1 :] - (width - 1) / 2
        ax.plot(middles, mean, color=COLOURS[0], label=f"Mean of {width}")


def _plot_validation(ax: Axes, run: Training) -> None:
    steps = run.validation_steps
    scores = run.validation_losses
    ax.plot(steps, scores, "o-", color=COLOURS[0], markersize=4, label="Validation set")
    kept = steps == run.best_step
    ax.plot(steps[kept], scores[kept], "*", c=COLOURS[1], ms=12, label="The model kept")


def plot_loss(
    losses: Training | Sequence[float] | np.ndarray,
    ax: Axes | None = None,
    *,
    title: str | None = None,
) -> Axes:
    """Draw a `Training`'s validation loss, or each step's loss and its running mean.

    Each step has frames of its own, so its loss is often too noisy to show a gain.
    """
    ax = axes(ax, (6.4, 3.8))
    if not isinstance(losses, Training):
        _plot_steps(ax, np.asarray(losses))
    elif len(losses.validation_losses):
        _plot_validation(ax, losses)
    else:
        _plot_steps(ax, losses.losses)
    legend(ax)
    return finish(ax, title, "Step", "Loss")
