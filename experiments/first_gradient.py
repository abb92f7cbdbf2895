"""The wait and the memory for the first loss and gradient of a guard-free `Receiver`."""

import multiprocessing
import resource
import time

import equinox as eqx
import jax

import otfs_jax as oj

FRAMES = 4


def measure(is_coded: bool) -> None:
    link = oj.Link()
    pilot = oj.SuperimposedPilot(link.frame)
    code = oj.LDPC(2048, 4096, 2) if is_coded else None
    draw = link.draw(jax.random.key(0), FRAMES)
    if code is not None:
        draw = link.encode(draw, code, pilot)
    y = jax.block_until_ready(link.receive(draw, 0.3 if is_coded else 0.05, pilot))
    receiver = oj.Receiver(link.frame, link.qam, pilot, code=code)

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def step(receiver: oj.Receiver, y: jax.Array, bits: jax.Array) -> jax.Array:
        return oj.bit_loss(receiver(y).llrs, bits)

    waits = []
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(step(receiver, y, draw.bits))
        waits.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{'With a code' if is_coded else 'Uncoded'}: {waits[0]:.1f} s in {peak:.2f} GB, "
        f"and then {1e3 * min(waits) / FRAMES:.0f} ms a frame",
        flush=True,
    )


if __name__ == "__main__":
    # Each in a process of its own, so that nothing is cached and the peak is its own.
    for is_coded in False, True:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(measure, (is_coded,))
