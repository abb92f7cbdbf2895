"""Find a mistake with I and Q, by decoding a few frames as if it had been made.

A mirrored OTFS frame is another valid frame, and a late Q leaves the signal's second-order
statistics as they were. So only what is known of the frames can show either.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.iq import IqFault
from otfs_jax.recording.receiving import UnpairedError
from otfs_jax.recording.reception import POOR_BER, UNDECODED, Reception
from otfs_jax.recording.report import EqualizeReport
from otfs_jax.recording.true_bits import TrueBits, best_match, is_no_chance
from otfs_jax.waveform.layout import Pilot

TRIED = 3
"""The frames that each guess is tried on."""

_SEARCHED = 2**18  # Samples, if no frame was found.
_Q_DELAYS = 1.0, -1.0, 2.0, -2.0, 0.5, -0.5
_NOTICEABLE = 1e-3  # A BER.
_FAR = 3  # The factor by which a guess must lower the BER or the misfit.
_ALIKE = 1.5  # Misfits within this factor do not tell two guesses apart.


class _Fit(NamedTuple):
    """The BER of some frames, by the best evidence that there is, and their typical misfit."""

    ber: float
    misfit: float

    def beats(self, other: "_Fit") -> bool:
        has_fewer_errors = _FAR * self.ber + _NOTICEABLE < other.ber
        is_cleaner = _FAR * self.misfit < other.misfit and self.ber <= other.ber
        return self.ber < UNDECODED and (has_fewer_errors or is_cleaner)


@dataclass(frozen=True)
class IqCheck:
    """Examines a recording once it has been decoded.

    Attributes:
        receive: Decodes another reading of the signal.
        is_estimated: Whether the channel is, so that a quarter turn does not matter.
    """

    signal: Signal
    receive: Callable[[Signal], Iterator[Reception]]
    pilot: Pilot
    true: TrueBits | None
    data_order: str
    is_estimated: bool

    def examine(self, report: EqualizeReport, first: Sequence[Reception]) -> None:
        """Add what the `first` frames show of I and Q to their recording's report."""
        own = self._fit(first)
        has_proof = report.bits or report.failed_blocks is not None
        if has_proof and own.ber < _NOTICEABLE:
            return
        stated = self.signal.iq_fault
        fits = {stated: own}
        best = stated
        for guess in self._guesses(own):
            fits[guess] = fit = self._fit(self._received(guess, first))
            # Of two that fit alike, the earlier is the simpler.
            is_better = fit.beats(fits[best]) or _ALIKE * fit.misfit < fits[best].misfit
            if fit.beats(own) and is_better:
                best = guess
        twins = [
            guess
            for guess, fit in fits.items()
            if guess != best
            and guess.q_delay == best.q_delay
            and fit.misfit < _ALIKE * fits[best].misfit
            and fit.ber < UNDECODED
            and not fits[best].beats(fit)
        ]
        if best != stated:
            report.misread = own.ber > POOR_BER or best.q_delay == stated.q_delay
            cause, options = _cause(stated, best), _options(stated, best)
            text = f"{cause}: the first frames decode far better with {options}."
            if twins:
                text += f" Nothing here tells that from {_options(stated, twins[0])}."
            report.warnings.insert(0, text)
        elif twins and not has_proof and not stated.is_mirrored:
            report.notes.append(
                "These frames fit as well with I and Q swapped, which gives other bits. "
                "If the radio swaps them, give `swap_iq=True`."
            )

    def _guesses(self, own: _Fit) -> list[IqFault]:
        stated = self.signal.iq_fault
        mirrors = [IqFault(), IqFault(swap_iq=True)]
        if not self.is_estimated:
            mirrors.append(IqFault(conjugate=True))
        elif stated.is_mirrored:
            mirrors = [replace(stated, q_delay=0.0), IqFault()]
        delays = [stated.q_delay]
        # At the frame's own rate, a late Q does far more harm than in a faster recording.
        if own.ber > (POOR_BER if self.signal.ratio < 1.5 else _NOTICEABLE):
            delays += [0.0, *_Q_DELAYS]
        guesses = (
            replace(mirror, q_delay=delay)
            for delay in delays
            for mirror in (mirrors if delay in (0, 1, -1, stated.q_delay) else [stated])
        )
        return [guess for guess in dict.fromkeys(guesses) if guess != stated]

    def _received(self, guess: IqFault, first: Sequence[Reception]) -> list[Reception]:
        signal = self.signal
        begin, end = stretch_of(signal, first)
        frames: list[Reception] = []
        with suppress(UnpairedError):
            for frame in islice(self.receive(signal.reread(guess, begin, end)), TRIED):
                frames.append(frame)
                # A weak recording would otherwise pay for every guess in full.
                is_other_delay = guess.q_delay != signal.iq_fault.q_delay
                is_worse = bool(first) and frame.misfit > first[0].misfit
                if is_other_delay and is_worse and frame.predicted_ber > POOR_BER:
                    return []
        return frames

    def _fit(self, frames: Sequence[Reception]) -> _Fit:
        if not frames:
            return _Fit(0.5, np.inf)
        return _Fit(
            float(np.mean(list(map(self._ber, frames)))), typical_misfit(frames)
        )

    def _ber(self, frame: Reception) -> float:
        if frame.crc_ok is not None:
            return 0.0 if frame.crc_ok else max(frame.predicted_ber, UNDECODED)
        if self.true is None:
            return frame.predicted_ber
        bits = frame.bits[self.pilot.data_cells(self.data_order)].ravel()
        errors = best_match(self.true, bits, range(self.true.frames), 0).errors
        return (
            errors / bits.size if is_no_chance(errors, bits.size) or not errors else 0.5
        )


def typical_misfit(frames: Sequence[Reception]) -> float:
    """The geometric mean of the frames' misfits, or infinity if there are none."""
    return float(np.exp(np.log([f.misfit + 1e-6 for f in frames] or [np.inf]).mean()))


def stretch_of(signal: Signal, first: Sequence[Reception]) -> tuple[float, float]:
    """The times between which the `first` frames lie, or in which to search if there are none."""
    length = signal.frame.num_samples
    if not first:
        return signal.first, signal.first + _SEARCHED + TRIED * length
    place, begin = first[0].place, signal.first
    if place.echoes is not None:
        begin = place.start - 2 * len(place.echoes.preamble) - length
    return begin, first[-1].place.start + 2 * length


def _cause(stated: IqFault, found: IqFault) -> str:
    causes = []
    if replace(found, q_delay=stated.q_delay) != stated:
        causes.append(
            "I and Q seem to be swapped, or the spectrum to be mirrored"
            if found.is_mirrored
            else "I and Q do not seem to be swapped or mirrored"
        )
    if found.q_delay != stated.q_delay:
        side = "later" if found.q_delay > stated.q_delay else "earlier"
        causes.append(
            f"Q seems to be {side} than {'stated' if stated.q_delay else 'I'}"
        )
    return ", and ".join(causes)


def _options(stated: IqFault, found: IqFault) -> str:
    options = {
        "swap_iq": "`swap_iq=True`",
        "conjugate": "`conjugate=True`",
        "q_delay": f"`q_delay={found.q_delay:g}`",
    }
    return " and ".join(
        options[name] if value else f"no `{name}`"
        for name, value in asdict(found).items()
        if value != getattr(stated, name)
    )
