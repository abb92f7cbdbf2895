"""Equalize a file's frames batch by batch, and keep the score."""

import math
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from otfs_jax.channel.taps import Channel
from otfs_jax.estimation.residual import residual_noise_var
from otfs_jax.estimation.sync import estimate_carrier_offset, remove_carrier_offset
from otfs_jax.io import known
from otfs_jax.io.decoding import Decoder
from otfs_jax.io.frames import Found
from otfs_jax.io.source import Source
from otfs_jax.io.variables import Variable
from otfs_jax.waveform.modem import demodulate
from otfs_jax.waveform.pilots import EmbeddedPilot


@dataclass
class EqualizeReport:
    """What `equalize_file` found. `str()` gives it as the command prints it.

    Attributes:
        frames: The number of frames.
        leftover: The samples after the last whole frame.
        bits: The bits that were compared with true ones, and `bit_errors` among them.
        symbols: The first frames' unbiased data symbols, for a plot.
        channel: The first frame's channel, as given or estimated.
        notes: Anything else that the user should know.
    """

    frames: int = 0
    leftover: int = 0
    bits: int = 0
    bit_errors: int = 0
    symbols: np.ndarray = field(default_factory=lambda: np.empty(0))
    channel: Channel | None = None
    notes: list[str] = field(default_factory=list)
    error_power: float = field(default=0.0, repr=False)

    @property
    def evm(self) -> float:
        """The rms error of the unbiased symbols, from the true ones or else the nearest."""
        return math.sqrt(self.error_power / self.frames)

    def __str__(self) -> str:
        lines = [
            f"Frames: {self.frames}",
            f"EVM: {self.evm:.2%} ({20 * math.log10(self.evm + 1e-12):.1f} dB)",
        ]
        if self.bits:
            lines.append(
                f"BER: {self.bit_errors / self.bits:.3g} ({self.bit_errors} of {self.bits} bits)"
            )
        if self.leftover:
            lines.append(
                f"{self.leftover} samples were left over after the last whole frame."
            )
        return "\n".join(lines + self.notes)


