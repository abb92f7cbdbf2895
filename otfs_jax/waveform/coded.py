"""A transport block on a frame: scrambled, and laid on the data cells column by column."""

import warnings
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, Shaped

from otfs_jax.coding.decoder import Decoded
from otfs_jax.coding.ldpc import ITERATIONS, LDPC, checked_rate
from otfs_jax.coding.mcs import MCS
from otfs_jax.coding.scrambling import scrambling_sequence
from otfs_jax.core.checks import as_llrs
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot

Coding = LDPC | MCS | float
"""A code, or what `frame_code` makes one from."""

_scrambler = lru_cache(maxsize=16)(scrambling_sequence)


def frame_code(code: Coding, qam: Constellation, pilot: Pilot) -> LDPC:
    """The code that fills a frame's data cells.

    Args:
        code: A rate, which is rounded down to whole bytes; an `MCS`, which has the
            standard's block size; or an `LDPC`, which is only checked.
        qam: The constellation.
        pilot: The pilot, or a `NoPilot`.

    >>> import otfs_jax as oj
    >>> code = frame_code(1 / 2, oj.QAM(16), oj.NoPilot(oj.Frame()))
    >>> code.num_bits, code.num_coded
    (4096, 8192)
    """
    k = qam.bits_per_symbol
    if isinstance(code, LDPC):
        check_code(code, qam, pilot)
        return code
    if isinstance(code, MCS):
        if code.bits_per_symbol != k:
            order = 2**code.bits_per_symbol
            raise InputError(
                f"MCS {code.index} of table {code.table} is for {order}-QAM, not "
                f"{qam.name}. Use {order}-QAM, or give a code rate."
            )
        return code.code(pilot.num_data)
    rate = checked_rate(code)
    num_coded = pilot.num_data * k
    num_bits = 8 * int(rate * num_coded / 8 + 1e-9)
    if not num_bits:
        raise InputError(
            f"At a rate of {rate:g}, the frame's {num_coded} bits carry less than a byte. "
            "Raise the rate, or use a larger frame."
        )
    return LDPC(num_bits, num_coded, k, rate)


def settled_code(
    code: Coding | None, own: LDPC | None, qam: Constellation, pilot: Pilot
) -> LDPC | None:
    """The code that was asked for, or else a receiver's `own`. They must not differ."""
    fitted = own if code is None else frame_code(code, qam, pilot)
    if own not in (None, fitted):
        raise InputError(
            f"The receiver is for {own}, not {fitted}. Use the receiver's."
        )
    return fitted


def check_order(code: object, data_order: str) -> None:
    """Refuse an order of the data cells that a coded frame does not have."""
    if code is not None and data_order != "columns":
        raise InputError(
            f"The data order is {data_order!r}, but a coded frame is filled by columns. "
            "Leave it out."
        )


def check_code(code: LDPC, qam: Constellation, pilot: Pilot) -> None:
    """Refuse a code that does not fill the frame."""
    if not isinstance(code, LDPC):
        raise InputTypeError(
            f"code is {code!r}. Give an LDPC, such as frame_code(rate, qam, pilot) makes."
        )
    k = qam.bits_per_symbol
    _check_size(code, k, pilot)
    if code.bits_per_symbol != k:
        warnings.warn(
            f"The code interleaves for {code.bits_per_symbol} bits a symbol, but {qam.name} "
            f"has {k}. It works, but not as in 5G. Give it bits_per_symbol={k}.",
            stacklevel=3,
        )


def _check_size(code: LDPC, k: int, pilot: Pilot) -> None:
    if code.num_coded != pilot.num_data * k:
        raise InputError(
            f"The code's num_coded is {code.num_coded}, but the frame carries "
            f"{pilot.num_data * k} bits: {k} in each of {pilot.num_data} data cells. Give it "
            "that many, as frame_code(rate, qam, pilot) does."
        )


def _on_cells(values: Shaped[Array, " E"], pilot: Pilot) -> Shaped[Array, "... M N k"]:
    """Values in the order sent, on their cells. The other cells get zeros."""
    symbols = np.full(pilot.shape, pilot.num_data)
    symbols[pilot.data_cells()] = np.arange(pilot.num_data)
    return jnp.pad(values.reshape(pilot.num_data, -1), ((0, 1), (0, 0)))[symbols]


def _scrambled(llrs: Float[Array, " E"]) -> Float[Array, " E"]:
    return jnp.where(_scrambler(len(llrs)), -llrs, llrs)


def llrs_to_code(llrs: Float[Array, "... M N k"], pilot: Pilot) -> Float[Array, " E"]:
    """One frame's LLRs as those of the coded bits."""
    return _scrambled(llrs[pilot.data_cells()].ravel())


def llrs_to_grid(llrs: Float[Array, " E"], pilot: Pilot) -> Float[Array, "... M N k"]:
    """The inverse of `llrs_to_code`."""
    return _on_cells(_scrambled(llrs), pilot)


def _sent_bits(pilot: Pilot, coded: Int[Array, " E"]) -> Int[Array, "... M N k"]:
    return _on_cells(coded ^ _scrambler(len(coded)), pilot)


def frame_bits(
    bits: ArrayLike | list, code: LDPC, pilot: Pilot
) -> Int[Array, "... M N k"]:
    """The bits that each cell carries for messages `[..., num_bits]`."""
    return map_batch(Bound(_sent_bits, pilot), (code.encode(bits), 1))


def encode_frame(
    bits: ArrayLike | list, code: LDPC, qam: Constellation, pilot: Pilot
) -> Complex[Array, "... M N"]:
    """Turn messages `[..., num_bits]` into data grids. Send `pilot.embed` of them.

    The coded bits are scrambled by `scrambling_sequence`, so that any message looks
    random, and fill the data cells as in `Pilot.place`. With no pilot, give a `NoPilot`.
    If the pilot has `send_antennas`, one message fills all the antennas' grids.
    """
    check_code(code, qam, pilot)
    symbols = qam.map(frame_bits(bits, code, pilot))
    return jnp.where(np.broadcast_to(pilot.data_mask, symbols.shape), symbols, 0)


def decode_frame(
    llrs: ArrayLike,
    code: LDPC,
    pilot: Pilot,
    iterations: int = ITERATIONS,
    *,
    buffer: ArrayLike | None = None,
) -> Decoded:
    """Undo `encode_frame`, given any receiver's LLRs `[..., M, N, k]`.

    This puts the decoder after the receiver. With `code=`, `detect` and `Receiver` have it
    inside, which gains a decibel or more. `buffer` is as for `LDPC.decode`.
    """
    values = as_llrs(llrs)
    rank = len(pilot.shape) + 1
    if values.shape[-rank:-1] != pilot.shape:
        cells = ", ".join(map(str, pilot.shape))
        raise InputError(
            f"llrs has shape {values.shape}. Give [..., {cells}, k], as a Detection has."
        )
    _check_size(code, values.shape[-1], pilot)
    coded = map_batch(Bound(llrs_to_code, pilot=pilot), (values, rank))
    return code.decode(coded, iterations, buffer=buffer)
