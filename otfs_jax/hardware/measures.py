"""How hard a signal is on an amplifier and on its neighbours, and how far it has been distorted."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from otfs_jax.core.checks import as_complex, batch_shape, real_number, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.planar import power
from otfs_jax.waveform.frame import Frame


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


def aclr_db(
    samples: ArrayLike,
    frame: Frame,
    *,
    oversample: float,
    bandwidth: float | None = None,
) -> Float[Array, "..."]:
    """The adjacent-channel leakage ratio of each signal `[..., samples]`, in dB.

    It is the power in the signal's own channel, over that in the worse of its two neighbours,
    which are as wide. Each signal counts as a burst with silence round it.

    Args:
        samples: From `modulate` with `oversample`, perhaps through an amplifier.
        frame: The frame.
        oversample: The samples in each delay bin. They must span all three channels.
        bandwidth: A channel's width in hertz. The default is the pulse's, or else the frame's
            sample rate.
    """
    signal = as_complex(samples)
    if bandwidth is None:
        bandwidth = frame.sample_rate * (frame.pulse.bandwidth if frame.pulse else 1)
    width = real_number("bandwidth", bandwidth, positive=True) / frame.sample_rate
    if real_number("oversample", oversample) < 3 * width - 1e-9:
        raise InputError(
            f"oversample is {oversample}, which does not span three channels of {bandwidth:g} "
            f"Hz. Give at least {np.ceil(3 * width - 1e-9):.0f}."
        )
    if not signal.ndim or signal.shape[-1] < oversample:
        raise InputError(
            f"samples has shape {signal.shape}. Give signals, [..., samples]."
        )
    size = 2 ** (2 * signal.shape[-1] - 1).bit_length()
    powers = power(jnp.fft.fft(signal, size))
    channels = np.round(np.fft.fftfreq(size, 1 / oversample) / width)
    below, own, above = (powers[..., channels == k].sum(-1) for k in (-1, 0, 1))
    return 10 * jnp.log10(own / jnp.maximum(below, above))


def power_spectrum(samples: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a sample, and the mean power at each, by Welch's method."""
    segments = np.lib.stride_tricks.sliding_window_view(samples, size, -1)
    segments = segments[..., :: max(size // 2, 1), :].reshape(-1, size)
    powers = np.mean(abs(np.fft.fft(segments * np.kaiser(size, 10))) ** 2, 0)
    return np.fft.fftshift(np.fft.fftfreq(size)), np.fft.fftshift(powers)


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
