"""The loop of docs/own-receivers.md against `detect`: its errors and its time."""

from functools import partial

import jax
from common import seconds

import otfs_jax as oj


def own(
    y: jax.Array, channel: oj.Channel, frame: oj.Frame, noise_var: float, qam: oj.QAM
) -> jax.Array:
    belief = oj.Belief(0, 1)
    estimate = oj.linear_step(y, channel, frame, noise_var, belief)
    for _ in range(7):
        belief = belief.damped(oj.symbol_step(estimate, qam), 0.8)
        estimate = oj.linear_step(y, channel, frame, noise_var, belief)
    return qam.llrs(estimate.mean, estimate.var)


jobs = {
    "detect": jax.jit(lambda *given: oj.detect(*given).llrs),
    "own, under jit": jax.jit(own),
    "own, outside jit": own,
}
for order, snr_db in (4, 10), (16, 18):
    link = oj.Link(qam=oj.QAM(order))
    draw = link.draw(jax.random.key(0), 64)
    noise_var = oj.snr_to_noise_var(snr_db)
    given = link.receive(draw, noise_var), draw.channel, link.frame, noise_var, link.qam
    times = seconds({name: partial(job, *given) for name, job in jobs.items()}, 31)
    for name, job in jobs.items():
        errors = ((job(*given) > 0) != draw.bits).sum()
        print(
            f"{order}-QAM at {snr_db} dB, {name}: {errors} errors, "
            f"{times[name] / times['detect']:.2f} times detect's time"
        )
