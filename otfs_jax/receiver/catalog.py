"""Every receiver that has a name, described once. This module needs no JAX.

Simulations, recordings, figures and the commands' help all read this table.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

TRUE_CHANNEL = "With the true channel"
ESTIMATED = "One estimate from an embedded pilot, and then MMSE"
BOUNDED = "Data-aided, with known delay and Doppler bounds"
BLIND = "Data-aided, blind to the channel's statistics"
CODED = "With a code"
HARDWARE = "With hardware"


@dataclass(frozen=True)
class Entry:
    """A named receiver.

    Attributes:
        label: What a figure's legend calls it.
        function: The receiver, as module:name within the package. With none it is a
            `Receiver`, which `simulation/presets.py` makes for a link.
        group: Where the help lists it.
        pilot: The kind of pilot that it is sent, if any.
        bounded: It is given the link's largest delay and Doppler shift.
        antennas: It works with several.
        otfs_only: It works with no other waveform.
        linear: As for `Scheme`.
        line: The line style of a bound.
        recorded: The entry that stands for it on a recording, if that has a pilot's zeros to use.
    """

    name: str
    label: str
    function: str | None = None
    group: str = TRUE_CHANNEL
    pilot: str | None = None
    bounded: bool = False
    antennas: bool = True
    otfs_only: bool = False
    linear: bool = False
    line: str | None = None
    recorded: str | None = None

    def load(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(f"otfs_jax.{self.function}")


_SISO: dict[str, Any] = {"antennas": False}
_PLAIN: dict[str, Any] = {"antennas": False, "otfs_only": True}
_ONCE: dict[str, Any] = {"group": ESTIMATED, "pilot": "embedded", "otfs_only": True}
_EMBEDDED: dict[str, Any] = {"pilot": "embedded", "otfs_only": True}
_BOUNDS: dict[str, Any] = {"bounded": True, "antennas": False}

# fmt: off
_DATA_AIDED = (
    Entry("embedded", "Embedded pilot, known bounds", group=BOUNDED, **_EMBEDDED, **_BOUNDS),
    Entry("superimposed", "No guard, known bounds", group=BOUNDED, pilot="superimposed", **_BOUNDS),
    Entry("learned-embedded", "Embedded pilot, blind", group=BLIND, **_EMBEDDED),
    Entry("learned-superimposed", "No guard, blind", group=BLIND, pilot="superimposed"),
)
_ENTRIES = (
    Entry("zf", "ZF", "equalization.linear:zf", linear=True),
    Entry("mmse", "MMSE", "equalization.linear:mmse", recorded="true-channel"),
    Entry("ideal-zf", "ZF assuming ideal pulses", "equalization.baselines:ideal_zf", linear=True, **_PLAIN),
    Entry("ideal-mmse", "MMSE assuming ideal pulses", "equalization.baselines:ideal_mmse", **_PLAIN),
    Entry("two-stage", "Two-stage (reconstructed)", "equalization.baselines:two_stage", **_PLAIN),
    Entry("direct-zf", "ZF by direct inversion", "equalization.baselines:direct_zf", linear=True),
    Entry("direct-mmse", "MMSE by direct inversion", "equalization.baselines:direct_mmse"),
    Entry("detect", "Iterative detector", "equalization.detector:detect"),
    Entry("matched-filter-bound", "Matched-filter bound", "equalization.baselines:matched_filter_bound", line="--"),
    Entry("ofdm-one-tap", "OFDM, one tap", "equalization.ofdm:ofdm_one_tap", linear=True, **_SISO),
    Entry("ofdm-mmse", "OFDM, full MMSE", "equalization.ofdm:_ofdm_mmse", **_SISO),
    Entry("message-passing", "Message passing", "equalization.message_passing:message_passing", **_PLAIN),
    Entry("mrc", "MRC rake", "equalization.rake:mrc", **_PLAIN),
    Entry("linearised", "Hardware taken for noise", "equalization.linearised:linearised", group=HARDWARE),
    Entry("true-channel", "True channel", "equalization.detector:_pilot_mmse", **_ONCE),
    Entry("threshold", "Threshold estimator", **_ONCE, **_BOUNDS),
    Entry("lmmse", "LMMSE, profile from the frame", **_ONCE, **_BOUNDS),
    Entry("lmmse-flat", "LMMSE, flat profile", **_ONCE, **_BOUNDS),
    Entry("lmmse-profile", "LMMSE, true profile", **_ONCE, **_BOUNDS),
    Entry("learned", "Learned prior, blind", **_ONCE),
    Entry("fitted", "Fitted prior, blind", **_ONCE),
    *_DATA_AIDED,
    *(replace(e, name=f"turbo-{e.name}", label=f"Turbo, {e.label.lower()}", group=CODED) for e in _DATA_AIDED),
    Entry("turbo-detect", "Turbo, true channel", "equalization.detector:_turbo_detect", group=CODED),
    Entry("outage-limit", "Outage limit", "simulation.outage:within_capacity", group=CODED, line="-."),
)
# fmt: on

CATALOG = {entry.name: entry for entry in _ENTRIES}

PAPERS_RECEIVERS = ("zf", "mmse", "ideal-mmse", "two-stage")
"""The default on the paper's kind of link: OTFS, with one antenna at each end."""

GENERAL_RECEIVERS = ("mmse", "detect")
"""The default on any other."""


def names_in(*groups: str) -> tuple[str, ...]:
    """The names in these groups."""
    return tuple(entry.name for entry in _ENTRIES if entry.group in groups)


def recording_names() -> tuple[str, ...]:
    """The names that serve on a recording. A bound is no receiver."""
    return tuple(name for name in names_in(TRUE_CHANNEL) if not CATALOG[name].line)
