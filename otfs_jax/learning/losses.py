"""Losses on a receiver's output, and on frames simulated for the purpose."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from otfs_jax.channel.noise import checked_snrs, snr_to_noise_var
from otfs_jax.core.checks import batch_shape, one_of
from otfs_jax.core.errors import InputError
from otfs_jax.equalization.detection import Detection, cell_variances
from otfs_jax.hardware.radio import Hardware, checked_power
from otfs_jax.linalg.planar import power, scale
from otfs_jax.receiver.output import Output
from otfs_jax.simulation.bounds import Reach
from otfs_jax.simulation.link import Draw, Link, receiver_key
from otfs_jax.simulation.schemes import Scheme

TARGETS = "bits", "symbols"
"""What a loss can be taken over."""


def _mean(values: Array, mask: np.ndarray | None) -> Array:
    if mask is None:
        return values.mean()
    if batch_shape(mask=np.shape(mask), cells=values.shape) != values.shape:
        raise InputError(
            f"mask has shape {np.shape(mask)}, for cells {values.shape}. Give one frame's."
        )
    return values.mean(where=np.broadcast_to(mask, values.shape))


def bit_loss(
    llrs: Array, bits: Array | np.ndarray, mask: np.ndarray | None = None
) -> Float[Array, ""]:
    """The cross-entropy of LLRs `[..., M, N, k]`, in nats a bit, over the cells of `mask`."""
    batch_shape(llrs=np.shape(llrs), bits=np.shape(bits))
    return _mean(optax.sigmoid_binary_cross_entropy(llrs, bits).mean(-1), mask)


def symbol_loss(
    found: Array | Detection, sent: Array, mask: np.ndarray | None = None
) -> Float[Array, ""]:
    """The mean squared error of symbols `[..., M, N]`, over the cells of `mask`.

    A `Detection`'s unbiased symbols are first shrunk to the MMSE estimate.
    """
    if isinstance(found, Detection):
        found = scale(1 / (1 + cell_variances(found)), found.symbols)
    batch_shape(found=np.shape(found), sent=np.shape(sent))
    return _mean(power(found - sent), mask)


def scored(output: Output, bits: Array, symbols: Array, over: str) -> Float[Array, ""]:
    """`bit_loss` or `symbol_loss` of a model's `output`, as `over` says."""
    mask = output.known.pilot.data_mask
    if over == "symbols":
        return symbol_loss(output.symbols(), symbols, mask)
    return bit_loss(output.llrs(), bits, mask)


def link_loss(
    links: Link | Sequence[Link],
    snr_db: float | Sequence[float],
    over: str = "bits",
    *,
    hardware: Hardware | None = None,
) -> Callable[..., Array]:
    """A loss `(model, key)` for `train`: send one new frame and score the model on it.

    The model is any receiver, or a `Scheme` of one, and is called as `simulate_ber` calls it.
    It is sent its own pilot if it has one, so the pilot can be trained too. The true channel
    is never a label. A model with a `code` is sent coded frames, and one that asks for a `key`
    gets a new one with each frame.

    Args:
        links: A link, or several that differ in their channel, one of which is drawn.
        snr_db: An SNR in dB, or the two ends of a range to draw it from.
        over: "bits" for `bit_loss`, or "symbols" for `symbol_loss`.
        hardware: What the frames are sent through, as for `simulate_ber`.
    """
    output_power = checked_power(hardware)
    one_of("loss", over, TARGETS)
    links = [links] if isinstance(links, Link) else list(links)
    if not links:
        raise InputError("links is empty. Give at least one Link.")
    for link in links:
        if replace(link, channel=links[0].channel) != links[0]:
            raise InputError(
                f"{link} and {links[0]} differ in more than their channel. Give all links "
                "the same frame, constellation and precision."
            )
    ends = checked_snrs(snr_db)
    if len(ends) > 2:
        raise InputError(
            f"snr_db is {snr_db}. Give one value in dB, or a range's two ends."
        )

    reaches = [Reach(link) for link in links]

    def loss(model: Any, key: Array, inference: bool = False) -> Array:
        scheme = model if isinstance(model, Scheme) else Scheme(model)
        scheme = scheme.coded(None, links[0]).for_decoder()
        for reach in reaches:
            reach.warn_if_beyond(scheme, "The model")
        frame_key, snr_key, link_key = jax.random.split(key, 3)
        snr = jax.random.uniform(snr_key, (), jnp.float32, ends.min(), ends.max())
        noise_var = snr_to_noise_var(snr).astype(np.finfo(links[0].precision).dtype)
        if hardware is not None:
            noise_var *= jnp.asarray(output_power, noise_var.dtype)

        if len(links) > 1 and "channel" in scheme.needs:
            raise InputError(
                "The model asks for the true channel. Train it on one link only."
            )

        def drawn(link: Link) -> Draw:
            return scheme.encode(link, scheme.own_link(link).draw(frame_key))

        def send(link: Link) -> Array:
            return scheme.received(link, drawn(link), hardware)(noise_var)

        choice = jax.random.randint(link_key, (), 0, len(links), jnp.int32)
        y = lax.switch(choice, [partial(send, link) for link in links])
        # A key gives every link the same bits.
        draw = drawn(links[0])
        known = scheme.known(
            links[0], draw, noise_var, receiver_key(frame_key), hardware
        )
        output = Output.of(
            scheme.contract, y, replace(known, is_training=not inference)
        )
        return scored(output, draw.bits, draw.symbols, over)

    return loss
