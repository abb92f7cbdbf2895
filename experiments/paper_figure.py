"""The paper's Figure 1 at its full 20,000 frames a point, and its claim of no loss."""

import jax
import jax.numpy as jnp
from common import FIGURES, simulate

import otfs_jax as oj

oj.use_cpu_cores()
link = oj.Link()
points = simulate("paper", link, frames=20_000)
title = "64×32, 4-QAM, Vehicular B, 1 kHz Doppler, 20,000 frames a point"
oj.save_figure(oj.plot_ber(points, title=title), FIGURES / "paper.png")

noise_var = oj.snr_to_noise_var(15)
draw = link.draw(jax.random.key(0), 8)
given = link.receive(draw, noise_var), draw.channel, link.frame
pairs = {
    "ZF": (oj.zf(*given), oj.direct_zf(*given)),
    "MMSE": (oj.mmse(*given, noise_var), oj.direct_mmse(*given, noise_var)),
}
for name, (fast, direct) in pairs.items():
    errors = jnp.linalg.norm(fast - direct, axis=(1, 2)) / jnp.linalg.norm(
        direct, axis=(1, 2)
    )
    differ = link.qam.decide(fast) != link.qam.decide(direct)
    print(
        f"{name} against direct inversion, 8 frames at 15 dB: symbols within "
        f"{errors.max():.1e}, {differ.sum()} of {differ.size} bits differ"
    )
