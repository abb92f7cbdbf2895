"""SigMF recordings, archives and collections.

The `sigmf` package parses and writes the metadata. The samples are read here, since its
reader returns header bytes as samples and narrows double precision.
"""

import json
import re
import shutil
import tarfile
import zipfile
from collections.abc import Callable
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
from otfs_jax.io.formats.sigmf_collection import Recording, collection_variables

_META = ".sigmf-meta"
_DATA = ".sigmf-data"
_COLLECTION = ".sigmf-collection"


class _Member(NamedTuple):
    """Where the bytes of a file, or of one in an archive, are."""

    opened: Callable[[], Any]
    extent: Stretch

    def read(self) -> bytes:
        with self.opened() as file:
            file.seek(self.extent.start)
            return file.read(self.extent.size)


def sigmf_variables(path: Path, notes: list[str], warnings: list[str]) -> Loaders:
    """`samples` and `sample_rate`. In an archive of several recordings, `NAME.samples`.

    The recordings of a collection, also of one in an archive, are the channels of `samples`.
    """
    if path.suffix.lower() == _COLLECTION:
        find = partial(_listed_pair, path, notes)
        return collection_variables(path.read_bytes(), find, path, warnings)
    if path.suffix.lower() in (_META, _DATA):
        return _variables(_pair(path, notes), "")
    return _archive(path, notes, warnings)


def _variables(recording: Recording, prefix: str) -> Loaders:
    yield f"{prefix}samples", recording.samples
    if recording.sample_rate is not None:
        yield f"{prefix}sample_rate", partial(np.asarray, recording.sample_rate)


def _partner(path: Path, suffix: str) -> Path:
    """The other file of a pair, whatever the case of its extension."""
    for other in path.with_suffix(suffix), path.with_suffix(suffix.upper()):
        if other.exists():
            return other
    raise InputError(
        f"{path.with_suffix(suffix)} is missing. Keep a SigMF pair's two files together."
    )


def _pair(path: Path, notes: list[str]) -> Recording:
    stored = _partner(path, _META).read_bytes()
    meta = SigMFFile(metadata=json.loads(stored))
    named = meta.get_global_field("core:dataset")
    data = path.with_name(Path(named).name) if named else _partner(path, _DATA)
    if not data.is_file():
        raise InputError(f"{data} is missing. Keep it beside {path}, which names it.")
    member = _Member(partial(data.open, "rb"), Stretch(0, data.stat().st_size))
    samples = cache(partial(_samples, meta, lambda: member, path, notes))
    return Recording(str(path.with_suffix("")), stored, meta, samples)


def _listed_pair(collection: Path, notes: list[str], name: str) -> Recording:
    path = collection.parent / f"{name}{_META}"
    if not path.is_file():
        raise InputError(
            f"{path} is missing. Keep it beside {collection}, which lists it."
        )
    return _pair(path, notes)


def _archive(path: Path, notes: list[str], warnings: list[str]) -> Loaders:
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    if is_zip:
        with zipfile.ZipFile(path) as archive:
            found = {name: partial(_in_zip, path, name) for name in archive.namelist()}
    else:
        with tarfile.open(path) as archive:
            found = {m.name: partial(_in_tar, path, m) for m in archive if m.isfile()}
    # macOS adds a file that starts with ._ for each.
    members = {PurePosixPath(n): m for n, m in found.items() if "/._" not in f"/{n}"}
    metas = [name for name in members if name.suffix == _META]
    if not metas:
        raise InputError(f"{path} holds no {_META} file. Give a SigMF archive.")
    is_unique = len({name.stem for name in metas}) == len(metas)
    recordings = []
    for name in metas:
        stored = members[name]().read()
        meta = SigMFFile(metadata=json.loads(stored))
        named = meta.get_global_field("core:dataset")
        data = name.with_name(Path(named).name) if named else name.with_suffix(_DATA)
        if data not in members:
            raise InputError(f"{path} lacks {data}. Pack it with its {_META} file.")
        label = name.stem if is_unique else str(name.with_suffix(""))
        samples = cache(partial(_samples, meta, members[data], path, notes))
        recordings.append(Recording(label, stored, meta, samples))
    for each in recordings:
        yield from _variables(each, f"{each.name}." if len(recordings) > 1 else "")

    def find(name: str) -> Recording:
        for each in recordings:
            if f"/{each.name}".endswith(f"/{name}") or name.endswith(f"/{each.name}"):
                return each
        raise InputError(f"{path} lacks {name}, which its collection lists.")

    for name in [name for name in members if name.suffix == _COLLECTION][:1]:
        try:
            yield from collection_variables(
                members[name]().read(), find, path, warnings
            )
        except InputError as error:  # Each recording can still be read by its name.
            warnings.append(str(error))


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
    target.flush()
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
