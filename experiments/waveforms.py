"""Which waveform wins: uncoded and coded, with the true channel and with none.

It calls the receivers itself, so that each compiles once for all Doppler shifts.
"""

import json
import math
from dataclasses import dataclass

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, RESULTS

import otfs_jax as oj

FRAMES = {
    "OTFS": oj.Frame(),
    "OTSM": oj.Frame(waveform="otsm"),
    "AFDM": oj.Frame(waveform="afdm"),
    "AFDM, one block": oj.Frame(guard="rcp", waveform="afdm"),
    "OFDM": oj.Frame(waveform="ofdm"),
}
DOPPLERS = (100, 1000, 2500, 5000)
POWERS = (0.05, 0.1, 0.25)  # The pilot's share. The best on the tuning frames is used.
TESTING = (1, 200)  # The seed, and the number of frames.
TUNING = (2, 40)
UNCODED_SNR = 12
ROUNDS = 14
QAM = oj.QAM(4)
PANELS = {
    "uncoded, true channel": f"BER at {UNCODED_SNR} dB",
    "uncoded, blind": f"BER at {UNCODED_SNR} dB",
    "coded, true channel": "$E_s/N_0$ for 10% BLER (dB)",
    "coded, blind": "$E_s/N_0$ for 10% BLER (dB)",
}


@dataclass
class Trial:
    """One waveform at one speed. With no pilot's `power`, the receiver has the true channel."""

    link: oj.Link
    is_coded: bool

    def errors(self, snr_db: float, power: float | None, frames: tuple) -> np.ndarray:
        """The share of each frame's bits that are wrong."""
        frame = self.link.frame
        seed, count = frames
        pilot = oj.SuperimposedPilot(frame, power) if power else oj.NoPilot(frame)
        code = oj.frame_code(1 / 2, QAM, pilot) if self.is_coded else None
        draw = self.link.draw(jax.random.key(seed), count)
        draw = self.link.encode(draw, code, pilot) if code else draw
        noise_var = float(oj.snr_to_noise_var(snr_db))
        y = self.link.receive(draw, noise_var, pilot)
        if power:
            rounds = None if code else ROUNDS
            found = oj.spread(oj.Receiver(frame, QAM, pilot, rounds=rounds, code=code))(
                y
            )
        else:
            found = oj.spread(
                lambda y, channel: oj.detect(
                    y, channel, frame, noise_var, QAM, code=code
                )
            )(y, draw.channel)
        if code:
            return np.mean(np.asarray(found.decoded.bits != draw.message), 1)
        return np.mean(np.asarray(found.bits != draw.bits), (1, 2, 3))

    def best_power(self, snr_db: float) -> float:
        return min(POWERS, key=lambda power: self.errors(snr_db, power, TUNING).mean())

    def threshold(self, snr_db: float, power: float | None) -> float:
        """The SNR for 10% BLER, between two points 1 dB apart. The search starts at `snr_db`."""

        def bler(snr_db: float) -> float:
            return max(
                np.mean(self.errors(snr_db, power, TESTING) > 0), 0.5 / TESTING[1]
            )

        rates = [bler(snr_db)]
        step = 1 if rates[0] > 0.1 else -1
        while (rates[-1] > 0.1) == (step > 0):
            if len(rates) > 8:
                return math.nan
            snr_db += step
            rates.append(bler(snr_db))
        return snr_db - step * math.log(rates[-1] / 0.1) / math.log(
            rates[-1] / rates[-2]
        )


def measure(frame: oj.Frame, doppler: float) -> dict[str, float]:
    link = oj.Link(frame, QAM, oj.ChannelModel(max_doppler=doppler))
    uncoded = Trial(link, is_coded=False)
    coded = Trial(link, is_coded=True)
    known = coded.threshold(5 if doppler < 500 else 3, None)
    start = round(known + 1 + doppler / 2000)
    uncoded_power = uncoded.best_power(UNCODED_SNR)
    coded_power = coded.best_power(start - 0.5)
    return {
        "uncoded, true channel": uncoded.errors(UNCODED_SNR, None, TESTING).mean(),
        "uncoded, blind": uncoded.errors(UNCODED_SNR, uncoded_power, TESTING).mean(),
        "coded, true channel": known,
        "coded, blind": coded.threshold(start, coded_power),
        "uncoded pilot": uncoded_power,
        "coded pilot": coded_power,
    }


def draw_figure(results: dict[str, list[dict[str, float]]]) -> None:
    figure, axes = plt.subplots(
        2, 2, figsize=(9, 6.6), sharey="row", layout="constrained"
    )
    for ax, (panel, quantity) in zip(axes.flat, PANELS.items(), strict=True):
        for (name, rows), marker in zip(results.items(), "osD^v", strict=True):
            values = [row[panel] for row in rows]
            ax.plot(DOPPLERS, values, marker=marker, fillstyle="none", label=name)
        ax.set(xscale="log", xlabel="Largest Doppler shift (Hz)", ylabel=quantity)
        ax.set(
            yscale="log" if "BER" in quantity else "linear", title=panel.capitalize()
        )
        ax.set_xticks(DOPPLERS, map(str, DOPPLERS))
        ax.grid(color="0.9")
        ax.label_outer()
    axes[0, 0].legend(fontsize=9)
    oj.save_figure(figure, FIGURES / "waveforms.png", dpi=130)


if __name__ == "__main__":
    oj.use_cpu_cores()
    RESULTS.mkdir(exist_ok=True)
    results = {name: [] for name in FRAMES}
    for name, frame in FRAMES.items():
        for doppler in DOPPLERS:
            row = measure(frame, doppler)
            results[name].append(row)
            cells = "; ".join(f"{key} {value:.3g}" for key, value in row.items())
            print(f"{name}, {doppler} Hz: {cells}", flush=True)
    (RESULTS / "waveforms.json").write_text(json.dumps(results, default=float))
    draw_figure(results)
