"""The benchmark's results, and their tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from otfs_jax.simulation.counts import align


@dataclass(frozen=True)
class BenchRow:
    """A row of `benchmark`: one job against one baseline, in seconds and bytes.

    A job with no baseline has NaN for the baseline's figures and the speed-ups.

    Attributes:
        speedup: The median over the repeats of the baseline's time over ours, on one
            device. On a CPU that is about one core.
        latency: The time of a call with one frame.
        compile_time: The time of the first call, less that of a later one.
        memory: XLA's working memory for one frame.
        error: The distance from the `reference`, on one device or on all, whichever is
            larger. It is NaN if an answer is not finite.
        devices: The number of devices that `spread` used.
        spread_speedup: `speedup` on all of them.
        spread_frames_per_second: Likewise.
        baseline_cores: The baseline's processor time over its elapsed time.
        first_call: The time of the first call, on a whole batch.
        reference: What `error` measures, and against what.
        tolerance: The largest `error` that counts as right.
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
    first_call: float = math.nan
    reference: str = ""
    tolerance: float = math.inf

    @property
    def passed(self) -> bool:
        """Whether the error is within the tolerance. NaN is not."""
        return self.error <= self.tolerance


def _shown(number: float, form: str) -> str:
    return form.format(number) if math.isfinite(number) else "-"


def _speeds(rows: Sequence[BenchRow]) -> str:
    everywhere = f"on {max((row.devices for row in rows), default=1)}"
    head = ["job", "baseline", "its time", "its cores", "speed-up on 1", everywhere]
    head += ["frames/s on 1", everywhere, "latency", "compile", "memory"]
    lines = [
        [
            row.job,
            row.baseline or "-",
            _shown(row.baseline_time * 1e3, "{:.1f} ms"),
            _shown(row.baseline_cores, "{:.1f}"),
            _shown(row.speedup, "{:,.1f}×"),
            _shown(row.spread_speedup, "{:,.1f}×"),
            f"{row.frames_per_second:,.0f}",
            _shown(row.spread_frames_per_second, "{:,.0f}"),
            f"{row.latency * 1e3:.2f} ms",
            f"{row.compile_time:.1f} s",
            f"{row.memory / 1e6:.1f} MB",
        ]
        for row in rows
    ]
    return align([head, *lines])


def _checks(rows: Sequence[BenchRow]) -> str:
    head = ["job", "first call", "a frame", "check", "error", "tolerance", "result"]
    lines = [
        [
            row.job,
            _shown(row.first_call, "{:.1f} s"),
            f"{1e3 / row.frames_per_second:.3g} ms",
            row.reference or "-",
            f"{row.error:.1e}",
            _shown(row.tolerance, "{:.0e}"),
            "ok" if row.passed else "FAILED",
        ]
        for row in {(row.job, row.passed): row for row in rows}.values()
    ]
    return align([head, *lines])


def format_bench_table(rows: Sequence[BenchRow]) -> str:
    """The rows of `benchmark` as plain-text tables: the speeds, and then each job's check."""
    return f"{_speeds(rows)}\n\n{_checks(rows)}"
