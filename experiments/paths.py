"""`estimate_paths` against the Cramér-Rao bound, and its cost (docs/results-sensing.md)."""

import sys
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from common import seconds
from scipy.optimize import linear_sum_assignment

import otfs_jax as oj

FRAME = oj.Frame(64, 32, 36, pulse=oj.RootRaisedCosine(0.25))
UNITS = np.array([1 / FRAME.sample_rate, FRAME.doppler_resolution])
THRESHOLD = 13.8  # The energy over σ² that noise reaches in 1% of these frames.
LEVELS_DB = np.linspace(0, -10, 5)


def scattered(
    rng: np.random.Generator, apart: float = 1.0, neighbour: float = 0.0
) -> np.ndarray:
    """Five positions [5, 2] in bins, of which the last may be a `neighbour` of the first."""
    while True:
        at = rng.uniform([0, -4], [20, 4], (5, 2))
        if neighbour:
            angle = rng.uniform(0, 2 * np.pi)
            at[-1] = at[0] + neighbour * np.array([np.cos(angle), np.sin(angle)])
        gaps = np.linalg.norm(at[:, None] - at, axis=-1)[np.triu_indices(5, 1)]
        if gaps.min() >= apart - 1e-9 and 0 <= at[-1, 0] <= 20:
            return at


def draw_paths(
    rng: np.random.Generator, frames: int, levels_db: Any = LEVELS_DB, **layout: float
) -> oj.Paths:
    """Paths of unit total power, with random phases."""
    at = np.array([scattered(rng, **layout) for _ in range(frames)]) * UNITS
    amplitudes = 10 ** (np.array(levels_db) / 20)
    phases = np.exp(2j * np.pi * rng.random((frames, 5)))
    return oj.Paths(amplitudes / np.linalg.norm(amplitudes) * phases, *at.T.mT)


def sent_and_received(
    paths: oj.Paths, snr_db: float, seed: int
) -> tuple[jax.Array, jax.Array]:
    link = oj.Link(FRAME)
    draw = link.draw(jax.random.key(seed), paths.valid.shape[:-1])
    draw = replace(draw, channel=paths.channel(FRAME))
    return draw.symbols, link.receive(draw, 10 ** (-snr_db / 10))


def score(true: oj.Paths, snr_db: float, seed: int) -> tuple[float, ...]:
    """A path is found if an estimate of its own lies within half a bin."""
    x, y = sent_and_received(true, snr_db, seed)
    found = jax.device_get(oj.estimate_paths(y, x, FRAME))
    bound = oj.path_bound(true, x, FRAME, 10 ** (-snr_db / 10))
    at, real, limits = (
        np.stack([each.delays, each.dopplers], -1) / UNITS**order
        for each, order in ((found, 1), (true, 1), (bound, 2))
    )
    ratios, false = [], 0
    for i, valid in enumerate(found.valid):
        errors = real[i, :, None] - at[i, valid]
        gaps = np.linalg.norm(errors, axis=-1)
        pairs = [
            (a, b)
            for a, b in zip(
                *linear_sum_assignment(np.minimum(gaps, 1) ** 2), strict=True
            )
            if gaps[a, b] < 0.5
        ]
        ratios += [errors[a, b] ** 2 / limits[i, a] for a, b in pairs]
        false += valid.sum() > len(pairs)
    missed = 1 - len(ratios) / true.valid.size
    return *np.sqrt(np.mean(ratios, 0)), missed, false / len(at)


def hidden_energies(true: oj.Paths) -> np.ndarray:
    """With no noise, the energy of each frame that the best four paths leave to the fifth."""
    x, y = sent_and_received(true, 200, 0)
    return np.asarray(oj.estimate_paths(y, x, FRAME, 4).noise_var) * np.prod(
        FRAME.shape
    )


def accuracy(frames: int) -> None:
    cases = {
        "a bin or more apart": {},
        "0.3 bins or more apart": {"apart": 0.3},
        "the weakest 1 bin from the strongest": {"neighbour": 1.0},
        "the weakest 0.3 bins from the strongest": {"apart": 0.3, "neighbour": 0.3},
        "one 40 dB down, 1 bin from the strongest": {
            "neighbour": 1.0,
            "levels_db": [0, -3, -7, -10, -40],
        },
    }
    for seed, (name, case) in enumerate(cases.items()):
        print(f"\n{name}\n  SNR  delay Doppler  missed   false  hidden")
        true = draw_paths(np.random.default_rng(seed), frames, **case)
        energies = hidden_energies(true)
        for snr_db in 0, 10, 20, 30:
            hidden = np.mean(energies * 10 ** (snr_db / 10) < THRESHOLD) / 5
            delay, doppler, missed, false = score(true, snr_db, 100 * seed + snr_db)
            print(
                f"{snr_db:5} {delay:6.2f} {doppler:7.2f} {missed:7.1%} {false:7.1%} {hidden:7.1%}",
                flush=True,
            )


def cost(frames: int = 64) -> None:
    true = draw_paths(np.random.default_rng(9), frames)
    channel, link = true.channel(FRAME), oj.Link()
    draw = link.draw(jax.random.key(0), frames)
    for snr_db in 0, 14, 30:
        noise_var = 10 ** (-snr_db / 10)
        x, y = sent_and_received(true, snr_db, 9)
        plain = link.receive(draw, noise_var)
        times = seconds(
            {
                "paths": lambda y=y, x=x: oj.estimate_paths(y, x, FRAME),
                "same": lambda y=y, v=noise_var: oj.mmse(y, channel, FRAME, v),
                "paper": lambda y=plain, v=noise_var: oj.mmse(
                    y, draw.channel, link.frame, v
                ),
            }
        )
        print(
            f"{snr_db} dB: {1e3 * times['paths'] / frames:.1f} ms a frame, or "
            f"{times['paths'] / times['same']:.1f} solves on its channel, and "
            f"{times['paths'] / times['paper']:.1f} of the paper's set-up"
        )


if __name__ == "__main__":
    oj.use_cpu_cores()
    cost()
    accuracy(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
