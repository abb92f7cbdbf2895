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
from otfs_jax.io.formats.detection import FileError, Loaders
from otfs_jax.io.formats.raw import RawSamples, Stretch
from otfs_jax.io.formats.scratch import scratch_file

_META = ".sigmf-meta"
_DATA = ".sigmf-data"


class _Dataset(NamedTuple):
    """Where a recording's bytes are."""

    opened: Callable[[], Any]
    extent: Stretch


def sigmf_variables(path: Path, notes: list[str]) -> Loaders:
    """`samples` and `sample_rate`. In an archive of several recordings, `NAME.samples`."""
    is_pair = path.suffix.lower() in (_META, _DATA)
    recordings = list(_pair(path) if is_pair else _archive(path))
    if not recordings:
        raise FileError(f"{path} holds no {_META} file. Give a SigMF archive.")
    for name, meta, dataset in recordings:
        prefix = f"{name}." if len(recordings) > 1 else ""
        yield f"{prefix}samples", cache(partial(_samples, meta, dataset, path, notes))
        if (rate := meta.get_global_field("core:sample_rate")) is not None:
            yield f"{prefix}sample_rate", partial(np.asarray, rate)


_Recordings = Iterator[tuple[str, SigMFFile, Callable[[], _Dataset]]]


def _partner(path: Path, suffix: str) -> Path:
    """The other file of a pair, whatever the case of its extension."""
    for other in path.with_suffix(suffix), path.with_suffix(suffix.upper()):
        if other.exists():
            return other
    raise FileError(
        f"{path.with_suffix(suffix)} is missing. Keep a SigMF pair's two files together."
    )


def _pair(path: Path) -> _Recordings:
    meta = SigMFFile(metadata=json.loads(_partner(path, _META).read_bytes()))
    named = meta.get_global_field("core:dataset")
    data = path.with_name(Path(named).name) if named else _partner(path, _DATA)
    if not data.is_file():
        raise FileError(f"{data} is missing. Keep it beside {path}, which names it.")
    extent = Stretch(0, data.stat().st_size)
    yield path.stem, meta, lambda: _Dataset(partial(data.open, "rb"), extent)


def _archive(path: Path) -> _Recordings:
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    members = _Zip(path) if is_zip else _Tar(path)
    names = [PurePosixPath(name) for name in members.names]
    # macOS adds a file that starts with ._ for each.
    metas = [n for n in names if n.suffix == _META and not n.name.startswith("._")]
    is_unique = len({name.stem for name in metas}) == len(metas)
    stored = dict(zip(names, members.names, strict=True))
    for name in metas:
        meta = SigMFFile(metadata=json.loads(members.read(stored[name])))
        named = meta.get_global_field("core:dataset")
        data = name.with_name(Path(named).name) if named else name.with_suffix(_DATA)
        if data not in stored:
            raise FileError(f"{path} lacks {data}. Pack it with its {_META} file.")
        label = name.stem if is_unique else str(name.with_suffix(""))
        yield label, meta, partial(members.dataset, stored[data])


def _unpacked(source: Any) -> _Dataset:
    """A compressed member, in a temporary file that can be read at any place."""
    target = scratch_file()
    shutil.copyfileobj(source, target)
    return _Dataset(partial(nullcontext, target), Stretch(0, target.tell()))


class _Zip:
    def __init__(self, path: Path) -> None:
        self._path = path
        with zipfile.ZipFile(path) as archive:
            self.names = archive.namelist()

    def read(self, name: str) -> bytes:
        with zipfile.ZipFile(self._path) as archive:
            return archive.read(name)

    def dataset(self, name: str) -> _Dataset:
        with zipfile.ZipFile(self._path) as archive, archive.open(name) as member:
            return _unpacked(member)


class _Tar:
    def __init__(self, path: Path) -> None:
        self._path = path
        with tarfile.open(path) as archive:
            self._members = {each.name: each for each in archive if each.isfile()}
            self._is_plain = type(archive.fileobj).__module__ == "_io"
        self.names = list(self._members)

    def read(self, name: str) -> bytes:
        with tarfile.open(self._path) as archive:
            member: Any = archive.extractfile(self._members[name])
            return member.read()

    def dataset(self, name: str) -> _Dataset:
        member = self._members[name]
        if self._is_plain and not member.issparse():
            extent = Stretch(member.offset_data, member.size)
            return _Dataset(partial(self._path.open, "rb"), extent)
        with tarfile.open(self._path) as archive:
            source: Any = archive.extractfile(member)
            return _unpacked(source)


def _part_type(meta: SigMFFile, path: Path) -> np.dtype:
    datatype = meta.get_global_field("core:datatype")
    found = re.fullmatch(r"c(f32|f64|[iu](?:8|16|32|64))(?:_([lb])e)?", str(datatype))
    if not found:
        fix = "It is real only" if str(datatype).startswith("r") else "That is not read"
        raise FileError(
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
    meta: SigMFFile, dataset: Callable[[], _Dataset], path: Path, notes: list[str]
) -> RawSamples:
    part = _part_type(meta, path)
    opened, extent = dataset()
    channels = meta.get_global_field("core:num_channels", 1)
    if not isinstance(channels, int) or channels < 1:
        raise FileError(f"{path} has num_channels {channels!r}. Give a whole number.")
    stretches = _stretches(meta, extent, 2 * part.itemsize * channels)
    return RawSamples(opened, part, stretches, path, notes, channels)


def write_sigmf_metadata(path: Path, sample_rate: float, channels: int) -> None:
    """Describe little-endian complex64 samples."""
    info = {"core:datatype": "cf32_le", "core:sample_rate": sample_rate}
    recording = SigMFFile(global_info=info | {"core:num_channels": channels})
    recording.add_capture(0)
    write_text(path, recording.dumps() + "\n")
