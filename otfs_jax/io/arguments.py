"""Check and settle the arguments of `equalize_file`, and find those that have no effect."""

import os
from pathlib import Path
from typing import Any

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.atomic import PathLike, refuse_existing, refuse_same
from otfs_jax.core.errors import InputError
from otfs_jax.estimation.estimate import Estimator
from otfs_jax.estimation.wiener import Prior
from otfs_jax.io.contents.channel import CHANNEL_NAMES
from otfs_jax.io.contents.payloads import damaged_name
from otfs_jax.io.reader import Capture
from otfs_jax.receiver.catalog import recording_names
from otfs_jax.receiver.contract import Contract
from otfs_jax.recording.methods import (
    AnyReceiver,
    is_self_contained,
    own_part,
)
from otfs_jax.waveform.constellation import QAM, Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import NoPilot, Pilot, is_same_pilot
from otfs_jax.waveform.pilots import EmbeddedPilot


def check_outputs(
    out: Path,
    payload: Path | None,
    code: LDPC | None,
    inputs: list[Path],
    overwrite: bool,
) -> None:
    """Refuse outputs that would replace an input, each other or earlier results."""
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


def unused_arguments(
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


def name_or_model(receiver: PathLike | AnyReceiver, frame: Frame | None) -> AnyReceiver:
    """A named receiver as it is, and any other as a model that suits `frame`."""
    if isinstance(receiver, str) and receiver in recording_names():
        return receiver
    model: Any = receiver
    if isinstance(receiver, str | os.PathLike):
        if not Path(receiver).is_file():
            raise InputError(
                f"Unknown receiver {str(receiver)!r}. Give {', '.join(recording_names())} "
                "or a saved model's file."
            )
        from otfs_jax.learning.saved import load_model  # It loads the simulation.

        model = load_model(receiver, frame=frame)
    is_part = isinstance(model, Estimator | Prior) or not callable(model)
    if is_part or (frame and own_part(model, "frame", Frame) not in (None, frame)):
        raise InputError(
            f"The model is not a receiver for {frame}. Give a Receiver for that frame."
        )
    return model


def settled_link(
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
