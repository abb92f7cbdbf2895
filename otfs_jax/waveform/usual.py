"""The constellations that have a name, and the labels that other programs give them."""

import re

import numpy as np

from otfs_jax.core.checks import one_of
from otfs_jax.core.errors import InputError
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.qam import ORDERS, QAM

LABELS = ("3gpp", "matlab")
_NAME = re.compile(r"(qam|psk|)(\d+)(qam|psk|)")
_ALL_ORDERS = [2**bits for bits in range(1, 13)]


def _gray_places(count: int) -> np.ndarray:
    """Where each label lies in the reflected Gray code of `count` words."""
    places = np.arange(count)
    return np.argsort(places ^ places >> 1)


def _qammod_points(order: int) -> np.ndarray:
    """MATLAB's Gray-coded QAM, on the odd integers.

    The first half of the bits, rounded up, counts the columns from the left, and the
    rest counts the rows from the top. From 32 points on, the outer columns of a wide
    rectangle move above and below it to make a cross.
    """
    rows = 2 ** ((order.bit_length() - 1) // 2)
    columns = order // rows
    real = np.repeat(2 * _gray_places(columns) - columns + 1, rows)
    imag = np.tile(rows - 1 - 2 * _gray_places(rows), columns)
    across = np.abs(real)
    up = np.abs(imag)
    moves = (across > 1.5 * rows) & (order >= 32)
    is_high = up > rows / 2
    across = np.where(
        moves, np.where(is_high, across - rows, 2 * rows - across), across
    )
    up = np.where(moves, np.where(is_high, 2 * rows - up, rows + up), up)
    return np.sign(real) * across + 1j * np.sign(imag) * up


def usual_constellation(name: str | int, labels: str) -> Constellation:
    """See `Constellation.named`."""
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
        return Constellation(_qammod_points(order), f"{title} with MATLAB's labels")
    if order == 2:
        return Constellation([1, -1], "BPSK")
    if is_psk:
        turns = _gray_places(order) / order
        return Constellation(np.exp(2j * np.pi * turns), f"{order}-PSK")
    if order not in ORDERS:
        raise InputError(
            f"Unknown QAM order {order}. Choose one of: {', '.join(map(str, ORDERS))}. "
            f"MATLAB's {order}-QAM comes with --labels matlab."
        )
    return QAM(order)
