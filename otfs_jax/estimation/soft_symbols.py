"""A belief about the data, used as a pilot that fills the frame."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.equalization.belief import (
    Belief,
    unknown_mean,
    unknown_rows,
)
from otfs_jax.linalg.planar import power, stored
from otfs_jax.waveform.frame import Frame, waveform_of
from otfs_jax.waveform.layout import Pilot


def at_each_delay(rows: int, taps: int) -> np.ndarray:
    """`[P, M]`: the row that each received row's echo was sent in, under any guard."""
    return (np.arange(rows) - np.arange(taps)[:, None]) % rows


def first_lags(lags: Complex[Array, "... N M"], taps: int) -> Complex[Array, "... P N"]:
    """A cyclic correlation in each symbol, at each delay from 0."""
    return jnp.tile(lags, -(-taps // lags.shape[-1]))[..., :taps].mT


def echo_energies(
    sent: Complex[Array, "... N M"], taps: int
) -> Float[Array, "... P M"]:
    """The mean power that the symbols `sent` bring to each row, at each delay from 0."""
    energies = stored(lambda sent: power(sent).mean(-2), sent)
    return energies[..., at_each_delay(energies.shape[-1], taps)]


def correlate_symbols(
    sent: Complex[Array, "B Q"],
    values: Complex[Array, "J N M"],
    taps: int,
    frame: Frame,
) -> Complex[Array, "J P N"]:
    """Σ_m values[j, n, m] · conj(the echo of the blocks `sent` there), at each delay from 0."""
    m, n = frame.shape
    phases = waveform_of(frame).prefix_phases
    # The echoes reach into what was sent before a symbol, unless they are cyclic in it.
    is_cyclic = len(sent) == n and phases is None
    before = 0 if is_cyclic else -(-(taps - 1) // m) * m
    repeated = sent if phases is None else sent * phases.astype(sent.dtype)[None]
    length = sent.shape[-1]
    stream = jnp.concatenate([repeated[:, length - before :], sent], axis=-1)
    starts = range(0, before + 1, m)
    parts = [stream[:, k : k + length].reshape(1, n, m) for k in starts]
    window = jnp.concatenate(parts, axis=-1)
    padded = jnp.pad(values, ((0, 0), (0, 0), (before, 0)))
    lags = jnp.fft.ifft(jnp.fft.fft(padded) * jnp.fft.fft(window).conj())
    return first_lags(lags, taps)


def unknown_power(belief: Belief, pilot: Pilot) -> Float[Array, "S #M #N"]:
    """The power of what `belief` misses of a cell that carries data."""
    return belief.var * jnp.asarray(pilot.data_amplitude, belief.var.dtype) ** 2


def row_precision(
    powers: Float[Array, "R S P"],
    belief: Belief,
    pilot: Pilot,
    noise_var: Float[Array, " #R"],
) -> Float[Array, "R M"]:
    """The relative weight of each received row, for taps of these `powers`.

    Rows that no unknown data reaches are cleaner, and count for more.
    """
    rows = unknown_rows(pilot)
    reached = rows[at_each_delay(len(rows), powers.shape[-1])]
    leaks = (powers[..., None] * reached.astype(powers.dtype)[None, None]).sum(-2)
    unknown = unknown_mean(unknown_power(belief, pilot), pilot)[None, :, None]
    levels = noise_var[:, None] + (unknown * leaks).sum(1)
    return levels.mean(-1, keepdims=True) / levels
