"""`LDPC`: a transport block's sizes, and its encoder and decoder for batches."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from otfs_jax.coding.decoder import Decoded, Decoder
from otfs_jax.coding.graph import MESSAGE_COLUMNS, add_parity
from otfs_jax.coding.rate_matching import Matching
from otfs_jax.coding.segmentation import Segments
from otfs_jax.core.checks import (
    as_llrs,
    batch_shape,
    check_bits,
    check_llrs,
    one_of,
    whole_number,
)
from otfs_jax.core.errors import InputError
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound

ITERATIONS = 30
"""The decoder's default. Twice as many gain under 0.1 dB."""

_HIGHEST_RATE = 0.95  # With the CRCs. TS 38.214 §5.1.3 asks no receiver to decode more.
# Graph 2 is not made for rates above this, where a short block can lose too much of its core.
_SAFE_RATE = 0.8


@jax.tree_util.register_static
@dataclass(frozen=True)
class LDPC:
    """A transport block of 5G NR: CRCs, LDPC code blocks, rate matching and interleaver.

    It follows TS 38.212 §7.2, for one layer. Like a frame, it is hashable,
    and passes through `jax.jit` as an ordinary argument.

    Attributes:
        num_bits: The bits of a message, without CRCs.
        num_coded: The bits that are sent.
        bits_per_symbol: Those of the constellation, for the interleaver.
        rate: The target rate, which picks the base graph. The default is
            `num_bits / num_coded`.
        redundancy_version: 0 to 3: where the sent bits start. Versions 1 and 2 begin
            among the parity, and can be decoded alone only at low rates.
        buffer_length: The limit on each code block's circular buffer, in bits with the
            fillers: the standard's N_ref. By default the buffer holds the whole word.

    >>> code = LDPC(100, 240)
    >>> bits = jnp.arange(100) % 2
    >>> llrs = 4.0 * (2 * code.encode(bits) - 1)
    >>> decoded = code.decode(llrs.at[::10].multiply(-0.5))
    >>> bool(decoded.ok), bool((decoded.bits == bits).all())
    (True, True)
    """

    num_bits: int
    num_coded: int
    bits_per_symbol: int = 2
    rate: float | None = None
    redundancy_version: int = 0
    buffer_length: int | None = None

    def __post_init__(self) -> None:
        for name in "num_bits", "num_coded", "bits_per_symbol":
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        one_of("redundancy_version", self.redundancy_version, range(4))
        object.__setattr__(self, "redundancy_version", int(self.redundancy_version))
        if self.num_coded % self.bits_per_symbol:
            raise InputError(
                f"num_coded is {self.num_coded}, which is no whole number of symbols of "
                f"{self.bits_per_symbol} bits. Give a multiple of bits_per_symbol."
            )
        if self.buffer_length is not None:
            length = whole_number("buffer_length", self.buffer_length, 1)
            object.__setattr__(self, "buffer_length", length)
        own_rate = self.num_bits / self.num_coded
        rate = own_rate if self.rate is None else checked_rate(self.rate)
        # A retransmission has the rate of the first, and need not be decoded alone.
        is_repeat = self.redundancy_version and self.rate is not None
        object.__setattr__(self, "rate", rate)
        self._check_buffer()
        if not is_repeat:
            self._check_reach()

    @property
    def base_graph(self) -> int:
        """1 or 2."""
        return _segments(self).base_graph

    @property
    def lifting_size(self) -> int:
        """Z."""
        return _segments(self).lifting_size

    @property
    def num_blocks(self) -> int:
        """The number of code blocks."""
        return _segments(self).num_blocks

    def retransmission(
        self,
        redundancy_version: int,
        num_coded: int | None = None,
        bits_per_symbol: int | None = None,
    ) -> "LDPC":
        """The code that sends the same block again, by default in as many bits.

        >>> first = LDPC(100, 240)
        >>> second = first.retransmission(2)
        >>> bits = jnp.arange(100) % 2
        >>> failed = first.decode((8.0 * first.encode(bits) - 4).at[90:].set(0))
        >>> llrs = (8.0 * second.encode(bits) - 4).at[120:].set(0)
        >>> bool(failed.ok), bool(second.decode(llrs, buffer=failed.buffer).ok)
        (False, True)
        """
        sizes = {"num_coded": num_coded, "bits_per_symbol": bits_per_symbol}
        changed = {name: size for name, size in sizes.items() if size is not None}
        return replace(self, redundancy_version=redundancy_version, **changed)

    def encode(self, bits: ArrayLike | list) -> Int[Array, "... E"]:
        """Turn messages `[..., num_bits]` into coded bits `[..., num_coded]`, unscrambled."""
        check_bits(bits)
        message = jnp.asarray(bits)
        _check_length("bits", message.shape, "num_bits", self.num_bits)
        return map_batch(Bound(encode_block, self), (message, 1))

    def decode(
        self,
        llrs: ArrayLike | list,
        iterations: int = ITERATIONS,
        *,
        stop_early: bool = True,
        buffer: ArrayLike | None = None,
    ) -> Decoded:
        """Decode by the layered sum-product algorithm. The result's LLRs have a gradient.

        Args:
            llrs: ln P(1)/P(0) of the coded bits, `[..., num_coded]`. They may be
                infinite. NaN is an error, or under `jit` fails its block.
            iterations: The most passes over all checks.
            stop_early: Leave each code block once its CRC holds. Without that the
                result is a smooth function of `llrs`.
            buffer: The `buffer` that the block's last transmission left. Zeros are an
                empty one.
        """
        values = as_llrs(llrs)
        _check_length("llrs", values.shape, "num_coded", self.num_coded)
        iterations = whole_number("iterations", iterations, 1)
        one = Bound(_decode, self, iterations=iterations, stop_early=stop_early)
        earlier = checked_buffer(buffer, self, values.shape[:-1], values.dtype)
        return map_batch(one, (values, 1), (earlier, 2))

    def _check_buffer(self) -> None:
        segments = _segments(self)
        length = _buffer_length(self)
        fillers = MESSAGE_COLUMNS[self.base_graph] * self.lifting_size - segments.length
        highest = _SAFE_RATE if self.base_graph == 2 else _HIGHEST_RATE
        least = fillers + math.ceil(segments.length / highest)
        if length < least:
            raise InputError(
                f"buffer_length is {length}, too short to decode a code block of "
                f"{segments.length} bits and {fillers} fillers. Give at least {least}."
            )

    def _check_reach(self) -> None:
        protected = self.num_blocks * _segments(self).length
        if protected > _HIGHEST_RATE * self.num_coded:
            limit = int(_HIGHEST_RATE * self.num_coded) - (protected - self.num_bits)
            fix = f"at most {limit} bits, a rate of {limit / self.num_coded:.3f}, or "
            raise InputError(
                f"{self.num_bits} bits in {self.num_coded} are a rate of "
                f"{self.num_bits / self.num_coded:.3f}, but with its CRCs the code reaches "
                f"only {_HIGHEST_RATE}. Give {fix if limit > 0 else ''}more coded bits."
            )
        is_at_risk = self.base_graph == 2 and protected > _SAFE_RATE * self.num_coded
        is_first = self.redundancy_version == 0
        if is_at_risk and is_first and not decoder_of(self).matching.is_enough():
            raise InputError(
                f"{self.num_bits} bits in {self.num_coded} cannot be decoded even with no "
                "noise. Give fewer bits or more coded bits."
            )


