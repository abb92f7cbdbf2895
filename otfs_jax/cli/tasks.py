"""What each task of `otfs-jax train` trains, and on which loss."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import otfs_jax as oj
from otfs_jax.cli import setup
from otfs_jax.cli.hardware import hardware_of
from otfs_jax.cli.setup import Options
from otfs_jax.core.errors import InputError


class Task(NamedTuple):
    """A model, and how to train it.

    Attributes:
        model: Where training starts.
        loss: What `oj.train` takes.
        measure: The loss in words.
        trainable: The part to train, or None for all.
    """

    model: Any
    loss: Any
    measure: str
    trainable: Callable[[Any], Any] | None = None


DEFAULTS: dict[str, Options] = {
    "adapt": {"snr": [10, 18], "steps": 150, "learning_rate": 0.02},
    "amplifier": {"steps": 150, "learning_rate": 0.02, "batch_size": 8},
    "prior": {"steps": 12000, "learning_rate": 0.03, "batch_size": 2},
    "noise": {"snr": [0, 30], "steps": 300, "learning_rate": 0.1},
    "estimator": {"snr": [10, 18], "steps": 600, "learning_rate": 0.03},
    "receiver": {"snr": [10, 14], "steps": 150, "learning_rate": 0.08},
}
_GAPS = 2.0, 3.5  # dB above the limit, between which coded receivers begin to decode.
_MEASURES = {"bits": "cross-entropy of the bits", "symbols": "symbols' squared error"}


def with_defaults(given: Options, code: "oj.MCS | float | None") -> Options:
    """The options, with those that were left out set as suits the task."""
    name = given["task"]
    defaults = {"batch_size": 16, **DEFAULTS[name]}
    if name == "noise" and given["estimator"] == "true-channel":
        defaults |= {"snr": [15.0], "steps": 200}
    if name in ("noise", "estimator", "receiver"):
        defaults |= {"rounds": 3, "iterations": 2}
    if name == "adapt" and code is not None and not (given["snr"] or given["data"]):
        defaults["snr"] = _where_blocks_fail(setup.link(given), code)
    return given | {key: value for key, value in defaults.items() if given[key] is None}


def _where_blocks_fail(link: "oj.Link", code: "oj.MCS | float") -> list[float]:
    """A range of SNRs in which many blocks fail narrowly. The others teach nothing."""
    rate = oj.frame_code(code, link.qam, link.layout()).rate or 0
    limit = oj.outage_limit(link, rate * link.qam.bits_per_symbol, 0.5, frames=200)
    return [round(limit + gap, 1) for gap in _GAPS]


def _links(given: Options) -> "list[oj.Link]":
    link = setup.link(given)
    others = [
        dataclasses.replace(link.channel, profile=name)
        for name in given["also_profiles"] or []
    ]
    return [link, *(dataclasses.replace(link, channel=channel) for channel in others)]


def _pilot(given: Options, max_delay: int) -> "oj.Pilot":
    kind = given["pilot"]
    if kind == "none":
        is_embedded = given["task"] != "receiver" and setup.suits_embedded_pilot(given)
        kind = "embedded" if is_embedded else "superimposed"
    setup.warn_of_other_pilots(kind)
    return setup.pilot(given | {"max_delay": max_delay}, kind, setup.frame(given))


def _longest_delay(given: Options) -> int:
    links = _links(given)
    return max(setup.max_delay(given, link.frame, link.channel) for link in links)


def _all_but_hardware(model: "oj.Receiver") -> list[Any]:
    import jax

    return jax.tree.leaves((model.qam, model.pilot, model.estimator, model.tuning))


def _simulated(
    given: Options, model: Any, over: str, trainable: Callable[[Any], Any] | None = None
) -> Task:
    loss = oj.link_loss(_links(given), given["snr"], over, hardware=hardware_of(given))
    if getattr(model, "hardware", None) and trainable is None:
        trainable = _all_but_hardware
    return Task(model, loss, _MEASURES[over], trainable)


def _recorded(
    given: Options, pilot: "oj.Pilot", **search: Any
) -> tuple[Any, Any, int | None]:
    """The file's grids and bits, and its receive antennas if the grids have that axis."""
    y, bits = setup.call(
        oj.read_frames,
        given,
        path=given["data"],
        qam=setup.qam(given),
        pilot=pilot,
        names=setup.variable_names(given, "samples", "grid"),
        **search,
    )
    return y.astype(given["precision"]), bits, y.shape[1] if y.ndim == 4 else None


