"""A SigMF Collection: recordings that were made together, read as the channels of one."""

import hashlib
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sigmf.sigmffile import SigMFFile

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import Loaders

# What the first captures of an array's antennas have in common.
_SHARED = "core:frequency", "core:datetime", "core:global_index"


class Recording(NamedTuple):
    """A SigMF recording: its metadata as stored and as parsed, and a loader of its samples."""

    name: str
    stored: bytes
    meta: SigMFFile
    samples: Callable[[], Any]

    @property
    def sample_rate(self) -> float | None:
        return self.meta.get_global_field("core:sample_rate")


class _SideBySide:
    """Several streams, sliced as `[samples, channels]` up to the end of the shortest."""

    dtype = np.dtype(complex)

    def __init__(self, streams: Sequence[Any]) -> None:
        self._streams = streams
        channels = sum(int(np.prod(each.shape[1:])) for each in streams)
        self.shape = (min(each.shape[0] for each in streams), channels)

    def __getitem__(self, index: Any) -> np.ndarray:
        start, stop, _ = (slice(None) if index is ... else index).indices(self.shape[0])
        return np.column_stack([each[start:stop] for each in self._streams])


def _members(
    listing: bytes, find: Callable[[str], Recording], path: Path
) -> list[Recording]:
    """The recordings in `core:streams`, each of which is an object or a pair of name and hash."""
    members = []
    for stream in json.loads(listing)["collection"].get("core:streams", []):
        if not isinstance(stream, dict):
            stream = dict(zip(("name", "hash"), stream, strict=False))
        member = find(stream["name"].removesuffix(".sigmf-meta"))
        digest = hashlib.sha512(member.stored).hexdigest()
        if (stream.get("hash") or digest).lower() != digest:
            raise InputError(
                f"The metadata of {member.name} does not have the hash that {path} lists: it "
                "was edited, or is another recording's. If it is right, give each recording "
                "as an input."
            )
        members.append(member)
    names = [member.name for member in members]
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"{path} lists the recordings {names}. List each antenna's once, in core:streams."
        )
    return members


def _differences(members: list[Recording], lengths: list[int], path: Path) -> list[str]:
    """A warning for each sign that the recordings were not made together."""
    firsts = [next(iter(each.meta.get_captures()), {}) for each in members]
    stated = {key: [first.get(key) for first in firsts] for key in _SHARED}
    stated["length, so the shortest decides"] = list(lengths)
    return [
        f"The recordings in {path} differ in {key}: {', '.join(map(str, values))}. Check "
        "that they are antennas that started together."
        for key, values in stated.items()
        if len(set(values) - {None}) > 1
    ]


def collection_variables(
    listing: bytes, find: Callable[[str], Recording], path: Path, warnings: list[str]
) -> Loaders:
    """`samples`, with a channel for each recording that is listed, and `sample_rate`."""
    members = _members(listing, find, path)
    rates = {each.sample_rate: each.name for each in members if each.sample_rate}
    if len(rates) > 1:
        listed = " and ".join(f"{name} has {rate} Hz" for rate, name in rates.items())
        raise InputError(
            f"The sample rates in {path} differ: {listed}. Record the antennas on one "
            "clock, or give one recording as the input."
        )
    streams = [member.samples() for member in members]
    warnings += _differences(members, [each.shape[0] for each in streams], path)
    samples = _SideBySide(streams) if len(streams) > 1 else streams[0]
    yield "samples", lambda: samples
    for rate in rates:
        yield "sample_rate", partial(np.asarray, rate)
