"""Find a preamble in time and frequency, and remove a carrier offset."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.core.checks import as_complex, batch_shape, frame_values
from otfs_jax.core.errors import InputError
from otfs_jax.estimation.window import Window
from otfs_jax.linalg.planar import power
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import as_grid


def remove_carrier_offset(
    samples: ArrayLike, offset: ArrayLike | list, sample_rate: float
) -> Complex[Array, "... T"]:
    """Shift samples `[..., T]` down by `offset` hertz, a scalar or one value a frame."""
    signal = as_complex(samples)
    offsets = jnp.asarray(offset, signal.real.dtype)
    cycles = frame_values("offset", offsets, signal.shape[:-1])[..., None] / sample_rate
    rank = 1 + len(batch_shape(samples=signal.shape[:-1], offset=cycles.shape[:-1]))
    time = jnp.arange(signal.shape[-1], dtype=cycles.dtype)
    signal, cycles, time = (
        lax.broadcast_to_rank(v, rank) for v in (signal, cycles, time)
    )
    return signal * jnp.exp(-2j * jnp.pi * cycles * time)


@bounded_jit
def preamble_scores(
    samples: ArrayLike, preamble: ArrayLike, offsets: ArrayLike, sample_rate: ArrayLike
) -> Float[Array, "offsets starts"]:
    """The share of the power that the preamble explains, at each carrier offset and start.

    A score is 1 for a clean copy on any scale, and about 1/len(preamble) for noise.

    Args:
        samples: A stretch of a recording, `[Q]`.
        preamble: The known samples, `[L]`. There are Q − L + 1 starts.
        offsets: The carrier offsets to try, in hertz.
        sample_rate: In hertz.
    """
    signal = as_complex(samples)
    known = as_complex(preamble)
    offsets = jnp.asarray(offsets)
    if not signal.ndim == known.ndim == offsets.ndim == 1 or known.size > signal.size:
        raise InputError(
            f"samples, preamble and offsets have shapes {signal.shape}, {known.shape} and "
            f"{offsets.shape}. Give three vectors, with no fewer samples than the preamble."
        )
    signal = signal / (jnp.abs(signal).max() + 1e-30)
    copies = remove_carrier_offset(known, -offsets / sample_rate, 1.0)
    spectra = jnp.fft.fft(signal)[None] * jnp.fft.fft(copies, len(signal)).conj()
    matches = power(jnp.fft.ifft(spectra)[:, : len(signal) - len(known) + 1])
    energies = lax.reduce_window(
        power(signal), 0.0, lax.add, (len(known),), (1,), "VALID"
    )
    # In silence the FFT's rounding would otherwise look like a match.
    return matches / (power(known).sum() * (energies[None] + 1e-8 * len(known)))


def estimate_carrier_offset(y: ArrayLike, pilot: Pilot) -> Float[Array, "..."]:
    """The mean frequency of an embedded pilot's echoes in each grid, in hertz.

    It is unambiguous within ±N/2 Doppler bins, and includes the channel's mean Doppler.
    """
    return map_batch(Bound(pilot_offset, pilot), (as_grid("y", y, pilot.frame), 2))


def pilot_offset(pilot: Pilot, y: Complex[Array, "... M N"]) -> Float[Array, ""]:
    """`estimate_carrier_offset` for one frame, from all of its antennas together."""
    windows = Window.of_antennas(pilot)
    n = pilot.frame.num_symbols
    turns = np.exp(2j * np.pi * np.outer(windows[0].bins, np.arange(n)) / n)
    cells = jnp.stack([window.read(y, pilot) for window in windows])
    pulses = jnp.tensordot(cells, turns.astype(y.dtype), 1, precision="highest")
    step = jnp.sum(pulses[..., 1:] * pulses[..., :-1].conj())
    return jnp.angle(step) / (2 * jnp.pi) * n * pilot.frame.doppler_resolution
