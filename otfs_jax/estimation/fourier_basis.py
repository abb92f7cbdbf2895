"""Each tap as a sum of complex exponentials on a fine Doppler grid: a basis expansion.

    tap[p](t) = Σ_g weights[p, g] · exp(j2π·ν_g·t),    ν_g = fftfreq(G)[g],  G = 3N

Time is in symbols from the frame's first sample, so the frequencies span ±½ cycle a
symbol: all that N observations, one a symbol, can tell apart.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float
from numpy.polynomial import chebyshev

from otfs_jax.channel.taps import MimoChannel, cyclic_blocks, time_blocks
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import phasor, power, scale, stored, total
from otfs_jax.waveform.frame import Frame, blocks_of

OVERSAMPLING = 3
"""Frequencies of the basis in each Doppler bin."""

_NODES = 6  # A symbol. They give even the highest frequency to 1e-3.


def turn(times: Float[Array, "*taps"], size: int) -> Complex[Array, "*taps G"]:
    """exp(j2π·ν_g·t) at each of `times`."""
    rates = (2 * np.pi * np.fft.fftfreq(size)).astype(times.dtype)
    angles = times[..., None] * lax.broadcast_to_rank(rates, times.ndim + 1)
    return stored(phasor, angles)


def taps_at(
    weights: Complex[Array, "R S P G"], start: Float[Array, "#R #S #P"]
) -> Complex[Array, "R S P N"]:
    """Each tap at the times `start + n`."""
    size = weights.shape[-1]
    values = jnp.fft.ifft(weights * turn(start, size), norm="forward")
    return values[..., : size // OVERSAMPLING]


def mean_gain(weights: Complex[Array, "R S P G"]) -> Float[Array, " R"]:
    """The power of all taps at each receive antenna, averaged over the symbols."""
    values = jnp.fft.ifft(weights, norm="forward")
    count = weights.shape[-1] // OVERSAMPLING
    return power(values[..., :count]).sum((1, 2, 3)) / count


def _taps_in_symbols(
    weights: Complex[Array, "R S P G"], frame: Frame, first: int
) -> Complex[Array, "R S P symbols samples"]:
    """Each tap on the samples of every symbol from its `first` on.

    An FFT gives each tap at a few Chebyshev nodes of every symbol, and a polynomial
    fills in the samples, so the cost is linear in M and nearly so in N.
    """
    nodes = chebyshev.chebpts1(_NODES)
    samples = np.linspace(-1, 1, frame.symbol_length, endpoint=False)[first:]
    fill = np.linalg.solve(
        chebyshev.chebvander(nodes, _NODES - 1).T,
        chebyshev.chebvander(samples, _NODES - 1).T,
    ).astype(weights.real.dtype)
    phases = np.exp(1j * np.pi * np.outer(nodes + 1, np.fft.fftfreq(weights.shape[-1])))
    turned = lax.collapse(weights, 0, 3)[None] * phases.astype(weights.dtype)[:, None]
    symbols = -(-frame.num_samples // frame.symbol_length)
    at_nodes = jnp.fft.ifft(turned, norm="forward")[..., :symbols, None]

    def interpolate(at_nodes: Array) -> Array:
        return total(scale(jnp.asarray(fill[:, None, None]), at_nodes), 0)[0]

    return stored(interpolate, at_nodes).reshape(*weights.shape[:3], symbols, -1)


def fourier_channel(weights: Complex[Array, "R S P G"], frame: Frame) -> MimoChannel:
    """The channel whose taps at delays 0, 1, … have these weights."""
    values = lax.collapse(_taps_in_symbols(weights, frame, 0), 3)
    taps = values[..., : frame.num_samples]
    if (blocks := blocks_of(frame)).ramp:  # They were fitted to the folded samples.
        taps = blocks.repeated(blocks.cut(taps))
    return MimoChannel(taps, range(weights.shape[2]))


def fourier_blocks(weights: Complex[Array, "R S P G"], frame: Frame) -> Banded:
    """`time_blocks` of `fourier_channel`, without the taps in the guards where it can."""
    blocks = blocks_of(frame)
    if not blocks.per_symbol:
        return time_blocks(fourier_channel(weights, frame), frame)
    gains = _taps_in_symbols(weights, frame, blocks.prefix)
    return cyclic_blocks(gains, tuple(range(weights.shape[2])), frame)
