"""The settings of a sweep, and the link, receivers, code and hardware that each one stands for."""

import inspect
import itertools
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from otfs_jax.channel.model import ChannelModel
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.core.limits import check_total
from otfs_jax.simulation.counts import BerPoint, Swept
from otfs_jax.simulation.link import Link

_COLUMNS = [field.name for field in fields(BerPoint)]
# A model's numbers that are None by default.
_COUNTS = "receive_antennas", "send_antennas"


class Case(NamedTuple):
    """The arguments of `simulate_ber` at one setting of the `swept` values."""

    swept: Swept
    link: Link
    receivers: Any
    code: Any
    hardware: Any


def grid_of(sweep: Mapping[str, Any]) -> list[Swept]:
    """Every combination of the values. The last name's change fastest."""
    if not isinstance(sweep, Mapping):
        raise InputTypeError(f"sweep is {sweep!r:.60}. Give {{name: values}}.")
    lists = [_checked_values(name, values) for name, values in sweep.items()]
    check_total("settings in a sweep", math.prod(map(len, lists)), *sweep)
    return [dict(zip(sweep, each, strict=True)) for each in itertools.product(*lists)]


def _checked_values(name: Any, given: Any) -> list[float]:
    if not isinstance(name, str) or not name.isidentifier() or name in _COLUMNS:
        raise InputError(
            f"A sweep is named {name!r}. Give a name such as 'speed', which could be an "
            "argument and is no field of BerPoint. SNRs go in `snr_db`."
        )
    array = np.ravel(given)
    values = array.tolist()
    is_numbers = array.dtype.kind in "iuf" and np.isfinite(array).all()
    if not is_numbers or not values or len(set(values)) < len(values):
        raise InputError(
            f"{name} is swept over {values!r:.80}. Give finite numbers, each once."
        )
    return values


def _taken_by(function: Any, swept: Swept) -> dict[str, str]:
    """The swept name for each argument of a function. With one of each, they need not agree."""
    if not (callable(function) and swept):
        return {}
    signature = inspect.signature(function)
    own = signature.parameters
    is_open = any(each.kind == each.VAR_KEYWORD for each in own.values())
    taken = {name: name for name in swept if is_open or name in own}
    required = [name for name in own if own[name].default is inspect.Parameter.empty]
    if not taken and len(required) == len(swept) == 1:
        taken = dict(zip(required, swept, strict=True))
    try:
        signature.bind(**taken)
    except TypeError:
        raise InputTypeError(
            f"A function of the sweep takes {signature}, but the sweep has {', '.join(swept)}. "
            "Name its arguments after those. A receiver itself goes in {label: receiver}."
        ) from None
    return taken


def _at(given: Any, swept: Swept) -> Any:
    """What is `given`, or if that is a function of the sweep, its result."""
    if not (callable(given) and swept):
        return given
    return given(**{own: swept[name] for own, name in _taken_by(given, swept).items()})


def _with_number(link: Link, name: str, value: float) -> Link | None:
    """`link` with the number of this name replaced, in its channel, its paths or its frame."""

    def has(part: Any) -> bool:
        own = {field.name: getattr(part, field.name) for field in fields(part)}
        return name in own and (isinstance(own[name], int | float) or name in _COUNTS)

    model: Any = link.channel
    change: Any = {name: value}
    if isinstance(model, ChannelModel) and has(model):
        return replace(link, channel=replace(model, **change))
    if isinstance(model, ChannelModel) and has(model.profile):
        profile: Any = model.profile
        return replace(link, channel=replace(model, profile=replace(profile, **change)))
    if has(link.frame):
        return replace(link, frame=replace(link.frame, **change))
    return None


def cases_of(
    sweep: Mapping[str, Any], link: Any, receivers: Any, code: Any, hardware: Any
) -> list[Case]:
    """One case for each setting, or with an empty `sweep` just one."""

    def case(swept: Swept) -> Case:
        own = _at(link, swept)
        if not isinstance(own, Link):
            raise InputTypeError(
                f"`link` gives {own!r:.60}. Give a Link, or with `sweep` a function that "
                "returns one."
            )
        parts = receivers, code, hardware
        others = {name for part in parts for name in _taken_by(part, swept).values()}
        for name in [n for n in swept if n not in _taken_by(link, swept).values()]:
            changed = _with_number(own, name, swept[name])
            if changed is not None and name in others:
                raise InputError(
                    f"The swept {name!r} is a number of the link, and a function takes it too. "
                    f"Give the link as a function of {name}, to say whether it changes."
                )
            if changed is None and name not in others:
                raise InputError(
                    f"Nothing depends on the swept {name!r}. Name a number of the link's "
                    "channel or frame, such as max_doppler, or give the link, the receivers, "
                    f"the code or the hardware as a function of {name}."
                )
            own = changed or own
        return Case(swept, own, *(_at(part, swept) for part in parts))

    return [case(swept) for swept in grid_of(sweep)]
