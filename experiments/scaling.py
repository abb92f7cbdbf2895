"""Cost against M and N: direct inversion, the paper's W matrices and the fast path."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import matplotlib.pyplot as plt
from common import FIGURES, seconds

import otfs_jax as oj

NOISE_VAR = oj.snr_to_noise_var(15)
METHODS: dict[str, Callable[..., jax.Array]] = {
    "Direct ZF": oj.direct_zf,
    "Direct MMSE": partial(oj.direct_mmse, noise_var=NOISE_VAR),
    "W matrix ZF": lambda y, channel, frame: oj.zf_matrix(channel, frame) @ y,
    "W matrix MMSE": lambda y, channel, frame: (
        oj.mmse_matrix(channel, frame, NOISE_VAR) @ y
    ),
    "Fast ZF": oj.zf,
    "Fast MMSE": partial(oj.mmse, noise_var=NOISE_VAR),
}


def measure(link: oj.Link, names: list[str]) -> dict[str, tuple[float, int]]:
    """Each method's seconds and bytes of working memory for one frame."""
    draw = link.draw(jax.random.key(0))
    given = link.receive(draw, NOISE_VAR), draw.channel, link.frame
    compiled: Any = {
        name: jax.jit(METHODS[name]).lower(*given).compile() for name in names
    }
    times = seconds(
        {name: partial(compiled[name], *given) for name in names}, repeats=3
    )
    results = {
        n: (times[n], compiled[n].memory_analysis().temp_size_in_bytes) for n in names
    }
    for name, (time, memory) in results.items():
        print(
            f"{link.frame.shape} {link.frame.guard} {name}: {time * 1e3:.2f} ms, "
            f"{memory / 1e6:.1f} MB",
            flush=True,
        )
    return results


def six_taps(m: int) -> oj.ChannelModel:
    """The paper's six taps, whatever the sample rate."""
    paper = oj.Profile.named("VehB")
    delays = [delay * 64 / m for delay in paper.delays]
    return oj.ChannelModel(oj.Profile(delays, paper.powers_db))


def at_size(m: int, n: int) -> dict[str, tuple[float, int]]:
    """Measure the methods that are feasible at this size."""
    limits = {"Direct": m * n <= 1024, "W": m * m * n <= 2**22, "Fast": True}
    names = [name for name in METHODS if limits[name.split()[0]]]
    return measure(oj.Link(oj.Frame(m, n), channel=six_taps(m)), names)


sizes = {
    "M, with N = 16": [(m, 16) for m in (32, 64, 256, 640)],
    "N, with M = 32": [(32, n) for n in (16, 32, 320)],
}
results = {
    size: at_size(*size)
    for size in dict.fromkeys(s for row in sizes.values() for s in row)
}
figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained", sharey=True)
for axis, (ax, (label, row)) in enumerate(zip(axes, sizes.items(), strict=True)):
    for index, name in enumerate(METHODS):
        curve = [
            (size[axis], results[size][name][0] * 1e3)
            for size in row
            if name in results[size]
        ]
        ax.loglog(
            *zip(*curve, strict=True),
            "o-" if index % 2 else "s--",
            color=f"C{index // 2}",
            label=name,
        )
    ticks = [size[axis] for size in row]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.set_xlabel(label)
    ax.grid(color="0.85")
axes[0].set_ylabel("Time for one frame (ms)")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
oj.save_figure(figure, FIGURES / "scaling.png", dpi=140)

for method in "ZF", "MMSE":
    direct, matrix, fast = (
        results[32, 32][f"{kind} {method}"][0]
        for kind in ("Direct", "W matrix", "Fast")
    )
    print(
        f"32×32 {method}: W matrix {direct / matrix:.0f}× and fast path {direct / fast:.0f}× "
        "faster than direct"
    )
    for small, large in ((64, 16), (640, 16)), ((32, 32), (32, 320)):
        (t0, m0), (t1, m1) = (
            results[size][f"Fast {method}"] for size in (small, large)
        )
        print(
            f"{method}, {small} to {large}: {t1 / t0:.1f}× the time, {m1 / m0:.1f}× the memory"
        )

# Several antennas, with ten times the M and ten times the N.
for receivers in 2, 4:
    for m, n in (64, 32), (640, 32), (64, 320):
        model = replace(six_taps(m), receive_antennas=receivers, send_antennas=2)
        print(f"{receivers}×2:", end=" ")
        measure(oj.Link(oj.Frame(m, n), channel=model), ["Fast ZF", "Fast MMSE"])

eva = oj.ChannelModel("EVA")
measure(oj.Link(oj.Frame(4096, 128, 160), channel=eva), ["Fast MMSE"])
measure(oj.Link(oj.Frame(512, 128, guard="rcp"), channel=eva), ["Fast MMSE"])
