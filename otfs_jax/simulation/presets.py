"""The named receivers that must be made for a link. `receiver/catalog.py` lists them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from otfs_jax.channel.profiles import Profile
from otfs_jax.equalization.message_passing import message_passing
from otfs_jax.estimation.estimate import Estimator
from otfs_jax.estimation.fitted_prior import FittedPrior
from otfs_jax.estimation.lmmse import LMMSEEstimator
from otfs_jax.estimation.spectrum import SpectrumEstimator
from otfs_jax.estimation.threshold import ThresholdEstimator
from otfs_jax.receiver.catalog import BOUNDED, CATALOG, CODED, Entry
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.simulation.link import Link
from otfs_jax.waveform.coded import Coding, frame_code
from otfs_jax.waveform.layout import Pilot


@dataclass(frozen=True)
class Setting:
    """What a named receiver is made for.

    Attributes:
        max_delay: The bound that the user gave, if any.
    """

    entry: Entry
    link: Link
    pilot: Pilot
    max_delay: int | None
    code: Coding | None

    @property
    def bounds(self) -> tuple[int, float]:
        """The largest delay and Doppler shift, for a receiver that is told them."""
        return longest_delay(self.link, self.max_delay), self.link.channel.max_doppler

    def receiver(self, *bounds: Any, **options: Any) -> Receiver:
        link = self.link
        antennas = link.channel.receive_antennas
        parts = link.frame, link.qam, self.pilot
        return Receiver(*parts, *bounds, receive_antennas=antennas, **options)


def longest_delay(link: Link, max_delay: int | None) -> int:
    """`max_delay`, or by default the channel's."""
    return max(link.channel.delays(link.frame)) if max_delay is None else max_delay


def data_aided(setting: Setting) -> Receiver:
    code = None
    if setting.entry.group == CODED and setting.code is not None:
        link = setting.link
        code = frame_code(setting.code, link.qam, link.layout(setting.pilot))
    is_told = CATALOG[setting.entry.name.removeprefix("turbo-")].group == BOUNDED
    return setting.receiver(
        *setting.bounds if is_told else [setting.max_delay], code=code
    )


def learned(setting: Setting, prior: FittedPrior | None = None) -> Receiver:
    estimator = SpectrumEstimator(setting.max_delay, prior)
    return setting.receiver(estimator=estimator, rounds=0, iterations=1)


def fitted(setting: Setting) -> Receiver:
    return learned(setting, FittedPrior())


def _told_bounds(setting: Setting, estimator: Estimator) -> Receiver:
    return setting.receiver(*setting.bounds, estimator=estimator, iterations=1)


def threshold(setting: Setting) -> Receiver:
    return _told_bounds(setting, ThresholdEstimator())


def lmmse(setting: Setting, powers: np.ndarray | None = None) -> Receiver:
    return _told_bounds(setting, LMMSEEstimator(*setting.bounds, powers))


def lmmse_flat(setting: Setting) -> Receiver:
    taps = setting.bounds[0] + 1
    return lmmse(setting, np.full(taps, 1 / taps))


def lmmse_profile(setting: Setting) -> Receiver:
    link = setting.link
    return lmmse(setting, link.channel.tap_powers(link.frame)[: setting.bounds[0] + 1])


def pruned(setting: Setting) -> Callable[..., Any]:
    """Message passing. A path at a whole Doppler fills one bin, and other edges only take time."""
    model = setting.link.channel
    if model.fading != "integer":
        return message_passing
    assert isinstance(model.profile, Profile)
    paths = len(model.profile.delays)
    if model.delay_mode != "fractional":  # The most that one tap can hold.
        paths -= len(model.delays(setting.link.frame)) - 1
    return partial(message_passing, doppler_taps=paths)
