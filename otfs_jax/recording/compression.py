"""Whether a recording looks compressed by the transmitter's amplifier, or clipped by the receiver.

To the first order both add x·|x|² to a signal x: one before the channel H, and one after it. So
what H·s leaves of a frame is fitted with H·(s·|s|²) and with (H·s)·|H·s|², beside the shapes that
a wrong gain for the data or the pilot would give.

Wrong decisions hide most of that term. But the samples of a linear link are nearly Gaussian, and
fading only adds to their peaks. So frames that decode poorly are also checked for too few peaks.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.parallel.bound import Bound, call
from otfs_jax.recording.reception import POOR_BER, Reception
from otfs_jax.recording.resampling import phase_ramp
from otfs_jax.waveform.frame import Frame, blocks_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import modulate

_FRAMES = 4  # Those that decode best show the most.
_LEAST_SHARE = 0.1  # Of what is left.
_LEAST_LEVEL = 1e-4  # Of the signal.
_CHANCE = 30.0  # Over the samples' number: the share of mere noise that no shape takes.
_HINT_SHARE, _HINT = 0.005, 10.0  # The same two, where decisions are poor.
_LEAST_DEFICIT = 0.1  # Of the kurtosis, which is 2 for Gaussian samples.
_DEVIATIONS = 5.0

_LEARN = (
    "the transmitter's level, or learn its amplifier with `otfs-jax train amplifier` and give "
    "that model as `receiver`"
)
_EITHER = f"Lower the receiver's gain or {_LEARN}."


def _samples(grid: np.ndarray, frame: Frame) -> Complex[np.ndarray, "A T"]:
    each = grid.astype(np.complex64).reshape(-1, *frame.shape)
    return np.array([modulate(one, frame) for one in each], complex)


def _pilot_grid(pilot: Pilot) -> Array:
    return pilot.grid()


def _unit(x: np.ndarray) -> np.ndarray:
    return x / (np.sqrt(np.mean(np.abs(x) ** 2, -1, keepdims=True)) + 1e-150)


def _echoes(found: Reception, sent: Complex[np.ndarray, "S T"]) -> np.ndarray:
    """`[R, T]`: `sent` through the frame's channel."""
    taps = found.weighted_taps
    taps = taps.reshape(-1, len(sent), *taps.shape[-2:])
    longest, length = max(found.delays), sent.shape[-1]
    padded = np.pad(sent, [(0, 0), (longest, 0)])
    late = [padded[:, longest - delay :][:, :length] for delay in found.delays]
    return np.einsum("rspt,pst->rt", taps, np.array(late))


def _left(shapes: Sequence[np.ndarray], received: np.ndarray) -> float:
    columns = np.stack(shapes, -1)
    fit = columns @ np.linalg.lstsq(columns, received, rcond=1e-6)[0]
    return float(np.mean(np.abs(received - fit) ** 2))


def _shares_left(
    found: Reception, frame: Frame, known: Complex[np.ndarray, "S T"], times: np.ndarray
) -> Float[np.ndarray, " 3"]:
    """Of the power at these `times`: with no cubic term, with one before H, and one after.

    `known` holds the pilot's samples.
    """
    turns = phase_ramp(-found.grid_offset / frame.sample_rate, frame.num_samples)
    sent = found.sent.astype(complex)
    heard = _echoes(found, sent)
    shapes = (
        _samples(found.grid, frame) * turns,
        heard,
        _echoes(found, known),
        _echoes(found, sent * np.abs(sent) ** 2),
        heard * np.abs(heard) ** 2,
    )
    antennas = zip(*(_unit(x[:, times]) for x in shapes), strict=True)
    left = [
        [_left(linear + cubic, y) for cubic in ([], [before], [after])]
        for y, *linear, before, after in antennas
    ]
    return np.mean(left, 0)


def compression_warnings(frames: Sequence[Reception], pilot: Pilot) -> list[str]:
    """A warning, if these `frames` call for one."""
    frames = [f for f in frames if np.isfinite(f.taps).all() and not f.has_gap]
    if not frames:
        return []
    frame, layout = pilot.frame, blocks_of(pilot.frame)
    known = _samples(
        np.asarray(call(Bound(_pilot_grid, pilot))), frame
    )  # As one program.
    times = layout.cut(np.arange(frame.num_samples))
    times = times[:, layout.tail : layout.sent].ravel()
    best = sorted(frames, key=lambda each: each.predicted_ber)[:_FRAMES]
    shares = [_shares_left(each, frame, known, times) for each in best]
    left, before, after = np.median(shares, 0)
    level = left - min(before, after)
    if level < max(left * max(_LEAST_SHARE, _CHANCE / times.size), _LEAST_LEVEL):
        is_poor = np.median([each.predicted_ber for each in frames]) > POOR_BER
        is_hinted = left - before > left * max(_HINT_SHARE, _HINT / times.size)
        is_suspect = is_poor and (is_hinted or _has_few_peaks(frames, pilot))
        return [f"The signal looks compressed or clipped. {_EITHER}"] * bool(is_suspect)
    size = f"with distortion of at least {10 * math.log10(level):.0f} dB"
    if abs(before - after) < _LEAST_SHARE * level:  # A single path shows no order.
        return [f"The signal looks compressed or clipped, {size}. {_EITHER}"]
    if before < after:
        return [
            f"The signal looks compressed before the channel, {size}. Lower {_LEARN}."
        ]
    return [f"The recording looks clipped, {size}. Lower the receiver's gain."]


def _has_few_peaks(frames: Sequence[Reception], pilot: Pilot) -> bool:
    """Whether E|y|⁴ / (E|y|²)² is below that of any constellation, in the rows full of data."""
    frame = pilot.frame
    rows = np.asarray(pilot.antenna_mask.all(1))
    if rows.sum() < 2:
        return False
    times = blocks_of(frame).cut(np.arange(frame.num_samples)).reshape(-1, len(rows))
    samples = np.concatenate([_samples(each.grid, frame) for each in frames])
    symbols = samples[:, times[:, rows]].reshape(-1, rows.sum())
    symbols = _unit(symbols[symbols.any(1)])
    least = (2 - 1 / min(frame.shape)) * rows.sum() / (rows.sum() + 1)
    margin = max(_LEAST_DEFICIT, 2 * _DEVIATIONS / max(symbols.size, 1) ** 0.5)
    return bool(symbols.size and np.mean(np.abs(symbols) ** 4) < least - margin)
