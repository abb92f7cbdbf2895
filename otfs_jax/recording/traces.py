"""Traced programs, which the commands keep from one run to the next.

JAX's persistent cache is looked up by the traced program, so every run would still pay for
tracing. A trace is looked up by a description of the call instead. That is complete only if
all of the code is this package's own, so nothing is kept of a user's function.
"""

import hashlib
import io
import pickle
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from otfs_jax.core.atomic import replacing
from otfs_jax.core.version import __version__

_LIBRARIES = "jax", "jaxlib", "equinox", "numpy", "scipy"
_KNOWN = {"otfs_jax", "builtins", "functools", "copyreg", *_LIBRARIES}
_KEPT: ContextVar[tuple[Path, dict[Path, Any]] | None] = ContextVar(
    "the folder of traces, and those in use", default=None
)


@contextmanager
def keeping_traces(folder: Path) -> Iterator[None]:
    """Keep traces in `folder`, which the caller trims."""
    token = _KEPT.set((folder, {}))
    try:
        yield
    finally:
        _KEPT.reset(token)


class _Describer(pickle.Pickler):
    """Spells out values, and names functions and classes if their code is known."""

    def reducer_override(self, obj: Any) -> Any:
        module = obj.__module__ if callable(obj) else type(obj).__module__
        if str(module).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{module} may change between runs.")
        return NotImplemented


def described(tree: Any) -> bytes | None:
    """All of `tree` but its arrays' values, or None if it holds any of a user's code."""
    leaves, structure = jax.tree.flatten(tree)
    text = io.BytesIO()
    describer = _Describer(text)
    # Equal values are then spelled alike, whether or not they are one object.
    describer.fast = True
    try:
        describer.dump((structure, [repr(jax.typeof(leaf)) for leaf in leaves]))
    except Exception:  # Pickling a user's object can fail in any way.
        return None
    return text.getvalue()


@cache
def _installation() -> bytes:
    """A hash of the package's files, and of the versions that shape its programs."""
    state = hashlib.sha256(" ".join([__version__, *map(version, _LIBRARIES)]).encode())
    for file in sorted(Path(__file__).parent.parent.rglob("*")):
        if file.suffix in (".py", ".npz"):
            state.update(file.read_bytes())
    return state.digest()


def with_kept_trace(program: Any, *arguments: Any) -> Any:
    """The jitted `program` for such `arguments`, from its kept trace if it can have one."""
    kept = _KEPT.get()
    if kept is None or not (call := described(arguments)):
        return program
    folder, in_use = kept
    settings = sorted(jax.config.values.items()), jax.default_backend()
    parts = _installation(), call, program.__name__, settings
    file = folder / f"trace-{hashlib.sha256(repr(parts).encode()).hexdigest()}-cache"
    if file not in in_use:
        in_use[file] = _from_file(file, program, arguments)
    return in_use[file]


def _from_file(file: Path, program: Any, arguments: tuple[Any, ...]) -> Any:
    """The trace in `file`, which is written first if it is missing or damaged."""
    with suppress(OSError, zlib.error):  # zlib's checksum finds a damaged file.
        return _loaded(zlib.decompress(file.read_bytes()))

    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *given: jax.tree.leaves(program(*structure.unflatten(given))))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        exported = jax.export.export(flat)(*leaves)
        skeleton = jax.tree.map(lambda _: 0, jax.eval_shape(program, *arguments))
    for each in raised:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    try:
        # Its own `serialize` would need another package.
        data = pickle.dumps((replace(exported, _get_vjp=None), skeleton))
    except (TypeError, AttributeError, pickle.PicklingError):  # In another JAX.
        return program
    if not raised:  # A later run would not repeat the warnings.
        with suppress(OSError), replacing(file) as temporary:
            temporary.write_bytes(zlib.compress(data, 1))
    return _loaded(data)


def _loaded(data: bytes) -> Callable[..., Any]:
    exported, skeleton = pickle.loads(data)
    structure = jax.tree.structure(skeleton)

    def kept(*arguments: Any) -> Any:
        return structure.unflatten(exported.call(*jax.tree.leaves(arguments)))

    return jax.jit(kept)
