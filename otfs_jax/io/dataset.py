"""Received frames with their true bits, read whole for training."""

import warnings
from collections.abc import Mapping

import numpy as np

from otfs_jax.core import defaults
from otfs_jax.core.atomic import PathLike
from otfs_jax.core.checks import one_of
from otfs_jax.core.errors import InputError
from otfs_jax.io.contents.bits import read_bits
from otfs_jax.io.contents.metadata import sample_rates
from otfs_jax.io.formats.references import split_reference
from otfs_jax.io.reader import Reader
from otfs_jax.recording.correction import Place, correct_frames
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot


def read_frames(
    path: PathLike,
    qam: Constellation,
    pilot: Pilot,
    *,
    bits: PathLike = "bits",
    names: Mapping[str, str] | None = None,
    data_order: str = defaults.DATA_ORDER,
    receive_antennas: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The grids `[frames, M, N]` and bits `[frames, data bits]` of a file, for `DataLoss`.

    Args:
        path: A file that `equalize_file` reads, with received grids or with the samples
            of frames that follow each other directly.
        qam: The constellation.
        pilot: The pilot that was sent, with its frame.
        bits: The variable with the true bits, as NAME, FILE or FILE:NAME.
        names: Another name for the variable "samples" or "grid".
        data_order: How the file's bits fill the data cells. They are returned by columns.
        receive_antennas: As for `equalize_file`. If either end has several antennas, the
            grids are `[frames, R, M, N]`.
    """
    frame = pilot.frame
    for role in names or {}:
        one_of("kind of variable", role, ("samples", "grid"))
    reader = Reader([split_reference(path)], pilot, names or {}, receive_antennas)
    file, variable = reader.files[0], reader.signals[0]
    for text in file.warnings:
        warnings.warn(text, stacklevel=2)
    rate = next(iter(sample_rates(file, variable, frame, None)))
    ratio = rate / frame.sample_rate
    capture = reader.capture(rate)
    source, signal, count = capture.source, capture.signal, capture.frames or 0
    length = frame.num_samples * ratio
    if source.is_stream and abs(len(source) - count * length) >= ratio:
        raise InputError(
            f"{variable} has {len(source)} samples, which is no whole number of frames of "
            f"{length:g}. Cut out the frames, with no preambles or gaps."
        )
    labels = file.lookup("bits", bits, "bits")
    true = read_bits(labels, pilot.squeezed(), qam, data_order)
    if true.frames != count:
        raise InputError(
            f"{labels} has the bits of {true.frames} frames, but {variable} has {count}. "
            "Give each frame its bits."
        )
    for each in capture.antennas.sources:
        each.variable.read()  # It refuses NaN, since training cannot bridge a gap.
    if signal is None:
        grids = np.stack(list(capture.antennas.grids()))
    else:
        places = [Place(index * signal.length / count) for index in range(count)]
        grids = np.asarray(correct_frames(signal, places))
    if pilot.send_antennas:
        grids = grids.reshape(count, -1, *frame.shape)
    cells = np.zeros((count, *pilot.shape, qam.bits_per_symbol), np.uint8)
    cells[:, *pilot.data_cells(data_order)] = true.read(0, count).reshape(
        count, pilot.num_data, -1
    )
    return grids, cells[:, *pilot.data_cells()].reshape(count, -1)
