"""Faults of earlier versions that gave wrong counts, and the schemes that each one touched.

A stored run from before a correction still opens. The points of those schemes start again.
To add one, raise the package's version, and list it in `_CORRECTIONS`.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.equalization.tuned import TunedMMSE
from otfs_jax.receiver.wrappers import is_partial
from otfs_jax.simulation.describe import is_own_function
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.schemes import Scheme
from otfs_jax.waveform.constellation import QAM
from otfs_jax.waveform.frame import waveform_of
from otfs_jax.waveform.layout import NoPilot, Pilot


class _Correction(NamedTuple):
    """The first `version` without a fault, the fault in words, and whom it touched."""

    version: str
    fault: str
    touched: Callable[[Scheme, Link], bool]


def _kept_a_default(scheme: Scheme, link: Link) -> bool:
    contract = scheme.contract
    return any(name not in (*contract.required, "pilot") for name in contract.given)


def _was_not_told_the_pilot(scheme: Scheme, link: Link) -> bool:
    contract = scheme.contract
    pilot = scheme.layout(link)
    if isinstance(pilot, NoPilot):
        return False
    return "pilot" in contract.optional or contract.needs_removal(pilot)


def _was_not_sent_its_own(scheme: Scheme, link: Link) -> bool:
    def is_hidden(name: str, kind: type) -> bool:
        is_own = scheme.contract.own(name, kind) is not None
        return is_own and not hasattr(scheme.receiver, name)

    has_code = scheme.code is not None and is_hidden("code", LDPC)
    return has_code or (scheme.pilot is None and is_hidden("pilot", Pilot))


def _had_another_waveform(scheme: Scheme, link: Link) -> bool:
    if (scheme.waveform or link.frame.waveform) == scheme.layout(link).frame.waveform:
        return False
    is_declared = scheme.contract.traits.waveform is not None
    return not is_declared and "frame" in scheme.contract.given if scheme.ofdm else True


def _was_not_recognised(scheme: Scheme, link: Link) -> bool:
    contract = scheme.contract
    traits = contract.traits
    inner = next(layer for layer in contract.layers if not is_partial(layer))
    is_bare = is_own_function(inner) or isinstance(inner, TunedMMSE)
    if scheme.code is None:  # Of the bare ones, only `ofdm_mmse` kept its bias.
        kept_bias = traits.bias is not None and not (
            is_bare and traits.waveform is None
        )
        return kept_bias and link.qam != QAM(4)
    fades_apart = waveform_of(scheme.layout(link).frame).fades_apart
    matters = traits.bias or traits.soft or (traits.variance and fades_apart)
    return bool(matters) and not is_bare


_CORRECTIONS = (
    _Correction("0.6.0", "kept a default in place of the true value", _kept_a_default),
    _Correction("0.6.0", "was not told of its pilot", _was_not_told_the_pilot),
    _Correction("0.6.0", "was not sent its own pilot or code", _was_not_sent_its_own),
    _Correction("0.6.0", "did not get the waveform it expects", _had_another_waveform),
    _Correction(
        "0.6.0", "was scored without its bias or variance", _was_not_recognised
    ),
)


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def faults_since(
    version: str, schemes: dict[str, Scheme], link: Link
) -> dict[str, str]:
    """The schemes whose counts were wrong under `version`, each with its fault."""
    return {
        name: correction.fault
        for name, scheme in schemes.items()
        for correction in reversed(_CORRECTIONS)
        if _numbers(version) < _numbers(correction.version)
        and correction.touched(scheme, link)
    }
