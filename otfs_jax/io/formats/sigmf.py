"""SigMF recordings and archives.

The `sigmf` package parses and writes the metadata. The samples are read here, since its
reader returns header bytes as samples and narrows double precision.
"""

import json
import re
import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
from sigmf.sigmffile import SigMFFile

from otfs_jax.core.atomic import write_text
from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import Loaders
from otfs_jax.io.formats.raw import RawSamples, Stretch
from otfs_jax.io.formats.scratch import scratch_file

_META = ".sigmf-meta"
_DATA = ".sigmf-data"


class _Member(NamedTuple):
    """Where the bytes of a file, or of one in an archive, are."""

    opened: Callable[[], Any]
    extent: Stretch

    def read(self) -> bytes:
        with self.opened() as file:
            file.seek(self.extent.start)
            return file.read(self.extent.size)


_Recordings = Iterator[tuple[str, SigMFFile, Callable[[], _Member]]]


def sigmf_variables(path: Path, notes: list[str]) -> Loaders:
    """`samples` and `sample_rate`. In an archive of several recordings, `NAME.samples`."""
    is_pair = path.suffix.lower() in (_META, _DATA)
    recordings = list(_pair(path) if is_pair else _archive(path))
    if not recordings:
        raise InputError(f"{path} holds no {_META} file. Give a SigMF archive.")
    for name, meta, dataset in recordings:
        prefix = f"{name}." if len(recordings) > 1 else ""
        yield f"{prefix}samples", cache(partial(_samples, meta, dataset, path, notes))
        if (rate := meta.get_global_field("core:sample_rate")) is not None:
            yield f"{prefix}sample_rate", partial(np.asarray, rate)


def _partner(path: Path, suffix: str) -> Path:
    """The other file of a pair, whatever the case of its extension."""
    for other in path.with_suffix(suffix), path.with_suffix(suffix.upper()):
        if other.exists():
            return other
    raise InputError(
        f"{path.with_suffix(suffix)} is missing. Keep a SigMF pair's two files together."
    )


def _pair(path: Path) -> _Recordings:
    meta = SigMFFile(metadata=json.loads(_partner(path, _META).read_bytes()))
    named = meta.get_global_field("core:dataset")
    data = path.with_name(Path(named).name) if named else _partner(path, _DATA)
    if not data.is_file():
        raise InputError(f"{data} is missing. Keep it beside {path}, which names it.")
    extent = Stretch(0, data.stat().st_size)
    yield path.stem, meta, lambda: _Member(partial(data.open, "rb"), extent)


def _archive(path: Path) -> _Recordings:
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    if is_zip:
        with zipfile.ZipFile(path) as archive:
            found = {name: partial(_in_zip, path, name) for name in archive.namelist()}
    else:
        with tarfile.open(path) as archive:
            found = {m.name: partial(_in_tar, path, m) for m in archive if m.isfile()}
    members = {PurePosixPath(name): member for name, member in found.items()}
    # macOS adds a file that starts with ._ for each.
    metas = [n for n in members if n.suffix == _META and not n.name.startswith("._")]
    is_unique = len({name.stem for name in metas}) == len(metas)
    for name in metas:
        meta = SigMFFile(metadata=json.loads(members[name]().read()))
        named = meta.get_global_field("core:dataset")
        data = name.with_name(Path(named).name) if named else name.with_suffix(_DATA)
        if data not in members:
            raise InputError(f"{path} lacks {data}. Pack it with its {_META} file.")
        yield name.stem if is_unique else str(name.with_suffix("")), meta, members[data]


def _in_zip(path: Path, name: str) -> _Member:
    with zipfile.ZipFile(path) as archive, archive.open(name) as member:
        return _unpacked(member, path)


def _in_tar(path: Path, member: tarfile.TarInfo) -> _Member:
    with tarfile.open(path) as archive:
        if type(archive.fileobj).__module__ != "_io" or member.issparse():
            return _unpacked(archive.extractfile(member), path)
    return _Member(partial(path.open, "rb"), Stretch(member.offset_data, member.size))


def _unpacked(source: Any, path: Path) -> _Member:
    """A compressed member, in a temporary file that can be read at any place."""
    target = scratch_file(path)
    shutil.copyfileobj(source, target)
    return _Member(partial(nullcontext, target), Stretch(0, target.tell()))


def _part_type(meta: SigMFFile, path: Path) -> np.dtype:
    datatype = meta.get_global_field("core:datatype")
    found = re.fullmatch(r"c(f32|f64|[iu](?:8|16|32|64))(?:_([lb])e)?", str(datatype))
    if not found:
        fix = "It is real only" if str(datatype).startswith("r") else "That is not read"
        raise InputError(
            f"{path} has the datatype {datatype}. {fix}: save complex IQ, such as "
            "cf32_le or ci16_le."
        )
    order = ">" if found[2] == "b" else "<"
    return np.dtype(f"{order}{found[1][0]}{int(found[1][1:]) // 8}")


def _stretches(meta: SigMFFile, extent: Stretch, width: int) -> list[Stretch]:
    """What lies between the captures' headers."""
    captures = meta.get_captures()
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    # Captures count from `core:offset`, though some programs count from zero.
    counted = min([meta.get_global_field("core:offset") or 0, *starts])
    position = extent.start
    stretches = []
    for start, capture in zip(starts, captures, strict=True):
        if header := capture.get("core:header_bytes", 0):
            size = 0 if capture is captures[0] else (start - counted) * width
            stretches.append(Stretch(position, size))
            position += size + header
            counted += size // width
    trailing = meta.get_global_field("core:trailing_bytes") or 0
    end = extent.start + extent.size - trailing
    return [*stretches, Stretch(position, end - position)]


def _samples(
    meta: SigMFFile, dataset: Callable[[], _Member], path: Path, notes: list[str]
) -> RawSamples:
    part = _part_type(meta, path)
    opened, extent = dataset()
    channels = meta.get_global_field("core:num_channels", 1)
    if not isinstance(channels, int) or channels < 1:
        raise InputError(f"{path} has num_channels {channels!r}. Give a whole number.")
    stretches = _stretches(meta, extent, 2 * part.itemsize * channels)
    return RawSamples(opened, part, stretches, path, notes, channels)


def write_sigmf_metadata(path: Path, sample_rate: float, channels: int) -> None:
    """Describe little-endian complex64 samples."""
    info = {"core:datatype": "cf32_le", "core:sample_rate": sample_rate}
    recording = SigMFFile(global_info=info | {"core:num_channels": channels})
    recording.add_capture(0)
    write_text(path, recording.dumps() + "\n")