def _segments(code: LDPC) -> Segments:
    assert code.rate is not None
    return Segments.of(code.num_bits, code.rate)


def _buffer_length(code: LDPC) -> int:
    """N_cb."""
    full = _segments(code).full_buffer
    return min(code.buffer_length or full, full)


@lru_cache(maxsize=32)
def decoder_of(code: LDPC, combining: bool = False) -> Decoder:
    """The tables and steps that decode one block, alone or `combining` it with a buffer."""
    segments = _segments(code)
    length = _buffer_length(code)
    sizes = code.num_coded, code.bits_per_symbol, code.redundancy_version, length
    return Decoder(segments, Matching.of(segments, *sizes, combining), length)


def checked_buffer(
    buffer: ArrayLike | None,
    code: LDPC | None,
    batch: tuple[int, ...],
    dtype: Any,
    senders: tuple[int, ...] = (),
) -> Float[Array, "... C length"] | None:
    """Convert the soft buffers of a `batch`, whose `senders` each have their own."""
    if buffer is None:
        return None
    if code is None:
        raise InputError("A buffer was given, but no code. Give the `code` too.")
    check_llrs("buffer", buffer)
    values = jnp.asarray(buffer, dtype)
    shape = (*senders, code.num_blocks, _buffer_length(code))
    if values.shape[-len(shape) :] != shape:
        raise InputError(
            f"buffer has shape {values.shape}, but this code's is {shape}. Give the last "
            "transmission's `buffer`, and make this code by that code's `retransmission`."
        )
    batch_shape(frames=batch, buffer=values.shape[: -len(shape)])
    return values


def checked_rate(rate: float) -> float:
    """Return `rate` as a float, if it is a code's rate."""
    value = np.asarray(rate)
    if value.ndim or value.dtype.kind not in "iuf" or not 0 < value < 1:
        raise InputError(
            f"The code rate is {rate!r}. Give a share above 0 and below 1, such as 0.5."
        )
    return float(value)


def _check_length(name: str, shape: tuple[int, ...], size_name: str, size: int) -> None:
    if shape[-1:] != (size,):
        raise InputError(
            f"{name} has shape {shape}, but the code's {size_name} is {size}. Give that "
            "many along the last axis."
        )


def encode_block(code: LDPC, bits: Array) -> Int[Array, " E"]:
    """`LDPC.encode` for one message."""
    segments, matching, _ = decoder_of(code)
    shape = MESSAGE_COLUMNS[segments.base_graph], segments.lifting_size
    blocks = segments.split(bits != 0)
    filled = jnp.pad(blocks, ((0, 0), (0, shape[0] * shape[1] - segments.length)))
    words = jax.vmap(partial(add_parity, matching.graph))(filled.reshape(-1, *shape))
    return matching.send(words).astype(jnp.int32)


def _decode(
    code: LDPC,
    llrs: Float[Array, " E"],
    buffer: Float[Array, "C length"] | None,
    *,
    iterations: int,
    stop_early: bool,
) -> Decoded:
    decoder = decoder_of(code, buffer is not None)
    start = decoder.start(llrs.dtype, buffer)
    end = decoder.advance(start, llrs, iterations, stop_early)
    return decoder.conclude(end, buffer)
