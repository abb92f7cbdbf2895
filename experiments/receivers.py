"""The README's figure: from the paper's MMSE to a blind receiver with no guard."""

from common import FIGURES, print_crossings, simulate

import otfs_jax as oj

oj.use_cpu_cores()
link = oj.Link()
names = {
    "mmse": "The paper's MMSE, true channel",
    "learned-embedded": "Blind receiver, embedded pilot",
    "learned-superimposed": "Blind receiver, no guard",
    "detect": "Iterative detector, true channel",
    "matched-filter-bound": "Matched-filter bound",
}
same = {"frames": 1000, "seed": 1}
points = simulate("receivers_mmse", link, ["mmse"], range(4, 19, 2), **same)
points += simulate("receivers", link, [*names][1:], (4, 7, 9.5, 11, 12, 13), **same)
print_crossings(points, 1e-3)
labels = {
    p.receiver: f"{names[p.receiver]} ({1 - p.overhead:.0%} data)" for p in points
}
title = "64×32, 4-QAM, Vehicular B, 1 kHz Doppler. In brackets: cells that carry data."
ax = oj.plot_ber(points, title=title, labels=labels)
ax.set_ylim(bottom=2e-6)
oj.save_figure(ax, FIGURES / "receivers.png", dpi=150)

others = {
    "embedded, given the bounds": "embedded",
    "no guard, given the bounds": "superimposed",
}
print_crossings(simulate("receivers_others", link, others, (11, 12), **same), 1e-3)
