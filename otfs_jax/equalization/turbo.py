"""The decoder's link of the chain, for one frame.

The demapper and the decoder pass each other extrinsic LLRs, and the decoder keeps its
messages from one iteration of the loop to the next. To the demapper, what the decoder
says is just a prior.

A `Decoding` here has a first axis of transport blocks. There is one, unless several transmit
antennas share a pilot without `send_antennas`: then each has its own.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from otfs_jax.coding.decoder import Decoded, Decoder, Decoding
from otfs_jax.coding.ldpc import LDPC, decoder_of, encode_block
from otfs_jax.equalization.belief import Belief
from otfs_jax.equalization.detection import error_chances
from otfs_jax.parallel.pieces import side_by_side
from otfs_jax.waveform.coded import llrs_to_code, llrs_to_grid
from otfs_jax.waveform.layout import Pilot

SWEEPS = 4
"""The decoder's iterations in each of the loop's. Half as many lose 0.02 dB."""

ROUNDS = 30
"""The loop's default with a code. Only frames near their threshold take them all."""


@dataclass(frozen=True)
class DecoderLink:
    """The decoder of `code`, on the cells that `pilot` leaves.

    Attributes:
        buffer: What earlier transmissions of each transport block left.
    """

    code: LDPC
    pilot: Pilot
    buffer: Float[Array, "blocks C length"] | None

    @property
    def _decoder(self) -> Decoder:
        return decoder_of(self.code, self.buffer is not None)

    def start(self, belief: Belief) -> Decoding:
        """Its state before it has seen this frame."""
        blocks = len(belief.var) // self.pilot.num_senders
        start = partial(self._decoder.start, belief.var.dtype)
        return jax.vmap(start, axis_size=blocks)(self.buffer)

    def __call__(
        self, llrs: Float[Array, "S M N k"], decoding: Decoding, iterations: int
    ) -> Decoding:
        """Decode some more, from the demapper's `llrs`, which include `extrinsic`."""
        decoder = self._decoder

        def advance(block: Decoding, llrs: Array) -> Decoding:
            intrinsic = llrs_to_code(llrs, self.pilot) - decoder.extrinsic(block)
            return decoder.advance(block, intrinsic, iterations, stop_early=True)

        by_block = llrs.reshape(-1, *self.pilot.shape, llrs.shape[-1])
        return side_by_side(advance, decoding, by_block)

    def extrinsic(self, decoding: Decoding) -> Float[Array, "S M N k"]:
        """What the code says of each bit."""
        return self._on_grids(side_by_side(self._decoder.extrinsic, decoding))

    def result(self, decoding: Decoding) -> tuple[Decoded, Float[Array, "S M N k"]]:
        """Each block's message, and the decoder's LLRs on the grids."""
        decoded = side_by_side(self._decoder.conclude, decoding, self.buffer)
        return decoded, self._on_grids(decoded.llrs)

    def error_chances(
        self, decoded: Decoded, llrs: Float[Array, "S M N k"]
    ) -> Float[Array, "S M N k"]:
        """That each bit of a `result` is wrong. Where the CRC holds, its message settles that."""
        coded = side_by_side(partial(encode_block, self.code), decoded.bits)
        sent = self._on_grids(2 * coded.astype(llrs.dtype) - 1)
        ok = decoded.ok.repeat(self.pilot.num_senders)[:, None, None, None]
        return jnp.where(ok, (sent > 0) != (llrs > 0), error_chances(llrs))

    def _on_grids(self, llrs: Float[Array, "blocks E"]) -> Float[Array, "S M N k"]:
        grids = side_by_side(lambda block: llrs_to_grid(block, self.pilot), llrs)
        return grids.reshape(-1, *grids.shape[-3:])
