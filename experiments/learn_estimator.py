"""Train a channel estimator through MMSE, and try it on frames and channels it never saw."""

from common import FIGURES, print_crossings, simulate, trained

import otfs_jax as oj

oj.use_cpu_cores()
model = trained("estimator", "estimator")
classical = ("true-channel", "threshold", "lmmse-flat", "lmmse", "lmmse-profile")
receivers = {name: name for name in classical} | {"Learned": model}
points = simulate(
    "learn_estimator", oj.Link(), receivers, range(11, 20), frames=1000, seed=1
)
print_crossings(points, 3e-3)
title = "Embedded pilot at 20 dB, then MMSE"
oj.save_figure(
    oj.plot_ber(points, title=title), FIGURES / "learn_estimator.png", dpi=150
)

general = trained("general", "estimator --also-profiles ETU,VehA,PedB --snr 5,25")
frame, qam, pilot = general.frame, general.qam, general.pilot
unseen = {
    "EVA": oj.ChannelModel("EVA"),
    "TDL-C, 2 µs": oj.ChannelModel(oj.Profile.named("TDL-C", 2e-6)),
    "TDL-A, 2 µs, 200 Hz": oj.ChannelModel(oj.Profile.named("TDL-A", 2e-6), 200),
    "EVA, 1300 Hz": oj.ChannelModel("EVA", 1300),
}
for index, (name, channel) in enumerate(unseen.items()):
    informed = oj.LMMSEEstimator(20, channel.max_doppler, channel.tap_powers(frame))
    estimators = {
        "true profile and Doppler": informed,
        "untrained": oj.LMMSEEstimator(20, 1e3),
    }
    receivers = {
        label: oj.Receiver(
            frame, qam, pilot, 20, each.max_doppler, estimator=each, iterations=1
        )
        for label, each in estimators.items()
    }
    receivers |= {"trained on VehB": model, "trained on four profiles": general}
    print(f"\n{name}")
    simulate(
        f"unseen_{index}",
        oj.Link(channel=channel),
        receivers,
        [14],
        frames=1000,
        seed=1,
    )
