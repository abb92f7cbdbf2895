"""A user's detector behind a `Receiver`'s estimate of the channel, for one frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from otfs_jax.core.errors import InputError
from otfs_jax.equalization.detection import Detection, expected_errors
from otfs_jax.receiver.contract import Contract, Known
from otfs_jax.receiver.output import Output
from otfs_jax.waveform.coded import decode_frame, llrs_to_grid

NO_SIGNAL = 1e9
"""The error variance of symbols that nothing is known of."""


def run_detector(
    detector: Callable[..., Any],
    y: Complex[Array, "R M N"],
    known: Known,
    prior: Array | None,
    silent: Bool[Array, ""],
) -> Detection:
    """What `detector` finds, and after it any decoder. A `silent` frame is a stand-in."""
    contract = Contract.of(detector)
    pilot = known.pilot
    channel = known.channel
    assert channel is not None
    if prior is not None and "prior" not in contract.optional:
        raise InputError(
            "A prior was given, but the detector takes none. Give it an optional argument "
            "`prior`, or leave that out."
        )
    more = {} if prior is None else {"prior": prior}
    y = y.reshape(*channel.receive_axes, *pilot.frame.shape)
    found = Output.of(contract, y, known, **more).detection(y, channel)

    llrs = jnp.where(silent, 0, found.llrs)
    decoded = found.decoded
    if decoded is not None:
        decoded = replace(decoded, ok=decoded.ok & ~silent)
    elif known.code is not None:
        decoded = decode_frame(llrs, known.code, pilot)
        llrs = llrs_to_grid(decoded.llrs, pilot)
    return Detection(
        jnp.where(silent, 0, found.symbols),
        jnp.where(silent, NO_SIGNAL, found.noise_var),
        llrs,
        predicted_ber=expected_errors(llrs, pilot.data_mask),
        decoded=decoded,
    )
