"""A run's output folder, which no other run may write into unasked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import click

from otfs_jax.cli.setup import Options
from otfs_jax.io.config import read_toml, write_settings

_CONFIG = "config.toml"


def _change(config: Path, command: str, settings: Options) -> str | None:
    """What sets the stored run apart from this one, if anything does."""
    try:
        stored = read_toml(config).get(command)
    except (OSError, ValueError):
        return f"it has no readable {_CONFIG}"
    if not isinstance(stored, dict):
        return "from another command"
    for key in stored | settings:
        if stored.get(key) != settings.get(key):
            return f"{key} was {stored.get(key)}, and is now {settings.get(key)}"
    return None


@contextmanager
def run_folder(
    options: Options, settings: Options, files: Sequence[str], writes: bool
) -> Iterator[Path]:
    """Claim the folder `--out` for a run with these `settings`, and yield its checkpoint.

    The checkpoint is the first of the run's `files`. If the run fails before it has
    saved anything, the folder is left as it was, even with `--overwrite`.
    """
    folder, command = options["out"], str(click.get_current_context().command.name)
    config, checkpoint = folder / _CONFIG, folder / files[0]
    if not writes:
        yield checkpoint
        return
    present = [folder / name for name in (*files, _CONFIG) if (folder / name).exists()]
    if present and not options["overwrite"]:
        if change := _change(config, command, settings):
            raise FileExistsError(
                f"{folder} holds another run's results ({change}). Choose another folder "
                "with --out, or pass --overwrite."
            )
        yield checkpoint
        return

    is_new = not folder.exists()
    kept = {file: file.replace(file.with_name(f".{file.name}.old")) for file in present}
    try:
        write_settings(config, {command: settings})
        yield checkpoint
    except BaseException:
        if not checkpoint.exists():
            config.unlink(missing_ok=True)
            for file, old in kept.items():
                old.replace(file)
            if is_new and folder.is_dir():
                folder.rmdir()
        raise
    finally:
        for old in kept.values():
            old.unlink(missing_ok=True)
