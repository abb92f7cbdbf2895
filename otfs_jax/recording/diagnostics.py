"""Keep a few of a recording's frames, and word the warnings that they call for."""

from collections import Counter

from otfs_jax.recording.compression import compression_warnings
from otfs_jax.recording.constellation_check import POOLED, better_constellation
from otfs_jax.recording.misconfiguration import (
    fitting_options,
    layout_faults,
    likely_causes,
)
from otfs_jax.recording.reception import Reception
from otfs_jax.recording.report import listed
from otfs_jax.recording.true_bits import TrueBits
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot

_EXAMINED = 16  # Frames.
_OPENING = 2**14  # Samples, in which to look for compression.
_FAR = 0.1  # A BER this far above three times the predicted one is not bad luck.


class Diagnostics:
    """Takes the frames in order.

    Attributes:
        mismatched: How many frames look decoded, but are far from their true bits.
    """

    def __init__(
        self,
        pilot: Pilot,
        qam: Constellation,
        true: TrueBits | None,
        data_order: str,
        origin: float,
    ) -> None:
        self.mismatched = 0
        self._pilot = pilot
        self._qam = qam
        self._true = true
        self._data_order = data_order
        self._origin = origin
        self._frames = 0
        self._undecoded: list[int] = []
        self._confirmed = 0
        self._first: list[Reception] = []
        self._opening: list[Reception] = []
        self._failed: list[Reception] = []
        self._unconfirmed: list[Reception] = []
        self._burst_sizes: set[int] = set()
        self._burst_size = 0
        self._lost_antennas: Counter[int] = Counter()

    @property
    def undecoded(self) -> int:
        """How many frames were not decoded."""
        return len(self._undecoded)

    def add(self, frame: Reception, ber: float | None) -> None:
        """Take a frame, with its BER if it has true bits."""
        self._frames += 1
        if len(self._first) * self._pilot.num_data < POOLED and not frame.has_gap:
            self._first.append(frame)
        if len(self._opening) * frame.grid.size < _OPENING:
            self._opening.append(frame)
        self._lost_antennas.update(frame.lost_senders if frame.is_decoded else ())
        if not frame.is_decoded:
            self._undecoded.append(frame.number)
            self._failed = [*self._failed, frame][:_EXAMINED]
        elif ber is not None and ber <= 2 * frame.predicted_ber:
            self._confirmed += 1
        else:
            self.mismatched += ber is not None and ber > _FAR + 3 * frame.predicted_ber
            self._unconfirmed = [*self._unconfirmed, frame][:_EXAMINED]
        if self._burst_size and not frame.place.index:
            self._burst_sizes.add(self._burst_size)
        self._burst_size = frame.place.index + 1

    def warnings(self) -> list[str]:
        """What seems to be wrong, and what to try."""
        texts = []
        if self.undecoded:
            numbers = listed(self._undecoded)
            causes = likely_causes(self._failed[0], self._pilot)
            texts.append(
                f"{self.undecoded} of {self._frames} frames were not decoded, counting from "
                f"zero: {numbers}. {causes}"
            )
        texts += [
            f"Transmit antenna {antenna}, counting from zero, was not decoded in {count} of "
            f"{self._frames} frames. It may be too weak, or silent: check `pilot.send_antennas`."
            for antenna, count in sorted(self._lost_antennas.items())
        ]
        if self.mismatched:
            texts.append(
                f"{self.mismatched} of {self._frames} frames look clean, but far too many "
                f"of their bits are wrong. {self._mismatch_advice()}"
            )
        # Frames that have their true bits show that the description is right.
        frames = (
            self._failed if 2 * self.undecoded >= self._frames else self._unconfirmed
        )
        faults = []
        if frames and not self._confirmed:
            if other := better_constellation(
                self._first or frames, self._pilot, self._qam
            ):
                faults.append(
                    f"The symbols look like {Constellation.named(other).name}, not "
                    f'{self._qam.name}. Try `qam=Constellation.named("{other}")`.'
                )
            else:
                faults = layout_faults(frames, self._pilot, self._qam, self._origin)
        # A wrong description leaves peaks unexplained too.
        texts += faults or compression_warnings(self._opening, self._pilot)
        if len(sizes := self._burst_sizes) > 1:
            texts.append(
                f"From {min(sizes)} to {max(sizes)} frames were found after a preamble. "
                "If the number is fixed, some were lost: state it with `frames_per_preamble`."
            )
        return texts

    def _mismatch_advice(self) -> str:
        assert self._true is not None
        options = fitting_options(
            self._unconfirmed, self._true, self._pilot, self._qam, self._data_order
        )
        if options:
            return f"They fit with {options}."
        return (
            "No other labels or order fit. Check that the true bits are this recording's, "
            "that they were not scrambled, and the pilot's position."
        )
