"""The numbered frames of a simulation, drawn on all devices."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt

from otfs_jax.channel.own import DrawnChannels, StoredChannels
from otfs_jax.channel.taps import AnyChannel
from otfs_jax.core.checks import seed_number
from otfs_jax.core.errors import InputError
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.cluster import on_all_devices, over_devices
from otfs_jax.simulation.link import Link, channel_key, draws_its_own


class Frames:
    """Frame i has the key `fold_in(key(seed), i)`.

    The channels are drawn by a small program of their own. So the receivers' program, which
    is slow to compile, serves every channel whose taps have the same delays.

    Attributes:
        channel_of: The function from a frame's key to its channel.
    """

    def __init__(self, link: Link, seed: int) -> None:
        self._link = link
        self._seed = seed_number(seed)
        self._is_stored = isinstance(link.channel, StoredChannels)
        self.channel_of = Bound(_sampled, link.channel_sampler(()))
        if draws_its_own(link):
            self._is_stored = False
            self.channel_of = Bound(_drawn, link)

    @cached_property
    def _draw(self) -> Bound:
        return on_all_devices(
            Bound(_with_channel, self.channel_of, np.uint32(self._seed))
        )

    def map(self, function: Bound, indices: UInt[np.ndarray, " count"]) -> Any:
        """`function(key, channel)` of each of these frames, stacked."""
        link = self._link
        checks = isinstance(link.source, DrawnChannels)
        work = Bound(_on_frame, function, np.uint32(self._seed), checks)
        if self._is_stored:
            taps = link.channel.numbered(
                link.frame, link.precision, self._seed, indices
            )
            results, is_finite = over_devices(work, (indices, taps))
        else:
            results, is_finite = over_devices(work, indices, first=self._draw)
        if checks and not is_finite.all():
            raise InputError(
                f"The channel of frame {indices[~is_finite][0]} is not finite. If it is from "
                "channel_from_paths, keep its delays, in seconds, within its max_delay."
            )
        return results


def _key(seed: Array, index: Array) -> Array:
    return jax.random.fold_in(jax.random.key(seed), index)


def _sampled(sampler: Bound, key: Array) -> AnyChannel:
    return sampler(channel_key(key))


def _drawn(link: Link, key: Array) -> AnyChannel:
    return link.draw(key).channel


def _with_channel(
    channel_of: Bound, seed: Array, index: Array
) -> tuple[Array, AnyChannel]:
    return index, channel_of(_key(seed, index))


def _on_frame(
    function: Bound, seed: Array, checks: bool, frame: tuple[Array, AnyChannel]
) -> tuple[Any, Bool[Array, ""] | None]:
    index, channel = frame
    is_finite = jnp.isfinite(channel.taps).all() if checks else None
    return function(_key(seed, index), channel), is_finite
