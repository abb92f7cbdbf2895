"""How well a receiver's amplifier explains a frame whose data is known.

The bits give the samples s that entered the amplifier f. The receiver, told those bits, finds
the channel H. With the best gain g, which no frame can tell from the channel's own,

    loss = ln(‖y − g·H·f(s)‖² / ‖y‖²)

is the negative log-likelihood of a sample, for Gaussian noise of unknown power. H is at its
best for f, so its change adds nothing to the gradient, and nothing flows back through the receiver.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from otfs_jax.channel.taps import apply_channel
from otfs_jax.coding.decoder import CERTAIN
from otfs_jax.core.errors import InputError
from otfs_jax.hardware.amplifiers import amplified
from otfs_jax.linalg.planar import power, scale
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.waveform.coded import frame_bits
from otfs_jax.waveform.modem import demodulate, modulate

_ROUNDS = 4  # Of estimation, with the data known.
_EXACT = 1e-9  # A smaller share of the power is rounding.


def _fixed(model: Receiver) -> Receiver:
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)


def _estimator(model: Receiver) -> Receiver:
    """A receiver with `model`'s hardware and estimator, which only finds the channel."""
    return Receiver(
        *(model.frame, model.qam, model.pilot),
        max_delay=model.max_delay,
        max_doppler=model.max_doppler,
        estimator=model.estimator,
        rounds=_ROUNDS,
        iterations=1,
        receive_antennas=model.receive_antennas,
        hardware=model.hardware,
    )


def sample_loss(
    model: Any, y: Complex[Array, "... M N"], bits: Int[Array, "... M N k"] | None
) -> Float[Array, ""]:
    """The loss above, for one frame. With no `bits`, it is 0 unless the frame's CRC holds."""
    hardware = model.hardware if isinstance(model, Receiver) else None
    if hardware is None or hardware.amplifier is None:
        raise InputError(
            'The loss over "samples" trains an amplifier, but the model has none. Give a '
            "Receiver with `hardware=Hardware(LearnedAmplifier())`."
        )
    fixed, counts = _fixed(model), True
    if bits is None:
        if model.code is None:
            raise InputError(
                "There are no bits, and no CRC to vouch for the receiver's own. Give `bits`, "
                "or the `code` that was sent."
            )
        decoded = fixed(y).decoded
        assert decoded is not None
        bits, counts = frame_bits(decoded.bits, model.code, model.pilot), decoded.ok

    prior = CERTAIN * (2 * bits.astype(y.real.dtype) - 1)
    channel = _estimator(fixed)(y, prior=prior).channel
    assert channel is not None
    sent = modulate(fixed.pilot.embed(fixed.qam.map(bits, y.dtype)), model.frame)
    heard = apply_channel(channel, amplified(hardware.amplifier, sent))

    peak = jnp.abs(y).max() + 1e-30
    y, expected = (scale(1 / peak, x) for x in (y, demodulate(heard, model.frame)))
    gain = jnp.vdot(expected, y) / (power(expected).sum() + _EXACT)
    left, total = power(y - gain * expected).sum(), power(y).sum()
    return jnp.where(counts, jnp.log((left + _EXACT) / (total + _EXACT) + _EXACT), 0)
