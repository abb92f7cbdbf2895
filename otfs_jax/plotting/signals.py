"""Pictures of grids, samples, channels, matrices and constellations."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.circulant import BlockCirculant
from otfs_jax.plotting.style import COLOURS, axes, finish, legend
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame

_RANGE_DB = 40
_UPRIGHT = {"origin": "lower", "aspect": "auto"}
_AXES: dict[Any, tuple[str, str]] = {
    "otfs": ("Delay bin", "Doppler bin"),
    "otsm": ("Delay bin", "Sequency"),
    "ofdm": ("Subcarrier", "Symbol"),
}


def heat_map(values: Any, ax: Axes | None, title: str | None, **options: Any) -> Axes:
    """Show one 2-D array's power, in dB below its peak."""
    power = np.abs(np.asarray(values)) ** 2
    if power.ndim != 2 or not power.size:
        raise InputError(
            f"The values to draw have shape {power.shape}. Give one frame's."
        )
    level = 10 * np.log10(power / (power.max() or 1) + 1e-12)
    ax = axes(ax, (5.2, 4.2))
    image = ax.imshow(
        level, vmin=-_RANGE_DB, vmax=0, cmap="magma", interpolation="nearest", **options
    )
    ax.figure.colorbar(image, ax=ax, label="Power relative to the peak (dB)")
    ax.set_title(title or "", fontsize="medium")
    return ax


def plot_grid(
    grid: ArrayLike,
    ax: Axes | None = None,
    *,
    title: str | None = None,
    frame: Frame | None = None,
) -> Axes:
    """Draw the power of one grid, `[M, N]`, with the axes of `frame`'s waveform or of OTFS."""
    ax = heat_map(grid, ax, title, **_UPRIGHT)
    rows, columns = _AXES.get(frame.waveform if frame else "otfs", ("Chirp", "Symbol"))
    ax.set(xlabel=columns, ylabel=rows)
    ax.locator_params(integer=True)
    return ax


def plot_matrix(
    matrix: BlockCirculant | ArrayLike,
    ax: Axes | None = None,
    *,
    title: str | None = None,
) -> Axes:
    """Draw the power of a matrix's entries, with a block-circulant one's blocks outlined."""
    if not isinstance(matrix, BlockCirculant):
        return heat_map(matrix, ax, title)
    ax = heat_map(matrix.to_dense(), ax, title)
    n, m = matrix.blocks.shape[:2]
    for edge in np.arange(1, n) * m - 0.5:
        ax.axhline(edge, color="white", linewidth=0.5)
        ax.axvline(edge, color="white", linewidth=0.5)
    ax.set(xlabel="Sent cell", ylabel="Received cell")
    return ax


def plot_channel(
    channel: AnyChannel,
    frame: Frame,
    ax: Axes | None = None,
    *,
    title: str | None = None,
) -> Axes:
    """Draw one frame's channel over delay and Doppler. With antennas, the pairs' powers add."""
    if channel.batch_shape:
        raise InputError(
            f"channel.taps has shape {channel.taps.shape}. Give one frame's, [P, T]."
        )
    taps = np.moveaxis(np.asarray(channel.pairs), 2, 0)
    if not np.isfinite(taps).all():
        raise InputError("channel.taps holds NaN or infinity. Give finite taps.")
    rows = np.zeros((max(channel.delays) + 1, *taps.shape[1:]), complex)
    np.add.at(rows, list(channel.delays), taps)
    length = 8 * taps.shape[-1]
    spectra = np.fft.fft(rows * np.hanning(taps.shape[-1]), length)
    spectra = np.linalg.norm(np.fft.fftshift(spectra, axes=-1), axis=(1, 2))
    shifts = np.fft.fftshift(np.fft.fftfreq(length, 1e3 / frame.sample_rate))
    peaks = spectra.max(0)
    shown = np.abs(shifts) <= 1.3 * np.abs(shifts[peaks >= 0.02 * peaks.max()]).max()
    extent = shifts[shown][0], shifts[shown][-1], -0.5, len(rows) - 0.5
    ax = heat_map(spectra[:, shown], ax, title, extent=extent, **_UPRIGHT)
    ax.set(xlabel="Doppler shift (kHz)", ylabel="Delay (samples)")
    ax.locator_params(axis="y", integer=True)
    return ax


def plot_samples(
    samples: ArrayLike,
    frame: Frame,
    ax: Axes | None = None,
    *,
    title: str | None = None,
) -> Axes:
    """Draw the real and imaginary parts of samples `[T]` against time."""
    values = np.asarray(samples)
    if values.ndim not in (1, 2):  # Matplotlib draws a line for each column.
        raise InputError(f"samples has shape {values.shape}. Give one frame's, [T].")
    ax = axes(ax, (8, 2.8))
    time = np.arange(len(values)) / frame.sample_rate * 1e3
    ax.plot(time, np.real(values), color=COLOURS[0], linewidth=0.8, label="Real")
    ax.plot(time, np.imag(values), color=COLOURS[1], linewidth=0.8, label="Imaginary")
    legend(ax, loc="upper right", ncols=2)
    return finish(ax, title, "Time (ms)", "Amplitude")


def plot_constellation(
    symbols: ArrayLike,
    qam: Constellation | None = None,
    ax: Axes | None = None,
    *,
    title: str | None = None,
) -> Axes:
    """Scatter up to 20,000 symbols, with the points of `qam` on top."""
    ax = axes(ax, (4.2, 4.2))
    values = np.ravel(np.asarray(symbols))[:20_000]
    ax.scatter(
        np.real(values), np.imag(values), s=4, alpha=0.4, color=COLOURS[0], linewidths=0
    )
    if qam is not None:
        ax.plot(qam.points.real, qam.points.imag, "+", color=COLOURS[1], markersize=7)
    sizes = np.abs(values[np.isfinite(values)])
    reach = max(1.15 * np.quantile(sizes, 0.99) if sizes.size else 0, 1.5)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    return finish(ax, title, "In phase", "Quadrature")
