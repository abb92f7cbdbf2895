"""The entry point: every failure becomes one line and a non-zero exit status."""

import sys

import click

from otfs_jax.cli.bench import bench
from otfs_jax.cli.ber import ber
from otfs_jax.cli.equalize import equalize
from otfs_jax.cli.train import train
from otfs_jax.cli.transmit import transmit


@click.group(
    commands=[ber, train, equalize, transmit, bench],
    context_settings={
        "help_option_names": ["-h", "--help"],
        "show_default": True,
        "max_content_width": 100,
    },
)
@click.version_option(package_name="otfs-jax")
def cli() -> None:
    """A fast, exact and differentiable OTFS receiver in JAX."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command line."""
    try:
        cli.main(arguments, prog_name="otfs-jax", standalone_mode=False)
        return
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        message, status = (
            "Interrupted. `ber` and `train` resume if you repeat the command.",
            130,
        )
    except click.ClickException as error:
        message, status = error.format_message(), error.exit_code
    except (ValueError, OSError) as error:
        message, status = str(error), 1
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(
            error
        ):
            raise
        message, status = "Out of memory. Use a smaller frame or a smaller batch.", 1
    click.echo(f"otfs-jax: {' '.join(message.split())}", err=True)
    sys.exit(status)
