"""Received frames with their true bits, read whole for training."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from otfs_jax.core import defaults
from otfs_jax.core.atomic import PathLike
from otfs_jax.core.checks import one_of
from otfs_jax.core.errors import InputError
from otfs_jax.io.contents import metadata
from otfs_jax.io.formats.references import split_reference
from otfs_jax.io.reader import Capture, Reader
from otfs_jax.recording.correction import Place, correct_frames
from otfs_jax.recording.receiving import receive_frames
from otfs_jax.recording.true_bits import Pairing, TrueBits
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot


def read_frames(
    path: PathLike,
    qam: Constellation,
    pilot: Pilot,
    *,
    bits: PathLike | None = "bits",
    names: Mapping[str, str] | None = None,
    data_order: str = defaults.DATA_ORDER,
    receive_antennas: int | None = None,
    preamble: PathLike | np.ndarray | None = None,
    frames_per_preamble: int | None = None,
    sample_rate: float | None = None,
) -> tuple[np.ndarray, Any]:
    """The grids `[frames, M, N]` and bits `[frames, data bits]` of a file, for `DataLoss`.

    Args:
        path: A file that `equalize_file` reads, with received grids, or with the samples
            of frames that follow each other directly or after a `preamble`.
        qam: The constellation.
        pilot: The pilot that was sent, with its frame.
        bits: The variable with the true bits, as NAME, FILE or FILE:NAME. With None they are
            the file's `bits`, or None if it has none.
        names: Another name for the variable "samples" or "grid".
        data_order: How the file's bits fill the data cells. They are returned by columns.
        receive_antennas: As for `equalize_file`. If either end has several antennas, the
            grids are `[frames, R, M, N]`.
        preamble: As for `equalize_file`. If a stream has it, the frames are found, corrected
            and paired with their bits as they are there. Those that match none are left out.
        frames_per_preamble: Likewise.
        sample_rate: Likewise.
    """
    for role in names or {}:
        one_of("kind of variable", role, ("samples", "grid"))
    reader = Reader([split_reference(path)], pilot, names or {}, receive_antennas)
    file, variable = reader.files[0], reader.signals[0]
    for text in file.warnings:
        warnings.warn(text, stacklevel=2)
    rate = next(iter(metadata.sample_rates(file, variable, pilot.frame, sample_rate)))
    capture = reader.capture(rate)
    true = metadata.true_bits(file, variable, bits, pilot.squeezed(), qam, data_order)
    for each in capture.antennas.sources:
        each.variable.read()  # It refuses NaN, since training cannot bridge a gap.

    places = []
    if preamble is not None and capture.stream:
        search = replace(capture, preamble=metadata.preamble(file, preamble))
        places = list(search.places(frames_per_preamble=frames_per_preamble))
    if places:
        grids, words = _found(capture, places, qam, true, data_order)
    else:
        grids = _adjoining(capture, rate / pilot.frame.sample_rate)
        words = true and true.read(0, true.frames)
        if true and true.frames != len(grids):
            raise InputError(
                f"{file.lookup('bits', bits or 'bits', 'bits')} has the bits of {true.frames} "
                f"frames, but {variable} has {len(grids)}. Give each frame its bits."
            )
    count = len(grids)
    if pilot.send_antennas:
        grids = grids.reshape(count, -1, *pilot.frame.shape)
    if words is None:
        return grids, None
    cells = np.zeros((count, *pilot.shape, qam.bits_per_symbol), np.uint8)
    cells[:, *pilot.data_cells(data_order)] = words.reshape(count, pilot.num_data, -1)
    return grids, cells[:, *pilot.data_cells()].reshape(count, -1)


def _adjoining(capture: Capture, ratio: float) -> np.ndarray:
    """The grids of frames that are cut out, or follow each other directly."""
    source, signal, count = capture.source, capture.signal, capture.frames or 0
    length = capture.pilot.frame.num_samples * ratio
    if source.is_stream and abs(len(source) - count * length) >= ratio:
        raise InputError(
            f"{source.variable} has {len(source)} samples, which is no whole number of frames "
            f"of {length:g}. Cut out the frames, with no preambles or gaps."
        )
    if signal is None:
        return np.stack(list(capture.antennas.grids()))
    places = [Place(index * signal.length / count) for index in range(count)]
    return np.asarray(correct_frames(signal, places))


def _found(
    capture: Capture,
    places: Iterable[Place],
    qam: Constellation,
    true: TrueBits | None,
    data_order: str,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The grids of the frames after preambles, and their bits in the order sent."""
    assert capture.signal is not None
    cells = capture.pilot.squeezed().data_cells(data_order)
    pairing = true and Pairing(true)
    grids, words = [], []
    for frame in receive_frames(capture.signal, places, qam, capture.pilot):
        if pairing:
            sent = pairing.match(frame.bits[cells].ravel(), frame.predicted_ber)
            if sent is None:
                continue
            words.append(sent)
        grids.append(frame.grid)
    if not grids:
        raise InputError(
            f"No frame in {capture.source.variable} matches its bits. Check `bits`, and the "
            "frame, pilot and constellation."
        )
    return np.stack(grids), np.stack(words) if true else None
