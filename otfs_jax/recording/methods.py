"""The receiver for a recording's frames, with the estimator that it needs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax.tree_util import Partial

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.checks import one_of, real_number
from otfs_jax.core.errors import InputError
from otfs_jax.equalization.tuned import TunedMMSE
from otfs_jax.receiver.catalog import CATALOG, recording_names
from otfs_jax.receiver.contract import Contract
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.receiver.wrappers import as_field, inference_mode
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import NoPilot, Pilot

AnyReceiver = str | Callable[..., Any]
"""A name from the catalog, or any receiver that keeps the contract."""


class Method(eqx.Module):
    """A receiver, and where the channel and the noise that it asks for come from.

    Attributes:
        pilot: It has `send_antennas` only for several, and the results have its shape.
        receive_antennas: R, if either end has several antennas.
        estimator: It finds the channel, unless that is given or `receiver` finds its own.
        code: Its decoder follows the receiver, unless that has it inside.
    """

    pilot: Pilot
    qam: Constellation
    receive_antennas: int | None = eqx.field(static=True)
    estimator: Receiver | None
    receiver: Callable[..., Any]
    code: LDPC | None = eqx.field(static=True)

    @property
    def layout(self) -> Pilot:
        """The pilot, with a transmit axis wherever the channel has one."""
        if self.receive_antennas is None:
            return self.pilot
        return self.pilot.with_antennas(self.pilot.num_senders)


def own_part(receiver: AnyReceiver, name: str, kind: Any) -> Any:
    """What a model brings along under `name`, or None."""
    return Contract.of(receiver).own(name, kind) if callable(receiver) else None


def is_self_contained(receiver: AnyReceiver) -> bool:
    """Whether it works from its own pilot, and asks for no channel."""
    if isinstance(receiver, str) or "channel" in Contract.of(receiver).required:
        return False
    return not isinstance(own_part(receiver, "pilot", Pilot), NoPilot | None)


def receive_axis(receiver: AnyReceiver, pilot: Pilot, count: int | None) -> int | None:
    """R, if either end has several antennas, for a recording with `count` of them."""
    model: Any = Contract.of(receiver).layers[-1] if callable(receiver) else None
    own = getattr(model, "receive_antennas", count or (pilot.send_antennas and 1))
    if (own or 1) != (count or 1):
        raise InputError(
            f"The model has {own or 1} receive antennas, but the recording has "
            f"{count or 1}. Use a model for that many, or none."
        )
    return own


def _named(name: str, code: LDPC | None) -> Callable[..., Any]:
    """With a code, a name stands for its "turbo-" receiver, if it has one."""
    one_of("receiver", name, recording_names())
    turbo = CATALOG.get(f"turbo-{name}") if code else None
    return (turbo or CATALOG[CATALOG[name].recorded or name]).load()


def _as_callable(receiver: AnyReceiver, code: LDPC | None) -> Callable[..., Any]:
    if isinstance(receiver, str):
        return _named(receiver, code)
    contract = Contract.of(receiver)
    if type(contract.layers[-1]) is TunedMMSE:  # It is "mmse" with a σ² of its own.
        return Partial(_named("mmse", None), noise_var=contract.own_noise_var)
    return as_field(inference_mode(receiver))


def choose_method(
    receiver: AnyReceiver,
    pilot: Pilot,
    qam: Constellation,
    *,
    estimates: bool,
    max_delay: int | None,
    max_doppler: float | None,
    finds_carrier: bool,
    code: LDPC | None,
    receive_antennas: int | None,
) -> Method:
    """The method for a name or a model, with an estimator if it `estimates` the channel."""
    pilot = pilot.squeezed()
    chosen = _as_callable(receiver, code)
    contract = Contract.of(chosen if isinstance(receiver, str) else receiver)
    contract.check(pilot, qam, "the recording")
    contract.require("channel", "noise_var", *["code"] * (code is not None))
    antennas = receive_axis(receiver, pilot, receive_antennas)
    if isinstance(model := contract.layers[-1], Receiver):
        return Method(pilot, qam, antennas, model, chosen, code)
    if not estimates:
        return Method(pilot, qam, antennas, None, chosen, code)

    if max_doppler is not None and finds_carrier and not antennas:
        # An estimated carrier offset takes up to the largest Doppler shift with it.
        max_doppler = 2 * real_number("max_doppler", max_doppler)
    is_detect = isinstance(receiver, str) and receiver == "detect"
    estimator = Receiver(
        pilot.frame,
        qam,
        pilot,
        max_delay,
        max_doppler,
        code=code if is_detect else None,
        receive_antennas=antennas,
    )
    # The estimator's own last iterations are "detect".
    return Method(
        pilot, qam, antennas, estimator, estimator if is_detect else chosen, code
    )
