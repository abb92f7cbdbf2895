"""The SNR for 10% BLER against the outage limit, and the figure of coded links."""

import sys

from common import FIGURES, RESULTS

import otfs_jax as oj

LABELS = {
    "mmse": "OTFS, the paper's MMSE, true channel",
    "ofdm-mmse": "OFDM, full MMSE, true channel",
    "no guard": "OTFS, turbo, no guard, blind",
    "turbo-detect": "OTFS, turbo, true channel",
    "outage-limit": "Outage limit",
}
RECEIVERS = [*LABELS, "ofdm-one-tap", "embedded"]
# For each QAM: the code rate, the frames a point, and where each receiver's curve starts.
LINKS = {
    4: (1 / 2, 1000, (4.5, 4, 4, 3.5, 2.5, 4)),
    16: (1 / 2, 1000, (9, 7.5, 7.5, 7, 6, 9.5)),
    64: (2 / 3, 400, (21, 18.5, 18.5, 17.5, 15, 19, 18)),
}
POWERS = {4: 0.04, 16: 0.04, 64: 0.1}  # The pilot's. 4% was chosen on other frames.
DRAWN = 16


def curve(
    name: str, order: int, snr_db: float, step: float, floor: float
) -> list[oj.BerPoint]:
    """Points from `snr_db` on, until they have crossed 10% and fallen below `floor`."""
    rate, frames, _ = LINKS[order]
    link = oj.Link(qam=oj.QAM(order))
    receiver = name.replace("embedded", "turbo-learned-embedded")
    if name == "no guard":
        pilot = oj.SuperimposedPilot(link.frame, POWERS[order])
        code = oj.frame_code(rate, link.qam, pilot)
        receiver = oj.Receiver(link.frame, link.qam, pilot, code=code)

    def point(snr_db: float) -> list[oj.BerPoint]:
        same = {"frames": frames, "seed": 1, "code": rate}
        return oj.simulate_ber(link, {name: receiver}, snr_db, **same)

    points = point(snr_db)
    while points[0].bler < 0.1:
        points = point(points[0].snr_db - step) + points
    while points[-1].bler > floor and len(points) < 8:
        points += point(points[-1].snr_db + step)
    return points


oj.use_cpu_cores()
for order in map(int, sys.argv[1:] or LINKS):
    points = []
    for name, start in zip(RECEIVERS, LINKS[order][2], strict=False):
        is_drawn = order == DRAWN and name in LABELS
        step, floor = (0.75, 0.01) if is_drawn else (0.5, 0.1)
        points += curve(name, order, start, step, floor)
        crossing = oj.snr_at_bler(points, name, 0.1)
        print(f"{order}-QAM, {name}: {crossing:.2f} dB", flush=True)
    oj.write_ber_csv(RESULTS / f"coded_{order}.csv", points)
    if order == DRAWN:
        title = "64×32, 16-QAM, 5G LDPC at rate 1/2, Vehicular B, 1 kHz Doppler"
        drawn = [point for point in points if point.receiver in LABELS]
        ax = oj.plot_bler(drawn, title=title, labels=LABELS)
        ax.set_ylim(bottom=2e-4)
        oj.save_figure(ax, FIGURES / "coded.png", dpi=150)
