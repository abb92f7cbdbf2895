"""The waveforms that send each block on carriers of its own: AFDM, OCDM and OFDM."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.core.errors import InputError
from otfs_jax.linalg.banded import Banded, delayed
from otfs_jax.linalg.spectrum import response
from otfs_jax.waveform.guards import Blocks
from otfs_jax.waveform.waveforms import Waveform

# Doppler bins that the default AFDM leaves on each side, for shifts between two bins.
_MARGIN = 1
# The correlation with its own echo above which a chirp keeps fades of its own. One that
# sweeps the band once or more stays below the sinc's first side lobe, unless it repeats.
_SIDE_LOBE = 0.25


@dataclass(frozen=True)
class AFDM:
    """Affine frequency division multiplexing (Bemani, Ksairi and Kountouris, 2023).

    Give it to `Frame(waveform=...)`. Each block of Q samples is Aᴴx, for its Q cells x
    taken column by column, with

        A = Λ(c2) · F · Λ(c1),    Λ(c) = diag(exp(−j2π·c·n²)).

    Its prefix continues the chirps: s[n] = s[Q + n] · exp(−j2π·c1·(Q² + 2Qn)) for n < 0.

    Attributes:
        c1: The chirps' rate. (2α + 1)/2Q keeps paths apart whose Doppler shifts are up to
            α bins of f_s/Q.
        c2: It only turns each cell's phase.

    >>> from otfs_jax import Frame
    >>> Frame(64, 32, 21, waveform=AFDM(3 / 128, 0)).waveform
    AFDM(c1=0.0234375, c2=0.0)
    """

    c1: float
    c2: float

    def __post_init__(self) -> None:
        for name in "c1", "c2":
            value = getattr(self, name)
            is_real = np.asarray(value).dtype.kind in "iuf" and not np.ndim(value)
            if not is_real or not np.isfinite(value):
                raise InputError(f"{name} is {value!r}. Give one finite real number.")
            object.__setattr__(self, name, float(value))


def _turns(cycles: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * (cycles % 1))


def _unitary(transform: Callable[..., Array], x: Array) -> Array:
    """An FFT of the last axis, with the axes of length 1 set aside.

    jaxlib 0.12 may move those in a slice's layout, and its FFT then refuses the slice.
    """
    ones = tuple(axis for axis, size in enumerate(x.shape[:-1]) if size == 1)
    return jnp.expand_dims(transform(x.squeeze(ones), norm="ortho"), ones)


@dataclass(frozen=True)
class Chirps(Waveform):
    """`AFDM` with these rates. Silent samples take no part in the transform."""

    c1: float
    c2: float

    def _chirp(self, rate: float) -> np.ndarray:
        return _turns(rate * np.arange(self.blocks.sent) ** 2)

    def _chirped(self, rate: float, x: Array) -> Array:
        if not rate:
            return x
        return x * lax.broadcast_to_rank(self._chirp(rate).astype(x.dtype), x.ndim)

    def to_blocks(self, grid: Complex[Array, "... M N"]) -> Complex[Array, "... B Q"]:
        cells = self.blocks.from_columns(grid)
        sent, silent = jnp.split(cells, [self.blocks.sent], axis=-1)
        sent = _unitary(jnp.fft.ifft, self._chirped(self.c2, sent))
        return jnp.concatenate([self._chirped(self.c1, sent), silent], axis=-1)

    def to_grid(self, samples: Complex[Array, "... B Q"]) -> Complex[Array, "... M N"]:
        sent, silent = jnp.split(samples, [self.blocks.sent], axis=-1)
        sent = _unitary(jnp.fft.fft, self._chirped(-self.c1, sent))
        cells = jnp.concatenate([self._chirped(-self.c2, sent), silent], axis=-1)
        return self.blocks.to_columns(cells)

    def energies(self, channel: Banded) -> Float[Array, "... S M N"]:
        """Cell k's is mean_u |Σ_p g[p, u]·exp(−j2πk·d_p/Q)|², for the echoes g of the chirp.

        That is the DFT of the echoes' correlations.
        """
        offsets = channel.offsets
        diagonals = channel.diagonals
        silence = (0, self.blocks.silent)
        chirp = jnp.asarray(np.pad(self._chirp(self.c1), silence), diagonals.dtype)
        copies = delayed(channel.wrap(chirp[None]), offsets, self.blocks.length)
        echoes = diagonals * lax.broadcast_to_rank(copies, diagonals.ndim)
        products = jnp.einsum(
            "...rspbu,...rsqbu->...spqb", echoes, echoes.conj(), precision="highest"
        )
        lags = tuple(np.subtract.outer(offsets, offsets).ravel().tolist())
        sums = response(lax.collapse(products, -3, -1), lags, self.blocks.sent).real
        cells = jnp.pad(sums / self.blocks.sent, [(0, 0)] * (sums.ndim - 1) + [silence])
        return self.blocks.to_columns(cells)

    @property
    def variance_shape(self) -> tuple[int, int]:
        m, n = self.blocks.shape
        is_spread = self._echo_correlation() <= _SIDE_LOBE
        if self.blocks.per_symbol:
            return 1 if is_spread else m, n
        if not is_spread:
            raise InputError(
                f"c1 is {self.c1:g}, whose chirps do not fill the band, so each cell would "
                "need its own variance. Use the guard 'cp' or 'zp', or another rate, such as "
                f"an odd multiple of 1/{2 * self.blocks.sent}."
            )
        return 1, 1

    @property
    def has_subcarriers(self) -> bool:
        return not self.c1

    def _echo_correlation(self) -> float:
        """The largest |Σ_n exp(j4π·c1·l·n)| / Q over the delays l that the guard covers."""
        delays = 1 + np.arange(max(self.blocks.reach, 1))
        cycles = (2 * self.c1 * delays + 0.5) % 1 - 0.5
        return np.abs(np.sinc(self.blocks.sent * cycles) / np.sinc(cycles)).max()

    @property
    def prefix_phases(self) -> np.ndarray | None:
        q = self.blocks.length
        phases = _turns(-self.c1 * (q * q + 2 * q * np.arange(-q, 0)))
        is_cyclic = not self.blocks.prefix or np.abs(phases - 1).max() < 1e-9
        return None if is_cyclic else phases


def default_afdm(blocks: Blocks) -> Chirps:
    """The rates for Doppler shifts up to half a subcarrier spacing."""
    size = blocks.sent
    bins = blocks.length // blocks.shape[0] // 2 + _MARGIN
    # Any small irrational c2 gives full diversity.
    return Chirps(blocks, (2 * bins + 1) / (2 * size), 1 / (np.pi * size**2))


def ocdm(blocks: Blocks) -> Chirps:
    """The discrete Fresnel transform (Ouyang and Zhao, 2016), up to a constant phase."""
    size = blocks.sent
    if size % 2:
        raise InputError(
            f"The waveform 'ocdm' needs blocks of even length, but these send {size} "
            "samples. Change num_subcarriers by one, or use 'afdm'."
        )
    return Chirps(blocks, -1 / (2 * size), -1 / (2 * size))


def ofdm(blocks: Blocks) -> Chirps:
    """An inverse DFT of each symbol: chirps of rate zero."""
    if not blocks.per_symbol:
        raise InputError(
            "The waveform 'ofdm' needs a guard on each symbol, but this frame has one for "
            "all. Use the guard 'cp' or 'zp'."
        )
    return Chirps(blocks, 0.0, 0.0)
