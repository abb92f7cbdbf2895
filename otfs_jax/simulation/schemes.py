"""The receivers that a simulation can run, and what each is allowed to see."""

import inspect
import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.checks import one_of
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.equalization import baselines, ofdm
from otfs_jax.equalization.detector import detect
from otfs_jax.equalization.linear import mmse, zf
from otfs_jax.estimation.estimate import Estimator
from otfs_jax.estimation.fitted_prior import FittedPrior
from otfs_jax.estimation.lmmse import LMMSEEstimator
from otfs_jax.estimation.spectrum import SpectrumEstimator
from otfs_jax.estimation.threshold import ThresholdEstimator
from otfs_jax.linalg.planar import power
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.simulation.describe import describe
from otfs_jax.simulation.link import Draw, Link
from otfs_jax.simulation.outage import capacity
from otfs_jax.waveform.coded import Coding, frame_code, settled_code
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import isfft, require_ofdm_frame, sfft
from otfs_jax.waveform.pilots import EmbeddedPilot, SuperimposedPilot

_OFFERED = ("channel", "frame", "noise_var", "qam", "pilot", "sent", "code")


class Scheme(eqx.Module):
    """A receiver with the signal that it expects.

    Attributes:
        receiver: A function of one received grid that returns symbols, LLRs or a
            `Detection`. After the grid it is given, by name, those of `channel`, `frame`,
            `noise_var`, `qam`, `pilot`, `sent` and `code` that it requires, and nothing else.
        pilot: The pilot to send. The default is the receiver's own `pilot`, or none.
        ofdm: Send plain OFDM instead of OTFS.
        linear: The receiver is linear in the grid and takes a batch of grids. It then
            runs once for all SNRs.
        code: The code to send. The default is the receiver's own `code`, or none. The
            decoder runs after the receiver, unless its `Detection` has `decoded`.
    """

    receiver: Callable[..., Any]
    pilot: Pilot | None = None
    ofdm: bool = eqx.field(static=True, default=False)
    linear: bool = eqx.field(static=True, default=False)
    code: LDPC | None = eqx.field(static=True, default=None)

    @property
    def needs(self) -> tuple[str, ...]:
        """The arguments that the receiver requires after the grid."""
        _, *others = inspect.signature(self.receiver).parameters.values()
        variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
        names = tuple(
            p.name for p in others if p.default is p.empty and p.kind not in variadic
        )
        for name in names:
            one_of("receiver argument", name, _OFFERED)
        return names

    def layout(self, link: Link) -> Pilot:
        """The pilot that is sent on `link`."""
        pilot = link.layout(self.pilot or getattr(self.receiver, "pilot", None))
        for name in "frame", "qam":
            wanted = getattr(link, name)
            own = getattr(self.receiver, name, wanted)
            if own != wanted:
                raise ValueError(
                    f"The receiver is for {own}, but the link has {wanted}. Use one for both."
                )
        wanted = link.channel.receive_antennas
        if (own := getattr(self.receiver, "receive_antennas", wanted)) != wanted:
            raise ValueError(
                f"The receiver has receive_antennas={own}, but the link has "
                f"receive_antennas={wanted}. Give both the same."
            )
        return pilot

    def coded(self, code: Coding | None, link: Link) -> "Scheme":
        """This scheme with its `code` settled: as `frame_code` makes it, or its own."""
        own = self.code or getattr(self.receiver, "code", None)
        own = own if isinstance(own, LDPC) else None
        fitted = settled_code(code, own, link.qam, self.layout(link))
        if fitted is None:
            if "code" in self.needs:
                raise ValueError(
                    "The receiver asks for a code. Give a code rate, an MCS or an LDPC."
                )
            return self
        # A decoder needs OFDM's variance in each cell, which symbols do not tell.
        soft = [new for old, new in _OFDM_LLRS if self.receiver is old]
        if soft:
            return replace(self, receiver=soft[0], linear=False, code=fitted)
        return replace(self, code=fitted)

    def encode(self, link: Link, draw: Draw) -> Draw:
        """The frame that this scheme sends for `draw`."""
        return link.encode(draw, self.code, self.layout(link)) if self.code else draw

    def frame_bits(self, link: Link) -> int:
        """The user's bits in one frame."""
        if self.code:
            return self.code.num_bits
        return self.layout(link).num_data * link.qam.bits_per_symbol

    def signal(self, link: Link, draw: Draw) -> tuple[Array, Array]:
        """The noiseless received grid of one frame, and its unit-variance noise."""
        sent = self.layout(link).embed(draw.symbols)
        if not self.ofdm:
            return link.transmit(draw, sent), draw.noise
        require_ofdm_frame(link.frame)
        return isfft(link.transmit(draw, sfft(sent))), isfft(draw.noise)

    def __call__(self, y: Array, link: Link, draw: Draw, noise_var: Array) -> Any:
        values = (
            draw.channel,
            link.frame,
            noise_var,
            link.qam,
            self.layout(link),
            draw.symbols,
            self.code,
        )
        offered: dict[str, Any] = dict(zip(_OFFERED, values, strict=True))
        return self.receiver(y, **{name: offered[name] for name in self.needs})

    def energy_per_bit(self, link: Link) -> float:
        """The average energy sent for a data bit, with guards, pilots and code charged."""
        pilot = self.layout(link)
        frame = link.frame
        energy = pilot.num_data * pilot.data_amplitude**2 + power(pilot.grid()).sum()
        prefixes = (
            frame.num_samples / pilot.sender_mask.size
            if frame.guard in ("cp", "rcp")
            else 1
        )
        return float(energy) * prefixes / self.frame_bits(link)


