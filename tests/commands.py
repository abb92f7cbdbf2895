"""Ways to run the command."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from otfs_jax.cli.main import main

ROOT = Path(__file__).parent.parent
SMALL = "--num-subcarriers 16 --num-symbols 8 --guard-length 5"


def run(line):
    main(shlex.split(line))


def failure(line, capsys):
    """The one line that a failing command prints."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        run(line)
    message = capsys.readouterr().err
    assert stop.value.code and message.count("\n") == 1, message
    return message


def start(arguments, prefix=(), **options):
    """Start Python in a new process, with XLA's default flags."""
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
    environment["PYTHONPATH"] = str(ROOT)
    return subprocess.Popen(
        [*prefix, sys.executable, *arguments], env=environment, text=True, **options
    )
