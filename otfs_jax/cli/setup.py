"""Turn a command's options into the library's objects."""

import inspect
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

import otfs_jax as oj
from otfs_jax.cli.flags import flag
from otfs_jax.core import defaults
from otfs_jax.core.atomic import refuse_existing
from otfs_jax.core.errors import InputError
from otfs_jax.core.locks import locked_files
from otfs_jax.io.formats.references import names_a_file

Options = dict[str, Any]
Result = TypeVar("Result")
_SIZE_KEYS = (
    "num_subcarriers",
    "num_symbols",
    "guard_length",
    "guard",
    "subcarrier_spacing",
)
_PULSE_KEYS = "pulse_oversample", "pulse_reach", "doppler_rolloff"
FRAME_KEYS = (*_SIZE_KEYS, "waveform", "chirp_rates", "pulse", *_PULSE_KEYS)
PILOT_KEYS = {
    "embedded": (
        *("pilot_boost", "pilot_phase", "pilot_position"),
        *("doppler_guard", "delay_guard"),
    ),
    "superimposed": ("pilot_power",),
}
_PROCESSES = "coordinator", "num_processes", "process_id"
# These change how a run is carried out, and not its result.
_INCIDENTAL = "out", "overwrite", "devices", *_PROCESSES


def call(function: Callable[..., Result], options: Options, **arguments: Any) -> Result:
    """Call `function` with `arguments`, and with each option that is named like a parameter.

    An option with no value is left out, so the library's default applies.
    """
    names = inspect.signature(function).parameters
    stated = {name: options[name] for name in names if options.get(name) is not None}
    return function(**stated | arguments)


def is_set(*names: str) -> bool:
    """Whether the user set any of these options, on the command line or in a file."""
    context = click.get_current_context()
    return any(
        context.get_parameter_source(name) != ParameterSource.DEFAULT for name in names
    )


def typed(name: str) -> bool:
    """Whether the user set this option on the command line."""
    source = click.get_current_context().get_parameter_source(name)
    return source == ParameterSource.COMMANDLINE


def warn_unused(reason: str, *names: str) -> None:
    """Warn of each of these options that was typed. A file's may serve other runs."""
    for name in filter(typed, names):
        warnings.warn(f"{flag(name)} has no effect: {reason}.", stacklevel=1)


def warn_of_other_pilots(kind: str) -> None:
    """Warn of typed options that describe another kind of pilot than the one in use."""
    for other, names in PILOT_KEYS.items():
        if other != kind:
            warn_unused(f"it is for --pilot {other}", *names)


def variable_names(options: Options, *roles: str) -> dict[str, str]:
    """The names that the user gave to a file's variables, as in --grid-name."""
    return {role: options[f"{role}_name"] for role in roles if options[f"{role}_name"]}


def settings(options: Options, *ignored: str) -> Options:
    """The options that decide the result, as plain values in the order of --help."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return str(value) if isinstance(value, Path) else value

    names = [str(param.name) for param in click.get_current_context().command.params]
    return {
        name: plain(options[name])
        for name in names
        if name not in _INCIDENTAL + ignored and options.get(name) not in (None, (), [])
    }


def use_cores(count: int | None) -> None:
    """Make CPU cores JAX's devices, unless a program that calls `main` has started JAX."""
    with suppress(RuntimeError):
        oj.use_cpu_cores(count)


def start_jax(options: Options) -> None:
    """Set JAX up before it makes an array."""
    import jax

    if options["precision"] == "complex128":
        jax.config.update("jax_enable_x64", True)
    address, count, index = (options[name] for name in _PROCESSES)
    if not 0 <= index < count or (count > 1) != bool(address):
        raise InputError(
            f"--process-id is {index} of --num-processes {count}, with --coordinator {address}. "
            "For several processes give all three, and number them from 0."
        )
    use_cores(options["devices"])
    if address:
        # Left to itself, the coordinator would listen on every interface.
        jax.distributed.initialize(
            address,
            count,
            index,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )


def writes() -> bool:
    """Whether this process writes the results. JAX's number decides, not --process-id."""
    import jax

    return jax.process_index() == 0


