"""`otfs-jax sense`."""

from typing import Any

import click

import otfs_jax as oj
from otfs_jax.cli import options, setup, values
from otfs_jax.cli.command import Command
from otfs_jax.cli.flags import respelled
from otfs_jax.cli.options import FILE, option
from otfs_jax.core import defaults


@click.command(cls=Command)
@options.inputs
@option("--out", FILE, "The table, a .csv file.", required=True)
@option("--carrier HZ", values.HERTZ, "The carrier frequency.", required=True)
@click.option(
    "--round-trip/--one-way",
    default=True,
    help="Whether a path goes to a target and back, as a radar's does.",
)
@option(
    "--reference",
    values.Choice(["start", "first-path"]),
    "Count ranges from the recording's start, for a receiver on the transmitter's clock, or "
    "from each frame's first path.  [default: start for a round trip]",
)
@option(
    "--bits NAME|FILE[:NAME]",
    str,
    "The bits that were sent.  [default: bits, if present]",
)
@options.data_order
@option("--max-paths", int, "The most paths in a frame.", defaults.MAX_PATHS)
@option(
    "--search-delay SAMPLES",
    int,
    "Look up to this delay.  [default: the guard's length]",
)
@option(
    "--search-doppler HZ",
    values.HERTZ,
    "Look up to this Doppler shift.  [default: 3N/2 bins]",
)
@option(
    "--dynamic-range DB",
    values.DECIBELS,
    "Look this far below the whole signal.  [default: 45 with a --pulse, and 25 without]",
)
@option(
    "--plot", FILE, "Draw a frame's ranges and speeds to this .png, .pdf or .svg file."
)
@options.overwrite
@options.config
@options.frame
@options.recorded_antennas
@options.pilot("none", "The pilot that was sent.")
@options.radio
@option(
    "--gap SAMPLES", int, "With --reference start: the silence after each burst.", 0
)
@options.raw
@options.variable_names("samples")
def sense(**given: Any) -> None:
    """Find the range, speed and strength of each path in INPUT, with error bars.

    INPUT is a recording of frames from `transmit`, in any format that `equalize` reads.
    The table has a row for each path of each frame.
    """
    plot = given["plot"]
    setup.lock_outputs(given["out"], plot)
    setup.check_plot(given)
    frame = setup.frame(given)
    setup.warn_of_other_pilots(given["pilot"])
    targets = setup.call(
        oj.sense_file,
        given,
        path=[given["input"], *given["others"]],
        frame=frame,
        qam=setup.qam(given),
        pilot=setup.pilot(given, given["pilot"], frame),
        preamble=setup.preamble(given),
        names=setup.variable_names(given, "samples"),
        max_delay=given["search_delay"],
        max_doppler=given["search_doppler"],
        dynamic_range_db=given["dynamic_range"],
    )
    click.echo(respelled(str(targets), sense))
    if plot:
        oj.save_figure(oj.plot_targets(targets), plot)
    click.echo(
        f"Wrote {' and '.join(str(file) for file in (given['out'], plot) if file)}"
    )
