"""A run's output folder, which no other run may write into unasked."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

import click

from otfs_jax.cli.console import say
from otfs_jax.cli.setup import Options, Result, writes
from otfs_jax.core.atomic import write_text, writing
from otfs_jax.core.errors import InputError
from otfs_jax.core.locks import locked_folder
from otfs_jax.io.formats.config import read_toml, write_settings

_CONFIG = "config.toml"


class RunFiles(NamedTuple):
    """The names that a run writes. The `last` shows that it has finished."""

    checkpoint: str
    results: tuple[str, ...]
    last: str

    @property
    def names(self) -> tuple[str, ...]:
        return self.checkpoint, *self.results, self.last, _CONFIG


def lock_folder(folder: Path) -> None:
    """Keep other runs out of `folder` until the command ends. Only process 0 writes there."""
    from otfs_jax.parallel.hosts import from_first_process

    def lock() -> bytes:
        click.get_current_context().with_resource(locked_folder(folder))
        return b""

    from_first_process(lock)


def stored_settings(folder: Path, files: RunFiles) -> Options:
    """The settings of the run that `folder` can resume, or none, in every process."""
    from otfs_jax.parallel.hosts import from_first_process

    def read() -> bytes:
        with suppress(OSError, InputError):
            (folder / files.checkpoint).stat()
            stored = read_toml(folder / _CONFIG).get(_command())
            if isinstance(stored, dict):
                return json.dumps(stored, default=str).encode()
        return b"{}"

    return json.loads(from_first_process(read))


def _command() -> str:
    return str(click.get_current_context().command.name)


def _change(config: Path, settings: Options, ignored: tuple[str, ...]) -> str | None:
    """What sets the stored run apart from this one, if anything does."""
    try:
        stored = read_toml(config).get(_command())
    except (OSError, InputError):
        return f"it has no readable {_CONFIG}"
    if not isinstance(stored, dict):
        return "from another command"
    for key in (key for key in stored | settings if key not in ignored):
        if _folded(stored.get(key)) != _folded(settings.get(key)):
            return f"{key} was {stored.get(key)}, and is now {settings.get(key)}"
    return None


def _folded(value: object) -> object:
    """Names count as equal in any case. The checkpoint has the last word on files."""
    if isinstance(value, list):
        return [_folded(item) for item in value]
    return value.lower() if isinstance(value, str) else value


@contextmanager
def _replacing_run(folder: Path, files: RunFiles, config: Options) -> Iterator[None]:
    """Clear `folder` for a new run, and restore it if that run saves no checkpoint."""
    aside = {folder / name: folder / f".{name}.old" for name in files.names}
    with writing(folder):
        kept = {file: file.replace(old) for file, old in aside.items() if file.exists()}
    try:
        write_settings(folder / _CONFIG, config)
        yield
    except BaseException:
        if not (folder / files.checkpoint).exists():
            (folder / _CONFIG).unlink(missing_ok=True)
            for file, old in kept.items():
                old.replace(file)
        raise
    finally:
        for old in kept.values():
            old.unlink(missing_ok=True)


@contextmanager
def _extending_run(folder: Path, config: Options) -> Iterator[None]:
    """Record a run's new length, unless its checkpoint turns out to be another run's."""
    before = (folder / _CONFIG).read_text("utf-8-sig")
    write_settings(folder / _CONFIG, config)
    try:
        yield
    except InputError:
        write_text(folder / _CONFIG, before)
        raise


def run_in_folder(
    work: Callable[[Path], Result],
    options: Options,
    settings: Options,
    files: RunFiles,
    extended: tuple[str, ...] = (),
) -> Result:
    """Claim the locked folder `--out` for a run with these `settings`, and call `work(checkpoint)`.

    `--overwrite` replaces anything but this same run left unfinished, so that an
    interrupted command can be repeated as it was. The `extended` settings take the place of
    the stored run's.
    """
    from otfs_jax.parallel.hosts import from_first_process
    from otfs_jax.storage.headers import UnusableFile

    folder = options["out"]
    config = {_command(): settings}
    checkpoint = folder / files.checkpoint

    def resumes() -> bool:
        if not any((folder / name).exists() for name in files.names):
            return False
        change = _change(folder / _CONFIG, settings, extended)
        if options["overwrite"]:
            unfinished = checkpoint.exists() and not (folder / files.last).exists()
            if unfinished and not change:
                say(f"{folder} holds this run unfinished. Delete it to start again.")
            return unfinished and not change
        if change:
            raise FileExistsError(
                f"{folder} holds another run's results ({change}). Choose another folder "
                "with --out, or pass --overwrite."
            )
        return True

    def first_process_says(question: Callable[[], bool]) -> bool:
        return from_first_process(lambda: bytes([question()])) == bytes([True])

    if first_process_says(resumes):
        if extended:
            with _extending_run(folder, config) if writes() else nullcontext():
                return work(checkpoint)
        replaces = first_process_says(lambda: options["overwrite"])
        with suppress(UnusableFile) if replaces else nullcontext():
            return work(checkpoint)
    if not writes():
        return work(checkpoint)
    with _replacing_run(folder, files, config):
        return work(checkpoint)
