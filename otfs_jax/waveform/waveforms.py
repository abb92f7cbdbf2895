"""The waveforms. Each is only a unitary map between a grid and a frame's blocks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.core.errors import InputError
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import mix, unitary_dft
from otfs_jax.waveform.guards import Blocks


@dataclass(frozen=True)
class Waveform(ABC):
    """A waveform on the blocks of one frame. It refuses those that it does not fit."""

    blocks: Blocks

    @abstractmethod
    def to_blocks(self, grid: Complex[Array, "... M N"]) -> Complex[Array, "... B Q"]:
        """The samples of a grid. Its last rows become the silent ones."""

    @abstractmethod
    def to_grid(self, samples: Complex[Array, "... B Q"]) -> Complex[Array, "... M N"]:
        """The inverse of `to_blocks`."""

    @abstractmethod
    def energies(self, channel: Banded) -> Float[Array, "... S #M #N"]:
        """The energy with which each cell arrives: the diagonal of HᴴH on the grid."""

    @property
    def variance_shape(self) -> tuple[int, int]:
        """The grid's shape, with 1 for an axis whose cells all fade alike.

        Those cells share one error variance.
        """
        return 1, 1

    @property
    def fades_apart(self) -> bool:
        """Whether a frame's cells have more than one error variance."""
        return self.variance_shape != (1, 1)

    @property
    def has_subcarriers(self) -> bool:
        """Whether each cell is one frequency of its block, up to a phase."""
        return False

    @property
    def keeps_rows(self) -> bool:
        """Whether each row of the grid has the same sample of all symbols to itself."""
        return isinstance(self, _AcrossSymbols)

    @property
    def prefix_phases(self) -> np.ndarray | None:
        """`[Q]`: the factor on each sample where it is repeated in a prefix, if not 1."""
        return None


class _AcrossSymbols(Waveform):
    """Each row of the grid is spread over the same sample of all N symbols."""

    @abstractmethod
    def spread(self, rows: Array, inverse: bool = False) -> Array:
        """A unitary transform of the last axis, or its inverse."""

    def to_blocks(self, grid: Complex[Array, "... M N"]) -> Complex[Array, "... B Q"]:
        return self.blocks.from_columns(self.spread(grid))

    def to_grid(self, samples: Complex[Array, "... B Q"]) -> Complex[Array, "... M N"]:
        return self.spread(self.blocks.to_columns(samples), inverse=True)

    def energies(self, channel: Banded) -> Float[Array, "... S M 1"]:
        energies = channel.adjoint().row_energy()
        return self.blocks.to_columns(energies).mean(-1, keepdims=True)


class OTFS(_AcrossSymbols):
    """With rectangular pulses, the ISFFT and the OFDM modulator collapse into X F_Nᴴ."""

    def spread(self, rows: Array, inverse: bool = False) -> Array:
        return unitary_dft(rows, not inverse)


@dataclass(frozen=True)
class OTSM(_AcrossSymbols):
    """X W_N, for the Walsh matrix in sequency order (Thaj, Viterbo and Hong, 2021)."""

    def __post_init__(self) -> None:
        if (n := self.blocks.shape[1]).bit_count() != 1:
            raise InputError(
                f"num_symbols is {n}, but the Walsh transform of the waveform 'otsm' needs "
                f"a power of 2. Use {2 ** (n.bit_length() - 1)} or {2 ** n.bit_length()}."
            )

    def spread(self, rows: Array, inverse: bool = False) -> Array:
        """W is Hadamard's matrix, sorted by the rows' sign changes. It is its own inverse."""
        from scipy.linalg import hadamard

        signs = hadamard(rows.shape[-1])
        walsh = signs[np.argsort(np.count_nonzero(np.diff(signs), axis=1))]
        return mix(rows, jnp.asarray(walsh / np.sqrt(len(walsh)), rows.real.dtype))
