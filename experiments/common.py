"""What the experiments share: where results go, timing, and training by the command."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

import otfs_jax as oj

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "results"
FIGURES = ROOT / "docs" / "figures"


def simulate(name: str, *arguments: Any, **options: Any) -> list[oj.BerPoint]:
    """`simulate_ber`, with its table printed and kept in results/NAME.csv."""
    points = oj.simulate_ber(*arguments, progress=sys.stderr.isatty(), **options)
    oj.write_ber_csv(RESULTS / f"{name}.csv", points)
    print(f"\n{name}\n{oj.format_ber_table(points)}", flush=True)
    return points


def print_crossings(points: Sequence[oj.BerPoint], ber: float) -> None:
    """Print the SNR at which each receiver reaches `ber`."""
    for name in dict.fromkeys(point.receiver for point in points):
        print(
            f"BER {ber:g}: {name} at {oj.snr_at_ber(points, name, ber):.2f} dB",
            flush=True,
        )


def trained(name: str, arguments: str) -> Any:
    """The model that `otfs-jax train ARGUMENTS` makes, in results/NAME."""
    command = [sys.executable, "-m", "otfs_jax", "train", *arguments.split()]
    start = time.perf_counter()
    subprocess.run([*command, "--out", str(RESULTS / name), "--overwrite"], check=True)
    print(
        f"otfs-jax train {arguments}: {time.perf_counter() - start:.0f} s", flush=True
    )
    return oj.load_model(RESULTS / name / "model.npz")


def seconds(jobs: dict[str, Callable[[], Any]], repeats: int = 7) -> dict[str, float]:
    """Each job's median time, with the jobs taking turns and compilation left out."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            jax.block_until_ready(job())
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in times.items()}
