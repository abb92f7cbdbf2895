"""From a user's file to symbols, bits and LLRs."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core import defaults
from otfs_jax.core.atomic import PathLike
from otfs_jax.core.checks import check_types, one_of
from otfs_jax.io.arguments import (
    check_outputs,
    name_or_model,
    settled_link,
    unused_arguments,
)
from otfs_jax.io.contents import metadata
from otfs_jax.io.contents.channel import CHANNEL_NAMES, channel_variables
from otfs_jax.io.reader import Capture, Reader, split_inputs
from otfs_jax.io.selection import best_capture, with_channels, with_preambles
from otfs_jax.io.writer import Writer
from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.iq_check import IqCheck
from otfs_jax.recording.methods import (
    AnyReceiver,
    is_self_contained,
    own_part,
    receive_axis,
)
from otfs_jax.recording.pulse_check import check_pulse
from otfs_jax.recording.receiving import paired, receive_frames
from otfs_jax.recording.reception import Reception
from otfs_jax.recording.report import EqualizeReport
from otfs_jax.waveform.coded import Coding, check_order, settled_code
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import NoPilot, Pilot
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
    swap_iq: bool = False,
    conjugate: bool = False,
    q_delay: float = 0.0,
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
        receive_antennas: How many antennas take turns in raw IQ, or an array holds where
            their axis could also count frames. The pilot has the `send_antennas`.
        swap_iq: The file has I and Q in each other's places, which mirrors its spectrum.
        conjugate: It has Q with the wrong sign. See `condition_recording`.
        q_delay: By how many of the file's samples its Q is later than its I.
    """
    stated = dict(locals())  # The arguments, to warn of those that have no effect.
    check_types(
        frame=(frame, Frame),
        qam=(qam, Constellation),
        pilot=(pilot, Pilot),
        optional=True,
    )
    names = dict(names or {})
    for role in names:
        one_of("kind of variable", role, ("samples", "grid", *CHANNEL_NAMES))
    model = name_or_model(receiver, frame)
    sent, constellation = settled_link(model, frame, qam, pilot)
    ldpc = settled_code(code, own_part(model, "code", LDPC), constellation, sent)
    check_order(ldpc, data_order)
    target = None if payload is None else Path(payload)
    inputs = split_inputs(path)
    check_outputs(Path(out), target, ldpc, [file for file, _ in inputs], overwrite)
    if receive_antennas is None:
        receive_antennas = own_part(model, "receive_antennas", int)

    # Read.
    reader = Reader(inputs, sent, names, receive_antennas, sample_type, byte_order)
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
        iq_fault = {"swap_iq": swap_iq, "conjugate": conjugate, "q_delay": q_delay}
        capture = reader.capture(rate, offset, carrier_offset, template, **iq_fault)
        antennas = receive_axis(model, sent, capture.antennas.count)
        for each in with_preambles(capture):
            yield with_channels(each, channel, antennas, delay_mode, receive)

    capture = best_capture(rates, groups, receive)
    counts = {capture.channel.name: capture.channel.frames} if capture.channel else {}
    counts["noise_var"] = 1 if noise_vars is None else len(noise_vars)
    frames = paired(receive(capture), counts, capture.frames)

    # Write.
    def again(signal: Signal) -> Iterator[Reception]:
        return receive(replace(capture, signal=signal))

    checks = []
    if capture.signal:
        iq_check = IqCheck(capture.signal, again, sent, true, data_order, not is_given)
        checks = [partial(check_pulse, capture.signal, again), iq_check.examine]
    writer = Writer(Path(out), capture, constellation, ldpc, finds_carrier, checks)
    writer.check_room(capture.places(**search))
    report = writer.write(frames, true, data_order, target, progress)
    report.notes[:0] = [n for each in (*reader.files, capture) for n in each.notes]
    unused = unused_arguments(stated, model, capture, report.longest_burst)
    report.warnings[:0] = unused + [
        text for each in (*reader.files, capture) for text in each.warnings
    ]
    for text in report.warnings:
        warnings.warn(text, stacklevel=2)
    return report
