"""WAV files, whose channels are I and Q of each antenna in turn, through libsndfile."""

import io
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import Loaders
from otfs_jax.io.formats.raw import RawSamples, Stretch
from otfs_jax.io.formats.riff import find_samples

_PLAIN_LIMIT = 2**32 - 2**12  # Bytes of samples. A longer file has to be RF64.
_BYTES = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4}
_BYTES |= {"FLOAT": 4, "DOUBLE": 8}


class _WavSamples(RawSamples):
    """Integers are scaled to ±1. libsndfile gets bare bytes, or it would believe the header."""

    def __init__(
        self, path: Path, info: Any, stretches: list[Stretch], notes: list[str]
    ) -> None:
        part = np.dtype(f"V{_BYTES[info.subtype]}")
        opened = partial(path.open, "rb")
        super().__init__(opened, part, stretches, path, notes, info.channels // 2)
        endian = "BIG" if info.endian == "BIG" else "LITTLE"
        self._coding = {"format": "RAW", "subtype": info.subtype, "endian": endian}

    def _decoded(self, data: bytearray) -> np.ndarray:
        coding: Any = self._coding
        return soundfile.read(io.BytesIO(data), samplerate=1, channels=1, **coding)[0]


def wav_variables(path: Path, notes: list[str]) -> Loaders:
    """`samples` and `sample_rate`."""
    info = soundfile.info(path)
    if info.channels % 2:
        raise InputError(
            f"{path} has {info.channels} channels, but IQ has two for each antenna. Record "
            "the baseband signal, and not the demodulated audio."
        )
    if info.subtype not in _BYTES or info.format not in ("WAV", "WAVEX", "RF64", "W64"):
        raise InputError(
            f"{path} is {info.format} with {info.subtype_info}. Save it as WAV, with "
            "integers or floats."
        )
    stretches, size = find_samples(path)
    samples = _WavSamples(path, info, stretches, notes)
    counted = size // (_BYTES[info.subtype] * info.channels)
    if counted != samples.shape[0]:
        notes.append(
            f"The header of {path} counts {counted:,} samples, but the file holds "
            f"{samples.shape[0]:,}. All of those were read."
        )
    yield "samples", lambda: samples
    yield "sample_rate", partial(np.asarray, info.samplerate)


def write_wav(
    path: Path, blocks: Iterable[np.ndarray], sample_rate: float, length: int
) -> None:
    """Write `length` pairs of float32, given in blocks `[count, 2]`."""
    container = "WAV" if 8 * length < _PLAIN_LIMIT else "RF64"
    rate = round(sample_rate)
    try:
        with soundfile.SoundFile(
            path, "w", rate, 2, "FLOAT", format=container
        ) as sound:
            for block in blocks:
                sound.write(block)
    # soundfile meets a short write with an assertion, and hides the system's reason.
    except (soundfile.SoundFileError, AssertionError) as error:
        with path.open("ab") as file:
            file.write(bytes(2**16))  # So that the system gives its reason again.
        raise OSError("libsndfile failed") from error
