"""Finished programs, which the commands keep from one run to the next.

JAX's persistent cache is looked up by the traced program, so every run would still pay for
tracing and lowering. These are looked up by a description of the call instead. That is complete
only if all of the code is this package's own, so nothing is kept of a user's function.
"""

import hashlib
import os
import pickle
import platform
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from otfs_jax.core.atomic import replacing
from otfs_jax.core.version import __version__
from otfs_jax.parallel.bound import Bound, call
from otfs_jax.parallel.brisk import brisk_options, call_briskly
from otfs_jax.parallel.threads import LIBRARIES, described

_KEPT: ContextVar[tuple[Path, dict[Path, Any]] | None] = ContextVar(
    "the folder of programs, and those in use", default=None
)
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


@contextmanager
def keeping_programs(folder: Path) -> Iterator[None]:
    """Keep programs in `folder`, which the caller trims."""
    token = _KEPT.set((folder, {}))
    try:
        yield
    finally:
        _KEPT.reset(token)


@cache
def _installation() -> bytes:
    """A hash of the package's files, and of the versions that shape its programs."""
    state = hashlib.sha256(" ".join([__version__, *map(version, LIBRARIES)]).encode())
    for file in sorted(Path(__file__).parent.parent.rglob("*")):
        if file.suffix in (".py", ".npz"):
            state.update(file.read_bytes())
    return state.digest()


def _processor() -> tuple[Any, ...]:
    """The instructions that a program may use. Machines with others can share the folder."""
    flags = None
    with suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        flags = re.findall(r"^(?:flags|Features)\b.*", text, re.MULTILINE)[:1]
    return platform.machine(), flags or platform.node()


def compiled_call(function: Bound, *arguments: Any) -> Callable[..., Any]:
    """`call` for such arguments on one CPU device, from its kept file if it can have one."""
    given = function, *arguments
    kept = _KEPT.get()
    if kept is None or not (description := described(given)):
        return call_briskly.compiled(*given)
    folder, in_use = kept
    (device,) = jax.tree.leaves(arguments)[0].devices()
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    parts = _installation(), _processor(), device.id, settings, description
    file = folder / f"program-{hashlib.sha256(repr(parts).encode()).hexdigest()}-cache"
    if file not in in_use:
        try:
            in_use[file] = _read(file, device)
        except Exception:  # It is missing, zlib finds it damaged, or JAX refuses it.
            in_use[file] = _write(file, given)
    flat, skeleton = in_use[file]
    structure = jax.tree.structure(skeleton)
    return lambda *given: structure.unflatten(flat(*jax.tree.leaves(given)))


def _write(file: Path, given: tuple[Any, ...]) -> tuple[Any, Any]:
    """Compile and keep a program of flat arrays. Return it, and the shape of its result."""
    from jax.experimental.serialize_executable import serialize

    leaves, structure = jax.tree.flatten(given)
    jit = partial(jax.jit, compiler_options=brisk_options(*given))

    def kept(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(call(*structure.unflatten(leaves)))

    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        lowered = jit(kept).lower(*leaves)
        skeleton = jax.tree.map(lambda _: 0, jax.eval_shape(call, *given))
    for each in raised:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if raised:  # A later run would not repeat them. JAX caches it, under another name.
        return jit(lambda *flat: kept(*flat)).lower(*leaves).compile(), skeleton

    # A program that came from JAX's cache would be saved without its code, so it stays out.
    before = jax.config.values[_LEAST_SECONDS]
    jax.config.update(_LEAST_SECONDS, float("inf"))
    try:
        flat = lowered.compile()
    finally:
        jax.config.update(_LEAST_SECONDS, before)
    # Another JAX may refuse in any way, and the file only saves time.
    with suppress(Exception), replacing(file) as temporary:
        data = pickle.dumps((serialize(flat), skeleton, "lapack_" in lowered.as_text()))
        temporary.write_bytes(zlib.compress(data, 1))
    return flat, skeleton


def _read(file: Path, device: Any) -> tuple[Any, Any]:
    from jax.experimental.serialize_executable import deserialize_and_load

    saved, skeleton, needs_lapack = pickle.loads(zlib.decompress(file.read_bytes()))
    if needs_lapack:  # JAX loads it on lowering a call to it, and would crash without.
        jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    code, given, found = saved
    return deserialize_and_load(code, given, found, device.client, [device]), skeleton
