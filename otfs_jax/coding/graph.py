"""The parity checks of TS 38.212 §5.3.2: two base graphs, each lifted to any of 51 sizes.

A codeword is a table with a row of Z bits for each *column* of the base graph. Each
*layer*, a row of the base graph, holds Z checks:

    Σ word[column, (z + shift) mod Z] = 0 mod 2,    over the layer's (column, shift).

The first four layers are the core. Each later one brings a parity column of its own, so
it can be left out if that column is not sent.
"""

from functools import cache, reduce
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Integer, Shaped

CORE = 4
"""The number of layers in the core."""

PUNCTURED = 2
"""The first columns, which are never sent."""

MESSAGE_COLUMNS = {1: 22, 2: 10}
ALL_COLUMNS = {1: 68, 2: 52}

# Table 5.3.2-1: each size is one of these times a power of two, and has that one's shifts.
_SET_OF = {
    first << doublings: index
    for index, first in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if first << doublings <= 384
}
LIFTING_SIZES = tuple(sorted(_SET_OF))


class Layers(NamedTuple):
    """Some layers' edges. Short layers are padded with the spare column, which is zero."""

    columns: Int[np.ndarray, "layers degree"]
    shifts: Int[np.ndarray, "layers degree"]


class Graph(NamedTuple):
    """A lifted base graph, with the core and some of the later layers.

    Attributes:
        base: 1 or 2.
        size: Z.
        later: The later layers that are used, in rising order.
    """

    base: int
    size: int
    later: tuple[int, ...]

    @property
    def columns(self) -> list[int]:
        """The base graph's columns that a word holds. One more, the spare, ends it."""
        first_parity = MESSAGE_COLUMNS[self.base]
        own = [first_parity + layer for layer in self.later]
        return [*range(first_parity + CORE), *own]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a word."""
        return len(self.columns) + 1, self.size

    @property
    def groups(self) -> list[Layers]:
        """The core, and the later layers if there are any, which have far fewer edges."""
        groups = tuple(range(CORE)), self.later
        return [self._layers(rows) for rows in groups if rows]

    def _layers(self, rows: tuple[int, ...]) -> Layers:
        table = _base_graphs()
        table = table[table[:, 0] == self.base]
        edges = [table[table[:, 1] == row] for row in rows]
        shape = len(rows), max(map(len, edges))
        columns = np.full(shape, len(self.columns))
        shifts = np.zeros(shape, int)
        for layer, own in enumerate(edges):
            columns[layer, : len(own)] = np.searchsorted(self.columns, own[:, 2])
            shifts[layer, : len(own)] = own[:, 3 + _SET_OF[self.size]] % self.size
        return Layers(columns, shifts)


@cache
def _base_graphs() -> np.ndarray:
    text = (resources.files("otfs_jax.coding") / "base_graphs.csv").read_text("utf-8")
    return np.loadtxt(text.splitlines(), int, delimiter=",")


def twice(rows: Shaped[Array, "rows Z"]) -> Shaped[Array, "rows 2 Z"]:
    """Each row and its copy, so that every cyclic shift of it is a slice."""
    return jnp.broadcast_to(rows[:, None], (len(rows), 2, rows.shape[-1]))


def shifted(
    doubled: Shaped[Array, "rows 2 Z"],
    rows: Integer[Array | np.ndarray, " edges"],
    shifts: Integer[Array | np.ndarray, " edges"],
) -> Shaped[Array, "edges Z"]:
    """table[row, (z + shift) mod Z] for each row and shift, given `twice(table)`."""
    count, _, size = doubled.shape
    table = doubled.reshape(count, 2 * size)

    def stretch(row: Array, shift: Array) -> Array:
        return lax.dynamic_slice(table, (row, shift), (1, size))[0]

    return jax.vmap(stretch)(*(jnp.asarray(i, jnp.uint32) for i in (rows, shifts)))


def syndromes(
    word: Bool[Array, "columns Z"], layers: Layers
) -> Bool[Array, "layers Z"]:
    """The checks of these layers that `word` fails."""
    bits = shifted(twice(word), layers.columns.ravel(), layers.shifts.ravel())
    bits = bits.reshape(*layers.columns.shape, -1)
    # On a CPU, slices fuse with the gather, and a reduction does not.
    return reduce(jnp.logical_xor, jnp.unstack(bits, axis=1))


def add_parity(
    graph: Graph, message: Bool[Array, "known Z"]
) -> Bool[Array, "columns Z"]:
    """The codeword that starts with `message`."""
    core, *later = graph.groups
    first = len(message)
    word = jnp.pad(message, ((0, graph.shape[0] - first), (0, 0)))

    # In the sum of the core's layers all parity cancels, but for one shift of the first.
    shifts = core.shifts[core.columns == first]
    total = lax.reduce_xor(syndromes(word, core), (0,))
    word = word.at[first].set(jnp.roll(total, np.bitwise_xor.reduce(shifts)))

    # The other three columns form a staircase with no shifts.
    top, second, _, bottom = syndromes(word, core)
    word = word.at[first + 1 : first + CORE].set(jnp.stack([top, top ^ second, bottom]))
    for layers in later:
        word = word.at[first + CORE : -1].set(syndromes(word, layers))
    return word
