"""Shaped pulses: their leakage, their taps' accuracy and their BER (docs/results-sensing.md)."""

from dataclasses import replace

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, print_crossings, simulate
from paths import FRAME, draw_paths, sent_and_received

import otfs_jax as oj

FINE = 8


def leakage(frame: oj.Frame, backoff_db: float | None = None) -> float:
    x = oj.Link(frame).draw(jax.random.key(0), 32).symbols
    signal = oj.modulate(x, frame, oversample=FINE)
    signal = signal if backoff_db is None else oj.Rapp(backoff_db)(signal)
    return float(np.median(oj.aclr_db(signal, frame, oversample=FINE)))


def tap_error(pulse: oj.RootRaisedCosine) -> float:
    """In dB, against the oversampled modem, for a path half a sample off the grid at 3 kHz."""
    frame, lag, shift = replace(FRAME, pulse=pulse), 2.5, 3000 / FRAME.sample_rate
    x = oj.Link(frame).draw(jax.random.key(0)).symbols
    signal = np.asarray(oj.modulate(x, frame, oversample=FINE))
    signal = signal * np.exp(
        2j * np.pi * shift * (np.arange(len(signal)) / FINE - pulse.span)
    )
    late = np.pad(signal, (round((lag + pulse.reach) * FINE), 0))[: len(signal)]
    expected = oj.demodulate(late, frame, oversample=FINE)
    channel = oj.Paths([1], [lag / frame.sample_rate], [3000]).channel(frame, 3)
    return float(20 * np.log10(oj.evm(oj.ChannelOperator(channel, frame)(x), expected)))


def figure() -> None:
    both, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    x = oj.Link(FRAME).draw(jax.random.key(0), 32).symbols
    shaped = oj.modulate(x, FRAME, oversample=4)
    signals = {
        "Rectangular": oj.modulate(x, replace(FRAME, pulse=None), oversample=4),
        "RRC, amplified": oj.Rapp(6)(shaped),
        "RRC": shaped,
    }
    oj.plot_spectrum(
        signals, FRAME, left, oversample=4, title="The transmitted spectrum"
    )
    true = jax.tree.map(lambda each: each[0], draw_paths(np.random.default_rng(3), 1))
    x, y = sent_and_received(true, 0, 0)
    title = "Five paths at 0 dB, with rings at their estimates"
    oj.plot_paths(
        y, x, FRAME, oj.estimate_paths(y, x, FRAME), right, max_doppler=2e3, title=title
    )
    oj.save_figure(both, FIGURES / "pulses.png", dpi=130)


if __name__ == "__main__":
    oj.use_cpu_cores()
    print(f"Rectangular: ACLR {leakage(replace(FRAME, pulse=None)):.1f} dB")
    for rolloff in 0.1, 0.15, 0.25, 0.5:
        shaped = replace(FRAME, pulse=oj.RootRaisedCosine(rolloff))
        errors = [
            tap_error(oj.RootRaisedCosine(rolloff, reach)) for reach in (4, 8, 16)
        ]
        print(
            f"{rolloff}: ACLR {leakage(shaped):.1f} dB, {leakage(shaped, 6):.1f} at 6 dB of "
            f"back-off; error at reaches of 4, 8 and 16: {np.round(errors, 1)} dB"
        )
    figure()
    model = oj.ChannelModel(delay_mode="fractional")
    pulses = {
        "oddm": oj.RootRaisedCosine(),
        "zak": oj.RootRaisedCosine(doppler_rolloff=0.25),
    }
    for name, pulse in ({"plain": None} | pulses).items():
        link = oj.Link(replace(FRAME, guard="rcp", pulse=pulse), channel=model)
        receivers = ["mmse", "detect", "learned-superimposed"]
        print_crossings(
            simulate(name, link, receivers, [8, 10, 12, 14, 16], frames=256), 1e-2
        )
