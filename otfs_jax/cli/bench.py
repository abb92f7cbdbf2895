"""`otfs-jax bench`."""

import click

import otfs_jax as oj
from otfs_jax.cli import options, setup
from otfs_jax.cli.options import option
from otfs_jax.core import defaults

_ROWS = 6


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
    """Time ZF and MMSE against dense solves, on one core or device and on all.

    The set-up is complex64 at 15 dB, with a new channel for every frame.
    """
    import jax

    from otfs_jax.core.progress import Bar

    setup.use_cores(devices)
    rows = []
    with Bar(_ROWS, unit="row") as bar:
        for row in oj.benchmark(repeats):
            rows.append(row)
            bar.advance(1)
    kind = jax.local_devices()[0].device_kind
    click.echo(f"jax {jax.__version__} on {jax.local_device_count()} × {kind}")
    click.echo(oj.format_bench_table(rows))
