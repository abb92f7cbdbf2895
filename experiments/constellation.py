"""Train 64 points end to end, through the channel, the loop and the decoder."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import FIGURES, simulate

import otfs_jax as oj

RATE = 2 / 3

oj.use_cpu_cores()
link = oj.Link(qam=oj.QAM(64))
pilot = oj.NoPilot(link.frame)
code = oj.frame_code(RATE, link.qam, pilot)


def loss(points: jax.Array, key: jax.Array) -> jax.Array:
    frame_key, snr_key = jax.random.split(key)
    noise_var = oj.snr_to_noise_var(
        jax.random.uniform(snr_key, minval=14.5, maxval=16.5)
    )
    qam = oj.Constellation(points)
    draw = link.encode(link.draw(frame_key), code)
    y = link.transmit(draw, qam.map(draw.bits)) + jnp.sqrt(noise_var) * draw.noise
    found = oj.detect(y, draw.channel, link.frame, noise_var, qam, 5, code=code)
    return oj.bit_loss(found.llrs, draw.bits)


start = jnp.stack([link.qam.points.real, link.qam.points.imag], axis=-1)
optimizer = optax.adam(optax.cosine_decay_schedule(0.01, 200))
run = oj.train(
    start, loss, optimizer, 200, batch_size=8, validation_size=64, max_gradient=1.0
)
trained = oj.Constellation(np.asarray(run.model), "64 trained points")

for name, qam in {"qam": link.qam, "trained": trained}.items():
    points = simulate(
        f"constellation_{name}",
        oj.Link(qam=qam),
        ["turbo-detect"],
        (17, 17.5, 18),
        frames=800,
        seed=1,
        code=code,
    )
    print(
        f"{qam.name}: 10% BLER at {oj.snr_at_bler(points, 'turbo-detect', 0.1):.2f} dB"
    )

ax = oj.plot_constellation(
    link.qam.points, trained, title="64-QAM, and the trained points"
)
oj.save_figure(ax, FIGURES / "constellation.png", dpi=110)
