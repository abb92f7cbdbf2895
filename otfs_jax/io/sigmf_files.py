"""SigMF recordings.

The `sigmf` package parses and writes the metadata. The samples are mapped here, since
its reader returns header bytes as samples and narrows double precision.
"""

import json
import re
import tarfile
from pathlib import Path
from typing import Any

import numpy as np
from sigmf.sigmffile import SigMFFile

from otfs_jax.atomic import write_text
from otfs_jax.io.formats import FileError, iq_type

Stretch = tuple[
    int, int
]  # Where samples start in the data file, and their length, in bytes.


def partner(path: Path, suffix: str) -> Path:
    """The other file of a pair, whatever the case of its extension."""
    for other in path.with_suffix(suffix), path.with_suffix(suffix.upper()):
        if other.exists():
            return other
    raise FileError(
        f"{path.with_suffix(suffix)} is missing. Keep a SigMF pair's two files together."
    )


def read_sigmf(path: Path) -> tuple[Path, np.dtype, list[Stretch], float | None]:
    """The data file, the type of its samples, where they lie, and the sample rate."""
    if path.suffix.lower() == ".sigmf":
        with tarfile.open(path, "r:") as archive:
            members = {
                Path(member.name).suffix: member
                for member in archive
                if member.isfile()
            }
            inside: Any = archive.extractfile(members[".sigmf-meta"])
            text, stored = inside.read(), members[".sigmf-data"]
        recording = SigMFFile(metadata=json.loads(text))
        data, position, end = path, stored.offset_data, stored.offset_data + stored.size
    else:
        recording = SigMFFile(
            metadata=json.loads(partner(path, ".sigmf-meta").read_bytes())
        )
        named = recording.get_global_field("core:dataset")
        data = (
            path.with_name(Path(named).name) if named else partner(path, ".sigmf-data")
        )
        position, end = 0, data.stat().st_size

    datatype = recording.get_global_field("core:datatype")
    parts = re.fullmatch(r"c([fi])(8|16|32|64)(?:_([lb])e)?", str(datatype))
    if not parts:
        fix = "It is real only" if str(datatype).startswith("r") else "That is not read"
        raise FileError(
            f"{path} has the datatype {datatype}. {fix}: save complex IQ, such as "
            "cf32_le or ci16_le."
        )
    if (channels := recording.get_global_field("core:num_channels", 1)) != 1:
        raise FileError(
            f"{path} has {channels} channels. Save one antenna's samples on their own."
        )
    dtype = iq_type(f"{'>' if parts[3] == 'b' else '<'}{parts[1]}{int(parts[2]) // 8}")

    end -= recording.get_global_field("core:trailing_bytes") or 0
    stretches, counted = [], 0
    for index, capture in enumerate(recording.get_captures()):
        if header := capture.get("core:header_bytes", 0):
            size = (
                (capture["core:sample_start"] - counted) * dtype.itemsize
                if index
                else 0
            )
            stretches.append((position, size))
            position, counted = (
                position + size + header,
                counted + size // dtype.itemsize,
            )
    stretches.append((position, end - position))
    return data, dtype, stretches, recording.get_global_field("core:sample_rate")


def write_sigmf_metadata(path: Path, sample_rate: float) -> None:
    """Describe little-endian complex64 samples."""
    recording = SigMFFile(
        global_info={"core:datatype": "cf32_le", "core:sample_rate": sample_rate}
    )
    recording.add_capture(0)
    write_text(path, recording.dumps() + "\n")
