"""The modulation and coding schemes of TS 38.214 §5.1.3, and their block sizes."""

import math
import tomllib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import jax

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.coding.segmentation import SMALL_BLOCK
from otfs_jax.core import defaults
from otfs_jax.core.checks import one_of, whole_number
from otfs_jax.core.errors import InputError


@cache
def _tables() -> dict[str, Any]:
    path = resources.files("otfs_jax.coding") / "mcs.toml"
    return tomllib.loads(path.read_text("utf-8"))


def _rows(table: int) -> list[tuple[int, float]]:
    rates = _tables()["tables"][str(table)]
    return [(int(bits), rate / 1024) for bits in rates for rate in rates[bits]]


@jax.tree_util.register_static
@dataclass(frozen=True)
class MCS:
    """A QAM order and a code rate, by their index in one of 5G NR's tables.

    Attributes:
        index: From 0 to 28, or to 27 in table 2.
        table: 1 goes up to 64-QAM, 2 up to 256-QAM, and 3 down to the lowest rates.

    >>> scheme = MCS(7)
    >>> scheme.bits_per_symbol, scheme.rate * 1024, scheme.code(2048).num_bits
    (2, 526.0, 2088)
    """

    index: int
    table: int = defaults.MCS_TABLE

    def __post_init__(self) -> None:
        one_of("MCS table", self.table, (1, 2, 3))
        object.__setattr__(self, "table", int(self.table))
        object.__setattr__(self, "index", whole_number("The MCS index", self.index, 0))
        last = len(_rows(self.table)) - 1
        if self.index > last:
            raise InputError(
                f"The MCS index is {self.index}. In table {self.table}, give 0 to {last}."
            )

    @property
    def bits_per_symbol(self) -> int:
        """Those of its QAM."""
        return _rows(self.table)[self.index][0]

    @property
    def rate(self) -> float:
        """The target code rate."""
        return _rows(self.table)[self.index][1]

    def code(self, num_data: int) -> LDPC:
        """The code for this many data cells, with the standard's transport block size.

        Rounding and the CRCs can lift that size above the rate of 0.95, where §5.1.3 lets a
        receiver skip the block. The code then has the standard's next size that can be
        decoded, and a warning says so.
        """
        cells = whole_number("num_data", num_data, 1)
        num_coded = cells * self.bits_per_symbol
        name = f"MCS {self.index} of table {self.table}"
        standard = _block_size(num_coded * self.rate, self.rate)
        for num_bits in _sizes_from(standard, self.rate):
            try:
                code = LDPC(num_bits, num_coded, self.bits_per_symbol, self.rate)
            except InputError:
                continue
            if num_bits < standard:
                warnings.warn(
                    f"{name} has blocks of {standard} bits in {cells} data cells, too many "
                    f"to decode with their CRCs. The next size that fits is used: {num_bits}.",
                    stacklevel=2,
                )
            return code
        raise InputError(
            f"{name} sends {num_coded} bits in {cells} data cells, too few for the smallest "
            f"block, of {_tables()['small_sizes'][0]} bits and a CRC. Raise "
            "`num_subcarriers` or `num_symbols`."
        )


def _sizes_from(size: int, rate: float) -> Iterator[int]:
    """`size`, and then the standard's smaller block sizes at this rate, in falling order."""
    yield size
    for wanted in range(size - 8, 0, -8):
        if (smaller := _block_size(wanted, rate)) < size:
            yield (size := smaller)


def _block_size(wanted: float, rate: float) -> int:
    """§5.1.3.2: a size near `wanted` bits that splits into equal blocks of whole bytes."""
    if wanted <= SMALL_BLOCK:
        step = 2 ** max(3, math.floor(math.log2(wanted)) - 6)
        least = step * math.floor(wanted / step)
        return next(size for size in _tables()["small_sizes"] if size >= least)
    step = 2 ** (math.floor(math.log2(wanted - 24)) - 5)
    checked = max(3840, step * math.floor((wanted - 24) / step + 0.5)) + 24
    blocks = 1
    if rate <= 0.25:
        blocks = math.ceil(checked / 3816)
    elif checked > 8448:
        blocks = math.ceil(checked / 8424)
    return 8 * blocks * math.ceil(checked / (8 * blocks)) - 24
