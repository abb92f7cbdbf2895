"""Which format a file has, by its name and its first bytes."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from otfs_jax.core.errors import InputError

WHOLE_LIMIT = 2**31
"""The most bytes of a variable that has to be held in memory: .npz and .mat files."""

Loaders = Iterator[tuple[str, Callable[[], Any]]]
"""A file's variables: each one's name, and a function that opens it."""

READ = ".npy, .npz, .mat, SigMF, .wav, .csv or raw IQ"
_FORMATS = {
    "npy": ".npy",
    "npz": ".npz",
    "mat": ".mat",
    "sigmf": ".sigmf .sigmf-meta .sigmf-data .sigmf.gz .sigmf.xz .sigmf.bz2 .sigmf.zip"
    " .sigmf-collection",
    "wav": ".wav .wave .rf64 .w64",
    "csv": ".csv .tsv .txt",
}
# Neither these endings nor these first bytes are ever taken for raw IQ.
_UNREAD = {
    "HDF5": ".h5 .hdf5 .hdf .he5 .nc",
    "NI TDMS": ".tdms",
    "a spreadsheet": ".xlsx .xls .ods",
    "compressed, or an archive": ".zip .gz .tgz .bz2 .xz .zst .7z .rar .tar",
    "audio": ".flac .mp3 .ogg .m4a .aac .aif .aiff",
    "pickled": ".pkl .pickle .pt .pth",
    "a table": ".parquet .feather",
    "a capture of packets": ".pcap .pcapng .vrt",
    "an instrument's own format": ".wv .wfm .tiq .r3f .sdriq .blue .sdf",
    "text": ".json .toml .yaml .yml .xml .m .py",
    "a picture": ".png .jpg .jpeg .pdf .svg .fig",
}
_SIGNATURES = {
    b"RIFF": "a WAV file: end its name in .wav",
    b"RF64": "a WAV file: end its name in .wav",
    b"\x93NUMPY": "NumPy's: end its name in .npy",
    b"MATLAB ": "MATLAB's: end its name in .mat",
    b"PK\x03\x04": "a zip archive: unpack it, or end its name in .npz if it is NumPy's",
    b"\x89HDF": "HDF5: save the samples as .npy or .mat",
    b"TDSm": "NI TDMS: save the samples as .npy or .mat",
    b"BLUE": "MIDAS BLUE: convert it to SigMF",
    b"fLaC": "FLAC: convert it to .wav",
    b"\x1f\x8b\x08": "compressed with gzip: unpack it",
    b"\xfd7zXZ": "compressed with xz: unpack it",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it",
    b"Octave-1-": "Octave's binary format: save it with `save -v7`",
}
_NUMBER_LINES = re.compile(rb"(\n[-+.,;:/TZeE\d \t\r]{3,400}){8}")

GNU_RADIO_HEADER = re.compile(
    rb"(?s)[\x07\x09][\x07\x09]\x02\x00.(strt|bytes|rx_rate|rx_time|size|type|cplx|version)"
)
"""A serialised PMT dictionary, up to its first key. Older versions write it as a list."""


def _named(path: Path, endings: dict[str, str]) -> str | None:
    name = path.name.lower()
    kinds = (kind for kind, ends in endings.items() if name.endswith((*ends.split(),)))
    return next(kinds, None)


def format_of(path: Path) -> str:
    """The format that the name stands for, or "raw" if it stands for none."""
    if kind := _named(path, _FORMATS):
        return kind
    if kind := _named(path, _UNREAD):
        raise InputError(
            f"{path} is {kind}, and {path.suffix} files are not supported. Use {READ}."
        )
    return "raw"


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def detached_header(path: Path) -> Path | None:
    """The file with GNU Radio's headers for the samples in `path`, if they have none inline."""
    headers = path.with_name(f"{path.name}.hdr")
    is_there = os.path.isfile(headers) and GNU_RADIO_HEADER.match(_head(headers))
    return headers if is_there and not GNU_RADIO_HEADER.match(_head(path)) else None


def format_to_read(path: Path) -> str:
    """`format_of`, "octave" or "gnuradio". A file that belies its name is refused."""
    kind = format_of(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    head = _head(path)
    if kind == "raw" and (GNU_RADIO_HEADER.match(head) or detached_header(path)):
        return "gnuradio"
    is_octave = head.startswith((b"# Created by Octave", b"# name: "))
    if is_octave and kind in ("mat", "csv", "raw"):
        return "octave"
    if kind == "mat" and not head.startswith((b"Octave-1-", b"\x1f\x8b\x08")):
        return kind
    if kind in ("mat", "csv", "raw"):
        for signature, what in _SIGNATURES.items():
            if head.startswith(signature):
                raise InputError(f"{path} is {what}.")
    if kind == "raw" and _NUMBER_LINES.search(head):
        raise InputError(f"{path} is text, not raw IQ. End its name in .csv.")
    return kind


def check_size(path: Path, name: str, size: int) -> None:
    """Refuse a variable of `size` bytes that is too large to hold in memory."""
    if size > WHOLE_LIMIT:
        raise InputError(
            f"{name} in {path} takes {size / 2**30:.1f} GiB, over the limit of 2 GiB for "
            "this format. Keep long recordings as .npy, SigMF or raw IQ, and long results as .npz."
        )
