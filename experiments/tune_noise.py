"""Tune σ² by gradient descent, with the true channel and with estimated ones."""

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, print_crossings, simulate, trained

import otfs_jax as oj

oj.use_cpu_cores()
for factor in 10, 0.1:
    model = trained("noise", f"noise --snr 15 --start-factor {factor}")
    ratio = model.noise_var / oj.snr_to_noise_var(15)
    print(f"From {factor} times the true σ² to {ratio:.3f} times")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
receivers = {"true-channel": "true-channel"}
snrs = np.arange(5, 26)
for name, label in ("threshold", "Threshold estimator"), ("lmmse", "LMMSE estimator"):
    tuned = trained(f"noise-{name}", f"noise --estimator {name}")
    zeros = jax.tree.map(np.zeros_like, tuned.tuning)
    receivers[label] = eqx.tree_at(lambda receiver: receiver.tuning, tuned, zeros)
    receivers[f"{label}, σ² learned"] = tuned
    left.plot(snrs, tuned.tuning.noise_factor(oj.snr_to_noise_var(snrs)), label=label)
left.set(xlabel="$E_s/N_0$ (dB)", ylabel="Learned factor on σ²", ylim=(0, None))
left.grid(color="0.85")
left.legend()

points = simulate(
    "tune_noise", oj.Link(), receivers, range(12, 21, 2), frames=1000, seed=1
)
print_crossings(points, 3e-3)
oj.plot_ber(points, right, title="Embedded pilot at 20 dB, then MMSE")
oj.save_figure(figure, FIGURES / "tune_noise.png", dpi=150)
