"""The power spectrum of an oversampled signal."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from otfs_jax.core.checks import real_number
from otfs_jax.core.errors import InputError
from otfs_jax.hardware.measures import power_spectrum
from otfs_jax.plotting.style import COLOURS, axes, finish, legend
from otfs_jax.waveform.frame import Frame

_BINS = 128  # In one sample rate.
_RANGE_DB = 90


def plot_spectrum(
    samples: Mapping[str, ArrayLike] | ArrayLike,
    frame: Frame,
    ax: Axes | None = None,
    *,
    oversample: float,
    title: str | None = None,
) -> Axes:
    """Draw the power spectral density of signals `[..., samples]`, averaged over their frames.

    They are from `modulate` with this `oversample`. A dict of labels and signals gives a curve
    for each. 0 dB is the density of a signal's whole power, spread evenly over the sample rate.
    """
    factor = real_number("oversample", oversample, positive=True)
    curves = samples if isinstance(samples, Mapping) else {"": samples}
    spectra = {}
    for label, each in curves.items():
        values = np.asarray(each)
        if not values.ndim or not np.isfinite(values).all() or not values.any():
            raise InputError(
                f"{label or 'samples'} is silent or not finite. Give frames from `modulate`."
            )
        spectra[label] = power_spectrum(
            values, min(round(_BINS * factor), values.shape[-1])
        )
    ax = axes(ax, (6.4, 3.8))
    for (label, (cycles, powers)), colour in zip(spectra.items(), cycle(COLOURS)):
        levels = 10 * np.log10(powers / (factor * powers.mean()) + 1e-30)
        ax.plot(
            cycles * factor * frame.sample_rate / 1e6, levels, color=colour, label=label
        )
    ax.set_ylim(max(ax.get_ylim()[0], -_RANGE_DB), None)
    ax.margins(x=0)
    if any(curves):
        legend(ax)
    return finish(ax, title, "Frequency (MHz)", "Power density (dB)")
