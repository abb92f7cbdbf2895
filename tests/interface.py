"""The package's public signatures and the command's flags, as JSON.

`python tests/interface.py` prints them. Each release's are kept in data/interfaces.
"""

import dataclasses
import inspect
import json
import tomllib
from pathlib import Path

import otfs_jax as oj
from otfs_jax.cli.main import cli

_INTERNAL = Path(__file__).parent.parent / "docs" / "internal.toml"
INTERNAL = tomllib.loads(_INTERNAL.read_text(encoding="utf-8"))


def parameters(function):
    """Each parameter as [name, kind, default], with "required" for no default."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    internal = {
        name for base in kind.__mro__ for name in INTERNAL.get(base.__name__, ())
    }
    found = {"__init__": parameters(kind.__init__)}
    if dataclasses.is_dataclass(kind):
        found |= {field.name: [] for field in dataclasses.fields(kind)}
    found = {name: found[name] for name in found if name not in internal}
    inherited = {name for base in kind.__mro__ for name in vars(base)}
    for name in sorted(inherited - internal):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        if owner.__module__.startswith("otfs_jax") and (
            name in ("__call__", "__matmul__") or not name.startswith("_")
        ):
            member = getattr(kind, name)
            found[name] = parameters(member) if inspect.isfunction(member) else []
    return found


def interface():
    found = {}
    for name in oj.__all__:
        value = getattr(oj, name)
        if inspect.isclass(value):
            found |= {f"{name}.{k}": v for k, v in members(value).items()}
        else:
            found[name] = parameters(value) if callable(value) else []
    flags = {
        f"{name} {flag}": sorted(getattr(option.type, "choices", ()))
        for name, command in cli.commands.items()
        for option in command.params
        for flag in option.opts
    }
    return {"names": found, "flags": flags}


if __name__ == "__main__":
    sections = [
        f'"{section}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for section, entries in interface().items()
    ]
    print("{" + ",\n".join(sections) + "}")