def _amplifier(given: Options, code: "oj.MCS | float | None") -> Task:
    if not given["data"]:
        raise InputError(
            "The task `amplifier` learns from a radio's frames. Give their file as --data."
        )
    frame, qam = setup.frame(given), setup.qam(given)
    pilot = _pilot(given, setup.max_delay(given, frame))
    length = given["preamble_length"]
    search = {"preamble": oj.make_preamble(length) if length else None}
    if code is not None:
        search["bits"] = given["bits"]
    y, bits, antennas = _recorded(given, pilot, **search)
    model = oj.Receiver(
        *(frame, qam, pilot, given["max_delay"]),
        code=None if code is None else oj.frame_code(code, qam, pilot),
        receive_antennas=antennas,
        hardware=oj.Hardware(oj.LearnedAmplifier(memory=given["memory"] or 0)),
    )
    loss = setup.call(oj.DataLoss, given, y=y, bits=bits, over="samples")
    return Task(model, loss, "log of the share of the power that is unexplained")


def _adapt(given: Options, code: "oj.MCS | float | None") -> Task:
    frame = setup.frame(given)
    delay = setup.max_delay(given, frame) if given["data"] else _longest_delay(given)
    pilot = _pilot(given, delay)
    settings: Options = {}
    if code is not None:
        settings = {"code": oj.frame_code(code, setup.qam(given), pilot)}
    elif isinstance(pilot, oj.EmbeddedPilot):
        # Its estimate is trained through the fixed MMSE equalizer.
        settings = {"rounds": 0, "iterations": 1}
    for name in "rounds", "iterations":
        if given[name] is not None:
            settings[name] = given[name]
    arguments: Any = frame, setup.qam(given), pilot, given["max_delay"]
    receiver = partial(oj.Receiver, *arguments, **settings)
    if not given["data"]:
        antennas = setup.link(given).channel.receive_antennas
        model = receiver(receive_antennas=antennas, hardware=hardware_of(given))
        return _simulated(given, model, "bits")
    y, bits, antennas = _recorded(given, pilot, sample_rate=None)
    model = receiver(receive_antennas=antennas)
    loss = setup.call(oj.DataLoss, given, y=y, bits=bits)
    return Task(model, loss, _MEASURES["bits"])


def _with_known_bounds(given: Options) -> Task:
    """The tasks whose receivers know the link's largest delay and Doppler shift."""
    from otfs_jax.core.checks import real_number

    link = setup.link(given)
    if given["task"] == "noise" and given["estimator"] == "true-channel":
        middle = sum(given["snr"]) / len(given["snr"])
        factor = real_number("start_factor", given["start_factor"], positive=True)
        start = factor * oj.snr_to_noise_var(middle)
        return _simulated(given, oj.TunedMMSE(link.frame, start), "symbols")

    if link.channel.send_antennas:
        raise InputError(
            f"The task {given['task']!r} trains a receiver that knows the bounds, which is "
            "for one antenna at each end. Use the task `adapt`."
        )
    is_threshold = given["task"] == "noise" and given["estimator"] == "threshold"
    if given["task"] == "estimator" or is_threshold:
        from otfs_jax.waveform.frame import require_otfs

        require_otfs(
            link.frame, "An estimator of the embedded pilot", "the task `adapt`"
        )
    delay = _longest_delay(given)
    bounds = delay, link.channel.doppler_bound(link.frame)
    parts = link.frame, link.qam, _pilot(given, delay), *bounds
    if given["task"] == "receiver":
        model = oj.Receiver(
            *parts,
            rounds=given["rounds"],
            iterations=given["iterations"],
            hardware=hardware_of(given),
        )
        return _simulated(given, model, "bits")
    if given["task"] == "estimator":
        model = oj.Receiver(
            *parts, estimator=oj.LearnedEstimator(*bounds), iterations=1
        )
        return _simulated(given, model, "bits")
    if given["estimator"] == "threshold":
        estimator = oj.ThresholdEstimator()
    else:
        estimator = oj.LMMSEEstimator(*bounds)
    model = oj.Receiver(*parts, estimator=estimator, iterations=1)
    return _simulated(given, model, "symbols", lambda model: model.tuning.noise)


def make_task(given: Options, code: "oj.MCS | float | None") -> Task:
    """The task that the options describe, once they have their defaults."""
    if given["task"] == "adapt":
        return _adapt(given, code)
    if given["task"] == "amplifier":
        return _amplifier(given, code)
    if given["task"] == "prior":
        return Task(oj.LearnedPrior(), oj.prior_loss, "log of the channel's error")
    return _with_known_bounds(given)
