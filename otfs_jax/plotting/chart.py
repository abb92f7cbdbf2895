"""Measured points as curves: which belong together, how each looks, and the legend."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from otfs_jax.core.checks import one_of
from otfs_jax.core.errors import InputError
from otfs_jax.plotting.style import COLOURS, MARKERS, axes, finish, legend
from otfs_jax.receiver.catalog import CATALOG
from otfs_jax.simulation.counts import BerPoint, swept_names
from otfs_jax.waveform.frame import WAVEFORMS

# Matplotlib leaves a label that starts with "_" out of a legend, but not after this.
_ZERO_WIDTH = "\u200b"
_SNR = "snr_db"
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
# Python's names for numbers whose unit is sure. A name such as "speed" can have any.
_QUANTITIES = {
    "max_doppler": "Largest Doppler shift (Hz)",
    "doppler_offset": "Doppler offset (Hz)",
    "doppler_rate": "Doppler rate (Hz/s)",
    "subcarrier_spacing": "Subcarrier spacing (Hz)",
    "max_delay": "Largest delay (samples)",
    "guard_length": "Guard length (samples)",
}

Setting = tuple[tuple[str, float], ...]
"""The values that tell one curve of a receiver from its others."""


class Measured(NamedTuple):
    """A point's value, and the ends of its interval."""

    point: BerPoint
    value: float
    low: float
    high: float


def _coordinates(point: BerPoint) -> dict[str, float]:
    return point.swept | {_SNR: point.snr_db}


def _receiver_label(receiver: str) -> str:
    waveform, _, name = receiver.partition(":")
    if waveform in WAVEFORMS and name in CATALOG:
        return f"{waveform.upper()}: {CATALOG[name].label}"
    return CATALOG[receiver].label if receiver in CATALOG else receiver


