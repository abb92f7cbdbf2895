"""A user's own receiver, named on the command line as package.module:name."""

import importlib
import os
import sys
import traceback
from functools import reduce
from typing import Any

from otfs_jax.cli import setup, values
from otfs_jax.core.errors import InputError


def imported_receiver(reference: str, option: str) -> Any:
    """The object that `reference` names. `option` is where the user gave it."""
    if not setup.typed(option):
        raise InputError(
            f"The configuration file names the code {reference}, and a file alone never "
            f"runs code. If you trust it, give --{option} on the command line."
        )
    module, _, name = reference.partition(":")
    if not all(part.isidentifier() for part in f"{module}.{name}".split(".")):
        raise InputError(
            f"Unknown receiver {reference!r}. Name your own as package.module:name."
        )
    # Last, so that no file here stands in for a library.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()
    try:
        loaded = importlib.import_module(module)
    except Exception as error:  # It is the user's code, which can fail in any way.
        raise InputError(_import_failure(module, error)) from error
    try:
        receiver = reduce(getattr, name.split("."), loaded)
    except AttributeError:
        raise InputError(
            f"{loaded.__file__ or module} has no {name}. Name the receiver that it defines."
        ) from None
    if not callable(receiver):
        raise InputError(
            f"{reference} is {receiver!r:.60}. Name a function or a model."
        )
    return receiver


def _import_failure(module: str, error: Exception) -> str:
    is_missing = isinstance(error, ModuleNotFoundError)
    if is_missing and f"{module}.".startswith(f"{error.name}."):
        return (
            f"Unknown waveform {module!r}, and there is no such module here or installed. "
            f"Before a colon goes one of {', '.join(values.WAVEFORMS)}, or your own "
            "package.module, without .py."
        )
    last = traceback.extract_tb(error.__traceback__)[-1]
    where = (
        "" if isinstance(error, SyntaxError) else f" in {last.filename}:{last.lineno}"
    )
    message = " ".join(str(error).split())
    return f"Importing {module} raised {type(error).__name__}{where}: {message}"
