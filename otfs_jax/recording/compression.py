"""Whether a recording looks compressed by the transmitter's amplifier, or clipped by the receiver.

To the first order both add x·|x|² to a signal x: one before the channel H, and one after it. So
what H·s leaves of a frame is fitted with H·(s·|s|²) and with (H·s)·|H·s|², beside the shapes that
a wrong gain for the data or the pilot would give.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from otfs_jax.recording.reception import Reception
from otfs_jax.recording.resampling import phase_ramp
from otfs_jax.waveform.frame import blocks_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import modulate

_FRAMES = 4
_LEAST_SHARE = 0.1  # Of what is left.
_LEAST_LEVEL = 1e-4  # Of the signal.
_CHANCE = (
    30.0  # Over the samples: the share that a shape takes of mere noise stays below it.
)


def _echoes(frame: Reception, sent: Complex[np.ndarray, "S T"]) -> np.ndarray:
    """`[R, T]`: `sent` through the frame's channel."""
    taps = frame.weighted_taps
    taps = taps.reshape(-1, len(sent), *taps.shape[-2:])
    longest, length = max(frame.delays), sent.shape[-1]
    padded = np.pad(sent, [(0, 0), (longest, 0)])
    late = [padded[:, longest - delay :][:, :length] for delay in frame.delays]
    return np.einsum("rspt,pst->rt", taps, np.array(late))


def _left(shapes: Sequence[np.ndarray], received: np.ndarray) -> float:
    columns = np.stack(shapes, -1)
    fit = columns @ np.linalg.lstsq(columns, received, rcond=1e-6)[0]
    return float(np.sum(np.abs(received - fit) ** 2))


def _powers(frame: Reception, pilot: Pilot) -> Float[np.ndarray, " 4"]:
    """The shares that no cubic term leaves and that each one leaves, and the samples' number."""
    layout = blocks_of(pilot.frame)
    times = layout.cut(np.arange(pilot.frame.num_samples))[:, layout.tail : layout.sent]

    def samples(grid: np.ndarray) -> np.ndarray:
        each = grid.astype(np.complex64).reshape(-1, *pilot.frame.shape)
        return np.array([modulate(one, pilot.frame) for one in each], complex)

    def unit(x: np.ndarray) -> np.ndarray:
        return x / (np.sqrt(np.mean(np.abs(x) ** 2, -1, keepdims=True)) + 1e-300)

    received, known = samples(frame.grid), samples(np.asarray(pilot.grid()))
    received *= phase_ramp(
        -frame.grid_offset / pilot.frame.sample_rate, len(received.T)
    )
    sent = frame.sent.astype(complex)
    heard = _echoes(frame, sent)
    before = _echoes(frame, sent * np.abs(sent) ** 2)
    shapes = received, heard, _echoes(frame, known), before, heard * np.abs(heard) ** 2
    left = []
    for y, *linear, first, second in zip(
        *(unit(x[:, times.ravel()]) for x in shapes), strict=True
    ):
        fits = linear, [*linear, first], [*linear, second]
        left.append([_left(each, y) / y.size for each in fits])
    return np.append(np.mean(left, 0), times.size)


def compression_warnings(frames: Sequence[Reception], pilot: Pilot) -> list[str]:
    """A warning, if a cubic term explains much of what the first `frames` leave."""
    some = [each for each in frames[:_FRAMES] if np.isfinite(each.taps).all()]
    if not some:
        return []
    left, *cubic, count = np.mean([_powers(each, pilot) for each in some], 0)
    level = left - min(cubic)
    if level < max(left * max(_LEAST_SHARE, _CHANCE / count), _LEAST_LEVEL):
        return []
    size = f"with distortion at least {10 * math.log10(level):.0f} dB from the signal"
    compressed = (
        "the transmitter's level, or learn its amplifier with `otfs-jax train amplifier`, and "
        "give that model as `receiver`"
    )
    if abs(cubic[0] - cubic[1]) < _LEAST_SHARE * level:  # A single path shows no order.
        return [
            f"The signal looks compressed or clipped, {size}. Lower the receiver's gain or "
            f"{compressed}."
        ]
    if cubic[0] < cubic[1]:
        return [
            f"The signal looks compressed before the channel, {size}. Lower {compressed}."
        ]
    return [f"The recording looks clipped, {size}. Lower the receiver's gain."]
