"""Cycle slips: data with no pilot can fit a wrong phase just as well as the right one.

A turn that maps the constellation onto itself leaves valid data. In OFDM each symbol can turn by
itself. In OTFS all turn together, and a phase that climbs by 2π/N a symbol shifts the data by a
Doppler bin. Only the jumps that the oscillator would have had to make tell these apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from otfs_jax.equalization.belief import Belief
from otfs_jax.linalg.planar import phasor, power
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame, waveform_of

_TURNS = np.exp(2j * np.pi * np.arange(8) / 8)
_SHIFTS = np.array([0, 1, -1])
_PREFERENCE = 3.0  # In nats, for leaving the data as it is.


class Slip(NamedTuple):
    """What puts the data right.

    Attributes:
        turns: A factor on the grid, or on each of its columns.
        shift: The Doppler bins to move it by.
        chance: The share of the frame that is expected to be wrong even so.
    """

    turns: Complex[Array, " #N"]
    shift: Int[Array, ""]
    chance: Float[Array, ""]

    def mend(self, belief: Belief) -> Belief:
        mean = jnp.roll(belief.mean, self.shift, -1) * self.turns[None, None]
        return belief._replace(mean=mean)

    def factors(self, symbols: int) -> Complex[Array, " N"]:
        """The same, as a factor on the samples of each symbol."""
        climbs = 2 * np.pi / symbols * self.shift * jnp.arange(symbols)
        return self.turns * phasor(climbs.astype(self.chance.dtype))


def _likeliest(logs: Float[Array, "*rows options"]) -> tuple[Array, Array]:
    """The best option and its chance. The first is preferred."""
    best = jnp.argmax(logs.at[..., 0].add(_PREFERENCE), -1)
    chances = jnp.take_along_axis(jax.nn.softmax(logs), best[..., None], -1)
    return best, chances[..., 0]


def find_slip(jumps: Complex[Array, " N"], qam: Constellation, frame: Frame) -> Slip:
    """The slip that explains the `jumps` of a `Phase` best."""
    turns = jnp.asarray(_TURNS, jumps.dtype)
    points = turns[:, None] * qam.points.astype(turns.dtype)[None]
    is_same = power(points - qam.nearest(points)).max(1) < 1e-3
    free = jumps[: waveform_of(frame).variance_shape[1]]
    logs = (free[:, None] * turns.conj()[None]).real
    best, chances = _likeliest(jnp.where(is_same[None], logs, -jnp.inf))
    right = jnp.cumprod(chances).mean()

    shift = jnp.int32(0)
    if frame.waveform == "otfs" and len(jumps) >= len(_SHIFTS):
        climbs = jnp.asarray(np.exp(2j * np.pi * _SHIFTS / len(jumps)), jumps.dtype)
        index, chance = _likeliest((jumps[1:].sum() * climbs.conj()).real)
        shift, right = jnp.asarray(_SHIFTS, jnp.int32)[index], right * chance
    return Slip(jnp.cumprod(turns[best]), shift, 1 - right)
