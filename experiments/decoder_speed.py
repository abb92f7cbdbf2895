"""The LDPC decoder against Sionna's, at n = 4096 and rate 1/2, on the same LLRs and cores.

It needs `pip install sionna-no-rt`. Sionna runs its default, 20 flooding iterations of
sum-product, in its fastest batch size. Ours gets the fewest iterations that fail no more
blocks than that.
"""

import os
import time
from functools import partial

import jax
import numpy as np
import torch
from common import seconds
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import otfs_jax as oj

BLOCKS = 1024
TIMED = 128  # For Sionna, so that both take a second or so.

oj.use_cpu_cores()
torch.set_num_threads(len(os.sched_getaffinity(0)))
code = oj.LDPC(2048 - 16, 4096)  # Sionna's k includes the CRC.
encoder = LDPC5GEncoder(2048, 4096, num_bits_per_symbol=2)
theirs = LDPC5GDecoder(encoder, num_iter=20)
random = np.random.default_rng(0)
bits = random.integers(2, size=(BLOCKS, code.num_bits))
signs = 2.0 * np.asarray(code.encode(bits)) - 1

start = time.perf_counter()
jax.jit(code.decode).lower(signs[0]).compile()
print(f"Compiling: {time.perf_counter() - start:.1f} s")


def by_sionna(llrs: np.ndarray, batch: int) -> np.ndarray:
    with torch.inference_mode():
        parts = [theirs(part) for part in torch.from_numpy(llrs).split(batch)]
    return torch.cat(parts).numpy()[:, : code.num_bits]


def bler(found: np.ndarray | jax.Array) -> float:
    return float((np.asarray(found) != bits).any(-1).mean())


for ebn0_db in 1.25, 1.5, 2.5:
    variance = oj.snr_to_noise_var(ebn0_db)
    received = signs + np.sqrt(variance) * random.normal(size=signs.shape)
    llrs = np.array(2 * received / variance, np.float32)
    their_bler = bler(by_sionna(llrs, 32))
    # Where neither fails a block, BLER cannot tell, so keep the last number.
    if their_bler:
        iterations = next(
            n for n in range(8, 21) if bler(code.decode(llrs, n).bits) <= their_bler
        )
    ours = oj.spread(partial(code.decode, iterations=iterations))
    jobs = {f"{n}": partial(by_sionna, llrs[:TIMED], n) for n in (8, 32, TIMED)}
    times = seconds(jobs | {"ours": partial(ours, llrs)}, repeats=3)
    own = times.pop("ours") / BLOCKS
    best = min(times.values()) / TIMED
    print(
        f"{ebn0_db} dB. Sionna: BLER {their_bler:.4f}, {1e3 * best:.1f} ms. "
        f"{iterations} iterations: BLER {bler(ours(llrs).bits):.4f}, {1e3 * own:.2f} ms. "
        f"{best / own:.0f} times as fast.",
        flush=True,
    )
