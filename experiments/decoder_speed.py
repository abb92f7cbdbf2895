"""The LDPC decoder against Sionna's at its best, at n = 4096 and rate 1/2, on one core.

Run it under `taskset -c 0`. It needs `pip install sionna-no-rt`, and a C++ compiler for
`torch.compile`. Both decoders get the same LLRs, and the fewest iterations that fail no more
blocks than 20 flooding iterations of sum-product, which is Sionna's default.

With the argument `options`, it compares Sionna's check-node rules, schedules and batch
sizes instead, which is how RULE and the batches were chosen. The counts of failed blocks are kept
in results/, and PyTorch keeps what it compiles, so a second run is mostly timing.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product

import jax
import numpy as np
import torch
from common import RESULTS, seconds
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import otfs_jax as oj

RULE = "boxplus"
BATCH = 16
COMPILED_BATCH = 4
BLOCKS = 1024
RULES = "boxplus-phi", "boxplus", "offset-minsum", "minsum"
MOST_ITERATIONS = {"flooding": 40, "layered": 16}

torch.set_num_threads(1)
torch.set_grad_enabled(False)
code = oj.LDPC(2048 - 16, 4096)  # Sionna's k includes the CRC.
sionna = partial(LDPC5GDecoder, LDPC5GEncoder(2048, 4096, num_bits_per_symbol=2))
random = np.random.default_rng(0)
bits = random.integers(2, size=(BLOCKS, code.num_bits))
signs = 2.0 * np.asarray(code.encode(bits)) - 1


def noisy_llrs(ebn0_db: float) -> np.ndarray:
    variance = oj.snr_to_noise_var(ebn0_db)
    received = signs + np.sqrt(variance) * random.normal(size=signs.shape)
    return np.array(2 * received / variance, np.float32)


LLRS = {ebn0_db: noisy_llrs(ebn0_db) for ebn0_db in (1.25, 1.5, 2.5)}


def their_failures(
    ebn0_db: float, rule: str, schedule: str, iterations: int, blocks: int
) -> np.ndarray:
    """How many blocks Sionna gets wrong after 0, 1, ... `iterations` iterations."""
    file = RESULTS / f"sionna_{ebn0_db}_{rule}_{schedule}_{iterations}_{blocks}.txt"
    if not file.exists():
        is_wrong = np.ones((iterations + 1, blocks), bool)

        def score(
            messages: torch.Tensor, done: int, llrs: torch.Tensor
        ) -> torch.Tensor:
            found = llrs[:, : code.num_bits].numpy() <= 0  # Its own sign is reversed.
            is_wrong[done, rows] = (found != bits[rows]).any(-1)
            return messages

        decoder = sionna(
            rule, "sum", schedule, num_iter=iterations, v2c_callbacks=[score]
        )
        for rows in np.arange(blocks).reshape(-1, BATCH):
            decoder(torch.from_numpy(LLRS[ebn0_db][rows]))
        RESULTS.mkdir(exist_ok=True)
        np.savetxt(file, is_wrong.sum(-1), "%d")
    return np.loadtxt(file, int)


def our_failures(llrs: np.ndarray, iterations: int) -> int:
    return int((np.asarray(code.decode(llrs, iterations).bits) != bits).any(-1).sum())


def job(decoder: Callable, ebn0_db: float, batch: int, blocks: int) -> Callable:
    parts = torch.from_numpy(LLRS[ebn0_db][:blocks]).split(batch)
    return lambda: [decoder(part) for part in parts]


def compare_options(ebn0_db: float = 1.25, blocks: int = 256) -> None:
    """The iterations that each of Sionna's decoders needs, and the time of one."""
    target = their_failures(ebn0_db, RULES[0], "flooding", 40, blocks)[20]
    print(f"Its default fails {target} of {blocks} blocks at {ebn0_db} dB.")
    for (schedule, most), rule in product(MOST_ITERATIONS.items(), RULES):
        failures = their_failures(ebn0_db, rule, schedule, most, blocks)
        needed = np.argmax(failures <= target) or f"over {most}"
        decoder = sionna(rule, "sum", schedule, num_iter=4)
        taken = seconds({"": job(decoder, ebn0_db, BATCH, BATCH)}, repeats=3)[""]
        print(f"{schedule}, {rule}: {needed} x {1e3 * taken / BATCH / 4:.2f} ms")

    eager = sionna(RULE, num_iter=4)
    modes = {"eager": eager, "compiled": torch.compile(eager, dynamic=False)}
    jobs = {
        f"{RULE}, {mode}, batches of {batch}": job(modes[mode], ebn0_db, batch, 64)
        for mode, batch in product(modes, (1, 4, 16, 64))
    }
    for name, taken in seconds(jobs, repeats=5).items():
        print(f"{name}: {1e3 * taken / 64 / 4:.2f} ms an iteration")


def compare_decoders(ebn0_db: float, timed: int = 64) -> None:
    """Time both at equal BLER. Sionna has `timed` blocks, so that both take about a second."""
    llrs = LLRS[ebn0_db]
    failures = their_failures(ebn0_db, RULE, "flooding", 20, BLOCKS)
    theirs = int(np.argmax(failures <= failures[20]))
    # A layered iteration does about as much as two flooding ones.
    ours = theirs // 2
    while our_failures(llrs, ours) <= failures[20]:
        ours -= 1
    while (failed := our_failures(llrs, ours)) > failures[20]:
        ours += 1
    print(
        f"{ebn0_db} dB. Sionna fails {failures[theirs]} blocks with {theirs} iterations, "
        f"and ours {failed} with {ours}."
    )
    eager = sionna(RULE, num_iter=theirs)
    compiled = torch.compile(eager, dynamic=False)
    jobs = {
        "Sionna's default": job(sionna(), ebn0_db, BATCH, timed),
        "Sionna, tuned": job(eager, ebn0_db, BATCH, timed),
        "Sionna, tuned and compiled": job(compiled, ebn0_db, COMPILED_BATCH, timed),
    }
    jobs["Ours, no early stop"] = partial(code.decode, llrs, ours, stop_early=False)
    jobs["Ours"] = partial(code.decode, llrs, ours)
    for name, taken in seconds(jobs, repeats=3).items():
        blocks = timed if name.startswith("Sionna") else BLOCKS
        print(f"  {name}: {1e3 * taken / blocks:.2f} ms a block", flush=True)


if sys.argv[1:] == ["options"]:
    compare_options()
else:
    start = time.perf_counter()
    jax.jit(code.decode).lower(signs[0]).compile()
    print(f"Compiling ours: {time.perf_counter() - start:.1f} s")
    for ebn0_db in LLRS:
        compare_decoders(ebn0_db)