class Chart:
    """Curves against `x`. The arguments are those of `plot_ber`."""

    def __init__(
        self,
        rows: list[Measured],
        x: str | None,
        labels: Mapping[str, str] | None,
        styles: Mapping[str, Mapping[str, Any]] | None,
        ebn0: bool,
    ) -> None:
        names = [*swept_names([row.point for row in rows]), _SNR]
        places = [_coordinates(row.point) for row in rows]
        counts = {n: len({place[n] for place in places if n in place}) for n in names}
        self._x = max(names, key=counts.__getitem__) if x is None else x
        one_of("x", self._x, names)
        snr = f"${'E_b' if ebn0 else 'E_s'}/N_0$ (dB)"
        self._labels = _QUANTITIES | {_SNR: snr} | dict(labels or {})
        self._styles = styles or {}

        others = [name for name in names if name != self._x and counts[name] > 1]
        curves: dict[tuple[str, Setting], list[list[float]]] = {}
        for row, place in zip(rows, places, strict=True):
            if self._x not in place:
                raise InputError(
                    f"The points of {row.point.receiver} have no {self._x}. Simulate them with "
                    "the same sweep, or choose another `x`."
                )
            setting = tuple((name, place[name]) for name in others if name in place)
            curve = curves.setdefault((row.point.receiver, setting), [])
            curve.append([place[self._x], *row[1:]])
        self._curves = {key: np.array(sorted(c), float) for key, c in curves.items()}
        self._receivers = list(dict.fromkeys(receiver for receiver, _ in curves))
        self._settings = list(dict.fromkeys(setting for _, setting in curves))

    def _name(self, receiver: str) -> str:
        return str(self._labels.get(receiver, _receiver_label(receiver)))

    def _quantity(self, name: str) -> str:
        return self._labels.get(name, name.replace("_", " ").capitalize())

    def _setting_label(self, setting: Setting) -> str:
        def text(name: str, value: float) -> str:
            found = re.fullmatch(r"(.*?) *\((.*)\)", self._quantity(name))
            quantity, unit = found.groups() if found else (self._quantity(name), "")
            return f"{quantity} = {value:g} {unit}".rstrip()

        return ", ".join(text(*each) for each in setting)

    def _setting_style(self, setting: Setting) -> dict[str, Any]:
        number = self._settings.index(setting)
        style = {
            "marker": MARKERS[number % len(MARKERS)],
            "linestyle": _DASHES[number % len(_DASHES)],
        }
        alone = (
            {"color": COLOURS[number % len(COLOURS)]}
            if len(self._receivers) == 1
            else {}
        )
        return style | alone

    def _style(self, receiver: str, setting: Setting) -> dict[str, Any]:
        """A colour for each receiver, and a marker and dashes for each setting."""
        number = self._receivers.index(receiver)
        style: dict[str, Any] = {
            "color": COLOURS[number % len(COLOURS)],
            "marker": MARKERS[number % len(MARKERS)],
            **_sizes(),
        }
        waveform, _, name = receiver.rpartition(":")
        if name in CATALOG and CATALOG[name].line:
            style |= {"marker": "None", "linestyle": CATALOG[name].line}
            style |= {} if waveform else {"color": "black"}
        style |= normalize_kwargs(dict(self._styles.get(receiver, {})), Line2D)
        return (
            style | self._setting_style(setting) if len(self._settings) > 1 else style
        )

    def _tells(self, curve: np.ndarray) -> np.ndarray:
        """Which upper bounds lie under the curve's measured points, or with none under all."""
        for curves in [curve], self._curves.values():
            values = np.concatenate([each[:, 1] for each in curves])
            if (values > 0).any():
                return curve[:, 3] < values[values > 0].min()
        return np.ones(len(curve), bool)

    def draw(
        self,
        ax: Axes | None,
        title: str | None,
        ylabel: str,
        interval: str | None,
        is_rate: bool = False,
        bounds: bool | None = None,
    ) -> Axes:
        """Draw the curves. A rate's axis is logarithmic, so its zeros are at most `bounds`."""
        one_of("interval", interval, ("bars", "band", None))
        ax = axes(ax)
        has_bounds = False
        for (receiver, setting), curve in self._curves.items():
            is_zero = (curve[:, 1] == 0) & is_rate
            is_bound = is_zero & (
                self._tells(curve) if bounds is None else bool(bounds)
            )
            x, _, _, high = curve[is_bound].T
            style = self._style(receiver, setting)
            if len(self._settings) == 1:
                note = " (no errors)" if is_zero.all() and not is_bound.any() else ""
                style.setdefault("label", _shown(self._name(receiver) + note))
            else:
                style.pop("label", None)
            line = _draw_curve(ax, curve[~is_zero], style, interval, is_rate)
            if len(x):
                ax.plot(x, high, "v", color=line.get_color(), fillstyle="none")
                has_bounds = True
        self._finish_legend(ax, has_bounds, is_rate)
        if is_rate:
            ax.set_yscale("log")
            ax.set_ylim(top=min(ax.get_ylim()[1], 1))
        self._space_ticks(ax)
        return finish(ax, title, self._quantity(self._x), ylabel)

    def _finish_legend(self, ax: Axes, has_bounds: bool, is_rate: bool) -> None:
        """With several settings, it lists the receivers and the settings, and not each pair."""
        if len(self._settings) > 1:
            for receiver in self._receivers:
                style = self._style(receiver, self._settings[0])
                style["marker"] = "None"
                style.setdefault("label", _shown(self._name(receiver)))
                if len(self._receivers) == 1:  # The settings have the colours.
                    style["linestyle"] = "None"
                ax.plot([], [], **style)
            for setting in self._settings:
                style = {"color": "0.3", **_sizes(), **self._setting_style(setting)}
                ax.plot([], [], label=self._setting_label(setting), **style)
        if has_bounds:
            label = "No errors: 95% upper bound"
            ax.plot([], [], "v", color="0.3", fillstyle="none", label=label)
        falls = is_rate and self._x == _SNR
        for text in legend(ax, loc="lower left" if falls else "best").get_texts():
            text.set_text(text.get_text().removeprefix(_ZERO_WIDTH))

    def _space_ticks(self, ax: Axes) -> None:
        if self._x == _SNR:
            ax.locator_params(axis="x", steps=[1, 2, 4, 10])
        elif all((curve[:, 0] % 1 == 0).all() for curve in self._curves.values()):
            ax.xaxis.set_major_locator(
                MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)
            )


def _sizes() -> dict[str, Any]:
    """A little smaller than the style's own."""
    return {
        "markersize": 0.75 * plt.rcParams["lines.markersize"],
        "linewidth": 1.4 / 1.5 * plt.rcParams["lines.linewidth"],
    }


def _shown(label: str) -> str:
    return _ZERO_WIDTH + label if label.startswith("_") else label


def _draw_curve(
    ax: Axes,
    rows: np.ndarray,
    style: dict[str, Any],
    interval: str | None,
    is_rate: bool,
) -> Line2D:
    x, value, low, high = rows.T
    (line,) = ax.plot(x, value, **style)
    if (
        is_rate
    ):  # An interval that reaches zero cannot be drawn whole on a logarithmic axis.
        low = np.fmax(low, value / 10)
    colour = line.get_color()
    if interval == "bars":
        ax.vlines(x, low, high, color=colour, linewidth=0.65 * line.get_linewidth())
    elif interval == "band":
        ax.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
    return line
