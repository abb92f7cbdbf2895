"""Between a frame's samples and a signal with several samples in each delay bin.

The signal keeps the samples' power. So the way back divides white noise's by that factor.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.linalg.planar import scale
from otfs_jax.waveform.guards import Blocks


def _convolved(signal: Array, taps: Array, first: int, count: int) -> Array:
    """`count` values of the whole convolution, from `first` on."""
    size = 2 ** (signal.shape[-1] + len(taps) - 2).bit_length()
    rows = signal.reshape(-1, signal.shape[-1])
    response = jnp.fft.fft(taps.astype(signal.dtype), size)
    whole = jnp.fft.ifft(jnp.fft.fft(rows, size) * response[None])
    return whole[:, first : first + count].reshape(*signal.shape[:-1], count)


def shaped(
    samples: Complex[Array, "... T"], taps: Float[Array, " taps"], factor: int
) -> Complex[Array, "... longer"]:
    """s(t) = Σ_q samples[q] · p(t − q), from the first pulse's start to the last one's end."""
    edges = [(0, 0, 0)] * (samples.ndim - 1) + [(0, factor - 1, factor - 1)]
    impulses = lax.pad(samples, jnp.zeros((), samples.dtype), edges)
    return _convolved(impulses, taps, 0, impulses.shape[-1] + len(taps) - 1)


def matched(
    signal: Complex[Array, "... longer"], taps: Float[Array, " taps"], factor: int
) -> Complex[Array, "... T"]:
    """r[q] = ∫ signal(t) · p(t − q) dt, which undoes `shaped` for a Nyquist pulse."""
    tails = len(taps) - 1
    filtered = _convolved(signal, taps[::-1] / factor, tails, signal.shape[-1] - tails)
    return filtered[..., ::factor]


def finer(blocks: Blocks, factor: int) -> Blocks:
    """The same layout, counted in a signal's samples."""
    m, n = blocks.shape
    guards = {name: factor * getattr(blocks, name) for name in ("prefix", "tail")}
    return replace(blocks, shape=(factor * m, n), **guards)


def resampled_symbols(
    blocks: Complex[Array, "... B Q"], old: int, new: int
) -> Complex[Array, "... B other"]:
    """Rectangular pulses: each symbol of `old` samples as its subcarriers' sum at `new` times."""
    count = min(old, new)
    subcarriers = np.fft.fftfreq(count, 1 / count).round().astype(int)
    spectra = jnp.fft.fft(blocks.reshape(-1, old))[:, subcarriers]
    spectra = (
        jnp.zeros_like(spectra, shape=(len(spectra), new))
        .at[:, subcarriers]
        .set(spectra)
    )
    symbols = scale(new / old, jnp.fft.ifft(spectra))
    return symbols.reshape(*blocks.shape[:-1], blocks.shape[-1] // old * new)
