"""From a receiver's name to its `Scheme` on a link. `receiver/catalog.py` lists the names."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from otfs_jax.channel.model import ChannelModel
from otfs_jax.channel.profiles import Profile, RandomPaths
from otfs_jax.core.checks import one_of
from otfs_jax.core.errors import InputError
from otfs_jax.estimation.fitted_prior import FittedPrior
from otfs_jax.estimation.lmmse import LMMSEEstimator
from otfs_jax.estimation.spectrum import SpectrumEstimator
from otfs_jax.estimation.threshold import ThresholdEstimator
from otfs_jax.hardware.radio import Hardware
from otfs_jax.receiver.catalog import CATALOG, CODED, ESTIMATED, Entry
from otfs_jax.receiver.contract import Contract
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.schemes import Scheme, with_waveform
from otfs_jax.waveform.chirps import AFDM
from otfs_jax.waveform.coded import Coding, frame_code
from otfs_jax.waveform.frame import WAVEFORMS, require_otfs, waveform_name
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.pilots import EmbeddedPilot, SuperimposedPilot


def receiver_names(coded: bool = False) -> tuple[str, ...]:
    """The receivers that `simulate_ber` and `otfs-jax ber` know by name.

    With `coded`, also those that need a code: the "turbo-" receivers, which have the
    decoder inside, and "outage-limit". A waveform may come before any name, as in
    "afdm:detect", to send that one instead of the link's.
    """
    return tuple(name for name, e in CATALOG.items() if coded or e.group != CODED)


def link_waveform(name: str, link: Link) -> str | AFDM:
    """The waveform called `name`, with the link's own rates if it has any."""
    one_of("waveform", name, WAVEFORMS)
    own = link.frame.waveform
    return own if waveform_name(own) == name else name


def _check_entry(entry: Entry, link: Link, code: Coding | None) -> None:
    user = f"The receiver {entry.name}"
    if code is None and entry.group == CODED:
        raise InputError(f"{user} needs a code. Give `code`.")
    if link.channel.send_antennas and not entry.antennas:
        others = ", ".join(name for name, each in CATALOG.items() if each.antennas)
        raise InputError(
            f"{user} is for one antenna at each end. Choose among: {others}."
        )
    if entry.otfs_only:
        others = "a receiver such as mmse, detect or learned-superimposed"
        require_otfs(link.frame, user, f"otfs:{entry.name}, or {others}")


def _longest_delay(link: Link, max_delay: int | None) -> int:
    return max(link.source.delays(link.frame)) if max_delay is None else max_delay


def _default_pilot(kind: str, link: Link, max_delay: int | None) -> Pilot:
    antennas = link.channel.send_antennas
    if kind == "superimposed":
        return SuperimposedPilot(link.frame, send_antennas=antennas)
    delay = _longest_delay(link, max_delay)
    return EmbeddedPilot(link.frame, delay, send_antennas=antennas)


def _receiver_options(
    entry: Entry, link: Link, max_delay: int | None
) -> dict[str, Any]:
    """The bounds and the estimator of a named `Receiver`."""
    once = {"rounds": 0, "iterations": 1}
    if entry.name in ("learned", "fitted"):
        prior = FittedPrior() if entry.name == "fitted" else None
        return {"estimator": SpectrumEstimator(max_delay, prior), **once}
    if not entry.bounded:
        return {"max_delay": max_delay}
    delay = _longest_delay(link, max_delay)
    bounds = {"max_delay": delay, "max_doppler": link.source.doppler_bound(link.frame)}
    match entry.name:
        case "threshold":
            estimator = ThresholdEstimator()
        case "lmmse":
            estimator = LMMSEEstimator(**bounds)
        case "lmmse-flat":
            estimator = LMMSEEstimator(**bounds, powers=[1 / (delay + 1)] * (delay + 1))
        case "lmmse-profile":
            powers = link.source.tap_powers(link.frame)[: delay + 1]
            estimator = LMMSEEstimator(**bounds, powers=powers)
        case _:
            return bounds
    return {"estimator": estimator, **bounds, **once}


def _most_bins_a_tap(link: Link) -> int | None:
    """The most Doppler bins that one delay fills, if every path lies on a bin."""
    model = link.source
    if not isinstance(model, ChannelModel) or model.fading != "integer":
        return None
    if model.doppler_bound(link.frame) > model.max_doppler:  # It has an offset.
        return None
    if isinstance(model.profile, RandomPaths):
        return -(-model.profile.num_paths // (model.profile.max_delay + 1))
    assert isinstance(model.profile, Profile)
    paths = len(model.profile.delays)
    if model.delay_mode == "fractional":
        return paths
    return paths - (len(model.delays(link.frame)) - 1)


def named_scheme(
    name: str,
    link: Link,
    pilot: Callable[[str, Link], Pilot] | None = None,
    max_delay: int | None = None,
    code: Coding | None = None,
    hardware: Hardware | None = None,
) -> Scheme:
    """The scheme called `name`, or WAVEFORM:NAME.

    `pilot` makes an "embedded" or a "superimposed" pilot for a link. A data-aided
    receiver is told the `hardware`.
    """
    prefix, colon, name = name.rpartition(":")
    if colon:
        waveform = link_waveform(prefix, link)
        link = with_waveform(link, waveform)
        plain = named_scheme(name, link, pilot, max_delay, code, hardware)
        if plain.ofdm and prefix != "ofdm":
            raise InputError(f"The receiver {name} is for OFDM. Leave out '{prefix}:'.")
        return replace(plain, waveform=waveform)
    one_of("receiver", name, CATALOG)
    entry = CATALOG[name]
    _check_entry(entry, link, code)
    sent = None
    if kind := entry.pilot:
        sent = pilot(kind, link) if pilot else _default_pilot(kind, link, max_delay)
    if entry.function is None:
        sent = sent or link.layout()
        options = _receiver_options(entry, link, max_delay)
        options["receive_antennas"] = link.channel.receive_antennas
        if entry.group != ESTIMATED:
            options["hardware"] = hardware
        if code is not None and entry.group == CODED:
            options["code"] = frame_code(code, link.qam, link.layout(sent))
        return Scheme(Receiver(link.frame, link.qam, sent, **options))
    receiver = entry.load()
    if name == "message-passing" and (bins := _most_bins_a_tap(link)):
        # A path at a whole Doppler fills one bin, and other edges only take time.
        receiver = partial(receiver, doppler_taps=bins)
    is_ofdm = Contract.of(receiver).traits.waveform == "ofdm"  # Stored runs record it.
    return Scheme(receiver, sent, is_ofdm, entry.linear)
