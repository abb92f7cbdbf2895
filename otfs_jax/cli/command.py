"""What every command does around its own work."""

from contextlib import nullcontext
from typing import Any

import click
from click.core import ParameterSource

from otfs_jax.cli.cache import compilation_cache
from otfs_jax.cli.setup import typed
from otfs_jax.cli.topics import OWN, TOPICS, topic_of
from otfs_jax.core.errors import InputError
from otfs_jax.core.limits import check_limit

# Two ways to say one thing. An option typed from either side silences a file's settings
# for the other, which would win otherwise or be refused.
_RIVALS = (
    (("profile", "delay_spread"), ("path_delays", "path_powers")),
    (("profile", "delay_spread", "path_delays", "path_powers"), ("num_paths",)),
    (("max_doppler",), ("speed",)),
    (("frames",), ("tolerance", "max_frames", "block_errors")),
    (("preamble",), ("preamble_length",)),
    (("samples_name",), ("grid_name",)),
    (("sample_rate",), ("oversample",)),
    (("code_rate",), ("mcs", "mcs_table")),
    (("amplifier",), ("amplifier_inputs", "amplifier_outputs", "amplifier_phases")),
    (("phase_noise",), ("phase_offsets", "phase_levels")),
)


def _overruled(options: dict[str, Any]) -> set[str]:
    """The options whose value in a file gives way to what was typed."""
    names: set[str] = set()
    for one, other in _RIVALS:
        for winners, losers in (one, other), (other, one):
            if any(map(typed, winners)):
                names.update(losers)
    if typed("pilot") and options["pilot"] != "embedded":
        names.add("pilot_position")  # It would imply an embedded pilot.
    if typed("profile") and not _takes_a_spread(options["profile"]):
        names.add("delay_spread")
    if typed("mcs"):
        names.add("qam")
    if typed("bits") and "gap" in options:
        names.add("frames")  # The bits that `transmit` is given decide their number.
    return names


def _takes_a_spread(profile: str) -> bool:
    from otfs_jax.channel.profiles import Profile

    try:
        Profile.named(profile, delay_spread=1e-9)
    except InputError:
        return False
    return True


def _check_limits(options: dict[str, Any]) -> None:
    """Refuse a size that is over its limit, also in a sweep, before JAX is even loaded."""
    for name, given in options.items():
        for value in given if isinstance(given, list) else [given]:
            if isinstance(value, int):
                check_limit(name, value)


class Command(click.Command):
    """A command on which typed options beat a file's, and compiled programs are kept."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.params.append(
            click.Option(
                ["--no-cache"],
                is_flag=True,
                envvar="OTFS_JAX_NO_CACHE",
                show_envvar=True,
                help="Do not keep compiled programs in the user's cache folder.",
            )
        )

    def format_options(
        self, ctx: click.Context, formatter: click.HelpFormatter
    ) -> None:
        rows: dict[str, list[tuple[str, str]]] = {topic: [] for topic in (OWN, *TOPICS)}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (
                row := option.get_help_record(ctx)
            ):
                rows[topic_of(option.name)].append(row)
        for topic in filter(rows.get, rows):
            with formatter.section(topic):
                formatter.write_dl(rows[topic])

    def invoke(self, ctx: click.Context) -> Any:
        overruled = _overruled(ctx.params)
        for option in self.params:
            name = str(option.name)
            from_file = ctx.get_parameter_source(name) == ParameterSource.DEFAULT_MAP
            if name in overruled and from_file:
                default = option.to_info_dict()["default"]
                ctx.params[name] = option.type_cast_value(ctx, default)
                ctx.set_parameter_source(name, ParameterSource.DEFAULT)
        _check_limits(ctx.params)
        with nullcontext() if ctx.params.pop("no_cache") else compilation_cache():
            return super().invoke(ctx)
