"""The decoder as a step of the loop, for one frame.

The demapper and the decoder pass each other extrinsic LLRs, and the decoder keeps its
messages from one iteration of the loop to the next. To the symbol step, what the decoder
says is just a prior.
"""

from jaxtyping import Array, Float

from otfs_jax.coding.decoder import Decoding
from otfs_jax.coding.ldpc import LDPC, decoder_of
from otfs_jax.equalization.propagation import Belief
from otfs_jax.waveform.coded import llrs_to_code, llrs_to_grid
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.pilots import Pilot

SWEEPS = 4
"""The decoder's iterations in each of the loop's. Half as many lose 0.02 dB."""

ROUNDS = 30
"""The loop's default with a code. Only frames near their threshold take them all."""


def decoder_prior(
    decoding: Decoding, code: LDPC, pilot: Pilot, prior: Array | None
) -> Float[Array, "M N k"]:
    """What the code says of each bit, added to the user's `prior`."""
    llrs = llrs_to_grid(decoder_of(code).extrinsic(decoding), pilot)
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
    known = decoder_prior(decoding, code, pilot, prior)
    llrs = llrs_to_code(qam.llrs(*estimate, prior=known), pilot)
    news = llrs - decoder_of(code).extrinsic(decoding)
    return decoder_of(code).advance(decoding, news, iterations, stop_early=True)
