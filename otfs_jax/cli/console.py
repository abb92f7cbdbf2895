"""Output that suits a terminal: in its own encoding, and a line for each warning."""

import codecs
import io
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from otfs_jax.cli.flags import respelled

_PLAIN = {"σ": "sigma", "²": "^2", "×": "x", "µ": "u", "−": "-", "±": "+-", "°": "deg"}


def _in_plain_letters(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = "".join(_PLAIN.get(c, c) for c in error.object[error.start : error.end])
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "backslashreplace")
    return plain.decode(), error.end


def say(message: object) -> None:
    """Print one line to standard error."""
    click.echo(f"otfs-jax: {' '.join(str(message).split())}", err=True)


@contextmanager
def plain_console(command: click.Command | None) -> Iterator[None]:
    """Spell out what the console cannot show, and print warnings without their source."""
    codecs.register_error("otfs-jax", _in_plain_letters)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="otfs-jax")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(
            f"warning: {respelled(str(message), command)}"
        )
        yield
