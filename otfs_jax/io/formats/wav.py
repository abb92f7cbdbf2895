"""WAV files with I in the left channel and Q in the right, through libsndfile."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import Loaders

_PLAIN_LIMIT = 2**32 - 2**12  # Bytes of samples. A longer file has to be RF64.


class _WavSamples:
    """The file, sliced as a complex vector. Integers are scaled to ±1."""

    dtype = np.dtype(complex)

    def __init__(self, path: Path, length: int) -> None:
        self._path = path
        self.shape = (length,)

    def __getitem__(self, index: Any) -> np.ndarray:
        start, stop, _ = (slice(None) if index is ... else index).indices(self.shape[0])
        pairs, _ = soundfile.read(self._path, start=start, stop=stop)
        return pairs.view(complex).ravel()


def wav_variables(path: Path) -> Loaders:
    """`samples` and `sample_rate`."""
    info = soundfile.info(path)
    if info.channels != 2:
        raise InputError(
            f"{path} has {info.channels} channels, but IQ has two. Record the baseband "
            "signal, and not the demodulated audio."
        )
    if not info.frames:
        raise InputError(
            f"{path} says that it holds no samples. If its recorder was cut off, mend it "
            "with `sox --ignore-length`."
        )
    yield "samples", partial(_WavSamples, path, info.frames)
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
