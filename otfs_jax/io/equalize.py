"""From a user's file to symbols, bits and LLRs."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.atomic import PathLike, refuse_existing, refuse_same
from otfs_jax.core.checks import one_of, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.estimation.estimate import Estimator
from otfs_jax.estimation.wiener import Prior
from otfs_jax.io import extras
from otfs_jax.io.contents.channel import CHANNEL_NAMES
from otfs_jax.io.contents.payloads import damaged_name
from otfs_jax.io.contents.samples import signal_variable
from otfs_jax.io.formats.data_file import DataFile
from otfs_jax.io.formats.references import split_reference
from otfs_jax.io.formats.variable import Variable
from otfs_jax.io.reader import Request
from otfs_jax.io.selection import best_reading
from otfs_jax.io.writer import check_room, write_result
from otfs_jax.learning.saved import load_model
from otfs_jax.receiver.catalog import recording_names
from otfs_jax.recording.methods import AnyReceiver, is_self_contained, own_part
from otfs_jax.recording.report import EqualizeReport
from otfs_jax.waveform.antennas import antenna_count
from otfs_jax.waveform.coded import Coding, check_order, settled_code
from otfs_jax.waveform.constellation import QAM, Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import NoPilot, Pilot, is_same_pilot


def equalize_file(
    path: PathLike | Sequence[PathLike],
    out: PathLike,
    frame: Frame | None = None,
    qam: Constellation | None = None,
    *,
    receiver: PathLike | AnyReceiver = "mmse",
    noise_var: float | None = None,
    pilot: Pilot | None = None,
    max_delay: int | None = None,
    max_doppler: float | None = None,
    preamble: PathLike | np.ndarray | None = None,
    frames_per_preamble: int | None = None,
    sample_rate: float | None = None,
    offset: int = 0,
    carrier_offset: float | None = None,
    max_carrier_offset: float | None = None,
    bits: PathLike | None = None,
    data_order: str = "columns",
    paths: PathLike | None = None,
    delay_mode: str | None = None,
    names: Mapping[str, str] | None = None,
    sample_type: str | None = None,
    byte_order: str = "little",
    overwrite: bool = False,
    progress: bool = False,
    code: Coding | None = None,
    payload: PathLike | None = None,
    receive_antennas: int | None = None,
) -> EqualizeReport:
    """Equalize every frame in a file, and write the result to `out`.

    It runs the stages from `condition_recording` to `score_frames`. Whatever seems wrong
    is raised as a warning, and kept in the report. A variable is named as NAME, or in
    another file as FILE or FILE:NAME.

    Args:
        path: A .npy, .npz, .mat, SigMF, .wav, .csv or raw IQ file, with samples or grids.
            Or a list of them, one for each antenna.
        out: A .npz or .mat file. It is written whole or not at all.
        frame: The frame. The default is the model's, the pilot's or the paper's.
        qam: The constellation. The default is the model's, or 4-QAM.
        receiver: What `receive_frames` takes, or the file of a saved model.
        noise_var: σ². The default is the file's `noise_var`, or else an estimate.
        pilot: The pilot that was sent. The channel is then estimated from it. With
            none, the file must hold `gains`, `delays` and `dopplers`, or `taps`.
        max_delay: The largest delay in samples. The default is what the guard covers.
        max_doppler: The largest Doppler shift in hertz, apart from a carrier offset.
            By default the receiver infers the spectrum from each frame.
        preamble: The samples before each burst of frames, or the variable that holds them.
        frames_per_preamble: By default the frames after each preamble are counted.
        sample_rate: The recording's, in hertz. The default is the file's, or the frame's.
        offset: How many of the file's samples to skip at the start.
        carrier_offset: A known offset in hertz. By default it is estimated for each
            frame from the preamble and an embedded pilot, unless the channel is given.
        max_carrier_offset: How far the search for a preamble goes, in hertz. The
            default is the subcarrier spacing.
        bits: The variable with the true bits. The default is `bits`, if present.
        data_order: "columns" or "rows": how the bits fill the data cells.
        paths: Another file that holds the paths or the taps.
        delay_mode: See `channel_from_paths`. It is needed if a delay is off the grid.
        names: Other names for "samples", "grid", "gains", "delays", "dopplers" and "taps".
        sample_type: For raw IQ, "complex64", "complex128", "int16", "int8" or "uint8".
        byte_order: For raw IQ, "little" or "big".
        overwrite: Replace `out` if it exists.
        progress: Show a progress bar.
        code: What `frame_code` takes, or by default a model's own. The receiver "detect"
            has the decoder inside, and so needs the least SNR.
        payload: Where to write the file that `transmit_file` was given. If it did not
            arrive whole, it is NAME.damaged.EXT, and the report has `failed`.
        receive_antennas: How many antennas an array holds. It is needed only where their
            axis could also count frames. The senders are the pilot's `send_antennas`.
    """
    inputs = _inputs(path)
    files = [file for file, _ in inputs]
    chosen = dict(names or {})
    for role in chosen:
        one_of("kind of variable", role, ("samples", "grid", *CHANNEL_NAMES))
    _check_output(Path(out), files, overwrite)
    model = _name_or_model(receiver, frame)
    sent, qam = _link(model, frame, qam, pilot)
    code = settled_code(code, own_part(model, "code", LDPC), qam, sent)
    check_order(code, data_order)
    target = None if payload is None else Path(payload)
    if target:
        _check_payload(target, code, [*files, Path(out)], overwrite)
    request = Request(
        model,
        sent,
        qam,
        stated_pilot=pilot,
        noise_var=noise_var,
        max_delay=max_delay,
        max_doppler=max_doppler,
        preamble=preamble,
        frames_per_preamble=frames_per_preamble,
        sample_rate=sample_rate,
        offset=whole_number("offset", offset, 0),
        carrier_offset=carrier_offset,
        max_carrier_offset=max_carrier_offset,
        paths=paths,
        delay_mode=delay_mode,
        names=chosen,
        code=code,
        receive_antennas=antenna_count("receive_antennas", receive_antennas)
        or own_part(model, "receive_antennas", int),
    )
    recordings = [DataFile(file, sample_type, byte_order) for file in files]
    recording = recordings[0]
    if recording.format != "raw" and (sample_type or byte_order != "little"):
        recording.warnings.append(
            f"--sample-type and --byte-order have no effect: {files[0]} is not raw IQ."
        )
    signals = [
        signal_variable(each, name, chosen, sent.frame)
        for each, (_, name) in zip(recordings, inputs, strict=True)
    ]
    variables = [variable for variable, _ in signals]
    _check_distinct(variables)
    for each in variables:
        each.open()  # A damaged file is the first thing to report.
    variable, role = signals[0]
    if len(inputs) > 1 and sample_rate is None:
        extras.check_one_rate(recordings, variables, sent.frame)
    true = extras.true_bits(
        recording, variable, bits, request.pilot, request.qam, data_order
    )
    reading = best_reading(*request.readings(recording, variables, role))
    check_room(Path(out), reading)
    report = write_result(Path(out), reading, true, data_order, target, progress)
    report.notes[:0] = [
        note for each in recordings for note in each.notes
    ] + reading.notes
    report.warnings[:0] = (
        request.ignored(reading, report) + recording.warnings + reading.warnings
    )
    for text in report.warnings:
        warnings.warn(text, stacklevel=2)
    return report


def _inputs(path: PathLike | Sequence[PathLike]) -> list[tuple[Path, str | None]]:
    """Each antenna's file, and its variable if one is named."""
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise InputError("The inputs are []. Give each antenna's file once.")
    return [split_reference(each) for each in paths]


