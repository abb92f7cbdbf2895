"""The oscillator's phase in each sample, from what was received and what was expected.

A belief about a phase θ is Tikhonov's density, exp(Re(conj(a)·e^jθ)). It is held as the complex
number a, whose angle is the likeliest phase and whose size is the precision. Evidence adds to
it, and a Wiener step of variance q takes it to a / (1 + q·|a|) (Colavolpe, Barbieri and Caire,
2005). One pass runs forwards and one backwards, and no phase is ever unwrapped.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.hardware.oscillator import Wander
from otfs_jax.linalg.elementwise import reciprocal
from otfs_jax.linalg.planar import power, scale
from otfs_jax.parallel.varying import varying_like
from otfs_jax.waveform.guards import Blocks

_GROUP = 4  # Samples that are taken to share a phase.
_SUREST = 1e-8  # The variance of a phase that is known.


class Phase(NamedTuple):
    """What a frame shows of the oscillator.

    Attributes:
        rotation: E[e^jθ] in each sample, given all others.
        jumps: The belief about a jump of θ at the start of each symbol, beyond its steps.
    """

    rotation: Complex[Array, "B Q"]
    jumps: Complex[Array, " N"]


def _size(belief: Array) -> Array:
    return jnp.sqrt(power(belief) + 1e-12)


def _passes(
    evidence: Complex[Array, " K"], steps: Float[Array, " K"], start_var: Array
) -> tuple[Complex[Array, " K"], Complex[Array, " K"]]:
    """What all earlier and all later groups say of each. `steps` lead up to the groups."""

    def advance(before: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
        own, step = group
        ahead = scale(reciprocal(1 + step * _size(before)), before)
        return ahead + own, ahead

    first = reciprocal(start_var + _SUREST)
    start = jnp.stack([first, 0 * first]).astype(evidence.dtype)
    groups = (
        jnp.stack([evidence, evidence[::-1]], -1),
        jnp.stack([steps, jnp.roll(steps[::-1], 1)], -1),
    )
    both = lax.scan(advance, varying_like(start, groups), groups)[1]
    return both[:, 0], both[::-1, 1]


def follow(evidence: Complex[Array, "B Q"], wander: Wander, layout: Blocks) -> Phase:
    """The phase, from each sample's `evidence`."""
    size = math.gcd(_GROUP, layout.shape[0])
    times = layout.cut(np.arange(layout.count * layout.period)).reshape(-1, size)
    gaps = np.diff(times.mean(1), prepend=0).astype(evidence.real.dtype)
    each = evidence.reshape(-1, size)
    sums = each.sum(1)
    earlier, later = _passes(sums, wander.step_var * gaps, wander.start_var)
    others = (earlier + later + sums)[:, None] - each
    # I₁(|a|) / I₀(|a|), to within 4%, and exactly at both ends.
    sure = reciprocal(0.5 + jnp.sqrt(power(others) + 2.25))
    rotation = scale(sure * jnp.exp(-wander.white_var / 2), others)
    firsts = slice(None, None, layout.shape[0] // size)
    before, after = earlier[firsts], (later + sums)[firsts]
    jumps = scale(reciprocal(_size(before) + _size(after)), after * before.conj())
    return Phase(rotation.reshape(evidence.shape), lax.stop_gradient(jumps))
