"""Write a long signal in any format, block by block."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from otfs_jax.core.atomic import replacing
from otfs_jax.io.formats.npy import npy_header
from otfs_jax.io.formats.raw import zero_level
from otfs_jax.io.formats.wav import write_wav

PEAK = 30_000 / 2**15
"""Of full scale, for a file that goes to a radio."""


def _in_type(samples: np.ndarray, part: np.dtype) -> np.ndarray:
    """I and Q in turn, and any antennas in turn, with ±1 at an integer type's full scale."""
    parts = np.ravel(samples.T).astype(complex).view(float)
    if part.kind != "f":
        parts = np.round(parts * 2 ** (8 * part.itemsize - 1) + zero_level(part))
    return parts.astype(part)


def write_samples(
    path: Path,
    kind: str,
    part: np.dtype,
    blocks: Iterable[np.ndarray],
    shape: tuple[int, ...],
    sample_rate: float,
) -> None:
    """Write samples atomically as "wav", "csv" or "npy", or else as raw IQ.

    Their whole `shape` is `(length,)`, or `(S, length)` in the last two formats.
    """
    with replacing(path) as temporary:
        if kind == "wav":
            pairs = (_in_type(block, part).reshape(-1, 2) for block in blocks)
            write_wav(temporary, pairs, sample_rate, shape[-1])
            return
        with temporary.open("wb") as file:
            if kind == "npy":
                header = npy_header("<c8", shape, fortran_order=len(shape) > 1)
                np.lib.format.write_array_header_1_0(file, header)
            if kind == "csv":
                file.write(b"I,Q\n")
            for block in blocks:
                parts = _in_type(block, part)
                if kind == "csv":
                    np.savetxt(file, parts.reshape(-1, 2), "%.8g", ",")
                else:
                    file.write(parts.tobytes())
