"""The reader: from a user's files to a signal that the stages of `recording/` take."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from otfs_jax.core import defaults
from otfs_jax.core.atomic import PathLike
from otfs_jax.core.checks import whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.io.contents.antennas import Antennas, open_antennas
from otfs_jax.io.contents.channel import GivenChannel
from otfs_jax.io.contents.samples import Source, signal_variable
from otfs_jax.io.formats.data_file import DataFile
from otfs_jax.io.formats.references import split_reference
from otfs_jax.recording.acquisition import find_frames, unaided_place
from otfs_jax.recording.conditioning import Signal, condition_recording, rate_ratio
from otfs_jax.recording.correction import Place
from otfs_jax.waveform.antennas import antenna_count
from otfs_jax.waveform.layout import Pilot


@dataclass(frozen=True)
class Capture:
    """A recording at one sample rate, with one meaning of its preamble and its channel.

    Attributes:
        antennas: The samples or grids, as the files hold them.
        pilot: The pilot that was sent, with its frame.
        signal: The samples on the frame's clock, or None for grids.
        frames: How many frames there are, or None if a preamble has to be found.
        carrier_offset: One that is known for frames that are already cut out, or else 0.
        notes: What to tell the user of how it was read.
        warnings: What the user should look into.
    """

    antennas: Antennas
    pilot: Pilot
    signal: Signal | None
    frames: int | None
    carrier_offset: float
    notes: list[str]
    warnings: list[str]
    preamble: np.ndarray | None = None
    channel: GivenChannel | None = None

    @property
    def source(self) -> Source:
        """The first antenna's samples or grids, which have the shape of them all."""
        return self.antennas.sources[0]

    @property
    def stream(self) -> Signal | None:
        """The signal, if it is one stream and not cut into frames."""
        return self.signal if self.source.is_stream else None

    @property
    def length(self) -> int:
        """Its duration, in the frame's samples."""
        if self.signal:
            return round(self.signal.length)
        return self.source.shape[0] * self.pilot.frame.num_samples

    def places(self, **search: Any) -> Iterator[Place]:
        """Where the frames lie in the signal. `search` is for `find_frames`."""
        # The taps of paths are late by the bulk delay, and a signal that a radio sent is not.
        is_early = self.signal and self.signal.is_matched and self.preamble is None
        early = self.channel.bulk_delay if self.channel and is_early else 0
        for place in self._places(**search):
            if early:
                rivals = (replace(r, start=r.start - early) for r in place.rivals)
                place = replace(place, start=place.start - early, rivals=tuple(rivals))
            yield place

    def _places(self, **search: Any) -> Iterator[Place]:
        if self.stream:
            if self.channel:
                search["max_delay"] = self.channel.longest
            yield from find_frames(self.stream, self.pilot, self.preamble, **search)
        elif self.signal:
            length = self.source.shape[1] / self.signal.ratio
            for n in range(self.source.shape[0]):
                place = Place(n * length) if n else unaided_place(self.signal, 0.0)
                yield replace(place, carrier_offset=self.carrier_offset)


def split_inputs(path: PathLike | Sequence[PathLike]) -> list[tuple[Path, str | None]]:
    """Each antenna's file, and its variable if one is named."""
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise InputError("The inputs are []. Give each antenna's file once.")
    return [split_reference(each) for each in paths]


class Reader:
    """Opens the received signal in one file, or in one file for each antenna.

    `inputs` is from `split_inputs`, and the other arguments are those of `equalize_file`.

    Attributes:
        files: The inputs. Anything but the signal is looked for in the first.
        signals: The variable that holds each input's samples or grids.
    """

    def __init__(
        self,
        inputs: Sequence[tuple[Path, str | None]],
        pilot: Pilot,
        names: Mapping[str, str],
        receive_antennas: int | None,
        sample_type: str | None = None,
        byte_order: str = defaults.BYTE_ORDER,
    ) -> None:
        self._pilot = pilot
        self._antennas = antenna_count("receive_antennas", receive_antennas)
        self.files: list[DataFile] = []
        self.signals = []
        channels = (self._antennas or 1) if len(inputs) == 1 else 1
        for file, name in inputs:
            self.files.append(DataFile(file, sample_type, byte_order, channels))
            variable, role = signal_variable(self.files[-1], name, names, pilot.frame)
            variable.open()  # A damaged file is the first thing to report.
            if not self.signals:
                self._role = role
            self.signals.append(variable)
        if len({(v.path.resolve(), v.name) for v in self.signals}) < len(self.signals):
            listed = [str(each) for each in self.signals]
            raise InputError(f"The inputs are {listed}. Give each antenna's file once.")

    def capture(
        self,
        rate: float,
        offset: int = 0,
        carrier_offset: float | None = None,
        preamble: np.ndarray | None = None,
        **iq_fault: Any,
    ) -> Capture:
        """The recording, if its sample rate is `rate`. `iq_fault` is for `condition_recording`."""
        frame = self._pilot.frame
        ratio = rate_ratio(rate, frame)
        send_antennas = self._pilot.send_antennas
        antennas = open_antennas(
            self.signals, self._role, frame, ratio, self._antennas, send_antennas
        )
        source = antennas.sources[0]
        frames = source.count(frame, ratio, whole_number("offset", offset, 0))
        if preamble is not None and not source.is_stream:
            raise InputError(
                f"{source.variable} is already cut into frames. Leave out the preamble."
            )
        known = carrier_offset or 0.0
        if carrier_offset is not None and (source.is_grid or not np.isfinite(known)):
            raise InputError(
                f"carrier_offset is {known}. Give a finite one, for samples and not grids."
            )
        if source.is_grid and (wrong := [k for k, v in iq_fault.items() if v]):
            raise InputError(
                f"{source.variable} holds grids, but `{wrong[0]}` mends samples. Give the "
                "samples, or mend them before they are demodulated."
            )
        if source.is_grid and ratio != 1:
            raise InputError(
                f"{source.variable} holds grids from {rate:.0f} Hz, but the frame's rate is "
                f"{frame.sample_rate:.0f} Hz. Pass "
                f"`frame.subcarrier_spacing={rate / frame.num_subcarriers:g}`."
            )
        notes = list(antennas.notes)
        warnings = list(antennas.warnings)
        if ratio != 1:
            notes.append(f"Resampled from {rate:.0f} to {frame.sample_rate:.0f} Hz.")
        if (count := len(antennas.sources)) < (send_antennas or 1):
            warnings.append(
                f"{send_antennas} transmit antennas need as many receive antennas, and {count} can "
                "hardly tell them apart. Give every antenna's file, or `receive_antennas`."
            )
        # The oscillator runs on through a stream, but not through frames that are cut out.
        whole, each = (known, 0.0) if source.is_stream else (0.0, known)
        signal = None
        if not source.is_grid:
            signal = condition_recording(
                antennas.sources,
                frame,
                sample_rate=rate,
                offset=offset,
                carrier_offset=whole,
                **iq_fault,
            )
            if signal.is_matched:
                notes.append("The pulse's matched filter was applied.")
            elif frame.pulse and ratio != 1:
                warnings.append(
                    f"The pulse is {frame.pulse.bandwidth * frame.sample_rate:.0f} Hz wide, so "
                    f"{rate:.0f} Hz is too slow for its matched filter. Record faster."
                )
        frames = frames if preamble is None else None
        return Capture(
            antennas, self._pilot, signal, frames, each, notes, warnings, preamble
        )
