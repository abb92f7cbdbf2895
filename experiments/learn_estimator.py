"""What training gains for the estimate from one embedded pilot, stage by stage."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, print_crossings, simulate, trained

import otfs_jax as oj

oj.use_cpu_cores()
frame = oj.Frame()
pilot = oj.EmbeddedPilot(frame, 20)
noise_var = oj.snr_to_noise_var(14)
Model = oj.ChannelModel
channels = {
    "Jakes, 1 kHz": Model(),
    "Jakes, 100 Hz": Model(max_doppler=100),
    "Jakes, 4 kHz": Model(max_doppler=4e3),
    "One ray a tap, 1 kHz": Model(fading="one-ray"),
    "One ray a tap, 4 kHz": Model(max_doppler=4e3, fading="one-ray"),
    "EVA, Jakes, 1 kHz": Model("EVA"),
    "TDL-C, 2 µs, Jakes, 1 kHz": Model(oj.Profile.named("TDL-C", 2e-6)),
}
for name, channel in channels.items():
    link = oj.Link(channel=channel)
    draw = link.draw(jax.random.key(1), 300)
    y = link.receive(draw, noise_var, pilot)
    estimators = {
        "LMMSE, right bound": oj.LMMSEEstimator(20, channel.max_doppler),
        "LMMSE, 5 kHz": oj.LMMSEEstimator(20, 5e3),
        "fitted": oj.SpectrumEstimator(prior=oj.FittedPrior()),
        "learned": oj.SpectrumEstimator(),
    }
    print(f"NMSE in dB, {name}", end="")
    for label, estimator in estimators.items():
        errors = oj.channel_error(estimator(y, pilot, noise_var).channel, draw.channel)
        print(f"; {label} {10 * np.log10(errors.mean()):.1f}", end="")
    print(flush=True)

figure, axes = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
runs = {
    "Jakes, 1 kHz": ("adapt", np.arange(12, 17)),
    "One ray a tap, 4 kHz": (
        "adapt --fading one-ray --max-doppler 4000",
        np.arange(13, 19),
    ),
}
for index, (name, (arguments, snrs)) in enumerate(runs.items()):
    receivers = {each: each for each in ("lmmse", "fitted", "learned")}
    receivers["Learned, then fine-tuned"] = trained(f"adapt-{index}", arguments)
    receivers["true-channel"] = "true-channel"
    link = oj.Link(channel=channels[name])
    points = simulate(
        f"learn_estimator_{index}", link, receivers, snrs, frames=600, seed=1
    )
    print_crossings(points, 3e-3)
    labels = {"lmmse": "LMMSE, given the bounds"}
    oj.plot_ber(points, axes[index], title=name, labels=labels)
figure.suptitle("One estimate from a 20 dB embedded pilot, then MMSE", fontsize=11)
oj.save_figure(figure, FIGURES / "learn_estimator.png", dpi=150)
