"""What each part costs beside one MMSE solve, at the paper's set-up and 15 dB."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from common import seconds

import otfs_jax as oj

link = oj.Link()
noise_var = oj.snr_to_noise_var(15)
count = 32
frame = link.frame
qam = link.qam
keys = jax.random.split(jax.random.key(0), count)
draw = link.draw(keys[0], count)
y = link.receive(draw, noise_var)


def loss(y: jax.Array, channel: oj.Channel, noise_var: float) -> jax.Array:
    return oj.symbol_loss(oj.mmse(y, channel, frame, noise_var), draw.symbols)


def simulate_without_equalizer(key: jax.Array) -> jax.Array:
    one = link.draw(key)
    return (qam.decide(link.receive(one, noise_var)) != one.bits).sum()


def one_by_one(function: Callable[..., Any], frames: list[jax.Array]) -> list[Any]:
    return [jax.block_until_ready(function(each)) for each in frames]


def job(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    return partial(jax.jit(function), *arguments)


given = y, draw.channel, frame, noise_var
jobs = {
    "mmse": job(oj.mmse, *given),
    "mmse, loss only": job(loss, y, draw.channel, noise_var),
    "loss and gradient": job(
        jax.value_and_grad(loss, (0, 1, 2)), y, draw.channel, noise_var
    ),
    "mmse, solver='cholesky'": job(partial(oj.mmse, solver="cholesky"), *given),
    "detect": job(oj.detect, *given, qam),
    "bits, fading, modem, noise, counting": job(
        partial(jax.lax.map, simulate_without_equalizer), keys
    ),
}
for size in 64, 640:
    ofdm = oj.Link(oj.Frame(size, 32, size // 3, waveform="ofdm"))
    own = ofdm.draw(keys[0], count)
    arguments = ofdm.receive(own, noise_var), own.channel, ofdm.frame, noise_var, qam
    jobs[f"detect, OFDM on {size} subcarriers"] = job(oj.detect, *arguments)
hard = oj.Link(channel=oj.ChannelModel(max_doppler=7.5e3))
hard_draw = hard.draw(keys[0], count)
for solver in "cg", "cholesky":
    arguments = hard.receive(hard_draw, 1e-4), hard_draw.channel, frame, 1e-4
    jobs[f"40 dB and 7.5 kHz, {solver}"] = job(
        partial(oj.mmse, solver=solver), *arguments
    )
for receivers in 2, 4:
    model = oj.ChannelModel(receive_antennas=receivers, send_antennas=2)
    several = oj.Link(channel=model)
    drawn = several.draw(keys[0], count)
    arguments = several.receive(drawn, noise_var), drawn.channel, frame
    jobs[f"mmse, {receivers}×2 antennas"] = job(oj.mmse, *arguments, noise_var)
    jobs[f"zf, {receivers}×2 antennas"] = job(oj.zf, *arguments)
for pilot in oj.EmbeddedPilot(frame, 20), oj.SuperimposedPilot(frame):
    for kind, bounds in ("given the bounds", (20, 1e3)), ("blind", ()):
        receiver = oj.Receiver(frame, qam, pilot, *bounds)
        name, grids = (
            f"{type(pilot).__name__}, {kind}",
            link.receive(draw, noise_var, pilot),
        )
        jobs[name] = job(receiver, grids)
        jobs[f"{name}, no jit"] = partial(receiver, grids)
        jobs[f"{name}, one by one"] = partial(one_by_one, receiver, list(grids))

blocks = np.asarray(oj.effective_channel(draw.channel, frame).to_diagonal())
rhs = np.fft.ifft(y).mT[..., None]
ridge = noise_var * np.eye(64, dtype=np.float32)
jobs["NumPy, a solve a block"] = lambda: [
    np.linalg.solve(h.conj().mT @ h + ridge, h.conj().mT @ b)
    for h, b in zip(blocks, rhs, strict=True)
]
times = seconds(jobs)
for name, value in times.items():
    print(
        f"{name:48} {value / count * 1e3:7.2f} ms {value / times['mmse']:6.1f} solves"
    )
