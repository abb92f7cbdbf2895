"""The scrambling sequence of TS 38.211 §5.2.1."""

import numpy as np
from jaxtyping import UInt8

from otfs_jax.core.checks import whole_number
from otfs_jax.core.errors import InputError

_DEGREE = 31
_SKIPPED = 1600


def _shift_register(start: int, taps: tuple[int, ...], length: int) -> np.ndarray:
    """x[n + 31] = Σ x[n + tap] mod 2, from the bits of `start`, lowest first."""
    step = _DEGREE - max(taps)  # This many values depend on earlier ones only.
    x = np.zeros(length + _DEGREE + step, np.uint8)
    x[:_DEGREE] = start >> np.arange(_DEGREE) & 1
    for n in range(0, length, step):
        for tap in taps:
            x[n + _DEGREE : n + _DEGREE + step] ^= x[n + tap : n + tap + step]
    return x[:length]


def scrambling_sequence(
    length: int, rnti: int = 1, cell_id: int = 0
) -> UInt8[np.ndarray, " length"]:
    """The Gold sequence that 5G NR adds to a block's coded bits, modulo 2.

    Its seed is `rnti`·2¹⁵ + `cell_id`. `encode_frame` uses the defaults.

    >>> scrambling_sequence(8).tolist()
    [0, 0, 0, 1, 0, 0, 1, 1]
    """
    total = _SKIPPED + whole_number("length", length, 0)
    for name, value, limit in ("rnti", rnti, 2**16), ("cell_id", cell_id, 2**10):
        if whole_number(name, value, 0) >= limit:
            raise InputError(f"{name} is {value}. Give a whole number below {limit}.")
    first = _shift_register(1, (0, 3), total)
    second = _shift_register(int(rnti) * 2**15 + int(cell_id), (0, 1, 2, 3), total)
    return (first ^ second)[_SKIPPED:]
