"""A transport block's CRCs and code blocks (TS 38.212 §5.2.2 and §7.2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from otfs_jax.coding.crc import CRC, CRC16, CRC24A, CRC24B
from otfs_jax.coding.graph import ALL_COLUMNS, LIFTING_SIZES, MESSAGE_COLUMNS, PUNCTURED

SMALL_BLOCK = 3824
"""Up to this many bits have the short CRC, and may take base graph 2 at middle rates."""


class Segments(NamedTuple):
    """How a transport block is cut up.

    Attributes:
        num_bits: A, the bits of the message.
        base_graph: 1 or 2.
        num_blocks: C, the code blocks.
        length: K′, the bits of each, with its CRC and without its fillers.
        lifting_size: Z.
    """

    num_bits: int
    base_graph: int
    num_blocks: int
    length: int
    lifting_size: int

    @staticmethod
    def of(num_bits: int, rate: float) -> "Segments":
        is_small = num_bits <= 292 or (num_bits <= SMALL_BLOCK and rate <= 0.67)
        base = 2 if is_small or rate <= 0.25 else 1
        total = num_bits + _outer_crc(num_bits).length
        longest = MESSAGE_COLUMNS[base] * LIFTING_SIZES[-1]
        count = 1
        length = total
        if total > longest:
            count = -(-total // (longest - CRC24B.length))
            length = -(-total // count) + CRC24B.length
        columns = _filled_columns(base, total)
        size = next(size for size in LIFTING_SIZES if columns * size >= length)
        return Segments(num_bits, base, count, length, size)

    @property
    def full_buffer(self) -> int:
        """N, the bits of a word that can be sent, and its fillers."""
        return (ALL_COLUMNS[self.base_graph] - PUNCTURED) * self.lifting_size

    @property
    def block_crc(self) -> CRC:
        """The check that ends each code block."""
        return CRC24B if self.num_blocks > 1 else _outer_crc(self.num_bits)

    def split(self, bits: Bool[Array, " A"]) -> Bool[Array, "C K"]:
        """The code blocks of a message.

        The standard has only sizes that divide evenly. For others, zeros fill the last block.
        """
        checked = _outer_crc(self.num_bits).attach(bits)
        if self.num_blocks == 1:
            return checked[None]
        padded = jnp.pad(checked, (0, -len(checked) % self.num_blocks))
        return jax.vmap(CRC24B.attach)(padded.reshape(self.num_blocks, -1))

    def join(
        self, blocks: Bool[Array, "C K"]
    ) -> tuple[Bool[Array, " A"], Bool[Array, ""]]:
        """The message in these code blocks, and whether its own CRC holds."""
        crc = _outer_crc(self.num_bits)
        if self.num_blocks > 1:
            blocks = blocks[:, : -CRC24B.length]
        checked = blocks.ravel()[: self.num_bits + crc.length]
        return checked[: self.num_bits], crc.holds(checked)


def _outer_crc(num_bits: int) -> CRC:
    return CRC24A if num_bits > SMALL_BLOCK else CRC16


def _filled_columns(base: int, total: int) -> int:
    """K_b. It only selects the lifting size: fillers take up the other columns."""
    if base == 1 or total > 640:
        return MESSAGE_COLUMNS[base]
    if total > 560:
        return 9
    return 8 if total > 192 else 6
