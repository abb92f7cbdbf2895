"""What the user asked of `equalize_file`, applied to one file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.atomic import PathLike
from otfs_jax.core.errors import InputError
from otfs_jax.io import extras
from otfs_jax.io.contents.antennas import open_antennas
from otfs_jax.io.contents.channel import CHANNEL_NAMES, channel_variables
from otfs_jax.io.formats.data_file import DataFile
from otfs_jax.io.formats.variable import Variable
from otfs_jax.io.selection import Reading
from otfs_jax.receiver.contract import Contract
from otfs_jax.recording.conditioning import condition_recording, rate_ratio
from otfs_jax.recording.methods import (
    AnyReceiver,
    choose_method,
    is_self_contained,
    own_part,
)
from otfs_jax.recording.preambles import checked_preamble
from otfs_jax.recording.report import EqualizeReport
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import NoPilot, Pilot, is_same_pilot
from otfs_jax.waveform.pilots import EmbeddedPilot


@dataclass(frozen=True)
class Request:
    """The arguments that `equalize_file` documents. The link's parts are those in use."""

    receiver: AnyReceiver
    pilot: Pilot
    qam: Constellation
    stated_pilot: Pilot | None
    noise_var: float | None
    max_delay: int | None
    max_doppler: float | None
    preamble: PathLike | np.ndarray | None
    frames_per_preamble: int | None
    sample_rate: float | None
    offset: int
    carrier_offset: float | None
    max_carrier_offset: float | None
    paths: PathLike | None
    delay_mode: str | None
    names: Mapping[str, str]
    code: LDPC | None
    receive_antennas: int | None

    @property
    def _estimates(self) -> bool:
        """Whether the channel is estimated, and not read from a file."""
        if is_self_contained(self.receiver):
            return True
        is_named = self.paths is not None or "taps" in self.names
        return not is_named and not isinstance(self.pilot, NoPilot)

    def readings(
        self, recording: DataFile, variables: Sequence[Variable], role: str | None
    ) -> tuple[Iterator[list[Reading]], bool]:
        """The readings at each likely sample rate, and whether any is not the frame's.

        `variables` holds one signal for each input, and `recording` is the first input.
        """
        variable = variables[0]
        frame = self.pilot.frame
        rates = extras.sample_rates(recording, variable, frame, self.sample_rate)
        likeliest = next(iter(rates))
        channel = {}
        if not self._estimates:
            channel = channel_variables(recording, variable, self.paths, self.names)
        preamble = self._preamble(recording)
        noise_vars = None
        # The first file's own would be for one antenna only.
        if len(variables) == 1 or self.noise_var is not None:
            noise_vars = extras.noise_vars(recording, variable, self.noise_var)

        def groups() -> Iterator[list[Reading]]:
            refusal = None
            for rate, source in rates.items():
                try:
                    reading = self._reading(variables, role, rate, preamble, noise_vars)
                    if rate != likeliest:
                        reading.warnings.append(
                            f"Nothing decodes at the {likeliest:.0f} Hz of {rates[likeliest]}, "
                            f"so the sample rate of {source} was used, {rate:.0f} Hz."
                        )
                    for each in reading.with_preambles():
                        yield each.with_channels(channel, self.delay_mode)
                except ValueError as error:  # It may still decode at another rate.
                    refusal = error if rate == likeliest else refusal
            if refusal:
                raise refusal

        return groups(), list(rates) != [frame.sample_rate]

    def _preamble(self, recording: DataFile) -> np.ndarray | None:
        if self.preamble is None:
            return None
        if isinstance(self.preamble, np.ndarray):
            return checked_preamble(self.preamble)
        variable = recording.lookup("--preamble", self.preamble, "preamble")
        return checked_preamble(np.asarray(variable.read()))

    def _reading(
        self,
        variables: Sequence[Variable],
        role: str | None,
        rate: float,
        preamble: np.ndarray | None,
        noise_vars: np.ndarray | None,
    ) -> Reading:
        frame = self.pilot.frame
        ratio = rate_ratio(rate, frame)
        senders = self.pilot.send_antennas
        antennas = open_antennas(
            variables, role, frame, ratio, self.receive_antennas, senders
        )
        source = antennas.sources[0]
        variable = source.variable
        frames = source.count(frame, ratio, self.offset)
        if preamble is not None and not source.is_stream:
            raise InputError(
                f"{variable} is already cut into frames. Leave out the preamble."
            )
        known = self.carrier_offset
        if known is not None and (source.is_grid or not np.isfinite(known)):
            raise InputError(
                f"carrier_offset is {known}. Give a finite one, for samples and not grids."
            )
        signal = None
        notes = [antennas.note] if antennas.note else []
        warnings = [antennas.warning] if antennas.warning else []
        if (receivers := len(antennas.sources)) < (senders or 1):
            warnings.append(
                f"{senders} senders need as many receive antennas, and {receivers} can "
                "hardly tell them apart. Give every antenna's file, or --receive-antennas."
            )
        if not source.is_grid:
            signal = condition_recording(
                antennas.samples,
                frame,
                sample_rate=rate,
                offset=self.offset,
                # The oscillator runs on through a stream, but not through cut frames.
                carrier_offset=(known or 0.0) * source.is_stream,
            )
            if noise_vars is not None:
                noise_vars = noise_vars * signal.noise_gain
            if ratio != 1:
                notes.append(
                    f"Resampled from {rate:.0f} to {frame.sample_rate:.0f} Hz."
                )
        elif ratio != 1:
            raise InputError(
                f"{variable} holds grids from {rate:.0f} Hz, but the frame's rate is "
                f"{frame.sample_rate:.0f} Hz. Pass --subcarrier-spacing "
                f"{rate / frame.num_subcarriers:g}."
            )

        has_aid = preamble is not None or isinstance(self.pilot, EmbeddedPilot)
        finds_carrier = has_aid and self._estimates and known is None and bool(signal)
        method = choose_method(
            self.receiver,
            self.pilot,
            self.qam,
            estimates=self._estimates,
            max_delay=self.max_delay,
            max_doppler=self.max_doppler,
            finds_carrier=finds_carrier,
            code=self.code,
            receive_antennas=antennas.count,
        )
        search = {
            "preamble": preamble,
            "frames_per_preamble": self.frames_per_preamble,
            "max_delay": method.estimator.max_delay if method.estimator else None,
            "max_carrier_offset": self.max_carrier_offset,
        }
        return Reading(
            antennas,
            signal,
            frames if preamble is None else None,
            method,
            search,
            (known or 0.0) * (not source.is_stream),
            finds_carrier,
            noise_vars,
            notes=notes,
            warnings=warnings,
        )

    def ignored(self, reading: Reading, report: EqualizeReport) -> list[str]:
        """A warning for each option that was set and has no effect."""
        unused: dict[str, list[tuple[str, object]]] = {}
        if self.preamble is None:
            unused["there is no preamble"] = [
                ("--frames-per-preamble", self.frames_per_preamble),
                ("--max-carrier-offset", self.max_carrier_offset),
            ]
        elif report.longest_burst < (self.frames_per_preamble or 0):
            reason = f"at most {report.longest_burst} frames fit after a preamble"
            unused[reason] = [("--frames-per-preamble", self.frames_per_preamble)]
        if reading.signal is None:
            unused["the file holds grids"] = [("--sample-rate", self.sample_rate)]
        if not reading.channel or not reading.channel.has_paths:
            unused["no paths are read"] = [("--delay-mode", self.delay_mode)]
        if reading.channel:
            is_guard = isinstance(self.pilot, EmbeddedPilot)
            unused["the channel is given"] = [
                ("--max-doppler", self.max_doppler),
                ("--max-delay", None if is_guard else self.max_delay),
            ]
        has_noise = Contract.of(reading.method.receiver).own_noise_var is not None
        if has_noise and reading.channel:
            unused["the model has its own"] = [("--noise-var", self.noise_var)]
        if is_self_contained(self.receiver):
            stated = self.stated_pilot
            is_same = stated is None or is_same_pilot(stated, self.pilot)
            differs = self.max_delay != own_part(self.receiver, "max_delay", int)
            unused["the model has its own"] = [
                ("--pilot", None if is_same else stated),
                ("--max-delay", self.max_delay if differs else None),
                ("--max-doppler", self.max_doppler),
            ]
            unused["the model estimates the channel"] = [("--paths", self.paths)]
        if not reading.channel:
            unused["the channel is estimated from the pilot"] = [
                (f"--{role}-name", self.names.get(role)) for role in CHANNEL_NAMES
            ]
        return [
            f"{flag} has no effect: {reason}."
            for reason, options in unused.items()
            for flag, value in options
            if value is not None
        ]
