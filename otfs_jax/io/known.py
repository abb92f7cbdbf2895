"""What a file says about its frames: the sample rate, the paths, the noise and the bits."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from otfs_jax.channel.paths import channel_from_paths
from otfs_jax.channel.taps import Channel
from otfs_jax.io.formats import format_of
from otfs_jax.io.frames import as_vector, frames_first
from otfs_jax.io.recording import Recording
from otfs_jax.io.variables import Variable
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.pilots import Pilot
from otfs_jax.waveform.qam import QAM

PATH_NAMES = ("gains", "delays", "dopplers")


def check_sample_rate(recording: Recording, frame: Frame) -> None:
    """Refuse a file whose stated sample rate is not the frame's."""
    variable = recording.find("sample_rate", "fs")
    rates = [] if variable is None else variable.read().real.ravel()
    for rate in rates:
        if abs(rate / frame.sample_rate - 1) > 1e-4:
            raise ValueError(
                f"{recording.path} has a sample rate of {rate:.0f} Hz, but the frame's is "
                f"{frame.sample_rate:.0f} Hz. Resample it, or pass --subcarrier-spacing "
                f"{rate / frame.num_subcarriers:g}."
            )


def for_frames(values: np.ndarray, first: int, count: int, name: str) -> np.ndarray:
    """`count` rows from `first` on, or the only row that many times."""
    if len(values) == 1:
        return np.repeat(values, count, axis=0)
    if first + count > len(values):
        raise ValueError(
            f"{name} has values for {len(values)} frames, but there are more. Give one "
            "set a frame, or one for all."
        )
    return values[first : first + count]


@dataclass(frozen=True)
class Paths:
    """Paths from a file, each `[1 or frames, paths]`."""

    gains: np.ndarray
    delays: np.ndarray
    dopplers: np.ndarray
    frame: Frame
    delay_mode: str

    @staticmethod
    def read(
        source: Recording,
        names: Mapping[str, str],
        frame: Frame,
        frames: int | None,
        delay_mode: str | None,
    ) -> "Paths":
        """Read the paths of `frames` frames, or of an unknown number."""
        variables = [
            source.require(
                f"--{role}-name, or describe a pilot with --pilot",
                names.get(role, role),
            )
            for role in PATH_NAMES
        ]
        arrays = [np.atleast_2d(variable.read()) for variable in variables]
        vectors = [array.size for array in arrays if array.size == max(array.shape)]
        if vectors:
            count = min(vectors)
        else:  # Frames are the rows, or in MATLAB the columns, unless their number says otherwise.
            rows, columns = arrays[0].shape[-2:]
            by_column = (
                columns == frames
                if (rows == frames) != (columns == frames)
                else source.format == "mat"
            )
            count = rows if by_column else columns
        tables = []
        for variable, array in zip(variables, arrays, strict=True):
            table = frames_first(
                variable.view(np.atleast_2d), (count,), source.format == "mat"
            )
            if (
                table is None
                or not array.size
                or (count == 1 and array.size not in (1, frames))
            ):
                shapes = ", ".join(f"{v.name} is {v.shape}" for v in variables)
                raise ValueError(
                    f"In {source.path}, {shapes}. Give each path a gain, a delay "
                    "and a Doppler shift."
                )
            values = table.read()
            if frames is not None and len(values) not in (1, frames):
                raise ValueError(
                    f"{variable} has paths for {len(values)} frames, but there "
                    f"are {frames}. Give one set a frame, or one for all."
                )
            tables.append(
                values if variable is variables[0] or values.imag.any() else values.real
            )

        lags = tables[1].real * frame.sample_rate
        if lags.max() > frame.guard_length + 1 and (tables[1] % 1 == 0).all():
            raise ValueError(
                f"{variables[1]} goes up to {tables[1].max():g}, which looks like samples and "
                f"not seconds. Divide it by the sample rate, {frame.sample_rate:.0f} Hz."
            )
        paths = Paths(tables[0], tables[1], tables[2], frame, delay_mode or "nearest")
        frame.check_delay(max(paths.channel(0, np.zeros(1)).delays))
        if delay_mode is None and (miss := np.abs(lags - np.round(lags))).max() > 0.05:
            raise ValueError(
                f"{variables[1]} has a delay of {lags.flat[miss.argmax()]:.2f} "
                "samples, between two. "
                "Say how the channel treated it, with --delay-mode nearest, up or fractional."
            )
        return paths

    def channel(self, first: int, elapsed: np.ndarray) -> Channel:
        """The channels of frames from `first` on, which start `elapsed` samples after time zero."""
        gains, delays, dopplers = (
            for_frames(getattr(self, name), first, len(elapsed), name)
            for name in PATH_NAMES
        )
        gains = gains * np.exp(
            2j * np.pi * dopplers * elapsed[:, None] / self.frame.sample_rate
        )
        delays = delays[0] if len(self.delays) == 1 else delays
        return channel_from_paths(
            gains, delays, dopplers, self.frame, delay_mode=self.delay_mode
        )

    def profile(self) -> np.ndarray:
        """The first frame's power at each delay up to the guard's length."""
        channel = self.channel(0, np.zeros(1))
        powers = np.mean(np.abs(channel.taps[0]) ** 2, axis=-1)
        return np.bincount(channel.delays, powers, self.frame.guard_length + 1)


def read_bits(variable: Variable, pilot: Pilot, qam: QAM) -> Variable:
    """View bits as `[frames, data bits]`, or as grids `[frames, M, N, k]` if they are."""
    k = qam.bits_per_symbol
    count = pilot.num_data * k
    if (
        (vector := as_vector(variable))
        and vector.shape[0]
        and not vector.shape[0] % count
    ):
        return vector.view(lambda values: values.reshape(-1, count))
    matlab = format_of(variable.path) == "mat"
    for tail in (*pilot.frame.shape, k), (count,), (pilot.num_data, k):
        if stack := frames_first(variable, tail, matlab):
            return stack
    raise ValueError(
        f"{variable} has shape {variable.shape}, but a frame carries {count} bits. Give "
        f"that many a frame, or grids of {(*pilot.frame.shape, k)}."
    )


def data_bits(stack: Variable, first: int, count: int, pilot: Pilot) -> np.ndarray:
    """Up to `count` frames of `read_bits`' result, as `[frames, data bits]`."""
    bits = stack.read(slice(first, first + count))
    if not np.isin(bits, (0, 1)).all():
        raise ValueError(
            f"{stack} holds values other than 0 and 1. Give one bit in each element."
        )
    if bits.ndim == 4:
        bits = in_sent_order(bits, pilot)
    return np.real(bits).reshape(len(bits), np.prod(bits.shape[1:])).astype(np.uint8)


def in_sent_order(values: np.ndarray, pilot: Pilot) -> np.ndarray:
    """`[frames, M, N, k]` as `[frames, data bits]`: the data cells, column by column."""
    return values.swapaxes(1, 2)[:, pilot.data_mask.T].reshape(
        len(values), pilot.num_data * values.shape[-1]
    )
