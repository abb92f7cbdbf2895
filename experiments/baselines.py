"""Message passing and the MRC rake beside `detect`: their BER, and their time on all cores."""

import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from common import simulate

import otfs_jax as oj

FRAME = oj.Frame(guard="zp")  # The guard that MRC was made for.
TIMED = 3  # Seconds for which each call is repeated.
# The fading, the QAM, the SNR in dB, and the number of frames.
CASES = (
    ("integer", 4, 12, 400),
    ("integer", 4, 18, 400),
    ("integer", 16, 22, 400),
    ("one-ray", 4, 12, 100),
    ("one-ray", 4, 18, 100),
    ("one-ray", 16, 22, 100),
)


def ber_and_time(detector: Callable, link: oj.Link, snr_db: float, frames: int) -> str:
    draw = link.draw(jax.random.key(1), frames)
    noise_var = float(oj.snr_to_noise_var(snr_db))
    y = link.receive(draw, noise_var)

    @oj.spread
    def decide(y: jax.Array, channel: oj.Channel) -> jax.Array:
        found = detector(y, channel, FRAME, noise_var, link.qam)
        return found.bits if isinstance(found, oj.Detection) else link.qam.decide(found)

    compiled = jax.jit(decide).lower(y, draw.channel).compile()
    times = []
    while sum(times) < TIMED:
        start = time.perf_counter()
        bits = np.asarray(compiled(y, draw.channel))
        times.append(time.perf_counter() - start)
    each = np.median(times) / frames
    return (
        f"{np.mean((bits != draw.bits)[:, FRAME.sent_rows]):.1e}, {1e3 * each:.1f} ms"
    )


oj.use_cpu_cores()
for fading, order, snr_db, frames in CASES:
    link = oj.Link(FRAME, oj.QAM(order), oj.ChannelModel(fading=fading))
    # Vehicular B has one path at each delay, so a whole shift fills one Doppler bin.
    passing = partial(
        oj.message_passing, doppler_taps=1 if fading == "integer" else None
    )
    detectors = {
        "mmse": partial(oj.detect, iterations=1),
        "mrc": oj.mrc,
        "message passing": passing,
        "with 20 iterations": partial(passing, iterations=20),
        "detect": oj.detect,
    }
    print(f"{fading}, {order}-QAM, {snr_db} dB, {frames} frames")
    for name, detector in detectors.items():
        print(f"  {name}: {ber_and_time(detector, link, snr_db, frames)}", flush=True)

# Thaj and Viterbo's set-up, for which they publish 1.3e-3.
model = oj.ChannelModel(
    "EVA", oj.doppler_from_speed(500 / 3.6, 4e9), "one-ray", "nearest"
)
link = oj.Link(oj.Frame(64, 64, 4, "zp"), channel=model)
simulate("mrc", link, ["mrc", "detect"], [15], frames=4000, seed=1)
