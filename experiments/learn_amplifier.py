"""Learn amplifiers from 200 received frames, and compare with the receiver that knows them.

The measured one needs OTFS_REFERENCE_DATA to name a folder with hardware/amplifier.npz, which
holds aligned `input` and `output` samples.
"""

import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import RESULTS, print_crossings, simulate, trained

import otfs_jax as oj

ORDERS = np.array([1, 3, 5, 7])
SNR_DB = 19


def measured() -> oj.MeasuredAmplifier:
    """The measured amplifier's curve: a polynomial of orders 1, 3, 5 and 7."""
    data = np.load(Path(os.environ["OTFS_REFERENCE_DATA"], "hardware/amplifier.npz"))
    sent = data["input"].reshape(-1, 1)
    weights = np.linalg.lstsq(sent * np.abs(sent) ** (ORDERS - 1), data["output"])[0]
    inputs = np.linspace(0, np.abs(sent).max(), 65)[1:]
    return oj.MeasuredAmplifier(inputs, inputs[:, None] ** ORDERS @ weights, 3)


def with_memory(echo: complex) -> Callable:
    """Saleh's tube after a short filter, which therefore is no part of the channel."""

    def amplifier(samples: jax.Array) -> jax.Array:
        earlier = jnp.pad(samples, (1, 0))[:-1]
        return oj.Saleh(3)((1 - abs(echo) ** 2) ** 0.5 * samples + echo * earlier)

    return amplifier


def compare(
    name: str, amplifier: Callable, flags: dict[str, str], code: float | None = None
) -> None:
    link, hardware = oj.Link(qam=oj.QAM(16)), oj.Hardware(amplifier)
    pilot = oj.SuperimposedPilot(link.frame)
    draw = link.draw(jax.random.key(7), 200)
    if code:
        draw = link.encode(draw, oj.frame_code(code, link.qam, pilot), pilot)
    noise_var = hardware.output_power * oj.snr_to_noise_var(SNR_DB)
    y = link.receive(draw, noise_var, pilot, hardware=hardware)
    path = RESULTS / f"amplifier_{name}.npz"
    np.savez(path, grid=y, **{} if code else {"bits": draw.bits})

    known = {"known": amplifier}
    for label, more in flags.items():
        line = f"amplifier --data {path} --qam 16 --pilot superimposed {more}"
        known[label] = trained(f"amplifier_{name}", line).hardware.amplifier
    receivers = {
        label: oj.Receiver(link.frame, link.qam, pilot, hardware=oj.Hardware(each))
        for label, each in known.items()
    }
    given = {"frames": 300, "seed": 1, "hardware": hardware}
    points = simulate(
        f"amplifier_{name}", link, receivers, (18, 19, 20, 22, 24), **given
    )
    print_crossings(points, 1e-3)


oj.use_cpu_cores()
RESULTS.mkdir(exist_ok=True)
compare("rapp", oj.Rapp(3), {"learned": ""})
compare("saleh", oj.Saleh(3), {"learned": ""})
compare("no_bits", oj.Saleh(3), {"learned": "--code-rate 1/2"}, code=0.5)
for name, echo in {"weak_echo": 0.15 + 0.1j, "strong_echo": 0.3 + 0.2j}.items():
    compare(name, with_memory(echo), {"learned": "--memory 1", "with no memory": ""})
if "OTFS_REFERENCE_DATA" in os.environ:
    compare("measured", measured(), {"learned": ""})
