"""Predicted over counted errors, on other frames than the calibration was fitted to."""

from collections.abc import Iterator

import jax
import numpy as np

import otfs_jax as oj

FRAMES = 200
# Each row's waveform, antennas at each end, QAM, SNRs, pilot, and the `Receiver`'s options.
ROWS = {
    "`detect`": ("otfs", 1, 4, (6, 9, 12), None, {}),
    "`detect`, 64-QAM": ("otfs", 1, 64, (19, 22, 25), None, {}),
    "`detect`, 2×2": ("otfs", 2, 4, (4, 6, 8), None, {}),
    "`detect`, 2×2 AFDM": ("afdm", 2, 4, (4, 8, 12), None, {}),
    "`detect`, 2×2 OFDM": ("ofdm", 2, 4, (4, 8, 12), None, {}),
    "Guard-free": ("otfs", 1, 4, (6, 9, 12), "superimposed", {}),
    "Guard-free, with `max_doppler`": (
        "otfs",
        1,
        4,
        (6, 9, 12),
        "superimposed",
        {"max_doppler": 1853},
    ),
    "Guard-free, 2×2": ("otfs", 2, 4, (4, 7, 9), "superimposed", {}),
    "Guard-free, OFDM": ("ofdm", 1, 4, (6, 12, 18), "superimposed", {}),
    "Embedded pilot": ("otfs", 1, 4, (6, 9, 12), "embedded", {}),
}


def measure(
    waveform: str,
    antennas: int,
    order: int,
    snrs: tuple,
    kind: str | None,
    options: dict,
) -> Iterator[str]:
    frame = oj.Frame(32, 16, 4, waveform=waveform)
    ends = (
        {"receive_antennas": antennas, "send_antennas": antennas}
        if antennas > 1
        else {}
    )
    link = oj.Link(frame, oj.QAM(order), oj.ChannelModel("EVA", 1853, **ends))
    senders = {"send_antennas": ends.get("send_antennas")}
    pilot = oj.NoPilot(frame, **senders)
    if kind == "superimposed":
        pilot = oj.SuperimposedPilot(frame, 0.2, **senders)
    elif kind == "embedded":
        pilot = oj.EmbeddedPilot(frame, 4, **senders)
    draw = link.draw(jax.random.key(1000), FRAMES)
    for noise_var in oj.snr_to_noise_var(np.array(snrs)):
        y = link.receive(draw, noise_var, pilot)
        if kind:
            found = oj.Receiver(frame, link.qam, pilot, **options)(y)
        else:
            found = oj.detect(y, draw.channel, frame, noise_var, link.qam)
        ber = np.asarray(found.bits != draw.bits)[:, pilot.data_mask].mean()
        yield f"{found.predicted_ber.mean() / ber:.2f} at {ber:.0e}".replace(
            "e-0", "e-"
        )


for name, row in ROWS.items():
    print(f"| {name} |", " | ".join(measure(*row)), "|", flush=True)
