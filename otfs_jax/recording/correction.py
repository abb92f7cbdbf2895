"""Where a frame lies in a signal, and the stage that cuts it out and corrects it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import Array, Complex

from otfs_jax.estimation.sync import pilot_offset
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.recording.conditioning import TOLERANCE, Signal
from otfs_jax.recording.echoes import Echoes
from otfs_jax.recording.resampling import phase_ramp
from otfs_jax.waveform.antennas import antenna_axes
from otfs_jax.waveform.frame import blocks_of
from otfs_jax.waveform.modem import demodulate
from otfs_jax.waveform.pilots import EmbeddedPilot

MOST_CLOCK_ERROR = 2.5e-4
"""Two radios' clocks, and a sample rate that was rounded."""


DcOffset = complex | tuple[complex, ...]


def as_dc_offset(values: np.ndarray | complex) -> DcOffset:
    """One value, or one for each antenna, in a form that compares, and is false if all are 0."""
    flat = np.ravel(values).astype(complex).tolist()
    return tuple(flat) if len(flat) > 1 and any(flat) else flat[0]


@dataclass(frozen=True)
class Place:
    """Where a frame lies in a `Signal`, and what the radio did to it.

    Attributes:
        start: The time of its first sample, which may lie between two.
        carrier_offset: In hertz, beside any that the signal is known to have.
        clock_error: The share by which the frame is longer than it should be.
        dc_offset: The constant that the radio added, or one for each antenna.
        index: Its number in a burst of frames that follow each other directly.
        certain: False if only decoding it can tell whether a frame is there.
        echoes: What its preamble showed, if it has one.
        rivals: Other places that fit nearly as well.
        tolerance: For `Signal.read`.
        lags: How much later than `start` each antenna has the frame, if they differ.
        weights: The factors that give the antennas equal noise, if they differ. An antenna
            that is set aside has 0.
    """

    start: float
    carrier_offset: float = 0.0
    clock_error: float = 0.0
    dc_offset: DcOffset = 0j
    index: int = 0
    certain: bool = True
    echoes: Echoes | None = field(default=None, repr=False)
    rivals: tuple["Place", ...] = field(default=(), repr=False)
    tolerance: float = field(default=TOLERANCE, repr=False)
    lags: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()

    @property
    def first_lag(self) -> float:
        """The lag of the first antenna that is in use."""
        return (
            self.lags[int(np.argmax(np.array(self.weights or 1) > 0))]
            if self.lags
            else 0.0
        )


def _frame_samples(signal: Signal, place: Place) -> Complex[np.ndarray, "... T"]:
    frame = signal.frame
    count = frame.num_samples
    samples = signal.aligned(place.lags).read(
        place.start, count, place.carrier_offset, place.clock_error, place.tolerance
    )
    if place.dc_offset:
        shape = signal.dc_shape(place.start, count, place.carrier_offset)
        samples = samples - np.multiply.outer(place.dc_offset, shape)
    if place.echoes is not None and not blocks_of(frame).prefix:
        # No prefix takes the preamble's last echoes.
        spill = place.echoes.spill(place.start, place.lags, count).reshape(
            samples.shape
        )
        samples = samples - spill * phase_ramp(
            -place.carrier_offset / frame.sample_rate, count
        )
    return samples


def correct_frames(
    signal: Signal, places: Iterable[Place]
) -> Complex[Array, "frames ... M N"]:
    """The received grids, without the errors of timing, clock, carrier and DC in `places`.

    They are `[frames, M, N]`, or `[frames, R, M, N]` for several antennas.
    """
    frame = signal.frame
    samples = [_frame_samples(signal, place) for place in places]
    each = (*antenna_axes(signal.receive_antennas), frame.num_samples)
    stack = np.array(samples, complex).reshape(-1, *each)
    return map_batch(Bound(demodulate, frame=frame), (jax.device_put(stack), len(each)))


def _pilot_weights(place: Place, y: Complex[np.ndarray, "R M N"]) -> np.ndarray:
    """Factors that keep a noisy antenna from outweighing the others, by the best that is known."""
    powers = np.mean(np.abs(y.astype(complex)) ** 2, (1, 2))
    if place.weights:
        weights = np.array(place.weights)
    else:
        noise = powers if place.echoes is None else place.echoes.noise_vars
        weights = np.where(powers > 0, np.maximum(noise, 1e-3 * powers), np.inf) ** -0.5
    return weights / (np.sqrt(powers @ weights**2) or 1.0)


def on_pilots_carrier(
    signal: Signal, places: list[Place], pilot: EmbeddedPilot
) -> list[Place]:
    """Move each carrier offset to the nearest one that makes the pilot stand still."""
    y = correct_frames(signal, places)
    if signal.receive_antennas:
        y = np.asarray(y)
        factors = np.stack(list(map(_pilot_weights, places, y)))
        y = jax.device_put((factors[..., None, None] * y).astype(y.dtype))
    rests = np.asarray(map_batch(Bound(pilot_offset, pilot), (y, y.ndim - 1)))
    return [
        replace(place, carrier_offset=place.carrier_offset + rest)
        for place, rest in zip(places, np.nan_to_num(rests).tolist(), strict=True)
    ]