@dataclass
class Job:
    """One pass through a file. With no `carrier_offset`, each frame's is estimated."""

    source: Source
    decoder: Decoder
    paths: known.Paths | None
    noise_vars: np.ndarray | None
    true_bits: Variable | None
    carrier_offset: float | None
    report: EqualizeReport = field(default_factory=EqualizeReport)
    _origin: int = 0
    _continuous: bool | None = None
    _offsets: float = 0.0

    def run(self, batch: list[Found], size: int) -> dict[str, np.ndarray]:
        """Equalize up to `size` frames, and return what is to be stored of them."""
        count, first, frame = len(batch), self.report.frames, self.source.frame
        full = np.minimum(np.arange(size), count - 1)  # One shape, so one compilation.
        starts = np.array([found.start for found in batch])
        if not first:
            self._origin = starts[0]
        y, offsets = self._grids([batch[i] for i in full])
        noise_var = None
        if self.noise_vars is not None:
            noise_var = jnp.asarray(
                known.for_frames(self.noise_vars, first, count, "noise_var")[full]
            )
        decoded = self.decoder(
            y, self._channel(y, starts - self._origin, full), noise_var
        )

        symbols, llrs = (
            np.asarray(v)[:count] for v in (decoded.found.symbols, decoded.found.llrs)
        )
        if not (finite := np.isfinite(symbols).all((1, 2))).all():
            raise ValueError(
                f"The channel of frame {first + finite.argmin()} in {self.source.variable.path} "
                "is singular, so it has no solution. Use --receiver mmse."
            )
        bits = (llrs > 0).astype(np.uint8)
        in_order = known.in_sent_order(bits, self.decoder.pilot)
        self._score(self.decoder.pilot.extract(symbols), in_order)
        if not first:
            self.report.channel = Channel(
                decoded.channel.taps[0], decoded.channel.delays
            )
        self._offsets += offsets[:count].sum()
        self.report.frames += count
        rest = self.source.length - int(starts[-1]) - frame.num_samples
        self.report.leftover = rest if rest > batch[-1].slack else 0
        return {
            "symbols": np.asarray(decoded.symbols)[:count],
            "bits": bits,
            "llrs": llrs,
            "data_bits": in_order,
            "noise_var": np.asarray(decoded.noise_var)[:count],
            "starts": starts,
            "carrier_offset": offsets[:count],
        }

    def finish(self) -> None:
        """Add what can be said only of the whole file."""
        report = self.report
        if self.carrier_offset is None:
            report.notes.append(
                f"Carrier offset removed: {self._offsets / report.frames:+.0f} Hz on average."
            )
        if self.true_bits is not None and self.true_bits.shape[0] != report.frames:
            report.notes.append(
                f"The true bits are for {self.true_bits.shape[0]} frames, and {report.frames} were "
                "found. They were paired from the first on, so a missed frame spoils the BER."
            )

    def _grids(self, batch: list[Found]) -> tuple[Array, np.ndarray]:
        """The received grids, and the carrier offset that was removed from each."""
        frame, pilot = self.source.frame, self.decoder.pilot
        values = np.stack([found.values for found in batch])
        if self.source.is_grid:
            return jnp.asarray(values), np.zeros(len(batch))

        def grids(offsets: np.ndarray) -> Array:
            return demodulate(
                remove_carrier_offset(values, offsets, frame.sample_rate), frame
            )

        if self.carrier_offset is None:
            offsets = np.array([found.offset_hz for found in batch])
            if isinstance(pilot, EmbeddedPilot):
                offsets += np.asarray(estimate_carrier_offset(grids(offsets), pilot))
            return grids(offsets), offsets
        offsets = np.full(len(batch), float(self.carrier_offset))
        if (
            self.source.is_stream
        ):  # The oscillator runs on from the recording's first sample.
            starts = np.array([found.start for found in batch])
            values = (
                values
                * np.exp(-2j * np.pi * offsets * starts / frame.sample_rate)[:, None]
            )
        return grids(offsets), offsets

    def _channel(
        self, y: Array, elapsed: np.ndarray, full: np.ndarray
    ) -> Channel | None:
        """The channels that the file's paths give, if it has any."""
        paths, decoder = self.paths, self.decoder
        if paths is None:
            return None

        def build(continuous: bool) -> Channel:
            channel = paths.channel(self.report.frames, elapsed * continuous)
            return Channel(channel.taps[full], channel.delays)

        def misfit(continuous: bool) -> float:
            frame, pilot = self.source.frame, decoder.pilot
            return float(
                residual_noise_var(
                    y, build(continuous), frame, decoder.qam, pilot=pilot
                ).sum()
            )

        # One set of paths for a stream of frames can mean two things. The samples tell which.
        shared = len(paths.gains) == 1 and paths.dopplers.any()
        if (
            self._continuous is None
            and self.source.is_stream
            and shared
            and elapsed.any()
        ):
            self._continuous = misfit(True) < misfit(False)
            phases = (
                "run on from frame to frame"
                if self._continuous
                else "start anew in each frame"
            )
            self.report.notes.append(
                f"The paths' phases {phases}, which fits the samples best."
            )
        return build(bool(self._continuous))

    def _score(self, symbols: np.ndarray, bits: np.ndarray) -> None:
        report, reference = self.report, bits.copy()
        if self.true_bits is not None:
            true = known.data_bits(
                self.true_bits, report.frames, len(bits), self.decoder.pilot
            )
            reference[: len(true)] = true
            report.bits += true.size
            report.bit_errors += int((reference != bits).sum())
        sent = np.asarray(self.decoder.qam.map(reference.reshape(*symbols.shape, -1)))
        report.error_power += float(np.mean(np.abs(symbols - sent) ** 2, axis=-1).sum())
        if report.symbols.size < 20_000:
            report.symbols = np.append(report.symbols, symbols)
