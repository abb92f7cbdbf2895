"""The receivers that a simulation knows by name."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array

from otfs_jax.channel.profiles import Profile
from otfs_jax.channel.taps import AnyChannel
from otfs_jax.checks import one_of
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.equalization import baselines
from otfs_jax.equalization.detector import detect
from otfs_jax.equalization.linear import mmse, zf
from otfs_jax.equalization.message_passing import message_passing
from otfs_jax.equalization.rake import mrc
from otfs_jax.estimation.estimate import Estimator
from otfs_jax.estimation.fitted_prior import FittedPrior
from otfs_jax.estimation.lmmse import LMMSEEstimator
from otfs_jax.estimation.spectrum import SpectrumEstimator
from otfs_jax.estimation.threshold import ThresholdEstimator
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.simulation.describe import describe
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.outage import capacity
from otfs_jax.simulation.schemes import OFDM_LLRS, OFDM_SCHEMES, Scheme, with_waveform
from otfs_jax.waveform.coded import Coding, frame_code
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import WAVEFORMS, require_otfs, waveform_name
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.pilots import EmbeddedPilot, SuperimposedPilot


def _turbo_detect(
    y: Array,
    channel: AnyChannel,
    noise_var: Array,
    qam: Constellation,
    pilot: Pilot,
    code: LDPC,
) -> Any:
    return detect(y, channel, pilot.frame, noise_var, qam, pilot=pilot, code=code)


def within_capacity(
    y: Array, channel: AnyChannel, noise_var: Array, pilot: Pilot, code: LDPC
) -> Array:
    """The outage limit's stand-in for a receiver: whether the message can get through."""
    return pilot.num_data * capacity(channel, pilot.frame, noise_var) >= code.num_bits


def _pilot_mmse(
    y: Array, channel: AnyChannel, noise_var: Array, qam: Constellation, pilot: Pilot
) -> Any:
    return detect(
        y, channel, pilot.frame, noise_var, qam, 1, pilot=pilot, exact_variance=False
    )


_KNOWN_CHANNEL = {
    "zf": Scheme(zf, linear=True),
    "mmse": Scheme(mmse),
    "ideal-zf": Scheme(baselines.ideal_zf, linear=True),
    "ideal-mmse": Scheme(baselines.ideal_mmse),
    "two-stage": Scheme(baselines.two_stage),
    "direct-zf": Scheme(baselines.direct_zf, linear=True),
    "direct-mmse": Scheme(baselines.direct_mmse),
    "detect": Scheme(detect),
    "matched-filter-bound": Scheme(baselines.matched_filter_bound),
    **OFDM_SCHEMES,
    "message-passing": Scheme(message_passing),
    "mrc": Scheme(mrc),
}
_NEED_A_CODE = {
    "turbo-detect": Scheme(_turbo_detect),
    "outage-limit": Scheme(within_capacity),
}
# One estimate from an embedded pilot, and then MMSE.
ESTIMATORS = (
    *("true-channel", "threshold", "lmmse", "lmmse-flat", "lmmse-profile"),
    *("learned", "fitted"),
)
_DATA_AIDED = ("embedded", "superimposed", "learned-embedded", "learned-superimposed")
_WITH_ANTENNAS = (
    *("zf", "mmse", "direct-zf", "direct-mmse", "detect", "matched-filter-bound"),
    *("true-channel", "learned", "fitted", "learned-embedded", "learned-superimposed"),
    *("turbo-detect", "turbo-learned-embedded", "turbo-learned-superimposed"),
    "outage-limit",
)
_OTFS_ALONE = (
    *("ideal-zf", "ideal-mmse", "two-stage", "message-passing", "mrc", *ESTIMATORS),
    *("embedded", "learned-embedded", "turbo-embedded", "turbo-learned-embedded"),
)
ONE_FOR_ALL = (*OFDM_SCHEMES, "outage-limit")
"""The receivers whose curve is the same whatever the link's waveform."""


def receiver_names(coded: bool = False) -> tuple[str, ...]:
    """The receivers that `simulate_ber` and `otfs-jax ber` know by name.

    With `coded`, also those that need a code: the "turbo-" receivers, which have the
    decoder inside, and "outage-limit". A waveform may come before any name, as in
    "afdm:detect", to send that one instead of the link's.
    """
    names = (*_KNOWN_CHANNEL, *ESTIMATORS, *_DATA_AIDED)
    turbo = (f"turbo-{name}" for name in _DATA_AIDED)
    return (*names, *turbo, *_NEED_A_CODE) if coded else names


