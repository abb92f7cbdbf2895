"""What a simulation measured, against the SNR or any swept value."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

from otfs_jax.core.errors import InputError
from otfs_jax.plotting.chart import Chart, Measured
from otfs_jax.simulation.counts import BerPoint

Styles = Mapping[str, Mapping[str, Any]]


def plot_ber(
    points: Sequence[BerPoint],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    ebn0: bool = False,
    x: str | None = None,
    styles: Styles | None = None,
    interval: str | None = "bars",
    bounds: bool | None = None,
) -> Axes:
    """Draw BER against the SNR or a swept value, with 95% intervals.

    Args:
        points: The results of `simulate_ber`. Each receiver gets one curve, or one for each
            setting of the values that are not on the horizontal axis.
        ax: Matplotlib axes to draw on. The default is a new figure.
        title: The text above the figure.
        labels: The text for any of the receivers or swept values, by name. A unit in brackets,
            as in "Speed (km/h)", also follows the values in the legend.
        ebn0: Call the SNR Eb/N0, and not Es/N0.
        x: "snr_db" or a swept name. The default is the one with the most values.
        styles: For any of the receivers, arguments of Matplotlib's `plot`, such as `color`.
        interval: "bars", "band" or None.
        bounds: Whether a point with no errors is drawn, as a triangle at its upper bound. By
            default only a bound below the measured points is, since any other says nothing.
    """
    rows = [Measured(p, p.ber, p.ber_low, p.ber_high) for p in points if p.bits]
    chart = Chart(rows, x, labels, styles, ebn0)
    return chart.draw(
        ax, title, "Bit error rate", interval, is_rate=True, bounds=bounds
    )


def plot_bler(
    points: Sequence[BerPoint],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    ebn0: bool = False,
    x: str | None = None,
    styles: Styles | None = None,
    interval: str | None = "bars",
    bounds: bool | None = None,
) -> Axes:
    """Draw the block error rate of the points that have a code, as `plot_ber` draws BER."""
    chart = Chart(_block_rates(points), x, labels, styles, ebn0)
    return chart.draw(
        ax, title, "Block error rate", interval, is_rate=True, bounds=bounds
    )


def _block_rates(points: Sequence[BerPoint]) -> list[Measured]:
    coded = [point for point in points if point.bler is not None]
    if not coded:
        raise InputError("No point has a block error rate. Simulate with a code.")
    return [
        Measured(p, p.bler or 0.0, p.bler_low or 0.0, p.bler_high or 0.0) for p in coded
    ]


def plot_goodput(
    points: Sequence[BerPoint],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    ebn0: bool = False,
    x: str | None = None,
    styles: Styles | None = None,
    interval: str | None = "bars",
) -> Axes:
    """Draw the goodput of the points that have a code, as `plot_ber` draws BER.

    Its interval follows from the block error rate's. A point with no good block has none.
    """

    def goodput(rate: Measured) -> Measured:
        value = rate.point.goodput or 0.0
        most = value / (1 - rate.value) if rate.value < 1 else 0.0
        return Measured(
            rate.point, value, most * (1 - rate.high), most * (1 - rate.low)
        )

    chart = Chart([*map(goodput, _block_rates(points))], x, labels, styles, ebn0)
    return chart.draw(ax, title, "Goodput (bit/s/Hz)", interval)


def plot_nmse(
    points: Sequence[BerPoint],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    ebn0: bool = False,
    x: str | None = None,
    styles: Styles | None = None,
) -> Axes:
    """Draw the channel estimates' NMSE in dB, as `plot_ber` draws BER, but with no interval."""
    rows = [Measured(p, *[10 * math.log10(p.nmse)] * 3) for p in points if p.nmse]
    if not rows:
        raise InputError(
            "No point has an NMSE. Simulate a receiver that estimates the channel."
        )
    return Chart(rows, x, labels, styles, ebn0).draw(ax, title, "NMSE (dB)", None)
