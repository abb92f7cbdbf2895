"""From a user's file to symbols, bits and LLRs."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core import defaults
from otfs_jax.core.atomic import PathLike, refuse_existing, refuse_same
from otfs_jax.core.checks import one_of
from otfs_jax.core.errors import InputError
from otfs_jax.estimation.estimate import Estimator
from otfs_jax.estimation.wiener import Prior
from otfs_jax.io.contents import metadata
from otfs_jax.io.contents.channel import CHANNEL_NAMES, channel_variables
from otfs_jax.io.contents.payloads import damaged_name
from otfs_jax.io.reader import Capture, Reader, split_inputs
from otfs_jax.io.selection import best_capture, with_channels, with_preambles
from otfs_jax.io.writer import Writer
from otfs_jax.learning.saved import load_model
from otfs_jax.receiver.catalog import recording_names
from otfs_jax.receiver.contract import Contract
from otfs_jax.recording.methods import (
    AnyReceiver,
    is_self_contained,
    own_part,
    receive_axis,
)
from otfs_jax.recording.receiving import paired, receive_frames
from otfs_jax.recording.reception import Reception
from otfs_jax.recording.report import EqualizeReport
from otfs_jax.waveform.coded import Coding, check_order, settled_code
from otfs_jax.waveform.constellation import QAM, Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import NoPilot, Pilot, is_same_pilot
from otfs_jax.waveform.pilots import EmbeddedPilot


def equalize_file(
    path: PathLike | Sequence[PathLike],
    out: PathLike,
    frame: Frame | None = None,
    qam: Constellation | None = None,
    *,
    receiver: PathLike | AnyReceiver = defaults.FILE_RECEIVER,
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
    data_order: str = defaults.DATA_ORDER,
    paths: PathLike | None = None,
    delay_mode: str | None = None,
    names: Mapping[str, str] | None = None,
    sample_type: str | None = None,
    byte_order: str = defaults.BYTE_ORDER,
    overwrite: bool = False,
    progress: bool = False,
    code: Coding | None = None,
    payload: PathLike | None = None,
    receive_antennas: int | None = None,
) -> EqualizeReport:
    """Equalize every frame in a file, and write the result to `out`.

    It reads the file, passes the signal to `receive_frames`, and writes and scores what
    that gives. Whatever seems wrong is raised as a warning, and kept in the report.
    A variable is named as NAME, or in another file as FILE or FILE:NAME.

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
            axis could also count frames. The pilot has the `send_antennas`.
    """
    stated = dict(locals())  # The arguments, to warn of those that have no effect.
    names = dict(names or {})
    for role in names:
        one_of("kind of variable", role, ("samples", "grid", *CHANNEL_NAMES))
    model = _name_or_model(receiver, frame)
    sent, constellation = _link(model, frame, qam, pilot)
    ldpc = settled_code(code, own_part(model, "code", LDPC), constellation, sent)
    check_order(ldpc, data_order)
    target = None if payload is None else Path(payload)
    inputs = [file for file, _ in split_inputs(path)]
    _check_outputs(Path(out), target, ldpc, inputs, overwrite)
    if receive_antennas is None:
        receive_antennas = own_part(model, "receive_antennas", int)

    # Read.
    reader = Reader(path, sent, names, receive_antennas, sample_type, byte_order)
    file, signal = reader.files[0], reader.signals[0]
    if len(inputs) > 1 and sample_rate is None:
        metadata.check_one_rate(reader.files, reader.signals, sent.frame)
    true = metadata.true_bits(file, signal, bits, sent, constellation, data_order)
    rates = metadata.sample_rates(file, signal, sent.frame, sample_rate)
    is_blind = is_self_contained(model)
    is_named = paths is not None or "taps" in names
    is_given = not is_blind and (is_named or isinstance(sent, NoPilot))
    channel = channel_variables(file, signal, paths, names) if is_given else {}
    template = metadata.preamble(file, preamble)
    noise_vars = None
    if len(inputs) == 1 or noise_var is not None:  # A file's own is for one antenna.
        noise_vars = metadata.noise_vars(file, signal, noise_var)

    # Receive.
    has_aid = preamble is not None or isinstance(sent, EmbeddedPilot)
    finds_carrier = has_aid and not is_given and carrier_offset is None
    own_delay = own_part(model, "max_delay", int)
    search = {
        "frames_per_preamble": frames_per_preamble,
        "max_delay": max_delay if own_delay is None else own_delay,
        "max_carrier_offset": max_carrier_offset,
    }

    def receive(capture: Capture) -> Iterator[Reception]:
        return receive_frames(
            capture.signal or capture.antennas.grids(),
            capture.places(**search) if capture.signal else None,
            constellation,
            sent,
            receiver=model,
            channel=capture.channel.channels if capture.channel else None,
            noise_var=noise_vars,
            max_delay=None if is_blind else max_delay,
            max_doppler=None if is_blind else max_doppler,
            find_carrier=finds_carrier,
            code=ldpc,
        )

    def groups(rate: float) -> Iterator[list[Capture]]:
        capture = reader.capture(rate, offset, carrier_offset, template)
        antennas = receive_axis(model, sent, capture.antennas.count)
        for each in with_preambles(capture):
            yield with_channels(each, channel, antennas, delay_mode, receive)

    capture = best_capture(rates, groups, receive)
    counts = {capture.channel.name: capture.channel.frames} if capture.channel else {}
    counts["noise_var"] = 1 if noise_vars is None else len(noise_vars)
    frames = paired(receive(capture), counts, capture.frames)

    # Write.
    writer = Writer(Path(out), capture, constellation, ldpc, finds_carrier)
    writer.check_room(capture.places(**search))
    report = writer.write(frames, true, data_order, target, progress)
    report.notes[:0] = [n for each in (*reader.files, capture) for n in each.notes]
    unused = _unused_arguments(stated, model, capture, report.longest_burst)
    report.warnings[:0] = unused + file.warnings + capture.warnings
    for text in report.warnings:
        warnings.warn(text, stacklevel=2)
    return report


def _check_outputs(
    out: Path,
    payload: Path | None,
    code: LDPC | None,
    inputs: list[Path],
    overwrite: bool,
) -> None:
    if out.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"The output is {out}. Give a name that ends in .npz or .mat.")
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"The output {out} is the input. Give it another name.")
    if payload and code is None:
        raise InputError(
            f"The payload {payload} needs the code that it was sent with. Give it as `code`. "
            "The .toml file that the command `transmit` writes states it."
        )
    payloads = [payload, damaged_name(payload)] if payload else []
    for path in payloads:
        refuse_same(path, *inputs, out)
    if not overwrite:
        refuse_existing(out, parameter="out")
        refuse_existing(*payloads, parameter="payload")


def _unused_arguments(
    stated: dict[str, Any], model: AnyReceiver, capture: Capture, longest_burst: int
) -> list[str]:
    """A warning for each of the `stated` arguments that has no effect."""
    names = {
        f'names["{role}"]': (stated["names"] or {}).get(role) for role in CHANNEL_NAMES
    }
    channel = capture.channel
    pilot = capture.pilot
    is_blind = is_self_contained(model)
    has_noise = callable(model) and Contract.of(model).own_noise_var is not None
    has_preamble = capture.preamble is not None
    is_short = has_preamble and longest_burst < (stated["frames_per_preamble"] or 0)
    is_other_delay = stated["max_delay"] != own_part(model, "max_delay", int)
    search = "frames_per_preamble", "max_carrier_offset"
    few = f"at most {longest_burst} frames fit after a preamble"
    own, given = "the model has its own", "the channel is given"
    cases = (
        (not has_preamble, "there is no preamble", *search),
        (is_short, few, "frames_per_preamble"),
        (not capture.signal, "the file holds grids", "sample_rate"),
        (not (channel and channel.has_paths), "no paths are read", "delay_mode"),
        (channel, given, "max_doppler"),
        (channel and not isinstance(pilot, EmbeddedPilot), given, "max_delay"),
        (channel and has_noise, own, "noise_var"),
        (is_blind and not is_same_pilot(stated["pilot"] or pilot, pilot), own, "pilot"),
        (is_blind and is_other_delay, own, "max_delay"),
        (is_blind, own, "max_doppler"),
        (is_blind, "the model estimates the channel", "paths"),
        (not channel, "the channel is estimated from the pilot", *names),
    )
    return [
        f"`{name}` has no effect: {reason}."
        for holds, reason, *parameters in cases
        for name in parameters
        if holds and (stated | names)[name] is not None
    ]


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
