"""Error rate and loss curves."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from otfs_jax.core.errors import InputError
from otfs_jax.learning.training import Training
from otfs_jax.plotting.style import COLOURS, MARKERS, axes, rule
from otfs_jax.receiver.catalog import CATALOG
from otfs_jax.simulation.counts import BerPoint
from otfs_jax.waveform.frame import WAVEFORMS


class _Rate(NamedTuple):
    """An error rate at one SNR, with its interval."""

    receiver: str
    snr_db: float
    value: float
    low: float
    high: float


def plot_ber(
    points: Sequence[BerPoint],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    ebn0: bool = False,
) -> Axes:
    """Draw BER against SNR with 95% intervals. A point with no errors is an upper bound."""
    rates = [
        _Rate(p.receiver, p.snr_db, p.ber, p.ber_low, p.ber_high)
        for p in points
        if p.bits
    ]
    return _plot_rates(rates, "Bit error rate", ax, title, labels, ebn0)


def plot_bler(
    points: Sequence[BerPoint],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    ebn0: bool = False,
) -> Axes:
    """`plot_ber` for the block error rate of the points that have a code."""
    rates = [
        _Rate(p.receiver, p.snr_db, p.bler, p.bler_low or 0.0, p.bler_high or 1.0)
        for p in points
        if p.bler is not None
    ]
    if not rates:
        raise InputError("No point has a block error rate. Simulate with a code.")
    return _plot_rates(rates, "Block error rate", ax, title, labels, ebn0)


def _label(receiver: str) -> str:
    waveform, _, name = receiver.partition(":")
    if waveform in WAVEFORMS and name in CATALOG:
        return f"{waveform.upper()}: {CATALOG[name].label}"
    return CATALOG[receiver].label if receiver in CATALOG else receiver


def _plot_curve(ax: Axes, curve: list[_Rate], number: int, label: str) -> None:
    seen = [rate for rate in curve if rate.value]
    clean = [rate for rate in curve if not rate.value]
    snr = [rate.snr_db for rate in seen]
    colour = COLOURS[number % len(COLOURS)]
    style: dict[str, Any] = {
        "marker": MARKERS[number % len(MARKERS)],
        "markersize": 4.5,
    }
    waveform, _, name = curve[0].receiver.rpartition(":")
    if name in CATALOG and CATALOG[name].line:
        colour = colour if waveform else "black"
        style = {"linestyle": CATALOG[name].line}
    values = [rate.value for rate in seen]
    ax.plot(snr, values, label=label, linewidth=1.4, color=colour, **style)
    # An interval that reaches zero cannot be drawn whole on a logarithmic axis.
    lows = [max(rate.low, rate.value / 10) for rate in seen]
    ax.vlines(snr, lows, [rate.high for rate in seen], color=colour, linewidth=0.9)
    bounds = [rate.high for rate in clean]
    ax.plot(
        [rate.snr_db for rate in clean], bounds, "v", color=colour, fillstyle="none"
    )


def _plot_rates(
    rates: list[_Rate],
    quantity: str,
    ax: Axes | None,
    title: str | None,
    labels: Mapping[str, str] | None,
    ebn0: bool,
) -> Axes:
    ax = axes(ax)
    for number, receiver in enumerate(dict.fromkeys(rate.receiver for rate in rates)):
        curve = sorted(rate for rate in rates if rate.receiver == receiver)
        _plot_curve(ax, curve, number, (labels or {}).get(receiver, _label(receiver)))
    if not all(rate.value for rate in rates):
        label = "No errors: 95% upper bound"
        ax.plot([], [], "v", color="0.3", fillstyle="none", label=label)
    energy = "E_b" if ebn0 else "E_s"
    ax.set(yscale="log", xlabel=f"${energy}/N_0$ (dB)", ylabel=quantity)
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
    style: dict[str, Any] = {"color": COLOURS[1], "markersize": 12}
    ax.plot(steps[kept], scores[kept], "*", label="The model kept", **style)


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