def is_described(scheme: Scheme) -> bool:
    """Whether `describe` tells all that `scheme` does, since none of it is the user's."""
    own = [each.receiver for each in (_KNOWN_CHANNEL | _NEED_A_CODE).values()]
    own += [soft for _, soft in OFDM_LLRS]
    named = scheme.pilot is None and any(scheme.receiver is each for each in own)
    return named or '"custom"' not in json.dumps(describe(scheme))


def _bounded_estimator(name: str, link: Link, delay: int) -> Estimator:
    if name == "threshold":
        return ThresholdEstimator()
    powers = {
        "lmmse-flat": np.full(delay + 1, 1 / (delay + 1)),
        "lmmse-profile": link.channel.tap_powers(link.frame)[: delay + 1],
    }
    return LMMSEEstimator(delay, link.channel.max_doppler, powers.get(name))


def _check_name(name: str, link: Link, code: Coding | None) -> None:
    one_of("receiver", name, receiver_names(coded=True))
    if code is None and name not in receiver_names():
        raise ValueError(
            f"The receiver {name} needs a code. Give a code rate or an MCS."
        )
    if link.channel.send_antennas and name not in _WITH_ANTENNAS:
        raise ValueError(
            f"The receiver {name} is for one antenna at each end. Choose among: "
            f"{', '.join(_WITH_ANTENNAS)}."
        )
    if name in _OTFS_ALONE:
        others = (
            f"otfs:{name}, or a receiver such as mmse, detect or learned-superimposed"
        )
        require_otfs(link.frame, f"The receiver {name}", others)


def _paths_a_delay(link: Link) -> int:
    """The most paths that one tap can hold."""
    model = link.channel
    assert isinstance(model.profile, Profile)
    paths = len(model.profile.delays)
    if model.delay_mode == "fractional":
        return paths
    return paths - len(model.delays(link.frame)) + 1


def named_scheme(
    name: str,
    link: Link,
    pilot: Callable[[str, Link], Pilot] | None = None,
    max_delay: int | None = None,
    code: Coding | None = None,
) -> Scheme:
    """The scheme called `name`, or WAVEFORM:NAME.

    `pilot` makes an "embedded" or a "superimposed" pilot for a link.
    """
    prefix, colon, name = name.rpartition(":")
    if colon:
        one_of("waveform", prefix, WAVEFORMS)
        own = link.frame.waveform
        waveform = own if waveform_name(own) == prefix else prefix
        if name in OFDM_SCHEMES and prefix != "ofdm":
            raise ValueError(f"The receiver {name} is for OFDM. Leave out '{prefix}:'.")
        plain = named_scheme(
            name, with_waveform(link, waveform), pilot, max_delay, code
        )
        return replace(plain, waveform=waveform)
    _check_name(name, link, code)
    if name == "message-passing" and link.channel.fading == "integer":
        # Each path then fills one Doppler bin, and the other edges would only take time.
        return Scheme(partial(message_passing, doppler_taps=_paths_a_delay(link)))
    if name in _KNOWN_CHANNEL | _NEED_A_CODE:
        return (_KNOWN_CHANNEL | _NEED_A_CODE)[name]
    return _scheme_with_pilot(name, link, pilot, max_delay, code)


def _scheme_with_pilot(
    name: str,
    link: Link,
    pilot: Callable[[str, Link], Pilot] | None,
    max_delay: int | None,
    code: Coding | None,
) -> Scheme:
    frame = link.frame
    senders = link.channel.send_antennas
    delay = max(link.channel.delays(frame)) if max_delay is None else max_delay
    kind = "superimposed" if name.endswith("superimposed") else "embedded"
    if pilot is not None:
        sent = pilot(kind, link)
    elif kind == "superimposed":
        sent = SuperimposedPilot(frame, send_antennas=senders)
    else:
        sent = EmbeddedPilot(frame, delay, send_antennas=senders)
    if name == "true-channel":
        return Scheme(_pilot_mmse, sent)

    receiver = partial(
        Receiver, frame, link.qam, sent, receive_antennas=link.channel.receive_antennas
    )
    if code is not None and name.startswith("turbo-"):
        name = name.removeprefix("turbo-")
        receiver = partial(receiver, code=frame_code(code, link.qam, link.layout(sent)))
    if name == f"learned-{kind}":
        return Scheme(receiver(max_delay))
    if name in ("learned", "fitted"):
        prior = FittedPrior() if name == "fitted" else None
        estimator = SpectrumEstimator(max_delay, prior)
        return Scheme(receiver(estimator=estimator, rounds=0, iterations=1))
    bounds = delay, link.channel.max_doppler
    if name == kind:
        return Scheme(receiver(*bounds))
    estimator = _bounded_estimator(name, link, delay)
    return Scheme(receiver(*bounds, estimator=estimator, iterations=1))
