"""`otfs-jax bench`."""

import platform

import click

import otfs_jax as oj
from otfs_jax.cli import options, setup
from otfs_jax.cli.options import option
from otfs_jax.core import defaults
from otfs_jax.core.version import __version__

_ROWS = 9


def _machine() -> str:
    """The devices, and the version of all that the figures depend on."""
    import jax
    import jaxlib.version
    import numpy as np
    import scipy

    device = jax.local_devices()[0]
    runtime = " ".join(device.client.platform_version.split())
    return (
        f"jax {jax.__version__} on {jax.local_device_count()} × {device.device_kind} "
        f"(backend {device.platform}, runtime {runtime})\n"
        f"otfs-jax {__version__}, jaxlib {jaxlib.version.__version__}, "
        f"numpy {np.__version__}, scipy {scipy.__version__}, "
        f"Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    )


# A plain command, with no cache: it would hide the time that compiling takes.
@click.command()
@option(
    "--repeats",
    int,
    "Turns that each side takes. The table shows medians.",
    defaults.BENCH_REPEATS,
)
@options.cores
@options.config
def bench(repeats: int, devices: int | None) -> None:
    """Time and check the receivers and a gradient, on one core or device and on all.

    The set-up is complex64 at 15 dB. The status is 1 if an answer is beyond its tolerance.
    """
    from otfs_jax.core.progress import Bar

    setup.use_cores(devices)
    rows = []
    with Bar(_ROWS, unit="row") as bar:
        for row in oj.benchmark(repeats):
            rows.append(row)
            bar.advance(1)
    click.echo(_machine())
    click.echo(oj.format_bench_table(rows))
    if failed := dict.fromkeys(row.job for row in rows if not row.passed):
        raise click.ClickException(
            f"Answers beyond their tolerance on this device: {', '.join(failed)}."
        )
