"""Options that several commands share."""

import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from otfs_jax.cli import values
from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.config import read_settings
from otfs_jax.io.formats.references import names_a_file

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
_FILE_OPTIONS = ("bits", "preamble", "receiver", "qam")  # They take a name or a file.


def _beside(config: Path, item: str) -> str:
    """A file's name as seen from the folder of `config`, if the file is there."""
    moved = str(config.parent / item)
    return moved if names_a_file(moved) else item


def _load_config(ctx: click.Context, _: Any, path: Path | None) -> None:
    """Make a file's settings the defaults, so that the command line wins over them."""
    if path is None:
        return
    group: Any = ctx.find_root().command
    known = {
        name: {p.name for p in command.params} - {"config", "others"}
        for name, command in group.commands.items()
    }
    settings = read_settings(path, str(ctx.command.name), known)
    defaults = {}
    for option in ctx.command.params:
        if (value := settings.get(str(option.name))) is None:
            continue
        # As text, a value meets the same checks as on the command line: 2.5 is no integer.
        items = [
            str(item).removesuffix(".0") if isinstance(item, float) else str(item)
            for item in (value if isinstance(value, list) else [value])
        ]
        name = str(option.name)
        is_file = isinstance(option.type, click.Path) or name in _FILE_OPTIONS
        if is_file or name.endswith("_name"):
            items = [_beside(path, item) for item in items]
        defaults[option.name] = items if option.multiple else ",".join(items)
        try:
            option.type_cast_value(ctx, defaults[option.name])
        except click.BadParameter as error:
            raise InputError(
                f"{path} has a bad {option.name}: {error.message}"
            ) from None
    ctx.default_map = defaults


def _join_waveforms(_: Any, __: Any, typed: tuple[str, ...]) -> str | None:
    """The names as one text. OTFS alone counts as unset, as it is in older runs' files."""
    names = ",".join(dict.fromkeys(",".join(typed).split(",")))
    return None if names in ("", "otfs") else names


def unbroken(*paragraphs: str) -> str:
    """An option's help, wrapped here since click would break names at their hyphens."""
    lines = (textwrap.fill(text, 52, break_on_hyphens=False) for text in paragraphs)
    return "\n\n".join(f"\b\n{text}" for text in lines)


