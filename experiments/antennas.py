"""BER with several antennas against the matched-filter bound, and its figure."""

import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, print_crossings, simulate

import otfs_jax as oj

# For each (receive, send, correlation): about where the bound and `detect` cross 1e-3.
LINKS = {
    (1, 1, "low"): (11, 11),
    (2, 1, "low"): (7, 7),
    (2, 2, "low"): (7, 8),
    (4, 4, "low"): (4, 4),
    (4, 2, "low"): (4, 4),
    (2, 2, "medium"): (8, 11),
}
DRAWN = list(LINKS)[:4]
FRAMES = 400
LEAST_BER = 2e-5  # That is drawn. Below it, these frames have too few errors.

oj.use_cpu_cores()
figure, panels = plt.subplots(
    2, 2, figsize=(10, 7.6), layout="constrained", sharey=True
)
for (receive, send, level), (bound, detector) in LINKS.items():
    model = oj.ChannelModel(
        receive_antennas=receive, send_antennas=send, correlation=level
    )
    snrs = {
        "mmse": detector + np.arange(-3, 12, 1.5),
        "learned-superimposed": detector + np.arange(-1, 3),
        "detect": detector + np.arange(-3, 4),
        "matched-filter-bound": bound + np.arange(-3, 4),
    }
    is_drawn = (receive, send, level) in DRAWN
    if not is_drawn:
        del snrs["learned-superimposed"]
    points = []
    for name, snr_db in snrs.items():
        label = f"antennas_{receive}x{send}_{level}_{name}"
        link = oj.Link(channel=model)
        points += simulate(label, link, [name], snr_db, frames=FRAMES, seed=1)
    print_crossings(points, 1e-3)
    if is_drawn:
        ax = panels.flat[DRAWN.index((receive, send, level))]
        shown = [point for point in points if point.ber >= LEAST_BER]
        oj.plot_ber(shown, ax, title=f"{receive} receive × {send} send")
        ax.set(xlim=(0, 20), ylim=(LEAST_BER, 0.2))
for ax in panels.flat[1:]:
    ax.get_legend().remove()
figure.suptitle("64×32, 4-QAM, Vehicular B, 1 kHz Doppler, independent antennas")
oj.save_figure(figure, FIGURES / "antennas.png", dpi=130)
