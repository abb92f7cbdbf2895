"""The fast path against dense solves, side by side on this machine."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from otfs_jax.channel.model import ChannelModel
from otfs_jax.channel.noise import snr_to_noise_var
from otfs_jax.channel.taps import time_blocks
from otfs_jax.core import defaults
from otfs_jax.core.checks import whole_number
from otfs_jax.equalization.linear import mmse, zf
from otfs_jax.equalization.matrices import dense_channel
from otfs_jax.parallel.devices import local_sharding, spread
from otfs_jax.simulation.counts import align
from otfs_jax.simulation.link import Link
from otfs_jax.waveform.frame import Frame

_NOISE_VAR = snr_to_noise_var(15.0)
_MOST_SCALE = 8  # Batches grow with the devices up to here, which takes about 2 GB.


@dataclass(frozen=True)
class BenchRow:
    """A row of `benchmark`: one job against one baseline, in seconds and bytes.

    Attributes:
        speedup: The median over the repeats of the baseline's time over ours, on one
            device. On a CPU that is about one core.
        latency: The time of a call with one frame.
        compile_time: The time of the first call, less that of a later one.
        memory: XLA's working memory for one frame.
        error: The first frame's relative error against a float64 QR solution.
        devices: The number of devices that `spread` used.
        spread_speedup: `speedup` on all of them.
        spread_frames_per_second: Likewise.
        baseline_cores: The baseline's processor time over its elapsed time.
    """

    job: str
    baseline: str
    speedup: float
    baseline_time: float
    frames_per_second: float
    latency: float
    compile_time: float
    memory: int
    error: float
    devices: int = 1
    spread_speedup: float = math.nan
    spread_frames_per_second: float = math.nan
    baseline_cores: float = math.nan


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


def _to_time(y: np.ndarray) -> np.ndarray:
    """`[N, R·M]`: each block's samples, one antenna's after another's."""
    return np.fft.ifft(y).reshape(-1, y.shape[-1]).T


