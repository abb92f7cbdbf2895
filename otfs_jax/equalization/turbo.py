"""The decoder as a step of the loop, for one frame.

The demapper and the decoder pass each other extrinsic LLRs, and the decoder keeps its
messages from one iteration of the loop to the next. To the symbol step, what the decoder
says is just a prior.

A `Decoding` here has a first axis of transport blocks. There is one, unless several senders
share a pilot without `send_antennas`: then each has its own.
"""

import jax
from jax import lax
from jaxtyping import Array, Float

from otfs_jax.coding.decoder import Decoded, Decoding
from otfs_jax.coding.ldpc import LDPC, decoder_of
from otfs_jax.equalization.belief import Belief
from otfs_jax.parallel.pieces import side_by_side
from otfs_jax.waveform.coded import llrs_to_code, llrs_to_grid
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot

SWEEPS = 4
"""The decoder's iterations in each of the loop's. Half as many lose 0.02 dB."""

ROUNDS = 30
"""The loop's default with a code. Only frames near their threshold take them all."""


def first_decoding(code: LDPC, pilot: Pilot, belief: Belief) -> Decoding:
    """The decoder's state before it has seen anything."""
    blocks = len(belief.var) // pilot.num_senders
    start = decoder_of(code).start(belief.var.dtype)
    return jax.tree.map(lambda array: lax.broadcast(array, [blocks]), start)


def _on_grids(llrs: Float[Array, "blocks E"], pilot: Pilot) -> Float[Array, "S M N k"]:
    grids = side_by_side(lambda block: llrs_to_grid(block, pilot), llrs)
    return grids.reshape(-1, *grids.shape[-3:])


def decoder_prior(
    decoding: Decoding, code: LDPC, pilot: Pilot, prior: Array | None
) -> Float[Array, "S M N k"]:
    """What the code says of each bit, added to the user's `prior`."""
    llrs = _on_grids(side_by_side(decoder_of(code).extrinsic, decoding), pilot)
    return llrs if prior is None else llrs + prior


def decoder_step(
    estimate: Belief,
    decoding: Decoding,
    code: LDPC,
    pilot: Pilot,
    qam: Constellation,
    prior: Array | None,
    iterations: int,
) -> Decoding:
    """Demap `estimate` with the decoder's help, and decode some more."""
    decoder = decoder_of(code)
    llrs = qam.llrs(*estimate, prior=decoder_prior(decoding, code, pilot, prior))

    def advance(block: Decoding, llrs: Array) -> Decoding:
        news = llrs_to_code(llrs, pilot) - decoder.extrinsic(block)
        return decoder.advance(block, news, iterations, stop_early=True)

    return side_by_side(
        advance, decoding, llrs.reshape(-1, *pilot.shape, llrs.shape[-1])
    )


def decoder_result(
    decoding: Decoding, code: LDPC, pilot: Pilot
) -> tuple[Decoded, Float[Array, "S M N k"]]:
    """Each block's message, and the decoder's LLRs on the grids."""
    decoded = side_by_side(decoder_of(code).conclude, decoding)
    return decoded, _on_grids(decoded.llrs, pilot)
