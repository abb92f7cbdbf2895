"""The blind, guard-free receiver, beside `detect` with the true channel."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import otfs_jax as oj

oj.use_cpu_cores()
Model = oj.ChannelModel
BATCH = 10  # Frames a device.


class Case(NamedTuple):
    link: oj.Link
    snr_db: float = 12
    frames: int = 600
    offset: float = 0  # A shift of every path, in hertz.


def link(
    channel: oj.ChannelModel | None = None, order: int = 4, **frame: Any
) -> oj.Link:
    return oj.Link(oj.Frame(**frame), oj.QAM(order), channel or Model())


FIVE = {
    "Jakes, 1 kHz": Case(link()),
    "Jakes, 100 Hz": Case(link(Model(max_doppler=100))),
    "Jakes, 1 kHz, offset by 2 kHz": Case(link(), offset=2e3),
    "One ray a tap, 1 kHz": Case(link(Model(fading="one-ray"))),
    "One ray a tap, 4 kHz": Case(link(Model(max_doppler=4e3, fading="one-ray"))),
}
FURTHER = {
    "Jakes, 4 kHz": Case(link(Model(max_doppler=4e3)), 12, 300),
    "TDL-C, 2 µs": Case(link(Model(oj.Profile.named("TDL-C", 2e-6))), 11, 300),
    "Line of sight: TDL-D, 1 µs": Case(
        link(Model(oj.Profile.named("TDL-D", 1e-6))), 10, 300
    ),
    "Fractional delays": Case(
        link(Model(delay_mode="fractional"), guard_length=26), 12, 300
    ),
    "N = 8": Case(link(num_symbols=8), 14, 1200),
    "512×16, EVA": Case(
        link(Model("EVA"), num_subcarriers=512, num_symbols=16), 11, 100
    ),
    "16-QAM": Case(link(order=16), 18, 300),
    "64-QAM": Case(link(order=64), 26, 200),
    "64-QAM again": Case(link(order=64), 30, 200),
    "64-QAM, Jakes, 3 kHz": Case(link(Model(max_doppler=3e3), 64), 30, 40),
    "Jakes, 7 kHz": Case(link(Model(max_doppler=7e3)), 12, 40),
}


@cache
def receiver(frame: oj.Frame, qam: oj.QAM, bound: float | None) -> Callable[..., Any]:
    model = oj.Receiver(frame, qam, oj.SuperimposedPilot(frame), max_doppler=bound)
    return jax.pmap(lambda y: model(y))


def measure(case: Case, bounds: dict[str, float]) -> dict[str, float]:
    """BERs on the same frames, with the same pilot."""
    frame = case.link.frame
    qam = case.link.qam
    pilot = oj.SuperimposedPilot(frame)
    time = np.arange(frame.num_samples) / frame.sample_rate
    shift = np.exp(2j * np.pi * case.offset * time).astype(np.complex64)
    shape = jax.device_count(), BATCH

    def batch(index: int) -> dict[str, float]:
        draw = case.link.draw(jax.random.fold_in(jax.random.key(1), index), shape)
        draw = eqx.tree_at(lambda d: d.channel.taps, draw, draw.channel.taps * shift)

        def ber(found: oj.Detection) -> float:
            return np.mean(np.asarray(found.bits) != np.asarray(draw.bits))

        def informed(snr_db: float) -> float:
            noise_var = oj.snr_to_noise_var(snr_db)
            y = case.link.receive(draw, noise_var, pilot)
            return ber(oj.detect(y, draw.channel, frame, noise_var, qam, pilot=pilot))

        y = np.asarray(case.link.receive(draw, oj.snr_to_noise_var(case.snr_db), pilot))
        found = receiver(frame, qam, None)(y)
        return {
            "detect": informed(case.snr_db),
            "detect, 0.5 dB less": informed(case.snr_db - 0.5),
            **{name: ber(receiver(frame, qam, b)(y)) for name, b in bounds.items()},
            "blind": ber(found),
            "its prediction": np.mean(np.asarray(found.predicted_ber)),
        }

    rows = [batch(index) for index in range(-(-case.frames // np.prod(shape)))]
    return {name: np.mean([row[name] for row in rows]) for name in rows[0]}


for cases, bounds in (FIVE, {"bound 1 kHz": 1e3, "bound 5 kHz": 5e3}), (FURTHER, {}):
    for name, case in cases.items():
        figures = "; ".join(f"{k} {v:.2e}" for k, v in measure(case, bounds).items())
        print(f"{name}, {case.snr_db} dB, {case.frames} frames: {figures}", flush=True)
