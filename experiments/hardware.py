"""Each impairment inside the loop, against ideal hardware, the linearised receiver and OFDM."""

from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, print_crossings, seconds, simulate

import otfs_jax as oj

oj.use_cpu_cores()

FRAMES = 400
RAPP = oj.Hardware(oj.Rapp(3))
IMPULSES = oj.Hardware(impulses=oj.ImpulsiveNoise(0.05, 10))
COARSE = oj.Hardware(converter=oj.Quantizer(2))
WANDERING = oj.Hardware(phase_noise=oj.PhaseNoise(0.5))
# Each one's order of QAM, hardware, SNRs, and the SNR for the table.
CASES = {
    "Rapp, 3 dB back-off": (16, RAPP, (14, 16, 18, 19, 20), 18),
    "Impulses, 5% at 10 dB": (4, IMPULSES, (7, 9, 11, 12, 13), 12),
    "2-bit converter": (4, COARSE, (8, 11, 12, 16, 20), 16),
    "Phase noise, 0.5°": (16, WANDERING, (14, 16, 18, 19, 20), 18),
}


def true_channel() -> None:
    figure, axes = plt.subplots(2, 2, figsize=(9.6, 7), layout="constrained")
    for index, (title, (order, hardware, snrs, _)) in enumerate(CASES.items()):
        run = partial(simulate, snr_db=snrs, frames=FRAMES, seed=1)
        link = oj.Link(qam=oj.QAM(order))
        ideal = {
            "OTFS, ideal hardware": "detect",
            "OFDM, ideal hardware": "ofdm:detect",
        }
        real = {"OTFS, in the loop": "detect", "OFDM, in the loop": "ofdm:detect"}
        real["OTFS, linearised"] = "linearised"
        if hardware is IMPULSES:
            guess = oj.Hardware(impulses=oj.ImpulsiveNoise(0.005, 100))
            real["told 0.5% at 20 dB"] = partial(oj.detect, hardware=guess)
        points = run(f"hardware_{index}_ideal", link, ideal)
        points += run(f"hardware_{index}", link, real, hardware=hardware)
        print_crossings([p for p in points if "OFDM" not in p.receiver], 1e-3)
        ax = axes.flat[index]
        shown = [p for p in points if "told" not in p.receiver]
        oj.plot_ber(shown, ax, title=f"{title}, {order}-QAM")
        ax.set_ylim(1e-5, 0.3)
        if index:
            ax.get_legend().remove()
    oj.save_figure(figure, FIGURES / "hardware.png", dpi=110)


def blind() -> None:
    link = oj.Link(qam=oj.QAM(16))
    wander = oj.Hardware(phase_noise=oj.PhaseNoise(2))
    for name, hardware in {"ideal": None, "rapp": RAPP, "2deg": wander}.items():
        receivers = {"told": "learned-superimposed"}
        if hardware is not None:
            pilot = oj.SuperimposedPilot(link.frame)
            receivers["untold"] = oj.Receiver(link.frame, link.qam, pilot)
        given = {"frames": FRAMES, "seed": 1, "hardware": hardware}
        points = simulate(
            f"hardware_{name}", link, receivers, (18, 19, 20, 21), **given
        )
        print_crossings(points, 1e-3)


def prediction_and_time() -> None:
    for title, (order, hardware, _, snr_db) in CASES.items():
        link = oj.Link(qam=oj.QAM(order))
        draw = link.draw(jax.random.key(2), FRAMES)
        noise_var = hardware.output_power * oj.snr_to_noise_var(snr_db)

        jobs = {}
        for name, radios in {"ideal": None, "real": hardware}.items():
            y = link.receive(draw, noise_var, hardware=radios)
            given = y, draw.channel, link.frame, noise_var, link.qam
            jobs[name] = partial(oj.detect, *given, hardware=radios)
        found, times = jobs["real"](), seconds(jobs, 3)
        ratio = found.predicted_ber.mean() / np.mean(found.bits != draw.bits)
        print(
            f"{title}: predicted over counted BER {ratio:.2f}, "
            f"{times['real'] / times['ideal']:.1f} times detect's time"
        )


true_channel()
blind()
prediction_and_time()
