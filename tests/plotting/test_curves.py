import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import otfs_jax as oj


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def point(name, snr, ber, high=0.2, **swept):
    counts = 10, 1000, round(1000 * ber), ber, ber / 2, high
    return oj.BerPoint(name, snr, *counts, 0.01, 0, 2, 0.2, 0.1, 0.5, 1.6, swept)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def drawn(ax):
    return [line.get_xydata().tolist() for line in ax.lines if len(line.get_xdata())]


SWEEP = [point("mmse", s, v / s / 1e3, speed=v) for s in (5, 10) for v in (30, 10, 20)]


def test_every_curve_is_in_the_legend_even_if_its_label_starts_with_an_underscore():
    ax = oj.plot_ber([point("_mine", 5, 0.1), point("mmse", 5, 0)])
    assert legend(ax) == ["_mine", "MMSE (no errors)"]


def test_a_point_with_no_errors_is_drawn_only_if_its_bound_says_something():
    points = [point("a", 5, 0.1), point("a", 10, 0, 0.2), point("a", 15, 0, 0.01)]
    assert drawn(oj.plot_ber(points)) == [[[5, 0.1]], [[15, 0.01]]]
    assert drawn(oj.plot_ber(points, bounds=True))[1] == [[10, 0.2], [15, 0.01]]
    assert (
        legend(oj.plot_ber(points, bounds=False))
        == legend(oj.plot_ber(points[:2]))
        == ["a"]
    )
    assert drawn(oj.plot_ber(points[1:2])) == [[[10, 0.2]]]


def test_any_swept_value_can_be_the_axis_and_the_others_part_the_curves():
    labels = {"speed": "Speed (km/h)"}
    ax = oj.plot_ber(SWEEP, labels=labels)
    assert ax.get_xlabel() == "Speed (km/h)"
    np.testing.assert_allclose(drawn(ax)[0], [[10, 0.002], [20, 0.004], [30, 0.006]])
    assert legend(ax) == ["MMSE", "$E_s/N_0$ = 5 dB", "$E_s/N_0$ = 10 dB"]
    ax = oj.plot_ber(SWEEP, x="snr_db", labels=labels)
    assert len(drawn(ax)) == 3 and "Speed = 30 km/h" in legend(ax)
    with pytest.raises(oj.InputError, match="Unknown x 'paths'.*speed, snr_db"):
        oj.plot_ber(SWEEP, x="paths")
    with pytest.raises(oj.InputError, match="zf have no speed"):
        oj.plot_ber([*SWEEP, point("zf", 5, 0.1)])


@pytest.mark.parametrize(
    "plot, value, ends",
    [
        (oj.plot_bler, 0.2, [0.1, 0.5]),
        (oj.plot_goodput, 1.6, [1, 1.8]),
        (oj.plot_nmse, -20, []),
    ],
)
def test_each_quantity_has_its_value_and_its_interval(plot, value, ends):
    ax = plot(SWEEP[:3])
    assert drawn(ax) == [[[10, value], [20, value], [30, value]]]
    bars = [y for each in ax.collections for y in each.get_segments()[0][:, 1]]
    assert bars == pytest.approx(ends)
    with pytest.raises(oj.InputError, match="No point has"):
        plot([oj.BerPoint("a", 5, 1, 1, 1, 1, 0, 1)])


def test_the_caller_sets_styles_and_the_kind_of_interval():
    styles = {"mmse": {"c": "red", "ls": ":", "marker": "x"}}
    ax = oj.plot_ber(SWEEP[:3], styles=styles, interval="band")
    (line,), (band,) = ax.lines, ax.collections
    assert (line.get_color(), line.get_linestyle(), line.get_marker()) == (
        "red",
        ":",
        "x",
    )
    assert tuple(band.get_facecolor()[0][:3]) == (1, 0, 0)
    assert not oj.plot_ber(SWEEP, interval=None).collections
    with pytest.raises(oj.InputError, match="bars, band, None"):
        oj.plot_ber(SWEEP, interval="whiskers")


def test_a_pdf_fits_an_ieee_column_and_has_no_type_3_fonts():
    before = dict(plt.rcParams)
    with oj.ieee_style():
        oj.save_figure(oj.plot_ber(SWEEP), "column.pdf")
    oj.save_figure(oj.plot_ber(SWEEP), "plain.pdf")
    assert dict(plt.rcParams) == before
    for name, inches in ("column.pdf", 3.5), ("plain.pdf", 6.4):
        data = Path(name).read_bytes()
        assert b"/Type3" not in data and b"/FontFile2" in data
        assert float(re.search(rb"/MediaBox \[ 0 0 (\S+)", data)[1]) == pytest.approx(
            72 * inches
        )
