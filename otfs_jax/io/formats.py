"""Which format a file's name says it has."""

from pathlib import Path

import numpy as np

from otfs_jax.checks import one_of

WHOLE_LIMIT = 2**31
"""The most bytes of a variable that has to be held in memory: .npz and .mat files."""

_FORMATS = {".npy": "npy", ".npz": "npz", ".mat": "mat"}
_FORMATS |= dict.fromkeys((".sigmf", ".sigmf-meta", ".sigmf-data"), "sigmf")
_RAW_SUFFIXES = {
    ".cf32": "complex64",
    ".fc32": "complex64",
    ".ci16": "int16",
    ".sc16": "int16",
}


class FileError(ValueError):
    """A fault in a user's file, already put in words."""


def format_of(path: Path) -> str:
    """ "npy", "npz", "mat", "sigmf" or, for any other extension, "raw"."""
    return _FORMATS.get(path.suffix.lower(), "raw")


def iq_type(part: str) -> np.dtype:
    """The type of one sample made of two numbers of type `part`, such as "<i2"."""
    return np.dtype([("real", part), ("imag", part)])


def raw_type(path: Path, sample_type: str | None, byte_order: str) -> np.dtype:
    """The type of a raw file's samples, which the user or its extension must state."""
    sample_type = sample_type or _RAW_SUFFIXES.get(path.suffix.lower())
    if sample_type is None:
        raise ValueError(
            f"{path} is not .npy, .npz, .mat or SigMF, so it is taken as raw IQ. State "
            "its type with --sample-type complex64 or int16."
        )
    one_of("sample type", sample_type, ("complex64", "int16"))
    one_of("byte order", byte_order, ("little", "big"))
    return iq_type(
        ("<" if byte_order == "little" else ">")
        + ("i2" if sample_type == "int16" else "f4")
    )


def check_size(path: Path, name: str, size: int) -> None:
    """Refuse a variable of `size` bytes that is too large to hold in memory."""
    if size > WHOLE_LIMIT:
        raise FileError(
            f"{name} in {path} takes {size / 2**30:.1f} GiB, over the limit of 2 GiB for "
            "this format. Keep long recordings as .npy, SigMF or raw IQ, and long results as .npz."
        )
