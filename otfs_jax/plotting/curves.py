"""Error rate and loss curves."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from otfs_jax.core.errors import InputError
from otfs_jax.learning.training import Training
from otfs_jax.plotting.style import COLOURS, MARKERS, axes, finish
from otfs_jax.receiver.catalog import CATALOG
from otfs_jax.simulation.counts import BerPoint
from otfs_jax.waveform.frame import WAVEFORMS

# Matplotlib leaves a label that starts with "_" out of a legend, but not after this.
_ZERO_WIDTH = "\u200b"


def plot_ber(
    points: Sequence[BerPoint],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    ebn0: bool = False,
) -> Axes:
    """Draw BER against SNR with 95% intervals. A point with no errors is an upper bound.

    Args:
        points: The results of `simulate_ber`. Each receiver gets one curve.
        ax: Matplotlib axes to draw on. The default is a new figure.
        title: The text above the figure.
        labels: The legend's text for any of the receivers, by name.
        ebn0: Label the horizontal axis Eb/N0, and not Es/N0.
    """
    return _plot_rates([p for p in points if p.bits], "ber", ax, title, labels, ebn0)


def plot_bler(
    points: Sequence[BerPoint],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    ebn0: bool = False,
) -> Axes:
    """Draw the block error rate of the points that have a code, as `plot_ber` draws BER."""
    coded = [point for point in points if point.bler is not None]
    if not coded:
        raise InputError("No point has a block error rate. Simulate with a code.")
    return _plot_rates(coded, "bler", ax, title, labels, ebn0)


def _label(receiver: str) -> str:
    waveform, _, name = receiver.partition(":")
    if waveform in WAVEFORMS and name in CATALOG:
        return f"{waveform.upper()}: {CATALOG[name].label}"
    return CATALOG[receiver].label if receiver in CATALOG else receiver


def _plot_curve(
    ax: Axes, rates: np.ndarray, receiver: str, number: int, label: str
) -> None:
    """Draw `rates`, whose rows are an SNR, the rate there, and the ends of its interval."""
    colour = COLOURS[number % len(COLOURS)]
    style: dict[str, Any] = {"marker": MARKERS[number % len(MARKERS)], "ms": 4.5}
    waveform, _, name = receiver.rpartition(":")
    if name in CATALOG and CATALOG[name].line:
        colour = colour if waveform else "black"
        style = {"linestyle": CATALOG[name].line}
    if str(label).startswith("_"):
        label = _ZERO_WIDTH + label
    has_errors = rates[:, 1] != 0
    snr, rate, low, high = rates[has_errors].T
    ax.plot(snr, rate, label=label, linewidth=1.4, color=colour, **style)
    # An interval that reaches zero cannot be drawn whole on a logarithmic axis.
    ax.vlines(snr, np.fmax(low, rate / 10), high, color=colour, linewidth=0.9)
    snr, _, _, high = rates[~has_errors].T
    ax.plot(snr, high, "v", color=colour, fillstyle="none")


def _plot_rates(
    points: list[BerPoint],
    rate: str,
    ax: Axes | None,
    title: str | None,
    labels: Mapping[str, str] | None,
    ebn0: bool,
) -> Axes:
    """Draw the field `rate` of the points, which is "ber" or "bler"."""
    ax = axes(ax)
    row = attrgetter("snr_db", rate, f"{rate}_low", f"{rate}_high")
    for number, name in enumerate(dict.fromkeys(p.receiver for p in points)):
        rates = np.array(sorted(row(p) for p in points if p.receiver == name), float)
        _plot_curve(ax, rates, name, number, (labels or {}).get(name, _label(name)))
    if not all(getattr(point, rate) for point in points):
        label = "No errors: 95% upper bound"
        ax.plot([], [], "v", color="0.3", fillstyle="none", label=label)
    ax.set_yscale("log")
    ax.set_ylim(top=min(ax.get_ylim()[1], 1))
    ax.locator_params(axis="x", steps=[1, 2, 4, 10])
    for text in ax.legend(loc="lower left", fontsize=9).get_texts():
        text.set_text(text.get_text().removeprefix(_ZERO_WIDTH))
    energy = "E_b" if ebn0 else "E_s"
    unit = "Bit" if rate == "ber" else "Block"
    return finish(ax, title, f"${energy}/N_0$ (dB)", f"{unit} error rate")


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
    ax.legend(fontsize=9)
    return finish(ax, title, "Step", "Loss")
