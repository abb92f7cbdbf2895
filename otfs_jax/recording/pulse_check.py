"""Find a root-raised cosine that was not stated: in the spectrum, and then by decoding with it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
from jaxtyping import Complex

from otfs_jax.hardware.measures import power_spectrum
from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.iq_check import TRIED, stretch_of, typical_misfit
from otfs_jax.recording.receiving import UnpairedError
from otfs_jax.recording.reception import Reception
from otfs_jax.recording.report import EqualizeReport
from otfs_jax.waveform.pulses import RootRaisedCosine

_ROLLOFFS = np.arange(1, 21) / 20
_LEAST_ROLLOFF = 0.15  # Any interpolating filter looks like a smaller one.
_INNER = 0.3  # Frame rates from the centre, at which the fit of each edge begins.
_BINS = 64  # Of the spectrum, in one frame rate.
_SAMPLES = 2**13  # Of the frame's.
_VISIBLE = 4  # The band's power density over the floor's.
_CLEARLY = 1.25  # The factor by which the misfit must fall, for a warning.


def seen_rolloff(samples: Complex[np.ndarray, " length"], ratio: float) -> float | None:
    """The roll-off whose raised cosine, on a floor of noise, best fits the spectrum's edges."""
    size = round(_BINS * ratio)
    if len(samples) < 4 * size:
        return None
    frequencies, powers = power_spectrum(samples, size)
    frequencies = frequencies * ratio
    is_edge = (abs(frequencies) > _INNER) & (abs(frequencies) < 1.2)
    offsets, powers = frequencies[is_edge], powers[is_edge] + 1e-5 * powers.max()
    floor = np.quantile(powers, 0.1)
    if not np.median(powers[abs(offsets) < 0.45]) > _VISIBLE * floor:
        return None

    def misfit(rolloff: float) -> float:
        slope = np.clip((abs(offsets) - 0.5) / rolloff + 0.5, 0, 1)
        shape = np.cos(np.pi / 2 * slope) ** 2
        for side in offsets < 0, offsets > 0:  # A channel gives each edge its own gain.
            shown = side & (shape > 0.1)
            shape[side] *= np.exp(np.log(powers[shown] / shape[shown]).mean())
        return float(np.mean(np.log(powers / (shape + floor)) ** 2))

    best = float(min(_ROLLOFFS, key=misfit))
    return best if best >= _LEAST_ROLLOFF else None


def check_pulse(
    signal: Signal,
    receive: Callable[[Signal], Iterator[Reception]],
    report: EqualizeReport,
    first: Sequence[Reception],
) -> None:
    """Add what the recording shows of a pulse to its report, if none was stated."""
    if signal.frame.pulse is not None or signal.ratio < 1 + _LEAST_ROLLOFF:
        return
    begin, end = stretch_of(signal, first)
    start = first[0].place.start if first else signal.first
    offset = first[0].place.carrier_offset if first else 0.0
    count = _SAMPLES if first else end - start
    rolloff = seen_rolloff(signal.unfiltered(start, count, offset), signal.ratio)
    if rolloff is None:
        return
    pulse, frames = RootRaisedCosine(rolloff), []
    with suppress(UnpairedError):
        again = signal.reread(signal.iq_fault, begin, end, pulse)
        frames.extend(islice(receive(again), TRIED))
    if not any(frame.is_decoded for frame in frames):
        return
    own, other = typical_misfit(first), typical_misfit(frames)
    text = (
        f"The spectrum shows a root-raised cosine with a roll-off near {rolloff:g}. Give "
        f"`frame.pulse=RootRaisedCosine({rolloff:g})` for its matched filter"
    )
    if _CLEARLY * other < own:
        report.warnings.insert(0, f"{text}: the first frames decode better with it.")
    elif other < _CLEARLY * own:
        report.notes.append(f"{text}.")
