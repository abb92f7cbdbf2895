"""Options that several commands share."""

import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from otfs_jax.cli import values
from otfs_jax.core import defaults
from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.config import read_settings
from otfs_jax.io.formats.references import names_a_file

FILE = values.FileName(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
VARIABLES = {
    "samples": "the samples",
    "grid": "received grids",
    "gains": "the paths' complex gains",
    "delays": "the paths' delays in seconds",
    "dopplers": "the paths' Doppler shifts in hertz",
    "taps": "the channel's taps, a row for each delay",
}
_FILE_OPTIONS = (
    "bits",
    "preamble",
    "receiver",
    "qam",
    "pulse",
)  # They take a name or a file.


def _beside(config: Path, item: str) -> str:
    """A file's name as seen from the folder of `config`, if the file is there."""
    moved = str(config.parent / item)
    return moved if names_a_file(moved) else item


def _load_config(ctx: click.Context, _: Any, path: Path | None) -> None:
    """Make a file's settings the defaults, so that the command line wins over them."""
    if path is None:
        return
    root: Any = ctx.find_root().command
    known = {
        name: {p.name for p in command.params} - {"config", "others"}
        for name, command in root.commands.items()
    }
    settings = read_settings(path, str(ctx.command.name), known)
    texts = {}
    for param in ctx.command.params:
        name = str(param.name)
        if (value := settings.get(name)) is None:
            continue
        # As text, a value meets the same checks as on the command line: 2.5 is no integer.
        items = [
            str(item).removesuffix(".0") if isinstance(item, float) else str(item)
            for item in (value if isinstance(value, list) else [value])
        ]
        is_file = isinstance(param.type, click.Path) or name in _FILE_OPTIONS
        if is_file or name.endswith("_name"):
            items = [_beside(path, item) for item in items]
        texts[name] = items if param.multiple else ",".join(items)
        try:
            param.type_cast_value(ctx, texts[name])
        except click.BadParameter as error:
            raise InputError(f"{path} has a bad {name}: {error.message}") from None
    ctx.default_map = texts


def _join_waveforms(_: Any, __: Any, typed: tuple[str, ...]) -> str | None:
    """The names as one text. OTFS alone counts as unset, as it is in older runs' files."""
    names = ",".join(dict.fromkeys(",".join(typed).split(",")))
    return None if names in ("", "otfs") else names


def unbroken(*paragraphs: str) -> str:
    """An option's help, wrapped here since click would break names at their hyphens."""
    lines = (textwrap.fill(text, 52, break_on_hyphens=False) for text in paragraphs)
    return "\n\n".join(f"\b\n{text}" for text in lines)


def option(
    usage: str, kind: Any, meaning: str, default: Any = None, **others: Any
) -> Callable[[Any], Any]:
    """An option as its help shows it, such as "--gap SAMPLES", with its type and default."""
    flag, _, metavar = usage.partition(" ")
    if default is not None:
        others["default"] = default
    return click.option(
        flag, type=kind, metavar=metavar or None, help=meaning, **others
    )


def group(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Several options as one decorator."""

    def decorate(command: Any) -> Any:
        for each in reversed(options):
            command = each(command)
        return command

    return decorate


config = option(
    "--config",
    FILE,
    "A TOML file of these options, with _ for -. The command line wins over it.",
    is_eager=True,
    expose_value=False,
    callback=_load_config,
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier results.")
seed = option("--seed", int, "The seed of all that is random.", 0)
DELAY_MODES = values.Choice(["up", "nearest", "fractional"])

frame = group(
    option("--num-subcarriers", int, "M, the delay bins.", defaults.NUM_SUBCARRIERS),
    option("--num-symbols", int, "N, the Doppler bins.", defaults.NUM_SYMBOLS),
    option(
        "--guard",
        values.Choice(["cp", "rcp", "zp", "rzp"]),
        "A prefix on each symbol or on the frame; zeros in each symbol or after the frame.",
        defaults.GUARD,
    ),
    option(
        "--guard-length SAMPLES", int, "L, the guard's length.", defaults.GUARD_LENGTH
    ),
    option(
        "--subcarrier-spacing HZ",
        values.HERTZ,
        "The sample rate is M times this.",
        defaults.SUBCARRIER_SPACING,
    ),
    option(
        "--waveform",
        values.Choices(values.WAVEFORMS),
        f"`ber` takes several, as in otfs,afdm.  [default: {defaults.WAVEFORM}]",
        multiple=True,
        callback=_join_waveforms,
    ),
    option(
        "--chirp-rates C1,C2",
        values.ChirpRates(),
        "AFDM's own, as in 3/128,0.  [default: for Doppler shifts up to half the spacing]",
    ),
    option(
        "--pulse rrc:ROLLOFF|FILE",
        values.Pulse(),
        "A root-raised cosine, as in rrc:0.25, or a file with your own filter's taps.  "
        "[default: rectangular]",
    ),
    option(
        "--pulse-oversample", int, "The taps in each delay bin, for a file's filter."
    ),
    option(
        "--pulse-reach SAMPLES",
        int,
        "How much of the pulse's tails a channel keeps, on each side.  [default: 8]",
    ),
    option(
        "--doppler-rolloff SHARE",
        values.SHARE,
        "With a pulse and --guard rcp: the roll-off of Zak-OTFS's window in time.",
    ),
    option(
        "--qam NAME|FILE",
        values.Order(),
        "BPSK, 4 (or QPSK), 8PSK, 16, 64, 256, 1024, or a file of 2^k points.",
        defaults.QAM_ORDER,
    ),
    option(
        "--labels",
        values.Choice(["3gpp", "matlab"]),
        f"Which bits a QAM's points have: matlab is `qammod`'s.  [default: {defaults.LABELS}]",
    ),
)

code = group(
    option(
        "--code-rate",
        values.Rate(),
        "Send one 5G LDPC block a frame, at a rate such as 1/2.  [default: no code]",
    ),
    option(
        "--mcs INDEX",
        int,
        "Or take the rate, the QAM and the block size from 5G's tables.",
    ),
    option(
        "--mcs-table 1|2|3",
        int,
        f"Up to 64-QAM, up to 256-QAM, or for the lowest rates.  [default: {defaults.MCS_TABLE}]",
    ),
)

channel = group(
    option(
        "--profile NAME",
        str,
        "A standard delay profile, such as EVA or TDL-C.",
        defaults.PROFILE,
    ),
    option(
        "--delay-spread SECONDS",
        values.SECONDS,
        "The rms delay spread of a TDL-x, CDL-x or NTN profile.",
    ),
    option(
        "--path-delays SECONDS,…",
        values.Numbers(values.SECONDS),
        "Your own profile's delays.",
    ),
    option(
        "--path-powers DB,…",
        values.Numbers(values.DECIBELS),
        "Your own profile's powers.",
    ),
    option(
        "--num-paths P",
        int,
        "Or this many equal paths at random whole delays, up to --max-delay or the guard's "
        "length. The default fading is then one-ray.",
    ),
    option(
        "--max-doppler HZ",
        values.HERTZ,
        "The largest Doppler shift.",
        defaults.MAX_DOPPLER,
    ),
    option("--speed KM/H", values.SPEED, "Set the largest Doppler shift from a speed."),
    option("--carrier HZ", values.HERTZ, "The carrier frequency, for --speed.", 5e9),
    option("--doppler-offset HZ", values.HERTZ, "A shift that all paths have besides."),
    option(
        "--doppler-rate HZ/S", values.HERTZ_A_SECOND, "How fast that shift changes."
    ),
    option(
        "--fading",
        values.Choice(["jakes", "one-ray", "integer"]),
        "Jakes's spectrum on each path, one ray a path, or one ray on the Doppler grid.",
        defaults.FADING,
    ),
    option(
        "--delay-mode",
        DELAY_MODES,
        "Round delays to samples, or interpolate. With a --pulse the default is fractional.",
        defaults.DELAY_MODE,
    ),
    option(
        "--precision",
        values.Choice(["complex64", "complex128"]),
        "Of all arithmetic.",
        defaults.PRECISION,
    ),
)


send_antennas = option(
    "--send-antennas S",
    int,
    "The transmit antennas, each with its own data and pilot.  [default: 1]",
)

antennas = group(
    option("--receive-antennas R", int, "Up to 8.  [default: 1]"),
    send_antennas,
    option(
        "--correlation",
        values.Choice(["low", "medium", "medium-a", "high"]),
        "How alike the antennas fade, as 3GPP's downlink has it.  [default: low]",
    ),
    option(
        "--send-powers DB,…",
        values.Numbers(values.DECIBELS),
        "For several users: each transmit antenna's gain.",
    ),
    option(
        "--send-doppler-offsets HZ,…",
        values.Numbers(values.HERTZ),
        "Each transmit antenna's own Doppler offset.",
    ),
)


def pilot(default: str, meaning: str) -> Callable[[Any], Any]:
    """The options that describe a pilot."""
    return group(
        option(
            "--pilot",
            values.Choice(["none", "embedded", "superimposed"]),
            meaning,
            default,
        ),
        option(
            "--max-delay SAMPLES",
            int,
            "The largest delay that the pilot and the receiver allow for.  "
            "[default: the channel's, or for files the guard's length]",
        ),
        option(
            "--pilot-boost DB",
            values.DECIBELS,
            "An embedded pilot's energy over a data symbol's.",
            defaults.PILOT_BOOST_DB,
        ),
        option(
            "--pilot-phase DEGREES", values.DEGREES, "An embedded pilot's phase.", 0.0
        ),
        option(
            "--pilot-position ROW,COLUMN",
            values.Numbers(values.COUNT),
            "An embedded pilot's cell, from zero.  [default: the centre]",
        ),
        option(
            "--doppler-guard BINS",
            int,
            "Guard bins on each side of an embedded pilot.  [default: all]",
        ),
        option(
            "--delay-guard ROWS[,ROWS]",
            values.Numbers(values.COUNT),
            "Guard rows before and after an embedded pilot.  [default: --max-delay]",
        ),
        option(
            "--pilot-power SHARE",
            values.SHARE,
            "A superimposed pilot's share of the power.",
            defaults.PILOT_POWER,
        ),
    )


inputs = group(
    click.argument("input", type=FILE),
    click.argument("others", nargs=-1, type=FILE, metavar="[INPUT]..."),
)

recorded_antennas = group(
    option(
        "--receive-antennas R",
        int,
        "The antennas that take turns in raw IQ, or in an array whose axis could count frames.",
    ),
    send_antennas,
)

radio = group(
    option(
        "--preamble NAME|FILE[:NAME]", str, "Find the frames after these known samples."
    ),
    option(
        "--preamble-length SAMPLES",
        int,
        "Find the frames after the preamble that `transmit` sends.",
        0,
    ),
    option(
        "--frames-per-preamble",
        int,
        "How many frames follow each preamble.  [default: count them]",
    ),
    option(
        "--sample-rate HZ",
        values.HERTZ,
        "The recording's rate.  [default: the file's own, or the frame's]",
    ),
    option("--offset SAMPLES", int, "Skip this much at the start.", 0),
    option(
        "--carrier-offset HZ",
        values.HERTZ,
        "Remove this offset.  "
        "[default: to decode, estimate it from the preamble and an embedded pilot]",
    ),
)

raw = group(
    option(
        "--sample-type",
        values.Choice(["complex64", "complex128", "int16", "int8", "uint8"]),
        "The type of raw IQ.  [default: what its extension says]",
    ),
    option(
        "--byte-order",
        values.Choice(["little", "big"]),
        "The byte order of raw IQ.",
        defaults.BYTE_ORDER,
    ),
)

data_order = option(
    "--data-order",
    values.Choice(["columns", "rows"]),
    f"How the bits fill the cells: as in MATLAB, or in NumPy.  [default: {defaults.DATA_ORDER}]",
)


def variable_names(*roles: str) -> Callable[[Any], Any]:
    """The options that name a file's variables, such as --grid-name."""
    usual = {"grid": "grid or y"}
    return group(
        *(
            click.option(
                *[f"--{role}-name", *["--taps"] * (role == "taps"), f"{role}_name"],
                metavar="NAME",
                help=f"The variable with {VARIABLES[role]}.  [default: {usual.get(role, role)}]",
            )
            for role in roles
        )
    )


cores = option("--devices", int, "CPU cores to use as devices.  [default: all]")

devices = group(
    cores,
    option(
        "--coordinator HOST:PORT",
        str,
        "For several processes: the address of process 0.",
    ),
    option("--num-processes", int, "How many processes share the work.", 1),
    option(
        "--process-id", int, "This process's number. Process 0 writes the results.", 0
    ),
)
