"""The fast path against dense solves, side by side on this machine."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg

from otfs_jax.channel.fading import ChannelModel
from otfs_jax.channel.noise import snr_to_noise_var
from otfs_jax.channel.taps import Channel, time_blocks
from otfs_jax.checks import whole_number
from otfs_jax.equalization.linear import mmse, zf
from otfs_jax.equalization.matrices import dense_channel
from otfs_jax.linalg.batching import piece_size
from otfs_jax.simulation.counts import align
from otfs_jax.simulation.link import Link
from otfs_jax.waveform.frame import Frame

_NOISE_VAR = snr_to_noise_var(15.0)


@dataclass(frozen=True)
class BenchRow:
    """One job against one baseline. Times are in seconds, and memory in bytes.

    Attributes:
        speedup: The median over the repeats of the baseline's time over ours.
        latency: The time of a call with one frame.
        compile_time: The time of the first call, less that of a later one.
        memory: XLA's working memory for one frame.
        error: The first frame's relative error against a float64 QR solution.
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


def _seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def _per_block(
    blocks: np.ndarray, y: np.ndarray, noise_var: float | None
) -> np.ndarray:
    """What existing OTFS code does. Building the blocks is not charged to it."""
    rhs = np.fft.ifft(y).T[..., None]
    if noise_var is not None:
        adjoint, eye = blocks.conj().mT, np.eye(len(y), dtype=blocks.dtype)
        blocks, rhs = adjoint @ blocks + noise_var * eye, adjoint @ rhs
    with np.errstate(all="ignore"):  # LU can overflow on these blocks.
        return np.fft.fft(np.linalg.solve(blocks, rhs)[..., 0].T)


def _whole(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
    gram = matrix.conj().T @ matrix
    gram[np.diag_indices_from(gram)] += _NOISE_VAR
    return scipy.linalg.solve(gram, matrix.conj().T @ y.T.ravel(), assume_a="pos")


def _exact(blocks: np.ndarray, y: np.ndarray, noise_var: float | None) -> np.ndarray:
    ridge = np.sqrt(noise_var or 0) * np.eye(len(y))
    columns = []
    for block, rhs in zip(blocks, np.fft.ifft(y.astype(complex)).T, strict=True):
        q, r = np.linalg.qr(np.concatenate([block, ridge]))
        columns.append(scipy.linalg.solve_triangular(r, q[: len(y)].conj().T @ rhs))
    return np.fft.fft(np.stack(columns, axis=-1))


def _job(
    name: str, link: Link, batch: int, repeats: int, whole: bool
) -> Iterator[BenchRow]:
    frame, noise_var = link.frame, _NOISE_VAR if name.startswith("MMSE") else None
    draw = link.draw(jax.random.key(0), batch)
    y, channel = link.receive(draw, _NOISE_VAR), draw.channel
    first = Channel(channel.taps[0], channel.delays)
    arguments = (frame,) if noise_var is None else (frame, noise_var)
    equalize = jax.jit(zf if noise_var is None else mmse)
    ours = partial(equalize, *jax.block_until_ready((y, channel)), *arguments)
    compile_time = _seconds(ours) - _seconds(ours)
    single = equalize.lower(y[0], first, *arguments).compile()
    latency = min(_seconds(partial(single, y[0], first, *arguments)) for _ in range(10))
    memory = getattr(single.memory_analysis(), "temp_size_in_bytes", 0)

    blocks, grid = np.asarray(time_blocks(first, frame).to_dense()), np.asarray(y[0])
    exact = _exact(blocks, grid, noise_var)
    error = float(np.linalg.norm(ours()[0] - exact) / np.linalg.norm(exact))
    baselines = {"NumPy, a solve a block": partial(_per_block, blocks, grid, noise_var)}
    if whole:
        baselines["SciPy, one MN×MN solve"] = partial(
            _whole, np.asarray(dense_channel(first, frame)), grid
        )
    for label, baseline in baselines.items():
        calls = int(0.1 / _seconds(baseline)) + 1
        pairs = []
        for _ in range(repeats):
            theirs = statistics.median(_seconds(baseline) for _ in range(calls))
            time.sleep(
                0.2
            )  # BLAS's threads spin for a while, and would slow what follows.
            pairs.append(
                (theirs, statistics.median(_seconds(ours) for _ in range(3)) / batch)
            )
        speedup = statistics.median(theirs / mine for theirs, mine in pairs)
        theirs, mine = map(statistics.median, zip(*pairs, strict=True))
        yield BenchRow(
            name, label, speedup, theirs, 1 / mine, latency, compile_time, memory, error
        )


def benchmark(repeats: int = 7) -> Iterator[BenchRow]:
    """Time ZF and MMSE at 64×32 and 512×16 against dense solves, row by row.

    The set-up is complex64 at 15 dB, with a new channel for every frame, under a
    plain `jax.jit` on the default device. The two sides take turns, `repeats` times.
    """
    repeats, scale = whole_number("repeats", repeats, 1), min(piece_size(1), 32)
    large = Link(Frame(512, 16), channel=ChannelModel("EVA"))
    for method in "MMSE", "ZF":
        yield from _job(
            f"{method} 64×32 VehB", Link(), 64 * scale, repeats, whole=method == "MMSE"
        )
        yield from _job(f"{method} 512×16 EVA", large, 16 * scale, repeats, whole=False)


def format_bench_table(rows: Sequence[BenchRow]) -> str:
    """The rows as a plain-text table."""
    head = [
        "job",
        "baseline",
        "its time",
        "speed-up",
        "frames/s",
        "latency",
        "compile",
        "memory",
        "error",
    ]
    lines = [
        [
            row.job,
            row.baseline,
            f"{row.baseline_time * 1e3:.1f} ms",
            f"{row.speedup:,.1f}×",
            f"{row.frames_per_second:,.0f}",
            f"{row.latency * 1e3:.2f} ms",
            f"{row.compile_time:.1f} s",
            f"{row.memory / 1e6:.1f} MB",
            f"{row.error:.0e}",
        ]
        for row in rows
    ]
    return align([head, *lines])
