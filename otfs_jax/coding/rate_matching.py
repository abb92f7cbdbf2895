"""Which bits of the codewords are sent, and in what order (TS 38.212 §5.4.2 and §5.5)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from otfs_jax.coding.graph import CORE, MESSAGE_COLUMNS, PUNCTURED, Graph
from otfs_jax.coding.segmentation import Segments

# Table 5.4.2.1-2: where each redundancy version starts in a full buffer, in columns.
_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}


class Matching(NamedTuple):
    """The map between the sent bits and the words `[C, columns, Z]` of all code blocks.

    Attributes:
        graph: It has only the layers whose parity is sent, or could have been before.
        positions: Where each sent bit lies in the flattened words.
        copies: For each bit of the words, the sent bits that hold it. The number of sent
            bits stands for none.
        zeros: The bits of a word that are known to be zero: fillers and the spare column.
    """

    graph: Graph
    positions: Int[np.ndarray, " E"]
    copies: Int[np.ndarray, "copies C columns Z"]
    zeros: np.ndarray

    @staticmethod
    def of(
        segments: Segments,
        num_coded: int,
        bits_per_symbol: int,
        version: int,
        buffer_length: int,
        combining: bool,
    ) -> "Matching":
        base = segments.base_graph
        size = segments.lifting_size
        buffer = _circular_buffer(segments, buffer_length, version)
        # The blocks share the symbols evenly, and the last ones take what is left over.
        numbers = np.arange(segments.num_blocks)
        symbols = (num_coded // bits_per_symbol + numbers) // segments.num_blocks
        # The interleaver writes a row for each bit of a symbol, and reads by columns.
        sent = [np.resize(buffer, (bits_per_symbol, n)).T.ravel() for n in symbols]
        blocks = np.repeat(numbers, bits_per_symbol * symbols)
        columns, within = np.divmod(np.concatenate(sent), size)

        used = buffer // size if combining else columns
        layers = np.unique(used) - MESSAGE_COLUMNS[base]
        graph = Graph(base, size, tuple(layers[layers >= CORE].tolist()))
        shape = (segments.num_blocks, *graph.shape)
        kept = np.searchsorted(graph.columns, columns)
        positions = np.ravel_multi_index((blocks, kept, within), shape)

        zeros = np.zeros(graph.shape, bool)
        zeros.flat[segments.length : MESSAGE_COLUMNS[base] * size] = True
        zeros[-1] = True
        copies = _inverse(positions, shape)
        return Matching(graph, positions.astype(np.int32), copies, zeros)

    def is_enough(self) -> bool:
        """Whether the checks give the punctured bits of the shortest block."""
        size = self.graph.size
        known = ((self.copies[0, 0] < len(self.positions)) | self.zeros).ravel()
        count = -1
        while count < known.sum():
            count = known.sum()
            for columns, shifts in self.graph.groups:
                within = (shifts[..., None] + np.arange(size)) % size
                bits = columns[..., None] * size + within
                missing = ~known[bits]
                known[bits[missing & (missing.sum(1, keepdims=True) == 1)]] = True
        return bool(known[: PUNCTURED * size].all())

    def send(self, words: Shaped[Array, "C columns Z"]) -> Shaped[Array, " E"]:
        """The values of the sent bits."""
        return words.ravel().at[self.positions].get(mode="promise_in_bounds")

    def collect(self, llrs: Float[Array, " E"]) -> Float[Array, "C columns Z"]:
        """The sum of each bit's LLRs, which is zero if it was not sent."""
        padded = jnp.pad(llrs, (0, 1))
        return padded.at[self.copies].get(mode="promise_in_bounds").sum(0)

    def to_buffer(
        self, words: Float[Array, "C columns Z"], length: int
    ) -> Float[Array, "C length"]:
        """The part of `words` that a circular buffer holds, with zeros where they lack it."""
        columns = np.array(self.graph.columns) - PUNCTURED
        wanted = np.arange(-(-length // self.graph.size))
        kept = np.where(np.isin(wanted, columns), np.searchsorted(columns, wanted), -1)
        return words[:, kept].reshape(len(words), -1)[:, :length]

    def from_buffer(
        self, buffer: Float[Array, "C length"]
    ) -> Float[Array, "C columns Z"]:
        """The inverse of `to_buffer`, for a matching that is `combining`."""
        before = PUNCTURED * self.graph.size
        after = self.zeros.size - before - buffer.shape[-1]
        words = jnp.pad(buffer, ((0, 0), (before, after)))
        return jnp.where(self.zeros[None], 0, words.reshape(-1, *self.graph.shape))


def _circular_buffer(segments: Segments, length: int, version: int) -> np.ndarray:
    """The bits of a word in a buffer of `length`, from this version's start, without fillers."""
    base = segments.base_graph
    size = segments.lifting_size
    start = _STARTS[base][version] * length // segments.full_buffer * size
    buffer = np.roll(PUNCTURED * size + np.arange(length), -start)
    return buffer[(buffer < segments.length) | (buffer >= MESSAGE_COLUMNS[base] * size)]


def _inverse(positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    order = np.argsort(positions, kind="stable")
    rising = positions[order]
    repeat = np.arange(len(positions)) - np.searchsorted(rising, rising)
    copies = np.full((repeat.max() + 1, np.prod(shape)), len(positions), np.int32)
    copies[repeat, rising] = order
    return copies.reshape(-1, *shape)
