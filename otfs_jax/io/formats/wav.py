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
from otfs_jax.io.formats.raw import RawSamples
from otfs_jax.io.formats.riff import Wave, read_wave

_PLAIN_LIMIT = 2**32 - 2**12  # Bytes of samples. A longer file has to be RF64.
# libsndfile's name for each tag and width.
_SUBTYPES = {
    (1, 1): "PCM_U8",
    (1, 2): "PCM_16",
    (1, 3): "PCM_24",
    (1, 4): "PCM_32",
    (3, 4): "FLOAT",
    (3, 8): "DOUBLE",
    (6, 1): "ALAW",
    (7, 1): "ULAW",
}


class _WavSamples(RawSamples):
    """Integers are scaled to ±1. libsndfile gets bare bytes, or it would believe the header."""

    def __init__(self, path: Path, wave: Wave, notes: list[str]) -> None:
        part = np.dtype(f"V{wave.width}")
        opened = partial(path.open, "rb")
        super().__init__(opened, part, wave.stretches, path, notes, wave.channels // 2)
        subtype = _SUBTYPES[wave.tag, wave.width]
        self._coding: Any = {"format": "RAW", "subtype": subtype, "endian": wave.order}

    def _decoded(self, data: bytearray) -> np.ndarray:
        file = io.BytesIO(data)
        return soundfile.read(file, samplerate=1, channels=1, **self._coding)[0]


def wav_variables(path: Path, notes: list[str]) -> Loaders:
    """`samples` and `sample_rate`."""
    wave = read_wave(path)
    if wave.channels % 2:
        raise InputError(
            f"{path} has {wave.channels} channels, but IQ has two for each antenna. Record "
            "the baseband signal, and not the demodulated audio."
        )
    if (wave.tag, wave.width) not in _SUBTYPES:
        raise InputError(
            f"{path} has the format {wave.tag}, which is compressed or unknown. Save it with "
            "plain integers or floats."
        )
    samples = _WavSamples(path, wave, notes)
    counted = wave.counted // (wave.width * wave.channels)
    if counted != samples.shape[0]:
        notes.append(
            f"The header of {path} counts {counted:,} samples, but the file holds "
            f"{samples.shape[0]:,}. All of those were read."
        )
    yield "samples", lambda: samples
    yield "sample_rate", partial(np.asarray, wave.sample_rate)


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
