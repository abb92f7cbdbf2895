import matplotlib.pyplot as plt

import otfs_jax as oj


def test_every_curve_is_in_the_legend_even_if_its_label_starts_with_an_underscore():
    points = [
        oj.BerPoint(name, 5.0, 10, 1000, errors, errors / 1000, 0.0, 0.2)
        for name, errors in (("_mine", 100), ("mmse", 0))
    ]
    ax = oj.plot_ber(points)
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    plt.close(ax.figure)
    assert texts == ["_mine", "MMSE", "No errors: 95% upper bound"]
