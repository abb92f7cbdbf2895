"""Settings in TOML files. This module needs no JAX."""

import codecs
import difflib
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from otfs_jax.core.atomic import PathLike, write_text
from otfs_jax.core.errors import InputError

_VERSION = 1
_GROUPS = ("frame", "channel", "hardware")  # Tables that only arrange the keys.


def read_settings(
    path: PathLike, command: str, known: Mapping[str, Collection[str]]
) -> dict[str, Any]:
    """The settings in a file that apply to `command`, given each command's `known` keys.

    Top-level keys apply to every command that has them. A table named after a command
    applies to that command alone, and wins.
    """
    table = read_toml(path)
    version = table.pop("format_version", _VERSION)
    if not isinstance(version, int) or version > _VERSION:
        raise InputError(
            f"{path} has format_version {version}, but this otfs-jax reads up to "
            f"{_VERSION}. Upgrade otfs-jax."
        )
    shared = {}
    own = {}
    everything = {key for keys in known.values() for key in keys}
    for name, value in table.items():
        if not isinstance(value, dict):
            shared |= _checked({name: value}, everything, path)
        elif name in _GROUPS:
            shared |= _checked(value, everything, path)
        elif name in known:
            settings = _checked(value, known[name], path)
            own = settings if name == command else own
        else:
            tables = ", ".join([*_GROUPS, *known])
            raise InputError(
                f"{path} has the unknown table [{name}]. Use no table, or one of: {tables}."
            )
    return {
        key: value for key, value in (shared | own).items() if key in known[command]
    }


def write_settings(path: PathLike, settings: Mapping[str, Any]) -> None:
    """Write settings in a form that `read_settings` takes."""
    write_text(path, tomli_w.dumps({"format_version": _VERSION, **settings}))


def read_toml(path: PathLike) -> dict[str, Any]:
    """Parse TOML as editors save it: with a byte-order mark or any line ends."""
    data = Path(path).read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write lines such as num_symbols "
            '= 32 or guard = "cp".'
        ) from None


def _checked(
    table: dict[str, Any], known: Collection[str], path: PathLike
) -> dict[str, Any]:
    settings = {}
    for name, value in table.items():
        key = name.replace("-", "_")
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, 1)
            hint = (
                f"Did you mean {close[0]}?"
                if close
                else "The keys are the options that the command's help lists."
            )
            raise InputError(f"{path} has the unknown key {name!r}. {hint}")
        if key in settings:
            raise InputError(f"{path} sets {key} twice. Keep one.")
        settings[key] = value
    return settings
