"""BER and loss curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from otfs_jax.learning.training import Training
from otfs_jax.plotting.style import COLOURS, MARKERS, axes, rule
from otfs_jax.simulation.counts import BerPoint

_LABELS = {
    "zf": "ZF",
    "mmse": "MMSE",
    "ideal-zf": "ZF assuming ideal pulses",
    "ideal-mmse": "MMSE assuming ideal pulses",
    "two-stage": "Two-stage (reconstructed)",
    "direct-zf": "ZF by direct inversion",
    "direct-mmse": "MMSE by direct inversion",
    "detect": "Iterative detector",
    "matched-filter-bound": "Matched-filter bound",
    "ofdm-one-tap": "OFDM, one tap",
    "ofdm-mmse": "OFDM, full MMSE",
    "true-channel": "True channel",
    "threshold": "Threshold estimator",
    "lmmse": "LMMSE, profile from the frame",
    "lmmse-flat": "LMMSE, flat profile",
    "lmmse-profile": "LMMSE, true profile",
    "fitted": "Fitted prior, told nothing",
    "learned": "Learned prior, told nothing",
    "embedded": "Embedded pilot, told the bounds",
    "superimposed": "No guard, told the bounds",
    "learned-embedded": "Embedded pilot, told nothing",
    "learned-superimposed": "No guard, told nothing",
}


def plot_ber(
    points: Sequence[BerPoint],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    ebn0: bool = False,
) -> Axes:
    """Draw BER against SNR with 95% intervals. A point with no errors is an upper bound."""
    ax = axes(ax)
    names = {**_LABELS, **(labels or {})}
    for i, receiver in enumerate(dict.fromkeys(point.receiver for point in points)):
        curve = sorted(
            (p for p in points if p.receiver == receiver), key=lambda p: p.snr_db
        )
        seen = [p for p in curve if p.bit_errors]
        clean = [p for p in curve if not p.bit_errors]
        snr = [p.snr_db for p in seen]
        colour = COLOURS[i % len(COLOURS)]
        look: dict[str, Any] = {
            "color": colour,
            "marker": MARKERS[i % len(MARKERS)],
            "markersize": 4.5,
        }
        if receiver == "matched-filter-bound":
            look = {"color": (colour := "black"), "linestyle": "--"}
        ax.plot(
            snr,
            [p.ber for p in seen],
            label=names.get(receiver, receiver),
            linewidth=1.4,
            **look,
        )
        # An interval that reaches zero cannot be drawn whole on a logarithmic axis.
        lows = [max(p.ber_low, p.ber / 10) for p in seen]
        ax.vlines(snr, lows, [p.ber_high for p in seen], color=colour, linewidth=0.9)
        ax.plot(
            [p.snr_db for p in clean],
            [p.ber_high for p in clean],
            "v",
            color=colour,
            fillstyle="none",
        )
    if not all(point.bit_errors for point in points):
        ax.plot(
            [],
            [],
            "v",
            color="0.3",
            fillstyle="none",
            label="No errors: 95% upper bound",
        )
    energy = "E_b" if ebn0 else "E_s"
    ax.set(yscale="log", xlabel=f"${energy}/N_0$ (dB)", ylabel="Bit error rate")
    ax.set_ylim(top=min(ax.get_ylim()[1], 1))
    ax.locator_params(axis="x", steps=[1, 2, 4, 10])
    ax.set_title(title or "", fontsize=10)
    ax.legend(loc="lower left", fontsize=9)
    rule(ax)
    return ax


def _plot_steps(ax: Axes, losses: np.ndarray) -> None:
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
    look: dict[str, Any] = {"color": COLOURS[1], "markersize": 12}
    ax.plot(steps[kept], scores[kept], "*", label="The model kept", **look)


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
    ax.set(xlabel="Step", ylabel="Loss")
    ax.set_title(title or "", fontsize=10)
    ax.legend(fontsize=9)
    rule(ax)
    return ax
