"""Warnings of a link whose channels are not what a receiver, or the SNR, assumes."""

import warnings
from numbers import Integral, Real

import numpy as np

from otfs_jax.channel.own import OwnChannels
from otfs_jax.channel.survey import doppler_slack
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.schemes import Scheme
from otfs_jax.waveform.pilots import EmbeddedPilot

_NEGLIGIBLE = 1e-6  # A share of the channel's power.
_FAR_FROM_UNIT_DB = 10.0


class Reach:
    """How far a link's channels reach in delay and Doppler. It warns if their power is odd."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._is_measured = isinstance(link.source, OwnChannels)
        self._powers = link.source.tap_powers(link.frame)
        power_db = 10 * np.log10(self._powers.sum() + 1e-300)
        if abs(power_db) > _FAR_FROM_UNIT_DB:
            warnings.warn(
                f"The channels' mean power is {power_db:.0f} dB, but the SNR is defined for "
                "0 dB. Unless you mean that, scale the taps to a mean power of 1.",
                stacklevel=1,
            )
        self._doppler = link.source.doppler_bound(link.frame)

    def warn_if_beyond(self, scheme: Scheme, name: str) -> None:
        """Warn if the channels exceed the receiver's bounds. An experiment may mean that."""
        contract = scheme.contract
        pilot = scheme.layout(self._link)
        model = contract.layers[-1]
        delays = [contract.own("max_delay", Integral)]
        dopplers = [contract.own("max_doppler", Real)]
        if isinstance(pilot, EmbeddedPilot) and not contract.has_channel:
            delays.append(pilot.max_delay)
        if isinstance(model, Receiver):
            delays.append(getattr(model.estimator, "max_delay", None))
            dopplers.append(getattr(model.estimator, "max_doppler", None))
        delays = [int(bound) for bound in delays if isinstance(bound, Integral)]
        dopplers = [float(bound) for bound in dopplers if isinstance(bound, Real)]

        found = [self._beyond_delay(min(delays))] if delays else []
        if dopplers:
            found.append(self._beyond_doppler(min(dopplers), "raise its `max_doppler`"))
        elif isinstance(model, Receiver):
            limit = pilot.frame.doppler_limit
            found.append(self._beyond_doppler(limit, "widen the `subcarrier_spacing`"))
        for excess in filter(None, found):
            warnings.warn(f"{name} {excess}.", stacklevel=1)

    def _beyond_delay(self, bound: int) -> str | None:
        powers = self._powers / (self._powers.sum() or 1)
        if (share := powers[bound + 1 :].sum()) <= _NEGLIGIBLE:
            return None
        longest = np.flatnonzero(powers)[-1]
        return (
            f"allows for delays up to {bound} samples, but the channel's reach {longest}, "
            f"with {100 * share:.2g}% of its power beyond. Expect an error floor, or give a "
            f"`max_delay` of {longest}"
        )

    def _beyond_doppler(self, bound: float, fix: str) -> str | None:
        slack = 1e-6 * bound
        if self._is_measured:
            slack = doppler_slack(bound, self._link.frame)
        if self._doppler <= bound + slack:
            return None
        return (
            f"allows for Doppler shifts up to {bound:.0f} Hz, but the channel's reach "
            f"{self._doppler:.0f} Hz. Expect an error floor, or {fix}"
        )
