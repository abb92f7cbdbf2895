"""Traced programs, kept beside the compiled ones when JAX's persistent cache is on.

That cache is looked up by the lowered program, so tracing and lowering would still be
paid on every run. A trace is looked up by name, and so is kept only for a program that
is all the package's own and that its name describes in full.
"""

import hashlib
import os
import zlib
from collections.abc import Callable
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from otfs_jax.core.atomic import replacing


@cache
def _package_digest() -> str:
    """A hash of the package's files, and of the versions that shape its programs."""
    state = hashlib.sha256()
    for file in sorted(Path(__file__).parent.parent.rglob("*.*")):
        if file.suffix != ".pyc":
            state.update(file.read_bytes())
    versions = map(version, ("jax", "jaxlib", "numpy", "scipy", "equinox"))
    return " ".join([state.hexdigest(), *versions])


def call_by_name(
    name: str | None, function: Callable[..., Any], *arguments: Any
) -> Any:
    """`function(*arguments)`, from the trace that is kept under `name` if there is one.

    The function returns arrays, or a tuple of them. With no name, or no cache, it is just called.
    """
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    is_on = (
        folder and settings["jax_enable_compilation_cache"] and os.path.isdir(folder)
    )
    if name is None or not is_on or jax.process_count() > 1:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    types = [jax.typeof(leaf) for leaf in leaves]
    key = f"{name} {types} {jax.local_devices()} {settings} {_package_digest()}"
    file = Path(folder) / f"trace-{hashlib.sha256(key.encode()).hexdigest()}-cache"
    try:
        program = _load(file)
    except (OSError, zlib.error):
        flat = jax.jit(lambda *leaves: function(*structure.unflatten(leaves)))
        data = zlib.compress(jax.export.export(flat)(*leaves).serialize())
        try:
            with replacing(file) as temporary:
                temporary.write_bytes(data)
            program = _load(file)
        except OSError:
            return function(*arguments)
    return program(*leaves)


@lru_cache(maxsize=8)
def _load(file: Path) -> Callable[..., Any]:
    # zlib's checksum finds a damaged file.
    data = bytearray(zlib.decompress(file.read_bytes()))
    return jax.jit(jax.export.deserialize(data).call)