def _group(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


config = click.option(
    "--config",
    type=FILE,
    is_eager=True,
    expose_value=False,
    callback=_load_config,
    help="A TOML file of these options, with _ for -. The command line wins over it.",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier results.")
seed = click.option("--seed", default=0, help="The seed of all that is random.")
DELAY_MODES = values.Choice(["up", "nearest", "fractional"])

frame = _group(
    click.option("--num-subcarriers", default=64, help="M, the delay bins."),
    click.option("--num-symbols", default=32, help="N, the Doppler bins."),
    click.option(
        "--guard",
        default="cp",
        type=values.Choice(["cp", "rcp", "zp", "rzp"]),
        help="A prefix on each symbol or on the frame; zeros in each symbol or after the frame.",
    ),
    click.option(
        "--guard-length", default=21, metavar="SAMPLES", help="L, the guard's length."
    ),
    click.option(
        "--subcarrier-spacing",
        default=15e3,
        type=values.HERTZ,
        metavar="HZ",
        help="The sample rate is M times this.",
    ),
    click.option(
        "--waveform",
        multiple=True,
        type=values.Choices(values.WAVEFORMS),
        callback=_join_waveforms,
        help="`ber` takes several, as in otfs,afdm.  [default: otfs]",
    ),
    click.option(
        "--chirp-rates",
        type=values.ChirpRates(),
        metavar="C1,C2",
        help="AFDM's own, as in 3/128,0.  [default: for Doppler shifts up to half the spacing]",
    ),
    click.option(
        "--qam",
        default=4,
        type=values.Order(),
        metavar="NAME|FILE",
        help="BPSK, 4 (or QPSK), 8PSK, 16, 64, 256, 1024, or a file of 2^k points.",
    ),
    click.option(
        "--labels",
        type=values.Choice(["3gpp", "matlab"]),
        help="Which bits a QAM's points have: matlab is `qammod`'s.  [default: 3gpp]",
    ),
)

code = _group(
    click.option(
        "--code-rate",
        type=values.Rate(),
        help="Send one 5G LDPC block a frame, at a rate such as 1/2.  [default: no code]",
    ),
    click.option(
        "--mcs",
        type=int,
        metavar="INDEX",
        help="Or take the rate, the QAM and the block size from 5G's tables.",
    ),
    click.option(
        "--mcs-table",
        type=int,
        metavar="1|2|3",
        help="Up to 64-QAM, up to 256-QAM, or down to the lowest rates.  [default: 1]",
    ),
)

channel = _group(
    click.option(
        "--profile",
        default="VehB",
        metavar="NAME",
        help="A standard delay profile, such as EVA or TDL-C.",
    ),
    click.option(
        "--delay-spread",
        type=values.SECONDS,
        metavar="SECONDS",
        help="The rms delay spread of a TDL-x or NTN profile.",
    ),
    click.option(
        "--path-delays",
        type=values.Numbers(values.SECONDS),
        metavar="SECONDS,…",
        help="Your own profile's delays.",
    ),
    click.option(
        "--path-powers",
        type=values.Numbers(values.DECIBELS),
        metavar="DB,…",
        help="Your own profile's powers.",
    ),
    click.option(
        "--max-doppler",
        default=1e3,
        type=values.HERTZ,
        metavar="HZ",
        help="The largest Doppler shift.",
    ),
    click.option(
        "--speed",
        type=values.SPEED,
        metavar="KM/H",
        help="Set the largest Doppler shift from a speed.",
    ),
    click.option(
        "--carrier",
        default=5e9,
        type=values.HERTZ,
        metavar="HZ",
        help="The carrier frequency, for --speed.",
    ),
    click.option(
        "--fading",
        default="jakes",
        type=values.Choice(["jakes", "one-ray", "integer"]),
        help="Jakes's spectrum on each path, one ray a path, or one ray on the Doppler grid.",
    ),
    click.option(
        "--delay-mode",
        default="up",
        type=DELAY_MODES,
        help="Round delays to samples, or interpolate.",
    ),
    click.option(
        "--precision",
        default="complex64",
        type=values.Choice(["complex64", "complex128"]),
        help="Of all arithmetic.",
    ),
)


send_antennas = click.option(
    "--send-antennas",
    type=int,
    metavar="S",
    help="The senders, each with its own data and pilot.  [default: 1]",
)

antennas = _group(
    click.option(
        "--receive-antennas", type=int, metavar="R", help="Up to 8.  [default: 1]"
    ),
    send_antennas,
    click.option(
        "--correlation",
        type=values.Choice(["low", "medium", "medium-a", "high"]),
        help="How alike the antennas fade, as 3GPP's downlink has it.  [default: low]",
    ),
)


def pilot(default: str, meaning: str) -> Callable[[Any], Any]:
    """The options that describe a pilot."""
    return _group(
        click.option(
            "--pilot",
            default=default,
            type=values.Choice(["none", "embedded", "superimposed"]),
            help=meaning,
        ),
        click.option(
            "--max-delay",
            type=int,
            metavar="SAMPLES",
            help=(
                "The largest delay that the pilot and the receiver allow for.  "
                "[default: the channel's, or for files the guard's length]"
            ),
        ),
        click.option(
            "--pilot-boost",
            default=20.0,
            type=values.DECIBELS,
            metavar="DB",
            help="An embedded pilot's energy over a data symbol's.",
        ),
        click.option(
            "--pilot-phase",
            default=0.0,
            type=values.DEGREES,
            metavar="DEGREES",
            help="An embedded pilot's phase.",
        ),
        click.option(
            "--pilot-position",
            type=values.Numbers(values.COUNT),
            metavar="ROW,COLUMN",
            help="An embedded pilot's cell, from zero.  [default: the centre]",
        ),
        click.option(
            "--doppler-guard",
            type=int,
            metavar="BINS",
            help="Guard bins on each side of an embedded pilot.  [default: all]",
        ),
        click.option(
            "--delay-guard",
            type=values.Numbers(values.COUNT),
            metavar="ROWS[,ROWS]",
            help="Guard rows before and after an embedded pilot.  [default: --max-delay]",
        ),
        click.option(
            "--pilot-power",
            default=0.1,
            type=values.SHARE,
            metavar="SHARE",
            help="A superimposed pilot's share of the power.",
        ),
    )


raw = _group(
    click.option(
        "--sample-type",
        type=values.Choice(["complex64", "complex128", "int16", "int8", "uint8"]),
        help="The type of raw IQ.  [default: what its extension says]",
    ),
    click.option(
        "--byte-order",
        default="little",
        type=values.Choice(["little", "big"]),
        help="The byte order of raw IQ.",
    ),
)

data_order = click.option(
    "--data-order",
    type=values.Choice(["columns", "rows"]),
    help="How the bits fill the data cells: as in MATLAB, or in NumPy.  [default: columns]",
)

signal_names = _group(
    click.option(
        "--samples-name",
        metavar="NAME",
        help="The variable with the samples.  [default: samples]",
    ),
    click.option(
        "--grid-name",
        metavar="NAME",
        help="The variable with received grids.  [default: grid or y]",
    ),
)

cores = click.option(
    "--devices", type=int, help="CPU cores to use as devices.  [default: all]"
)

devices = _group(
    cores,
    click.option(
        "--coordinator",
        metavar="HOST:PORT",
        help="For several processes: the address of process 0.",
    ),
    click.option(
        "--num-processes", default=1, help="How many processes share the work."
    ),
    click.option(
        "--process-id",
        default=0,
        help="This process's number. Process 0 writes the results.",
    ),
)
