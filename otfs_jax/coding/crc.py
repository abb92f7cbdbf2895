"""The cyclic redundancy checks of TS 38.212 §5.1."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt


class CRC(NamedTuple):
    """A check, by its generator g(x), whose coefficients are the bits of a number."""

    generator: int

    @property
    def length(self) -> int:
        return self.generator.bit_length() - 1

    def attach(self, bits: Bool[Array, " A"]) -> Bool[Array, " B"]:
        """`bits`, followed by the parity that makes them a multiple of g."""
        remainder = self._remainder(jnp.pad(bits, (0, self.length)))
        shifts = np.arange(self.length, dtype=np.uint32)[::-1]
        return jnp.concatenate([bits, (remainder >> shifts & 1).astype(bool)])

    def holds(self, bits: Bool[Array, " B"]) -> Bool[Array, ""]:
        """Whether `bits` end in their parity."""
        return self._remainder(bits) == 0

    def _remainder(self, bits: Bool[Array, " B"]) -> UInt[Array, ""]:
        """Σ bits[i] · x^(B − 1 − i) mod g, which is linear in the bits."""
        return lax.reduce_xor(jnp.where(bits, _powers(self, len(bits)), 0), (0,))


CRC16 = CRC(0x11021)
CRC24A = CRC(0x1864CFB)
CRC24B = CRC(0x1800063)


@lru_cache(maxsize=64)
def _powers(crc: CRC, count: int) -> np.ndarray:
    """x^i mod g, for i from `count` − 1 down to 0."""
    powers = [1]
    for _ in range(count - 1):
        doubled = powers[-1] << 1
        powers.append(min(doubled, doubled ^ crc.generator))
    return np.array(powers[::-1], np.uint32)
