"""`otfs-jax bench`."""

import click

import otfs_jax as oj
from otfs_jax.cli import options


@click.command()
@click.option(
    "--repeats", default=7, help="Turns that each side takes. The table shows medians."
)
@options.config
def bench(repeats: int) -> None:
    """Time ZF and MMSE against dense solves on this machine.

    The set-up is complex64 at 15 dB, with a new channel for every frame.
    """
    import jax
    from tqdm import tqdm

    rows = list(
        tqdm(oj.benchmark(repeats), total=5, unit="row", leave=False, delay=0.1)
    )
    click.echo(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    click.echo(oj.format_bench_table(rows))