def lock_outputs(*paths: Path | None) -> None:
    """Keep other runs from writing these files until the command ends."""
    click.get_current_context().with_resource(locked_files(*paths))


def waveforms(options: Options) -> list[str]:
    return str(options["waveform"] or defaults.WAVEFORM).split(",")


def refuse_chirp_rates(options: Options) -> None:
    if options["chirp_rates"]:
        raise InputError(
            f"--chirp-rates is for AFDM, but the waveform is {options['waveform'] or 'otfs'}. "
            "Add --waveform afdm."
        )


def frame(options: Options) -> "oj.Frame":
    name, *others = waveforms(options)
    if others:
        raise InputError(
            f"--waveform is {options['waveform']}, but only `ber` compares several. Give one."
        )
    rates = options["chirp_rates"]
    # A file's rates may serve other runs than one that names its waveform.
    if name != "afdm" and (typed("chirp_rates") or not options["waveform"]):
        refuse_chirp_rates(options)
    waveform = oj.AFDM(*rates) if rates and name == "afdm" else name
    sizes = (options[key] for key in _SIZE_KEYS)
    return oj.Frame(*sizes, waveform=waveform, pulse=_pulse(options))


def _pulse(options: Options) -> "oj.RootRaisedCosine | oj.PulseFilter | None":
    name = options["pulse"]
    if name is None:
        warn_unused("there is no --pulse", *_PULSE_KEYS)
        return None
    shared = options | {"reach": options["pulse_reach"]}
    if name.startswith("rrc:"):
        warn_unused("it is for a file's filter", "pulse_oversample")
        return call(oj.RootRaisedCosine, shared, rolloff=float(name[4:]))
    if options["pulse_oversample"] is None:
        raise InputError(
            f"--pulse is the file {name}. Give --pulse-oversample, its taps in each delay bin."
        )
    from otfs_jax.io.formats.data_file import open_variable

    taps = open_variable(name, "pulse").read().squeeze()
    taps = taps if taps.imag.any() else taps.real
    factor = options["pulse_oversample"]
    pulse = call(oj.PulseFilter, shared, taps=taps, oversample=factor)
    if not pulse.is_nyquist:
        warnings.warn(
            f"At --pulse-oversample {factor}, the filter in {name} is not root-Nyquist. So its "
            "samples interfere, and its noise is coloured, which the receivers ignore.",
            stacklevel=1,
        )
    return pulse


def preamble(options: Options) -> Any:
    """The variable that --preamble names, or else the samples of --preamble-length."""
    length = options["preamble_length"]
    if options["preamble"]:
        warn_unused("--preamble takes its place", "preamble_length")
    return options["preamble"] or (oj.make_preamble(length) if length else None)


def check_plot(options: Options) -> None:
    """Refuse a --plot that could not be written, before the work."""
    plot = options["plot"]
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(
            f"--plot is {plot}. Give a name that ends in .png, .pdf or .svg."
        )
    if plot and not options["overwrite"]:
        refuse_existing(plot, parameter="plot")


def suits_embedded_pilot(options: Options) -> bool:
    """Whether it may be a default. It is OTFS's, and several antennas' can fill a frame."""
    return waveforms(options) == ["otfs"] and not send_antennas(options)


def qam(options: Options) -> "oj.Constellation":
    name = options["qam"]
    labels = options["labels"]
    is_file = isinstance(name, str) and names_a_file(name)
    if not is_file:
        return oj.Constellation.named(name, labels or defaults.LABELS)
    warn_unused(f"the order of the points in {name} gives their bits", "labels")
    return oj.read_constellation(name)


def coding(options: Options) -> "oj.MCS | float | None":
    """The code rate or the MCS, if any. An MCS also sets the option `qam`, so call this first."""
    rate = options["code_rate"]
    if options["mcs"] is None:
        warn_unused("it is for --mcs", "mcs_table")
        return rate
    if rate is not None:
        raise InputError("Both --code-rate and --mcs are set. Give one of them.")
    table = options["mcs_table"]
    mcs = oj.MCS(options["mcs"], defaults.MCS_TABLE if table is None else table)
    if not is_set("qam"):
        options["qam"] = 2**mcs.bits_per_symbol
    return mcs


