"""From a receiver's name to its `Scheme`."""

from collections.abc import Callable
from dataclasses import replace

from otfs_jax.core.checks import one_of
from otfs_jax.core.errors import InputError
from otfs_jax.receiver.catalog import CATALOG, CODED, Entry
from otfs_jax.receiver.contract import Contract
from otfs_jax.simulation import presets
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.schemes import Scheme, with_waveform
from otfs_jax.waveform.chirps import AFDM
from otfs_jax.waveform.coded import Coding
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
    name = entry.name
    if code is None and entry.group == CODED:
        raise InputError(
            f"The receiver {name} needs a code. Give a code rate or an MCS."
        )
    if link.channel.send_antennas and not entry.antennas:
        others = (each.name for each in CATALOG.values() if each.antennas)
        raise InputError(
            f"The receiver {name} is for one antenna at each end. Choose among: "
            f"{', '.join(others)}."
        )
    if entry.otfs_only:
        instead = (
            f"otfs:{name}, or a receiver such as mmse, detect or learned-superimposed"
        )
        require_otfs(link.frame, f"The receiver {name}", instead)


def _usual_pilot(kind: str, link: Link, max_delay: int | None) -> Pilot:
    senders = link.channel.send_antennas
    if kind == "superimposed":
        return SuperimposedPilot(link.frame, send_antennas=senders)
    delay = presets.longest_delay(link, max_delay)
    return EmbeddedPilot(link.frame, delay, send_antennas=senders)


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
        waveform = link_waveform(prefix, link)
        link = with_waveform(link, waveform)
        plain = named_scheme(name, link, pilot, max_delay, code)
        if plain.ofdm and prefix != "ofdm":
            raise InputError(f"The receiver {name} is for OFDM. Leave out '{prefix}:'.")
        return replace(plain, waveform=waveform)
    one_of("receiver", name, CATALOG)
    entry = CATALOG[name]
    _check_entry(entry, link, code)
    sent = None
    if kind := entry.pilot:
        sent = pilot(kind, link) if pilot else _usual_pilot(kind, link, max_delay)
    if entry.builder:
        setting = presets.Setting(entry, link, sent or link.layout(), max_delay, code)
        return Scheme(getattr(presets, entry.builder)(setting))
    receiver = entry.load()
    is_ofdm = Contract.of(receiver).traits.waveform == "ofdm"  # Stored runs record it.
    return Scheme(receiver, sent, is_ofdm, entry.linear)