def _check_distinct(variables: list[Variable]) -> None:
    if len({(each.path.resolve(), each.name) for each in variables}) < len(variables):
        raise InputError(
            f"The inputs are {[str(each) for each in variables]}. Give each antenna's file once."
        )


def _check_output(out: Path, paths: list[Path], overwrite: bool) -> None:
    if out.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"The output is {out}. Give a name that ends in .npz or .mat.")
    if out.exists() and any(path.exists() and out.samefile(path) for path in paths):
        raise InputError(f"The output {out} is the input. Give it another name.")
    if not overwrite:
        refuse_existing(out)


def _check_payload(
    path: Path, code: LDPC | None, others: list[Path], overwrite: bool
) -> None:
    if code is None:
        raise InputError(
            f"The payload {path} needs the code that it was sent with. Give --code-rate or "
            "--mcs, or the sender's .toml file as --config."
        )
    refuse_same(path, *others)
    refuse_same(damaged_name(path), *others)
    if not overwrite:
        refuse_existing(path, damaged_name(path), flag="--payload")


def _name_or_model(
    receiver: PathLike | AnyReceiver, frame: Frame | None
) -> AnyReceiver:
    if isinstance(receiver, str) and receiver in recording_names():
        return receiver
    model: Any = receiver
    if isinstance(receiver, str | os.PathLike):
        if not Path(receiver).is_file():
            raise InputError(
                f"Unknown receiver {str(receiver)!r}. Give {', '.join(recording_names())} "
                "or a saved model's file."
            )
        model = load_model(receiver, frame=frame)
    is_part = isinstance(model, Estimator | Prior) or not callable(model)
    if is_part or (frame and own_part(model, "frame", Frame) not in (None, frame)):
        raise InputError(
            f"The model is not a receiver for {frame}. Give a Receiver for that frame."
        )
    return model


def _link(
    model: AnyReceiver,
    frame: Frame | None,
    qam: Constellation | None,
    pilot: Pilot | None,
) -> tuple[Pilot, Constellation]:
    """The pilot, which holds the frame, and the constellation. A model may have its own."""
    own = own_part(model, "qam", Constellation)
    if own is not None and qam not in (None, own):
        raise InputError(f"The model is for {own}, not {qam}. Use the model's.")
    if is_self_contained(model) or pilot is None:
        pilot = own_part(model, "pilot", Pilot)
    elif not is_same_pilot(own_part(model, "pilot", Pilot) or pilot, pilot):
        raise InputError(
            "The model has another pilot than the one given. Leave that out."
        )
    frame = frame or own_part(model, "frame", Frame)
    pilot = pilot or NoPilot(frame or Frame())
    pilot.check_frame(frame or pilot.frame)
    return pilot.squeezed(), own or qam or QAM()
