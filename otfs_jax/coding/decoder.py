"""The decoder of one transport block, which can be resumed with better LLRs."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from otfs_jax.coding.graph import syndromes
from otfs_jax.coding.rate_matching import Matching
from otfs_jax.coding.segmentation import Segments
from otfs_jax.coding.sum_product import Messages, sweep
from otfs_jax.linalg.elementwise import within
from otfs_jax.parallel.recomputing import redone
from otfs_jax.parallel.stopping import until_finished
from otfs_jax.parallel.varying import varying_like

CERTAIN = 1e3
"""The LLR of a known bit. It outweighs all the checks of a bit together."""

# The checks see no larger LLR. Their own messages end near 16, so they could not overrule
# a receiver that is sure and wrong.
_LLR_CLIP = 15.0

# With no evidence every bit is decided as 0, and that word passes any CRC. So a bit
# whose LLR is below this counts as not decoded.
_LEAST_LLR = 1e-3


class Decoded(eqx.Module):
    """What the decoder found.

    Attributes:
        bits: The message, `[..., num_bits]`, also called `message`.
        ok: Whether all CRCs hold, and there was evidence for every bit. Also `crc_ok`.
        llrs: ln P(1)/P(0) of the coded bits, `[..., num_coded]`, including the input.
        buffer: The soft buffer, `[..., num_blocks, length]`: the sum of each bit's input
            LLRs, in this transmission and those before it. Pass it on with the next.
    """

    bits: Int[Array, "... A"]
    ok: Bool[Array, "..."]
    llrs: Float[Array, "... E"]
    buffer: Float[Array, "... C length"] | None = None

    @property
    def message(self) -> Int[Array, "... A"]:
        """`bits`, under the name that a `Reception` gives them."""
        return self.bits

    @property
    def crc_ok(self) -> Bool[Array, "..."]:
        """`ok`, under the name that a `Reception` gives it."""
        return self.ok


class Block(NamedTuple):
    """The state of one code block, or with a first axis of all.

    Attributes:
        beliefs: Each bit's LLR, from the channel and all messages.
        messages: See `sweep`.
        finished: Whether the block's CRC and the core's checks hold.
    """

    beliefs: Float[Array, "... columns Z"]
    messages: Messages
    finished: Bool[Array, "..."]


class Decoding(NamedTuple):
    """The code blocks, and the LLRs of the sent bits that they were last given."""

    blocks: Block
    llrs: Float[Array, " E"]


def _clipped(llrs: Float[Array, "*bits"]) -> Float[Array, "*bits"]:
    return within(llrs, -_LLR_CLIP, _LLR_CLIP)


class Decoder(NamedTuple):
    """The steps of decoding."""

    segments: Segments
    matching: Matching
    buffer_length: int

    def start(self, dtype: Any, buffer: Float[Array, "C length"] | None) -> Decoding:
        """The state in which nothing is known but the soft `buffer`, if there is one."""
        graph = self.matching.graph
        count = self.segments.num_blocks
        known = jnp.asarray(-CERTAIN * self.matching.zeros, dtype)
        shapes = [(count, *layers.columns.shape, graph.size) for layers in graph.groups]
        beliefs = lax.broadcast(known, [count])
        if buffer is not None:
            beliefs += self.matching.from_buffer(_clipped(buffer))
        blocks = Block(
            beliefs=beliefs,
            messages=tuple(jnp.zeros(shape, dtype) for shape in shapes),
            finished=jnp.zeros(count, bool),
        )
        return Decoding(blocks, jnp.zeros(len(self.matching.positions), dtype))

    def advance(
        self,
        state: Decoding,
        llrs: Float[Array, " E"],
        iterations: int,
        stop_early: bool,
    ) -> Decoding:
        """Put `llrs` in the place of the last ones, and go on for some iterations.

        With `stop_early`, a block that has finished stays as it is.
        """
        blocks = varying_like(state.blocks, llrs)
        change = self.matching.collect(_clipped(llrs) - _clipped(state.llrs))
        beliefs = blocks.beliefs + jnp.where(blocks.finished[:, None, None], 0, change)

        iterate = partial(Decoder._iterate, self)

        def advance_block(block: Block) -> Block:
            if stop_early:
                return until_finished(iterate, iterations, block)
            sweep_once = redone(lambda _, block: iterate(block))
            return lax.fori_loop(0, iterations, sweep_once, block)

        return Decoding(lax.map(advance_block, blocks._replace(beliefs=beliefs)), llrs)

    def extrinsic(self, state: Decoding) -> Float[Array, " E"]:
        """What the other sent bits say of each."""
        return self.matching.send(state.blocks.beliefs) - _clipped(state.llrs)

    def conclude(
        self, state: Decoding, buffer: Float[Array, "C length"] | None
    ) -> Decoded:
        """Decide, and add the last LLRs to the `buffer` that it started from."""
        beliefs = state.blocks.beliefs
        blocks = beliefs.reshape(len(beliefs), -1)[:, : self.segments.length]
        bits, ok = self.segments.join(blocks > 0)
        ok &= jax.vmap(self._passes)(beliefs).all() & ~jnp.isnan(state.llrs).any()

        # What the checks did not see of an LLR still counts, unless they overruled it.
        llrs = self.matching.send(beliefs)
        given = within(state.llrs, -CERTAIN, CERTAIN)
        unseen = given - _clipped(given)
        llrs += jnp.where(llrs * unseen > 0, unseen, 0)

        words = self.matching.collect(jnp.nan_to_num(given))
        added = self.matching.to_buffer(words, self.buffer_length)
        buffer = added if buffer is None else buffer + added
        return Decoded(bits.astype(jnp.int32), ok, llrs, buffer)

    def _passes(self, beliefs: Float[Array, "columns Z"]) -> Bool[Array, ""]:
        block = beliefs.ravel()[: self.segments.length]
        is_known = (jnp.abs(block) > _LEAST_LLR).all()
        return is_known & self.segments.block_crc.holds(block > 0)

    def _iterate(self, block: Block) -> Block:
        graph = self.matching.graph
        beliefs, messages = sweep(graph, block.beliefs, block.messages)
        # A short CRC alone, tried after every iteration, would too often hold by chance.
        fails = syndromes(beliefs > 0, graph.groups[0]).any()
        finished = lax.cond(fails, lambda: ~fails, lambda: self._passes(beliefs))
        return Block(beliefs, messages, finished)
