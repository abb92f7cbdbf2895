"""The iterative detector against MMSE and the matched-filter bound."""

import jax
import matplotlib.pyplot as plt
from common import FIGURES, print_crossings, simulate

import otfs_jax as oj

oj.use_cpu_cores()
figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
grids = {
    4: (9, 10, 11, 12, 13, 15, 16, 18, 19),
    16: range(15, 30, 2),
    64: range(21, 38, 2),
}
for ax, (order, snrs) in zip(axes, grids.items(), strict=True):
    link = oj.Link(qam=oj.QAM(order))
    names = ("mmse", "detect", "matched-filter-bound")
    frames = 2000 if order == 4 else 500
    points = simulate(f"detector_{order}", link, names, snrs, frames=frames, seed=1)
    print_crossings(points, 1e-3)
    print_crossings(points, 1e-4)
    oj.plot_ber([p for p in points if p.bit_errors], ax, title=f"{order}-QAM")
    ax.set_ylim(1e-6, 2)
    ax.legend(loc="upper right", fontsize=8)

    draw = link.draw(jax.random.key(2), 200)
    noise_var = oj.snr_to_noise_var(50)
    y = link.receive(draw, noise_var)
    found = oj.detect(y, draw.channel, link.frame, noise_var, link.qam)
    print(f"{order}-QAM at 50 dB: {(found.bits != draw.bits).sum()} errors")
oj.save_figure(figure, FIGURES / "detector.png", dpi=130)
