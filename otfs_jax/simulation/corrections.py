"""Faults of earlier versions that gave wrong counts, and the schemes that each one touched.

A stored run from before a correction still opens. The points of those schemes start again.
To add one, raise the package's version, and list it in `_CORRECTIONS` with a function
that names the fault of a scheme.
"""

import re

from otfs_jax.channel.model import ChannelModel
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.inspection import is_partial
from otfs_jax.equalization.tuned import TunedMMSE
from otfs_jax.estimation.threshold import ThresholdEstimator
from otfs_jax.simulation.describe import is_own_function
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.schemes import Scheme
from otfs_jax.waveform.constellation import QAM
from otfs_jax.waveform.frame import waveform_of
from otfs_jax.waveform.layout import NoPilot, Pilot


def _fault_before_0_6(scheme: Scheme, link: Link) -> str | None:
    contract = scheme.contract
    pilot = scheme.layout(link)

    def is_hidden(name: str, kind: type) -> bool:
        is_own = contract.own(name, kind) is not None
        return is_own and not hasattr(scheme.receiver, name)

    if _line_of_sight_faded(link):
        return "had a line of sight that faded"
    if contract.own("estimator", ThresholdEstimator) is not None:
        return "took its estimate of the channel for exact"
    if set(contract.given) - {*contract.required, "pilot"}:
        return "kept a default in place of the true value"
    is_sent = not isinstance(pilot, NoPilot)
    if is_sent and _draws_beyond_its_model(link):
        return "may have had other bounds than those of the channels that are drawn"
    if is_sent and ("pilot" in contract.optional or contract.needs_removal(pilot)):
        return "was not given its pilot"
    lost_code = scheme.code is not None and is_hidden("code", LDPC)
    if lost_code or (scheme.pilot is None and is_hidden("pilot", Pilot)):
        return "was not sent its own pilot or code"
    has_other = (scheme.waveform or link.frame.waveform) != pilot.frame.waveform
    trusts_frame = contract.traits.waveform is None and "frame" in contract.given
    if has_other and (trusts_frame or not scheme.ofdm):
        return "did not get the waveform it expects"
    if _was_not_recognised(scheme, link):
        return "was scored without its bias or variance"
    return None


def _line_of_sight_faded(link: Link) -> bool:
    model = link.channel
    if not isinstance(model, ChannelModel) or model.correlation in (None, "low"):
        return False
    return getattr(model.profile, "los_doppler", None) is not None


def _draws_beyond_its_model(link: Link) -> bool:
    if link.source is link.channel:
        return False
    stated, drawn = (
        (source.delays(link.frame), source.doppler_bound(link.frame))
        for source in (link.channel, link.source)
    )
    return stated != drawn


def _was_not_recognised(scheme: Scheme, link: Link) -> bool:
    contract = scheme.contract
    traits = contract.traits
    inner = next(layer for layer in contract.layers if not is_partial(layer))
    is_bare = is_own_function(inner) or isinstance(inner, TunedMMSE)
    if scheme.code is None:  # Of the bare ones, only `ofdm_mmse` kept its bias.
        was_unbiased = is_bare and traits.waveform is None
        return traits.bias is not None and not was_unbiased and link.qam != QAM(4)
    fades_apart = waveform_of(scheme.layout(link).frame).fades_apart
    matters = traits.bias or traits.soft or (traits.variance and fades_apart)
    return bool(matters) and not is_bare


_CORRECTIONS = {"0.6.0": _fault_before_0_6}  # By the first version without the fault.


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def faults_since(
    version: str, schemes: dict[str, Scheme], link: Link
) -> dict[str, str]:
    """The schemes whose counts were wrong under `version`, each with its fault."""
    return {
        name: fault
        for corrected, fault_of in _CORRECTIONS.items()
        if _numbers(version) < _numbers(corrected)
        for name, scheme in schemes.items()
        if (fault := fault_of(scheme, link))
    }