def send_antennas(options: Options) -> int | None:
    """S, if there are several. One antenna needs no axis."""
    return None if options["send_antennas"] == 1 else options["send_antennas"]


def _antennas(options: Options) -> Options:
    """The arguments of `ChannelModel` for the antennas, if either end has several."""
    count = options["send_antennas"] or 1
    for name in "send_powers", "send_doppler_offsets":
        if options[name] and (len(options[name]) != count or count == 1):
            raise InputError(
                f"{flag(name)} has {len(options[name])} values, and --send-antennas is {count}. "
                "Give several antennas, and a value for each."
            )
    names = "receive_antennas", "send_antennas"
    if all(options[name] in (None, 1) for name in names):
        warn_unused("there is one antenna at each end", "correlation")
        return {}
    same = {
        name: options[name] for name in (*names, "correlation", "send_doppler_offsets")
    }
    return same | {"send_powers_db": options["send_powers"]}


def _profile(options: Options) -> "oj.Profile | oj.RandomPaths":
    delays = options["path_delays"]
    powers = options["path_powers"]
    if options["num_paths"] is not None:
        others = "profile", "delay_spread", "path_delays", "path_powers"
        warn_unused("--num-paths takes its place", *others)
        return oj.RandomPaths(options["num_paths"], max_delay(options, frame(options)))
    if delays or powers:
        warn_unused("--path-delays takes its place", "profile")
        return oj.Profile(delays or [], powers or [0.0] * len(delays))
    return oj.Profile.named(options["profile"], options["delay_spread"])


def settle_channel(options: Options) -> None:
    """Settle the defaults that depend on other options. A run's config.toml must state them."""
    if options["pulse"] and options["num_paths"] is None and not is_set("delay_mode"):
        options["delay_mode"] = "fractional"
    if options["num_paths"] is not None and not is_set("fading"):
        options["fading"] = "one-ray"


def link(options: Options) -> "oj.Link":
    profile = _profile(options)
    doppler = options["max_doppler"]
    if options["speed"] is not None:
        # A run's config.toml holds the default beside its speed.
        if doppler != defaults.MAX_DOPPLER:
            raise InputError(
                "Both --speed and --max-doppler are set. Give one of them."
            )
        warn_unused("--speed takes its place", "max_doppler")
        if not options["speed"] >= 0:
            raise InputError(f"--speed is {options['speed']:g} km/h. Give at least 0.")
        doppler = oj.doppler_from_speed(options["speed"] / 3.6, options["carrier"])
    channel = oj.ChannelModel(
        profile,
        doppler,
        options["fading"],
        options["delay_mode"],
        doppler_offset=options["doppler_offset"] or 0.0,
        doppler_rate=options["doppler_rate"] or 0.0,
        **_antennas(options),
    )
    return oj.Link(frame(options), qam(options), channel, options["precision"])


def max_delay(
    options: Options, frame: "oj.Frame", channel: "oj.ChannelModel | None" = None
) -> int:
    """The largest delay: as given, or the channel's, or what the guard covers."""
    if options["max_delay"] is not None:
        return options["max_delay"]
    if channel is not None:
        return max(channel.delays(frame))
    guards: list[float] = [frame.guard_length, *(options["delay_guard"] or [])]
    return int(min(guards))


def pilot(
    options: Options,
    kind: str,
    frame: "oj.Frame",
    channel: "oj.ChannelModel | None" = None,
) -> "oj.Pilot":
    count = send_antennas(options)
    if kind == "none":
        return oj.NoPilot(frame, send_antennas=count)
    if kind == "superimposed":
        return oj.SuperimposedPilot(frame, options["pilot_power"], send_antennas=count)
    return oj.EmbeddedPilot(
        frame,
        max_delay(options, frame, channel),
        options["pilot_boost"],
        position=options["pilot_position"],
        doppler_guard=options["doppler_guard"],
        phase=math.radians(options["pilot_phase"]),
        delay_guard=options["delay_guard"],
        send_antennas=count,
    )
