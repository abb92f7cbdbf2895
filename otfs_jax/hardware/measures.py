"""How hard a signal is on an amplifier, and how far it has been distorted."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from otfs_jax.core.checks import as_complex, batch_shape, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.planar import power


def papr_db(samples: ArrayLike, oversample: int = 1) -> Float[Array, "..."]:
    """The peak-to-average power ratio of each frame of samples `[..., T]`, in dB.

    Args:
        samples: From `modulate`. A guard of zeros counts in the average.
        oversample: With 4 or more it also finds the peaks between the samples, of the
            band-limited signal that repeats them.

    >>> round(float(papr_db(jnp.array([2, 0, 0, 0]))), 2)
    6.02
    """
    signal = as_complex(samples)
    factor = whole_number("oversample", oversample, 1)
    if not signal.ndim or not signal.shape[-1]:
        raise InputError(f"samples has shape {signal.shape}. Give frames, [..., T].")
    if factor > 1:
        count = signal.shape[-1]
        spectrum = jnp.fft.fftshift(jnp.fft.fft(signal), -1)
        signal = jnp.fft.ifft(
            spectrum, factor * count
        )  # A shift in frequency moves no peak.
    powers = power(signal)
    return 10 * jnp.log10(powers.max(-1) / powers.mean(-1))


def evm(
    symbols: ArrayLike, sent: ArrayLike, mask: ArrayLike | None = None
) -> Float[Array, "..."]:
    """The error vector magnitude of each grid `[..., M, N]`, where 0.1 means 10%.

        √(Σ|symbols − sent|² / Σ|sent|²)

    Args:
        symbols: Equalized symbols. No gain or phase is removed, so the bias of `mmse` counts.
        sent: Those that were sent.
        mask: The cells to count, such as a pilot's `data_mask`. The default is all.
    """
    grids = {"symbols": as_complex(symbols), "sent": as_complex(sent)}
    grids["mask"] = jnp.asarray(
        np.ones(grids["sent"].shape[-2:]) if mask is None else mask
    )
    shapes = {name: grid.shape for name, grid in grids.items()}
    if len({shape[-2:] for shape in shapes.values()}) > 1 or len(shapes["sent"]) < 2:
        listed = ", ".join(
            f"{name} has shape {shape}" for name, shape in shapes.items()
        )
        raise InputError(f"{listed}. Give grids of one size, [..., M, N].")
    batch_shape(**{name: shape[:-2] for name, shape in shapes.items()})
    found, true, counted = jnp.broadcast_arrays(*grids.values())
    error, signal = (
        power(part).sum((-2, -1), where=counted != 0) for part in (found - true, true)
    )
    is_exact = error == 0  # The root has no gradient there.
    return jnp.where(is_exact, 0, jnp.sqrt(jnp.where(is_exact, 1, error / signal)))