def _ofdm_mmse(y: Array, channel: AnyChannel, frame: Frame, noise_var: Array) -> Array:
    return ofdm.ofdm_mmse(y, channel, frame, noise_var, unbiased=True)


def _one_tap_llrs(
    y: Array, channel: AnyChannel, frame: Frame, noise_var: Array, qam: Constellation
) -> Array:
    return ofdm.ofdm_llrs(y, channel, frame, noise_var, qam, one_tap=True)


_OFDM_LLRS = (
    (ofdm.ofdm_one_tap, _one_tap_llrs),
    (ofdm.ofdm_mmse, ofdm.ofdm_llrs),
    (_ofdm_mmse, ofdm.ofdm_llrs),
)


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
    "ofdm-one-tap": Scheme(ofdm.ofdm_one_tap, ofdm=True, linear=True),
    "ofdm-mmse": Scheme(_ofdm_mmse, ofdm=True),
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


def receiver_names(coded: bool = False) -> tuple[str, ...]:
    """The receivers that `simulate_ber` and `otfs-jax ber` know by name.

    With `coded`, also those that need a code: the "turbo-" receivers, which have the
    decoder inside, and "outage-limit".
    """
    names = (*_KNOWN_CHANNEL, *ESTIMATORS, *_DATA_AIDED)
    turbo = (f"turbo-{name}" for name in _DATA_AIDED)
    return (*names, *turbo, *_NEED_A_CODE) if coded else names


def is_described(scheme: Scheme) -> bool:
    """Whether `describe` tells all that `scheme` does, since none of it is the user's."""
    own = [each.receiver for each in (_KNOWN_CHANNEL | _NEED_A_CODE).values()]
    own += [soft for _, soft in _OFDM_LLRS]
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


def named_scheme(
    name: str,
    link: Link,
    pilot: Callable[[str], Pilot] | None = None,
    max_delay: int | None = None,
    code: Coding | None = None,
) -> Scheme:
    """The scheme called `name`. `pilot` makes an "embedded" or a "superimposed" pilot."""
    one_of("receiver", name, receiver_names(coded=True))
    if code is None and name not in receiver_names():
        raise ValueError(
            f"The receiver {name} needs a code. Give a code rate or an MCS."
        )
    senders = link.channel.send_antennas
    if senders and name not in _WITH_ANTENNAS:
        raise ValueError(
            f"The receiver {name} is for one antenna at each end. Choose among: "
            f"{', '.join(_WITH_ANTENNAS)}."
        )
    if name in _KNOWN_CHANNEL | _NEED_A_CODE:
        return (_KNOWN_CHANNEL | _NEED_A_CODE)[name]
    frame = link.frame
    delay = max(link.channel.delays(frame)) if max_delay is None else max_delay
    kind = "superimposed" if name.endswith("superimposed") else "embedded"
    if pilot is not None:
        sent = pilot(kind)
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
