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
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from otfs_jax.core.atomic import replacing

_LIBRARIES = "jax", "jaxlib", "equinox", "numpy", "scipy"
_KNOWN = {"otfs_jax", "builtins", "functools", "copyreg", *_LIBRARIES}
_FOLDER: ContextVar[Path | None] = ContextVar("folder of traces", default=None)


@contextmanager
def keeping_traces(folder: Path) -> Iterator[None]:
    """Keep traces in `folder`, which the caller trims."""
    token = _FOLDER.set(folder)
    try:
        yield
    finally:
        _FOLDER.reset(token)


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
    describer.fast = (
        True  # Equal values are spelled alike, whether or not they are one.
    )
    try:
        describer.dump((structure, [repr(jax.typeof(leaf)) for leaf in leaves]))
    except Exception:  # Pickling a user's object can fail in any way.
        return None
    return text.getvalue()


@cache
def _installation() -> bytes:
    """A hash of the package's files, and of the versions that shape its programs."""
    state = hashlib.sha256(" ".join(map(version, _LIBRARIES)).encode())
    for file in sorted(Path(__file__).parent.parent.rglob("*")):
        if file.suffix in (".py", ".npz"):
            state.update(file.read_bytes())
    return state.digest()


def with_kept_trace(program: Any, *arguments: Any) -> Any:
    """The jitted `program` for such `arguments`, from its kept trace if it can have one."""
    folder = _FOLDER.get()
    if folder is None or not (call := described(arguments)):
        return program
    settings = sorted(jax.config.values.items()), jax.default_backend()
    parts = _installation(), call, program.__name__, settings
    file = folder / f"trace-{hashlib.sha256(repr(parts).encode()).hexdigest()}-cache"
    with suppress(OSError, zlib.error):  # zlib's checksum finds a damaged file.
        return _loaded(zlib.decompress(file.read_bytes()))

    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *given: jax.tree.leaves(program(*structure.unflatten(given))))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        exported = jax.export.export(flat)(*leaves)
        skeleton = jax.tree.map(lambda _: 0, program.eval_shape(*arguments))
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


@lru_cache(maxsize=8)
def _loaded(data: bytes) -> Callable[..., Any]:
    exported, skeleton = pickle.loads(data)
    structure = jax.tree.structure(skeleton)

    def kept(*arguments: Any) -> Any:
        return structure.unflatten(exported.call(*jax.tree.leaves(arguments)))

    return jax.jit(kept)