def _to_grids(blocks: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.fft.fft(blocks.T).reshape(like.shape)


def _per_block(
    blocks: np.ndarray, y: np.ndarray, noise_var: float | None
) -> np.ndarray:
    """What existing OTFS code does. Building the blocks is not charged to it."""
    rhs = _to_time(y)[..., None]
    if noise_var is not None:
        adjoint = blocks.conj().mT
        eye = np.eye(blocks.shape[-1], dtype=blocks.dtype)
        blocks = adjoint @ blocks + noise_var * eye
        rhs = adjoint @ rhs
    with np.errstate(all="ignore"):  # LU can overflow on these blocks.
        return _to_grids(np.linalg.solve(blocks, rhs)[..., 0], y)


def _whole(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
    gram = matrix.conj().T @ matrix
    gram[np.diag_indices_from(gram)] += _NOISE_VAR
    return scipy.linalg.solve(gram, matrix.conj().T @ y.T.ravel(), assume_a="pos")


def _exact(blocks: np.ndarray, y: np.ndarray, noise_var: float | None) -> np.ndarray:
    ridge = np.sqrt(noise_var or 0) * np.eye(blocks.shape[-1])
    columns = []
    for block, rhs in zip(blocks, _to_time(y.astype(complex)), strict=True):
        q, r = np.linalg.qr(np.concatenate([block, ridge]))
        columns.append(scipy.linalg.solve_triangular(r, q[: len(rhs)].conj().T @ rhs))
    return _to_grids(np.stack(columns), y)


def _turn(
    baseline: Callable[[], Any], ours: list[Callable[[], Any]], batch: int
) -> _Turn:
    calls = int(0.1 / _seconds(baseline)) + 1
    elapsed = time.perf_counter()
    busy = time.process_time()
    theirs = statistics.median(_seconds(baseline) for _ in range(calls))
    cores = (time.process_time() - busy) / (time.perf_counter() - elapsed)
    time.sleep(0.2)  # BLAS's threads spin for a while, and would slow what follows.
    one_device, all_devices = (_seconds(job) / batch for job in ours)
    return _Turn(theirs, one_device, all_devices, cores)


def _job(
    name: str, link: Link, batch: int, repeats: int, whole: bool
) -> Iterator[BenchRow]:
    frame = link.frame
    noise_var = _NOISE_VAR if name.startswith("MMSE") else None
    arguments = (frame,) if noise_var is None else (frame, noise_var)
    equalize = zf if noise_var is None else mmse
    sharding = local_sharding()
    batch += -batch % sharding.num_devices
    draw = link.draw(jax.random.key(0), batch)
    frames = jax.block_until_ready((link.receive(draw, _NOISE_VAR), draw.channel))
    sharded = jax.device_put(frames, sharding)
    ours = [
        partial(jax.jit(equalize), *frames, *arguments),
        partial(jax.jit(spread(equalize)), *sharded, *arguments),
    ]
    compile_time = _seconds(ours[0]) - _seconds(ours[0])

    y, channel = jax.tree.map(lambda stack: stack[0], frames)
    single = jax.jit(equalize).lower(y, channel, *arguments).compile()
    latency = min(_seconds(partial(single, y, channel, *arguments)) for _ in range(10))
    memory = getattr(single.memory_analysis(), "temp_size_in_bytes", 0)

    blocks = np.asarray(time_blocks(channel, frame).to_dense())
    grid = np.asarray(y)
    exact = _exact(blocks, grid, noise_var)
    miss = max(np.linalg.norm(np.asarray(job())[0] - exact) for job in ours)
    baselines = {"NumPy, a solve a block": partial(_per_block, blocks, grid, noise_var)}
    if whole:
        matrix = np.asarray(dense_channel(channel, frame))
        baselines["SciPy, one MN×MN solve"] = partial(_whole, matrix, grid)
    for label, baseline in baselines.items():
        turns = [_turn(baseline, ours, batch) for _ in range(repeats)]
        typical = _Turn(*map(statistics.median, zip(*turns, strict=True)))
        yield BenchRow(
            job=name,
            baseline=label,
            speedup=statistics.median(t.baseline / t.one_device for t in turns),
            baseline_time=typical.baseline,
            frames_per_second=1 / typical.one_device,
            latency=latency,
            compile_time=compile_time,
            memory=memory,
            error=float(miss / np.linalg.norm(exact)),
            devices=sharding.num_devices,
            spread_speedup=statistics.median(t.baseline / t.all_devices for t in turns),
            spread_frames_per_second=1 / typical.all_devices,
            baseline_cores=typical.cores,
        )


def benchmark(repeats: int = defaults.BENCH_REPEATS) -> Iterator[BenchRow]:
    """Time ZF and MMSE at 64×32 and 512×16, and MMSE at 2×2, against dense solves.

    The set-up is complex64 at 15 dB, with a new channel for every frame, under
    `jax.jit`: on the default device, and with `spread` on all. For all of a CPU's
    cores, call `use_cpu_cores` first. The sides take turns, `repeats` times.
    """
    repeats = whole_number("repeats", repeats, 1)
    large = Link(Frame(512, 16), channel=ChannelModel("EVA"))
    # A call takes about half a second on a CPU. In a shorter one, the operating system
    # may leave all the devices' threads on one core.
    scale = min(jax.local_device_count(), _MOST_SCALE)
    yield from _job("MMSE 64×32 VehB", Link(), 1024 * scale, repeats, whole=True)
    yield from _job("MMSE 512×16 EVA", large, 128 * scale, repeats, whole=False)
    yield from _job("ZF 64×32 VehB", Link(), 256 * scale, repeats, whole=False)
    yield from _job("ZF 512×16 EVA", large, 48 * scale, repeats, whole=False)
    mimo = Link(channel=ChannelModel(receive_antennas=2, send_antennas=2))
    yield from _job("MMSE 64×32 VehB 2×2", mimo, 256 * scale, repeats, whole=False)


def format_bench_table(rows: Sequence[BenchRow]) -> str:
    """The rows of `benchmark` as a plain-text table."""
    everywhere = f"on {max((row.devices for row in rows), default=1)}"
    head = ["job", "baseline", "its time", "its cores", "speed-up on 1", everywhere]
    head += ["frames/s on 1", everywhere, "latency", "compile", "memory", "error"]
    lines = [
        [
            row.job,
            row.baseline,
            f"{row.baseline_time * 1e3:.1f} ms",
            f"{row.baseline_cores:.1f}",
            f"{row.speedup:,.1f}×",
            f"{row.spread_speedup:,.1f}×",
            f"{row.frames_per_second:,.0f}",
            f"{row.spread_frames_per_second:,.0f}",
            f"{row.latency * 1e3:.2f} ms",
            f"{row.compile_time:.1f} s",
            f"{row.memory / 1e6:.1f} MB",
            f"{row.error:.0e}",
        ]
        for row in rows
    ]
    return align([head, *lines])
