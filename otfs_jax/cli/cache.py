"""JAX's persistent cache of compiled programs, and our own, in the user's cache folder.

The cache only saves time, so no fault in it may stop a command. JAX's own bound on its
size is not used: it needs a lock, which a read-only folder cannot give.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

_MOST_BYTES = 2**28
_ENTRIES = "*-cache"


def cache_folder() -> Path:
    """Where the cache is kept."""
    chosen = os.environ.get("OTFS_JAX_CACHE_DIR")
    return Path(chosen or platformdirs.user_cache_dir("otfs-jax")) / "compiled"


def trim(folder: Path, most_bytes: int = _MOST_BYTES) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    with suppress(OSError):
        entries = {entry: entry.stat() for entry in folder.glob(_ENTRIES)}
        used = {entry: max(s.st_atime, s.st_mtime) for entry, s in entries.items()}
        for entry in sorted(entries, key=used.__getitem__, reverse=True):
            most_bytes -= entries[entry].st_size
            if most_bytes < 0:
                entry.unlink()


@contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """Hide JAX's warnings of the cache, and empty the cache if it is damaged.

    JAX catches a fault of the cache and warns in its place. It then compiles the program
    again, but would never replace the damaged file, and does not say which that is.
    """
    import jax

    def mend(message: Any, category: Any, filename: str, *others: Any) -> None:
        error = sys.exception()
        trace = error and error.__traceback__
        is_caught_there = trace and trace.tb_frame.f_code.co_filename == filename
        if not (is_caught_there and Path(filename).is_relative_to(jax.__path__[0])):
            show(message, category, filename, *others)
        elif not isinstance(error, OSError):
            trim(folder, most_bytes=0)

    with warnings.catch_warnings():
        show, warnings.showwarning = warnings.showwarning, mend
        warnings.filterwarnings("default", category=UserWarning, module=r"jax\.")
        yield


@contextmanager
def compilation_cache() -> Iterator[None]:
    """Use the cache, unless the user has set up JAX's own or turned it off."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    from otfs_jax.recording.executables import keeping_programs

    folder = cache_folder()
    before = dict(jax.config.values)
    wanted = (
        before["jax_enable_compilation_cache"]
        and not before["jax_compilation_cache_dir"]
    )
    if wanted:
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (wanted and os.path.isdir(folder)):
        yield
        return

    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_enable_xla_caches": "none",  # They have no bound.
        # jaxlib logs pages of false errors on the CPU's features for each program that
        # it loads. A real mismatch cannot happen, since they are part of the key.
        "jax_logging_level": before["jax_logging_level"] or "CRITICAL",
    }
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()
    try:
        with _mending(folder), keeping_programs(folder):
            yield
    finally:
        for name in settings:
            jax.config.update(name, before[name])
        reset_cache()
        trim(folder)
