"""The entry point: bad input becomes one line, and a fault of the program a traceback."""

import atexit
import gc
import os
import sys

import click

from otfs_jax.cli.bench import bench
from otfs_jax.cli.ber import ber
from otfs_jax.cli.console import plain_console, say
from otfs_jax.cli.equalize import equalize
from otfs_jax.cli.flags import respelled
from otfs_jax.cli.sense import sense
from otfs_jax.cli.train import train
from otfs_jax.cli.transmit import transmit
from otfs_jax.core.errors import InputError
from otfs_jax.core.version import __version__


@click.group(
    commands=[ber, train, equalize, transmit, sense, bench],
    context_settings={
        "help_option_names": ["-h", "--help"],
        "show_default": True,
        "max_content_width": 100,
    },
)
@click.version_option(__version__)
def cli() -> None:
    """A fast, exact and differentiable OTFS receiver in JAX."""


def _explained(error: BaseException) -> tuple[str, int] | None:
    """The message and status of an error that is not a fault of the program."""
    if isinstance(error, click.Abort):
        return "Interrupted. `ber` and `train` resume if you repeat the command.", 130
    if isinstance(error, click.ClickException):
        return error.format_message(), error.exit_code
    if isinstance(error, InputError | OSError):
        return str(error), 1
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "Out of memory. Use a smaller frame or a smaller batch.", 1
    return None


def main(arguments: list[str] | None = None) -> None:
    """Run the command line."""
    if arguments is None:
        # The process is ours. Collecting garbage while JAX loads, and again at the end,
        # would add a second to every command.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        # No profiler will ask for the source of each operation, which slows compiling.
        os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    words = sys.argv[1:] if arguments is None else arguments
    command = cli.commands.get(words[0]) if words else None
    with plain_console(command):
        try:
            cli.main(arguments, prog_name="otfs-jax", standalone_mode=False)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(error.exit_code)
        except Exception as error:
            explained = _explained(error)
            if explained is None:
                raise
            message, status = explained
            say(respelled(message, command))
            sys.exit(status)
