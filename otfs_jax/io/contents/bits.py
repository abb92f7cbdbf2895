"""Bits in a file: in the order sent, or as grids."""

from functools import lru_cache, partial

import numpy as np

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.variable import Variable, as_vector, frames_first
from otfs_jax.recording.true_bits import BITS_AT_ONCE, TrueBits
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot

_BITS_AHEAD = 2**17


def _rows(
    variable: Variable, count: int, tails: list[tuple[int, ...]]
) -> Variable | None:
    """View a vector as `[frames, count]`, or an array as frames of one of the shapes `tails`."""
    vector = as_vector(variable)
    if vector and vector.size and not vector.size % count:
        return vector.view(lambda values: values[...].reshape(-1, count))
    stacks = (frames_first(variable, tail) for tail in tails)
    return next(filter(None, stacks), None) if variable.size else None


def _stack(variable: Variable, pilot: Pilot, k: int) -> Variable:
    """View bits as `[frames, data bits]`, or as grids `[frames, M, N, k]` if they are."""
    count = pilot.num_data * k
    tails = [(*pilot.shape, k), (count,), (pilot.num_data, k)]
    if stack := _rows(variable, count, tails):
        return stack
    raise InputError(
        f"{variable} has shape {variable.shape}, but a frame carries {count} bits. Give "
        f"that many a frame, or grids of {(*pilot.shape, k)}. If they are right, "
        "check `qam` and the pilot's guard."
    )


def _checked(stack: Variable, first: int, count: int) -> np.ndarray:
    bits = stack.read(slice(first, first + count))
    if ((bits != 0) & (bits != 1)).any():
        raise InputError(
            f"{stack} holds values other than 0 and 1. Give one bit in each element."
        )
    return bits.real.astype(np.uint8)


def read_messages(variable: Variable, size: int) -> TrueBits:
    """Whole messages of `size` bits, read as they are needed."""
    stack = _rows(variable, size, [(size,)])
    if stack is None:
        raise InputError(
            f"{variable} has shape {variable.shape}, but a frame's message has {size} bits. "
            "Give that many a frame, or send any file with `payload`."
        )
    return TrueBits(stack.shape[0], partial(_checked, stack))


def read_bits(
    variable: Variable, pilot: Pilot, qam: Constellation, data_order: str
) -> TrueBits:
    """The bits of whole frames, checked, and read in the order sent as they are needed."""
    stack = _stack(variable, pilot, qam.bits_per_symbol)
    cells = pilot.data_cells(data_order)
    size = pilot.num_data * qam.bits_per_symbol

    def read(first: int, count: int) -> np.ndarray:
        bits = _checked(stack, first, count)
        bits = bits[:, *cells] if bits.ndim > 3 else bits
        return bits.reshape(-1, size)

    step = max(BITS_AT_ONCE // size, 1)
    for first in range(0, stack.shape[0], step):
        read(first, step)
    ahead = max(_BITS_AHEAD // size, 1)
    block = lru_cache(1)(lambda index: read(index * ahead, ahead))

    def buffered(first: int, count: int) -> np.ndarray:
        """Frames are asked for one by one, and each read opens the file."""
        index, row = divmod(first, ahead)
        return block(index)[row : row + 1] if count == 1 else read(first, count)

    return TrueBits(stack.shape[0], buffered)
