"""The README's figure: from the paper's MMSE to a receiver with no guard and no channel."""

from common import FIGURES, print_crossings, simulate

import otfs_jax as oj

oj.use_cpu_cores()
names = {
    "mmse": "The paper's MMSE, true channel",
    "embedded": "Embedded pilot, estimated channel",
    "superimposed": "No guard, estimated channel",
    "detect": "Iterative detector, true channel",
    "matched-filter-bound": "Matched-filter bound",
}
points = simulate(
    "receivers", oj.Link(), [*names][1:], (4, 6, 8, 10, 11, 12, 13), frames=1000, seed=1
)
points = (
    simulate(
        "receivers_mmse", oj.Link(), ["mmse"], range(4, 19, 2), frames=1000, seed=1
    )
    + points
)
print_crossings(points, 1e-3)
labels = {
    p.receiver: f"{names[p.receiver]} ({1 - p.overhead:.0%} data)" for p in points
}
title = "64×32, 4-QAM, Vehicular B, 1 kHz Doppler. In brackets: cells that carry data."
ax = oj.plot_ber(points, title=title, labels=labels)
ax.set_ylim(bottom=2e-6)
oj.save_figure(ax, FIGURES / "receivers.png", dpi=150)
