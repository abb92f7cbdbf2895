"""Received frames with their true bits, read whole for training."""

from collections.abc import Mapping

import numpy as np

from otfs_jax.atomic import PathLike
from otfs_jax.checks import one_of
from otfs_jax.io import known
from otfs_jax.io.recording import Recording
from otfs_jax.io.source import Source
from otfs_jax.waveform.modem import demodulate
from otfs_jax.waveform.pilots import Pilot
from otfs_jax.waveform.qam import QAM


def read_frames(
    path: PathLike,
    pilot: Pilot,
    qam: QAM,
    *,
    bits: PathLike = "bits",
    names: Mapping[str, str] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The grids `[frames, M, N]` and bits `[frames, data bits]` of a file, for `DataLoss`.

    Args:
        path: A file that `equalize_file` reads, with received grids or with the samples
            of frames that follow each other directly.
        pilot: The pilot that was sent, with its frame.
        qam: The constellation.
        bits: The variable or file with the true bits.
        names: Another name for the variable "samples" or "grid".
    """
    frame = pilot.frame
    for role in names or {}:
        one_of("kind of variable", role, ("samples", "grid"))
    recording = Recording(path)
    known.check_sample_rate(recording, frame)
    source = Source.open(recording, names or {}, frame)
    count = source.count(0)
    if source.length % frame.num_samples:
        raise ValueError(
            f"{source.variable} has {source.length} samples, which is no whole number of "
            f"frames of {frame.num_samples}. Cut out the frames, with no preambles or gaps."
        )
    variable = recording.lookup("--bits", bits, "bits")
    stack = known.read_bits(variable, pilot, qam)
    if stack.shape[0] != count:
        raise ValueError(
            f"{variable} has the bits of {stack.shape[0]} frames, but {source.variable} "
            f"has {count}. Give each frame its bits."
        )
    values = np.stack([found.values for found in source.frames(0, None)])
    grids = values if source.is_grid else np.asarray(demodulate(values, frame))
    return grids, known.data_bits(stack, 0, count, pilot)
