"""`LDPC`: a transport block's sizes, and its encoder and decoder for batches."""

from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from otfs_jax.coding.decoder import Decoded, Decoder
from otfs_jax.coding.graph import MESSAGE_COLUMNS, add_parity
from otfs_jax.coding.rate_matching import Matching
from otfs_jax.coding.segmentation import Segments
from otfs_jax.core.checks import as_llrs, check_bits, one_of, whole_number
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

    It follows TS 38.212 §7.2, for one layer and an unlimited buffer. Like a frame, it is
    hashable, and passes through `jax.jit` as an ordinary argument.

    Attributes:
        num_bits: The bits of a message, without CRCs.
        num_coded: The bits that are sent.
        bits_per_symbol: Those of the constellation, for the interleaver.
        rate: The target rate, which picks the base graph. The default is
            `num_bits / num_coded`.
        redundancy_version: 0 to 3: where the sent bits start. Versions 1 and 2 begin
            among the parity, and can be decoded alone only at low rates.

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
        own_rate = self.num_bits / self.num_coded
        rate = own_rate if self.rate is None else checked_rate(self.rate)
        object.__setattr__(self, "rate", rate)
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

    def encode(self, bits: ArrayLike | list) -> Int[Array, "... E"]:
        """Turn messages `[..., num_bits]` into coded bits `[..., num_coded]`, unscrambled."""
        check_bits(bits)
        message = jnp.asarray(bits)
        _check_length("bits", message.shape, "num_bits", self.num_bits)
        return map_batch(Bound(_encode, self), (message, 1))

    def decode(
        self,
        llrs: ArrayLike | list,
        iterations: int = ITERATIONS,
        *,
        stop_early: bool = True,
    ) -> Decoded:
        """Decode by the layered sum-product algorithm. The result's LLRs have a gradient.

        Args:
            llrs: ln P(1)/P(0) of the coded bits, `[..., num_coded]`. They may be
                infinite. NaN is an error, or under `jit` fails its block.
            iterations: The most passes over all checks.
            stop_early: Leave each code block once its CRC holds. Without that the
                result is a smooth function of `llrs`.
        """
        values = as_llrs(llrs)
        _check_length("llrs", values.shape, "num_coded", self.num_coded)
        iterations = whole_number("iterations", iterations, 1)
        one = Bound(_decode, self, iterations=iterations, stop_early=stop_early)
        return map_batch(one, (values, 1))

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


@lru_cache(maxsize=32)
def decoder_of(code: LDPC) -> Decoder:
    """The tables and steps that decode one block of this code."""
    segments = _segments(code)
    sizes = code.num_coded, code.bits_per_symbol, code.redundancy_version
    return Decoder(segments, Matching.of(segments, *sizes))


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


def _encode(code: LDPC, bits: Array) -> Int[Array, " E"]:
    segments, matching = decoder_of(code)
    shape = MESSAGE_COLUMNS[segments.base_graph], segments.lifting_size
    blocks = segments.split(bits != 0)
    filled = jnp.pad(blocks, ((0, 0), (0, shape[0] * shape[1] - segments.length)))
    words = jax.vmap(partial(add_parity, matching.graph))(filled.reshape(-1, *shape))
    return matching.send(words).astype(jnp.int32)


def _decode(
    code: LDPC, llrs: Float[Array, " E"], *, iterations: int, stop_early: bool
) -> Decoded:
    decoder = decoder_of(code)
    end = decoder.advance(decoder.start(llrs.dtype), llrs, iterations, stop_early)
    return decoder.conclude(end)
