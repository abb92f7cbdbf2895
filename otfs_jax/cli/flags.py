"""Respell the parameters that the library's messages name as the running command's flags."""

import os
import re

import click

_QUOTED = re.compile(r"`([^`=]+)(?:=([^`]+))?`")
_SUBJECT = re.compile(r"^(\w+)(?= is )")
# The parameters that are not named like their options.
_OPTIONS = {
    "AFDM(c1, c2)": ["chirp_rates"],
    "boost_db": ["pilot_boost"],
    "code": ["code_rate", "mcs"],
    "dynamic_range_db": ["dynamic_range"],
    "path": ["out"],
    "position": ["pilot_position"],
    "power": ["pilot_power"],
    "powers_db": ["path_powers"],
    "reach": ["pulse_reach"],
    "rolloff": ["pulse"],
    "send_powers_db": ["send_powers"],
    "snr_db": ["snr"],
}


def flag(name: str) -> str:
    """The flag of the option with this name."""
    return "--" + name.replace("_", "-")


def respelled(message: str, command: click.Command | None) -> str:
    """`message` with a flag for each parameter that `command` has an option for.

    A parameter is in backticks, or is the word that opens a message before "is".

    >>> command = click.Command("", params=[click.Option(["--pilot-position"])])
    >>> respelled("Try `pilot.position=(3, 4)`, or `offset`.", command)
    'Try --pilot-position 3,4, or `offset`.'
    """
    params = command.params if command else []
    known = {each.name for each in params if isinstance(each, click.Option)}

    def spelling(found: re.Match[str]) -> str:
        name, value = found[1], found[2] if found.lastindex == 2 else None
        name = re.sub(r'names\["(\w+)"\]', r"\1_name", name)
        last = name.rpartition(".")[2]
        names = dict.fromkeys([name.replace(".", "_"), last, *_OPTIONS.get(last, [])])
        if (searched := last.replace("max_", "search_")) in known and searched != last:
            names = [searched]  # In `sense`, --max-delay describes the pilot.
        flags = [flag(each) for each in names if each in known]
        if not flags or os.path.isfile(found[0]):
            return found[0]
        if value in (None, "True"):
            return " or ".join(flags)
        # Of a call or a tuple, the command line takes what is between the brackets.
        return flags[0] + " " + re.sub(r".*\(|[\"') ]", "", str(value))

    message = message.replace("`SuperimposedPilot`", '`pilot="superimposed"`')
    message = re.sub(r"=RootRaisedCosine\(([\d.]+)\)`", r"=rrc:\1`", message)
    return _QUOTED.sub(spelling, _SUBJECT.sub(spelling, message))
