"""Decision-directed estimates of the timing, clock, carrier and DC errors that are left."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from otfs_jax.channel.taps import MimoChannel, apply_channel
from otfs_jax.linalg.planar import power, ratio, scale, stored
from otfs_jax.waveform.frame import Frame, blocks_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import modulate, to_blocks

# An error is reported if it explains this share of the residual, and if noise would do
# so much less than once in 100,000 frames.
_WORTHWHILE = 0.015
_SIGNIFICANT = 12.5
_ROUNDING = 1e-7  # Of the signal's power. A smaller residual says nothing.


class SyncErrors(NamedTuple):
    """What is wrong with a frame's place and pilot, where the frame shows it clearly.

    Attributes:
        timing_error: How late the middle of the frame was read, in samples.
        clock_drift: How much later each sample was read than the one before.
        slip: Whole samples by which a later start would take in more of the echoes.
        dc_offset: `[R]`, what is left of it at each antenna.
        carrier_offset: The channel's mean Doppler shift in hertz, however small.
        pilot_gain: The pilot as received, over the pilot as stated. It is 1 if that is right.
        unexplained: `[M]`, each row's residual power over the grid's mean power.
        antenna_timing: `[R]`, the timing error of each antenna by itself.
        antenna_slips: `[R]`, likewise the slip.
    """

    timing_error: Any
    clock_drift: Any
    slip: Any
    dc_offset: Any
    carrier_offset: Any
    pilot_gain: Any
    unexplained: Any
    antenna_timing: Any
    antenna_slips: Any


def _sinc_slopes(lags: np.ndarray) -> np.ndarray:
    """The derivative of sinc at whole numbers m: (−1)^m / m, and 0 at 0."""
    return np.where(lags == 0, 0, (1 - 2 * (lags % 2)) / np.where(lags == 0, 1, lags))


def _echo_shapes(
    sent: Complex[Array, "S T"],
    known: Complex[Array, "S T"],
    channel: MimoChannel,
    is_estimated: bool,
) -> tuple[Complex[Array, "R T"], Complex[Array, "R T"]]:
    """How the received samples change with their timing, and the echoes of the `known` ones.

    The change is that beyond what estimated taps take up.
    """
    length = sent.shape[-1]
    size = 2 ** (length + 64).bit_length()
    response = (2j * np.pi * np.fft.fftfreq(size)).astype(sent.dtype)
    slope = jnp.fft.ifft(jnp.fft.fft(sent, size) * response[None])[:, :length]
    whole, echoes = stored(apply_channel, channel, jnp.stack([slope, known]))
    if not is_estimated:
        return whole, echoes
    delays = np.array(channel.delays)
    kernel = _sinc_slopes(delays[:, None] - delays).astype(sent.dtype)
    taps = jnp.matmul(kernel, channel.taps, precision="highest")
    return whole - stored(apply_channel, channel.with_taps(taps), sent), echoes


def _slip(
    residual: Complex[Array, "R B Q"], sent: Array, channel: MimoChannel, frame: Frame
) -> Array:
    """The move of the estimated delays that covers the most power, if it gains enough.

    An echo at another lag shows in the residual's correlation with what was sent. Each
    symbol is correlated by itself, so that a Doppler shift does not hide it.
    """
    m, n = frame.shape
    last = max(channel.delays)
    reach = max(min(last, (m - last) // 2), 1)
    lags = np.r_[-reach:0, last + 1 : last + 1 + reach]
    # Each symbol's window holds what was sent from its longest lag to its shortest.
    starts = blocks_of(frame).cut(np.arange(frame.num_samples)).ravel()[::m]
    width = m + last + 2 * reach
    padded = jnp.pad(sent, [(0, 0), (last + reach, reach)])
    copies = jax.vmap(
        lambda start: lax.dynamic_slice_in_dim(padded, start, width, 1), out_axes=1
    )(starts)
    size = 2 ** (width - 1).bit_length()
    theirs = jnp.fft.fft(copies.reshape(-1, width), size).reshape(1, -1, n, size)
    own = jnp.fft.fft(residual.reshape(-1, m), size).reshape(-1, 1, n, size)
    sums = jnp.fft.ifft((theirs * own.conj()).reshape(-1, size))
    matches = power(sums).mean(0)[last + reach - lags]
    noise = power(residual).mean()
    energy = power(sent).mean()
    outside = (matches / (m * energy) - noise) / m
    inside = jnp.zeros(last + 1, noise.dtype).at[np.array(channel.delays)]
    inside = inside.add(energy * power(channel.taps).mean((0, 1, 3)))
    powers = jnp.concatenate([outside[:reach], inside, outside[reach:]])
    least = noise * max(_WORTHWHILE, _SIGNIFICANT / (2 * m * n**0.5))
    least += _ROUNDING * inside.sum()
    powers = jnp.where(powers > least, powers, 0)

    windows = np.arange(2 * reach + 1)[:, None] + np.arange(last + 1)
    gains = powers[windows].sum(-1) - powers[reach:-reach].sum()
    is_best = gains > gains.max() - least / 2
    middle = jnp.mean(jnp.arange(-reach, reach + 1, dtype=noise.dtype), where=is_best)
    return jnp.where(gains.max() > 2 * least, jnp.round(middle), 0)


def estimate_sync_errors(
    y: Complex[Array, "R M N"],
    rest: Complex[Array, "R M N"],
    sent: Complex[Array, "S T"],
    channel: MimoChannel,
    dc_shape: Complex[Array, " T"],
    pilot: Pilot,
    is_estimated: bool,
) -> SyncErrors:
    """Fit the residual e = r − Hs, which is `rest`, with the shapes that small errors give it.

    e[q] ≈ (timing_error + clock_drift · (q − T/2)) · slope[q] + dc_offset · dc_shape[q]

    The shapes are nearly orthogonal, so each is fitted by itself.
    """
    frame = pilot.frame
    level = jnp.abs(y).max()
    unit = ratio(1.0, level)
    channel = MimoChannel(scale(unit, channel.taps), channel.delays)
    received = power(scale(unit, y))
    rest = scale(unit, rest)
    residual = to_blocks(rest, frame)
    energy = power(residual).sum() + _ROUNDING * received.sum()
    least = max(_WORTHWHILE, _SIGNIFICANT / residual.size) * energy

    def amount(shape: Array, is_real: bool, axes: Any = None) -> Array:
        blocks = blocks_of(frame).fold(shape)
        norm = power(blocks).sum(axes)
        fit = scale(ratio(1.0, norm), jnp.sum(blocks.conj() * residual, axes))
        fit = fit.real if is_real else fit
        return jnp.where(jnp.abs(fit) ** 2 * norm > least, fit, 0)

    known = modulate(pilot.grid(y.dtype), frame).reshape(sent.shape)
    slope, echoes = _echo_shapes(sent, known, channel, is_estimated)
    length = frame.num_samples
    time = (np.arange(length)[None] - length / 2).astype(level.dtype)
    turn = jnp.sum(channel.taps[..., 1:] * channel.taps[..., :-1].conj())

    def slip(rest: Array, taps: Array) -> Array:
        if not is_estimated:
            return jnp.zeros_like(level)
        return _slip(rest, sent, MimoChannel(taps, channel.delays), frame)

    slips = jnp.zeros(len(y), level.dtype)
    if len(y) > 1:
        slips = jax.vmap(slip)(residual[:, None], channel.taps[:, None])
    return SyncErrors(
        amount(slope, True),
        amount(scale(jnp.asarray(time), slope), True),
        slip(residual, channel.taps),
        scale(level, amount(dc_shape[None], False, (1, 2))),
        jnp.angle(turn) * frame.sample_rate / (2 * np.pi),
        1 + amount(echoes, False),
        ratio(power(rest).mean((0, 2)), received.mean()),
        amount(slope, True, (1, 2)),
        slips,
    )


def profile_shift(early: np.ndarray, late: np.ndarray, most: float) -> float:
    """How much later, up to ±`most` samples, one set of taps `[..., P, T]` has its echoes.

    It is the peak of the correlation of the two power profiles, each interpolated.
    """
    fineness = 16
    size = 2 ** (2 * early.shape[-2] + 4).bit_length()

    def profile(taps: np.ndarray) -> np.ndarray:
        some = taps[..., :: max(taps.shape[-1] // 16, 1)].astype(complex)
        some = np.moveaxis(some, -2, 0).reshape(taps.shape[-2], -1)
        spectrum = np.fft.fftshift(np.fft.fft(some, size, axis=0), axes=0)
        return np.sum(np.abs(np.fft.ifft(spectrum, fineness * size, axis=0)) ** 2, 1)

    spectra = np.fft.rfft(profile(late)) * np.fft.rfft(profile(early)).conj()
    shifts = np.fft.fftfreq(fineness * size, 1 / size)
    matches = np.where(np.abs(shifts) <= most, np.fft.irfft(spectra), -np.inf)
    return float(shifts[matches.argmax()])
