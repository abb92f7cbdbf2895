"""Saved models: one file with the configuration, the numbers and a format version."""

from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.atomic import PathLike
from otfs_jax.core.errors import InputError
from otfs_jax.equalization.tuned import TunedMMSE
from otfs_jax.estimation.fitted_prior import FittedPrior
from otfs_jax.estimation.learned import LearnedEstimator
from otfs_jax.estimation.learned_prior import LearnedPrior
from otfs_jax.estimation.lmmse import LMMSEEstimator
from otfs_jax.estimation.spectrum import SpectrumEstimator
from otfs_jax.estimation.threshold import ThresholdEstimator
from otfs_jax.hardware.amplifiers import MeasuredAmplifier, Rapp, Saleh
from otfs_jax.hardware.converter import Quantizer
from otfs_jax.hardware.impulses import ImpulsiveNoise
from otfs_jax.hardware.learned import LearnedAmplifier
from otfs_jax.hardware.oscillator import IQImbalance, PhaseNoise
from otfs_jax.hardware.radio import Hardware
from otfs_jax.learning.structure import first_difference, structure_of
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.simulation.describe import describe
from otfs_jax.storage.archive import fill, read_archive, write_archive
from otfs_jax.storage.headers import MODEL_FORMAT
from otfs_jax.waveform.chirps import AFDM
from otfs_jax.waveform.constellation import QAM, Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.pilots import EmbeddedPilot, SuperimposedPilot
from otfs_jax.waveform.pulses import PulseFilter, RootRaisedCosine

_FORMAT, _VERSION = MODEL_FORMAT
# A file can name these classes and no others, so loading runs no foreign code.
_KINDS = (
    *(Frame, AFDM, QAM, Constellation, LDPC, EmbeddedPilot, SuperimposedPilot),
    *(RootRaisedCosine, PulseFilter),
    *(ThresholdEstimator, LMMSEEstimator, LearnedEstimator, SpectrumEstimator),
    *(LearnedPrior, FittedPrior, Receiver, TunedMMSE),
    *(Hardware, Rapp, Saleh, MeasuredAmplifier, LearnedAmplifier),
    *(PhaseNoise, ImpulsiveNoise, IQImbalance, Quantizer),
)
_CLASSES = {kind.__name__: kind for kind in _KINDS}


def save_model(path: PathLike, model: Any, notes: dict[str, Any] | None = None) -> None:
    """Write `model` to one file, atomically. `notes` is any JSON to keep with it."""
    description = describe(model)
    if isinstance(frame := getattr(model, "frame", None), Frame):
        description["frame"] = describe(frame)  # Of a user's own model too.
    header = {"format": _FORMAT, "version": _VERSION, "model": description}
    write_archive(
        path, header | {"structure": structure_of(model), "notes": notes}, model
    )


def _build(description: Any, path: PathLike) -> Any:
    if not isinstance(description, dict):
        return description
    arguments = dict(description)
    kind = arguments.pop("type", None)
    if kind not in _CLASSES:
        raise InputError(
            f"{path} holds a {arguments.get('custom', kind)}, which is not one of this "
            "package's models. Build one of the same shape, and pass it to load_model as `like`."
        )
    parts = {name: _build(value, path) for name, value in arguments.items()}
    if kind == "MeasuredAmplifier":  # JSON has a complex number as a pair.
        parts["outputs"] = [complex(*np.ravel(each)) for each in parts["outputs"]]
    return _CLASSES[kind](**parts)


def load_model(
    path: PathLike, *, frame: Frame | None = None, like: Any = None, strict: bool = True
) -> Any:
    """Read a model that `save_model` wrote. Nothing is unpickled.

    Args:
        path: The file.
        frame: If given, a model for any other frame is refused.
        like: A model of the same structure, needed if it has parts of your own.
        strict: Refuse a `like` that differs from the saved model in more than its weights: in
            a class, a function such as an activation, or a static setting. Turn it off to
            move weights into another model on purpose.
    """
    header, arrays = read_archive(Path(path).read_bytes(), _FORMAT, _VERSION, path)
    try:
        description = header["model"]
        template = _build(description, path) if like is None else like
        is_module = isinstance(description, dict)  # Not an array, or a tuple of them.
        own = _build(description.get("frame"), path) if is_module else None
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path} has a damaged configuration. Copy it again, or train anew."
        ) from None
    for wanted in frame, getattr(like, "frame", None):
        if own and wanted and own != wanted:
            raise InputError(
                f"{path} is a model for {own}, not {wanted}. Use that frame, or train a "
                "model for this one."
            )
    model = fill(template, arrays, path)
    if like is not None and strict:
        _check_structure(header, like, path)
    return model


def _check_structure(header: dict[str, Any], like: Any, path: PathLike) -> None:
    stored = header.get("structure")
    if (
        stored is None
    ):  # It is from before 0.6.0, which described only this package's models.
        try:
            built = _build(header["model"], path)
        except InputError:
            return
        stored = structure_of(built) if isinstance(built, eqx.Module) else {}
    if found := first_difference(stored, structure_of(like)):
        raise InputError(
            f"{path} holds another model than `like`: {found.key} is {found.was} there, and "
            f"{found.now} here. Build the model that was saved, or pass `strict=False`."
        )
