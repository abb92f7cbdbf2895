"""The fast path against dense solves, side by side on this machine."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from otfs_jax.core import defaults
from otfs_jax.core.checks import whole_number
from otfs_jax.parallel.devices import local_sharding, spread
from otfs_jax.simulation.bench_jobs import NOISE_VAR, Job, Sent, jobs
from otfs_jax.simulation.bench_table import BenchRow

_MOST_SCALE = 8  # Batches grow with the devices up to here, which takes about 2 GB.


class _Turn(NamedTuple):
    """Seconds a frame for each side, and the cores that the baseline kept busy."""

    baseline: float
    one_device: float
    all_devices: float
    cores: float


def _seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def _time_and_cores(baseline: Callable[[], Any]) -> tuple[float, float]:
    calls = int(0.1 / _seconds(baseline)) + 1
    elapsed = time.perf_counter()
    busy = time.process_time()
    seconds = statistics.median(_seconds(baseline) for _ in range(calls))
    cores = (time.process_time() - busy) / (time.perf_counter() - elapsed)
    time.sleep(0.2)  # BLAS's threads spin for a while, and would slow what follows.
    return seconds, cores


def _turn(
    baseline: Callable[[], Any] | None, ours: list[Callable[[], Any]], batch: int
) -> _Turn:
    theirs, cores = _time_and_cores(baseline) if baseline else (math.nan, math.nan)
    times = [_seconds(call) / batch for call in ours]
    return _Turn(theirs, times[0], times[-1], cores)


def _measure(job: Job, repeats: int) -> Iterator[BenchRow]:
    sharding = local_sharding()
    devices = sharding.num_devices
    batch = job.frames * min(devices, _MOST_SCALE)
    batch += -batch % devices
    # Any number of devices gets the same frames, so one tolerance serves all.
    keys = jax.random.split(jax.random.key(0), job.frames)
    draw = job.link.draw(keys[np.arange(batch) % job.frames])
    frames = job.link.receive(draw, NOISE_VAR, job.pilot), draw.channel
    ours = [partial(jax.jit(job.run), *jax.block_until_ready(frames), NOISE_VAR)]
    if devices > 1:
        sharded = jax.device_put(frames, sharding)
        ours.append(partial(jax.jit(spread(job.run)), *sharded, NOISE_VAR))
    first_call = _seconds(ours[0])
    compile_time = first_call - _seconds(ours[0])

    y, channel = jax.tree.map(lambda stack: stack[0], frames)
    single = jax.jit(job.run).lower(y, channel, NOISE_VAR).compile()
    latency = min(_seconds(partial(single, y, channel, NOISE_VAR)) for _ in range(10))
    memory = getattr(single.memory_analysis(), "temp_size_in_bytes", 0)

    sent = Sent(np.asarray(y), channel, np.asarray(draw.bits))
    error = np.max([job.error(sent, jax.device_get(call())) for call in ours])
    for label, baseline in (job.baselines(sent) or {"": None}).items():
        turns = [_turn(baseline, ours, batch) for _ in range(repeats)]
        typical = _Turn(*map(statistics.median, zip(*turns, strict=True)))
        yield BenchRow(
            job=job.name,
            baseline=label,
            speedup=statistics.median(t.baseline / t.one_device for t in turns),
            baseline_time=typical.baseline,
            frames_per_second=1 / typical.one_device,
            latency=latency,
            compile_time=compile_time,
            memory=memory,
            error=float(error),
            devices=devices,
            spread_speedup=statistics.median(t.baseline / t.all_devices for t in turns),
            spread_frames_per_second=1 / typical.all_devices,
            baseline_cores=typical.cores,
            first_call=first_call,
            reference=job.reference,
            tolerance=job.tolerance,
        )


def benchmark(repeats: int = defaults.BENCH_REPEATS) -> Iterator[BenchRow]:
    """Time ZF, MMSE, `detect`, `Receiver` and a gradient, and check each one's answers.

    The set-up is complex64 at 15 dB, with a channel for each frame, under `jax.jit`: on
    the default device, and with `spread` on all. For all of a CPU's cores, call
    `use_cpu_cores` first. Each job takes turns with its dense baseline, `repeats` times.
    A wrong answer raises no error, but its row has not `passed`.
    """
    repeats = whole_number("repeats", repeats, 1)
    for job in jobs():
        yield from _measure(job, repeats)
