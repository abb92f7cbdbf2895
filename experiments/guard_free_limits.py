"""The guard-free receiver, unchanged, on other channels and constellations, until it fails."""

from common import simulate

import otfs_jax as oj

oj.use_cpu_cores()
frame, model = oj.Frame(), oj.ChannelModel
# Each case has a link, its SNRs, and the largest delay and Doppler that the receiver is told.
cases = {
    "EVA": (oj.Link(channel=model("EVA")), (14, 20), 20, 1e3),
    "TDL-C, 2 µs": (
        oj.Link(channel=model(oj.Profile.named("TDL-C", 2e-6))),
        (11, 20),
        20,
        1e3,
    ),
    "100 Hz": (oj.Link(channel=model(max_doppler=100)), (14, 20), 20, 1e3),
    "Fractional delays": (
        oj.Link(oj.Frame(guard_length=26), channel=model(delay_mode="fractional")),
        (14, 20),
        26,
        1e3,
    ),
    "16-QAM": (oj.Link(qam=oj.QAM(16)), (18, 30), 20, 1e3),
    "64-QAM": (oj.Link(qam=oj.QAM(64)), (25, 35), 20, 1e3),
    "4 kHz": (oj.Link(channel=model(max_doppler=4e3)), (12, 20), 20, 4e3),
    "1.5 kHz, told 1 kHz": (
        oj.Link(channel=model(max_doppler=1.5e3)),
        (12, 20),
        20,
        1e3,
    ),
    "512×16, EVA": (
        oj.Link(oj.Frame(512, 16), channel=model("EVA")),
        (12, 20),
        20,
        1e3,
    ),
}
for index, (name, (link, snrs, delay, doppler)) in enumerate(cases.items()):
    blind = oj.Receiver(
        link.frame, link.qam, oj.SuperimposedPilot(link.frame), delay, doppler
    )
    print(f"\n{name}")
    frames = 50 if link.frame.num_subcarriers > 64 else 200
    simulate(
        f"limits_{index}",
        link,
        {"detect": "detect", "guard-free": blind},
        snrs,
        frames=frames,
        seed=1,
    )
