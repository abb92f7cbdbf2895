"""One frame of a simulation: drawn, sent to every receiver at every SNR, and scored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from otfs_jax.channel.taps import AnyChannel, as_heard
from otfs_jax.coding.ldpc import ITERATIONS
from otfs_jax.equalization import turbo
from otfs_jax.equalization.detection import Detection
from otfs_jax.estimation.estimate import channel_error
from otfs_jax.hardware.radio import Hardware
from otfs_jax.linalg.planar import scale, total
from otfs_jax.receiver.output import Output
from otfs_jax.simulation.link import Draw, Link, draw_with, receiver_key
from otfs_jax.simulation.schemes import Scheme
from otfs_jax.waveform.coded import decode_frame

# A decoder after a receiver gets as many iterations as one inside it can take in all.
_ITERATIONS = turbo.ROUNDS * turbo.SWEEPS + ITERATIONS


class Score(NamedTuple):
    """One frame's result.

    Attributes:
        bit_errors: Among the message's bits, if there is a code.
        channel_error: That of the receiver's estimate, for a pair of antennas, or zero.
        block_error: 1 if the message is wrong or its CRC fails. Zero with no code.
    """

    bit_errors: Int[ArrayLike, "..."] = np.int32(0)
    channel_error: Float[ArrayLike, "..."] = np.float32(0)
    block_error: Int[ArrayLike, "..."] = np.int32(0)


def _count(wrong: Array) -> Int[Array, ""]:
    return total(wrong.astype(jnp.int32).ravel(), 0, slices=8)[0].astype(jnp.int32)


def _score(output: Output, draw: Draw) -> Score:
    score = Score()
    found = output.found
    decoded = None
    if isinstance(found, Detection):
        decoded = found.decoded
        if found.channel is not None:
            frame = output.known.pilot.frame
            both = (as_heard(each, frame) for each in (found.channel, draw.channel))
            error = channel_error(*both).mean()
            score = Score(channel_error=error.astype(jnp.float32))

    pilot = output.known.pilot
    code = output.known.code
    if code is None:
        wrong = (output.bits() != draw.bits) & pilot.data_mask[..., None]
        return score._replace(bit_errors=_count(wrong))
    if decoded is None:
        decoded = decode_frame(output.llrs(), code, pilot, _ITERATIONS)
    errors = _count(decoded.bits != draw.message)
    failed = _count((errors > 0) | ~decoded.ok)
    return score._replace(bit_errors=errors, block_error=failed)


def _drawn(scheme: Scheme, link: Link, key: Array, channel: AnyChannel) -> Draw:
    """The frame that `scheme` sends. XLA merges what several schemes draw alike."""
    return scheme.encode(link, draw_with(scheme.own_link(link), key, channel))


def _equalized(
    scheme: Scheme, link: Link, draw: Draw, noise_var: Array, is_wanted: Array
) -> Callable[[Array], Array]:
    """A linear receiver's symbols at any σ², from its results for the signal and the noise."""
    both = jnp.stack(scheme.signal(link, draw))
    signal, noise = lax.cond(
        is_wanted,
        lambda: scheme(both, link, draw, noise_var),
        lambda: jnp.zeros((2, *draw.symbols.shape), both.dtype),
    )
    return lambda noise_var: signal + scale(jnp.sqrt(noise_var), noise)


def _run_scheme(
    scheme: Scheme,
    link: Link,
    hardware: Hardware | None,
    key: Array,
    channel: AnyChannel,
    noise_vars: Array,
    active: Array,
) -> Score:
    """Score one frame at every SNR that is still `active`."""
    draw = _drawn(scheme, link, key, channel)
    contract = scheme.contract
    # Removing a pilot is not linear in the grid, and hardware is not in the noise.
    is_linear = scheme.linear and not contract.needs_removal(scheme.layout(link))
    is_linear &= hardware is None
    if is_linear:
        at = _equalized(scheme, link, draw, noise_vars[0], active.any())
    else:
        at = scheme.received(link, draw, hardware)

    def point(noise_var: Array) -> Score:
        y = at(noise_var)
        known = scheme.known(link, draw, noise_var, receiver_key(key), hardware)
        if contract.traits.is_limit:
            return Score(block_error=_count(~contract.call(y, known)))
        if is_linear:
            return _score(Output(y, contract, known), draw)
        return _score(Output.of(contract, y, known), draw)

    def point_if_open(pair: tuple[Array, Array]) -> Score:
        is_open, noise_var = pair
        return lax.cond(is_open, point, lambda _: Score(), noise_var)

    return lax.map(point_if_open, (active, noise_vars))


def score_frame(
    link: Link,
    hardware: Hardware | None,
    schemes: list[Scheme],
    noise_vars: Array,
    active: Array,
    key: Array,
    channel: AnyChannel,
    code: str,
) -> Score:
    """The scores `[schemes, SNRs]` of one frame. New fingerprints in `code` compile it again."""
    results = [
        _run_scheme(s, link, hardware, key, channel, noise_vars[i], active[i])
        for i, s in enumerate(schemes)
    ]
    return Score(*map(jnp.stack, zip(*results, strict=True)))


def score_point(
    scheme: Scheme,
    link: Link,
    hardware: Hardware | None,
    noise_var: Array,
    key: Array,
    channel: AnyChannel,
) -> Score:
    """The score of one frame at one SNR. The receiver is called in no loop or branch."""
    draw = _drawn(scheme, link, key, channel)
    y = scheme.received(link, draw, hardware)(noise_var)
    known = scheme.known(link, draw, noise_var, receiver_key(key), hardware)
    return _score(Output.of(scheme.contract, y, known), draw)


def trial(
    scheme: Scheme, link: Link, noise_var: Array, key: Array, channel: AnyChannel
) -> Any:
    """All of a frame that a user's code can touch: what is sent, and what is found."""
    draw = _drawn(scheme, link, key, channel)
    signal, noise = scheme.signal(link, draw)
    known = scheme.known(link, draw, noise_var, receiver_key(key))
    contract = scheme.contract
    return contract.call(*contract.prepare(signal + noise, known))
