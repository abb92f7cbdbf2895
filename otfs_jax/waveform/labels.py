"""Which point carries which bits, in the constellations that have a name."""

import re
from typing import Any

import numpy as np

from otfs_jax.core.checks import one_of
from otfs_jax.core.errors import InputError

LABELS = ("3gpp", "matlab")
ORDERS = (4, 16, 64, 256, 1024)
"""Those of 3GPP's square QAM."""

_NAME = re.compile(r"(qam|psk|)(\d+)(qam|psk|)")
_ALL_ORDERS = [2**bits for bits in range(1, 13)]


def binary_words(width: int) -> np.ndarray:
    """All words of `width` bits in counting order, most significant bit first."""
    return np.arange(2**width)[:, None] >> np.arange(width)[None, ::-1] & 1


def square_amplitude(signs: list[Any]) -> Any:
    """The nested formula of TS 38.211 §5.1, from one axis's values of 1 − 2·bit."""
    value = signs[-1]
    for depth, sign in enumerate(reversed(signs[:-1]), start=1):
        value = sign * (2**depth - value)
    return value


def _gray_positions(count: int) -> np.ndarray:
    """Where each label lies in the reflected Gray code of `count` words."""
    words = np.arange(count)
    return np.argsort(words ^ words >> 1)


def _qammod_points(order: int) -> np.ndarray:
    """MATLAB's Gray-coded QAM, on the odd integers.

    The first half of the bits, rounded up, counts the columns from the left, and the
    rest counts the rows from the top. From 32 points on, the outer columns of a wide
    rectangle move above and below it to make a cross.
    """
    rows = 2 ** ((order.bit_length() - 1) // 2)
    columns = order // rows
    real = np.repeat(2 * _gray_positions(columns) - columns + 1, rows)
    imag = np.tile(rows - 1 - 2 * _gray_positions(rows), columns)
    across = np.abs(real)
    up = np.abs(imag)
    moves = (across > 1.5 * rows) & (order >= 32)
    is_high = up > rows / 2
    moved_across = np.where(is_high, across - rows, 2 * rows - across)
    moved_up = np.where(is_high, 2 * rows - up, rows + up)
    across, up = np.where(moves, [moved_across, moved_up], [across, up])
    return np.sign(real) * across + 1j * np.sign(imag) * up


def named_points(name: str | int, labels: str) -> tuple[np.ndarray, str] | int:
    """The points and title for `Constellation.named`, or the order of 3GPP's QAM."""
    one_of("labels", labels, LABELS)
    plain = re.sub(r"[-_\s]", "", str(name).lower())
    parts = _NAME.fullmatch({"bpsk": "2psk", "qpsk": "4qam"}.get(plain, plain))
    if not parts or int(parts[2]) not in _ALL_ORDERS:
        raise InputError(
            f"Unknown constellation {name!r}. Choose BPSK, QPSK, 8-PSK, or the QAM order "
            f"{', '.join(map(str, ORDERS))}."
        )
    order = int(parts[2])
    is_psk = "psk" in parts.groups()
    if labels == "matlab" and (order == 2 or not is_psk):
        title = "BPSK" if order == 2 else f"{order}-QAM"
        return _qammod_points(order), f"{title} with MATLAB's labels"
    if order == 2:
        return np.array([1, -1]), "BPSK"
    if is_psk:
        turns = _gray_positions(order) / order
        return np.exp(2j * np.pi * turns), f"{order}-PSK"
    if order not in ORDERS:
        raise InputError(
            f"Unknown QAM order {order}. Choose one of: {', '.join(map(str, ORDERS))}. "
            f'MATLAB\'s {order}-QAM comes with `labels="matlab"`.'
        )
    return order
