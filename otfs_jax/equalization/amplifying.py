"""The amplifier's link of the chain, for one frame.

Around the belief about each sample, s = m + √v·ξ, it takes the amplifier for a straight line:

    f(s) ≈ mean + direct·ξ + mirror·conj(ξ) + distortion

The terms are moments over a few values of ξ, so any function of samples serves. While nothing
is known of the data this is Bussgang's model, and as the belief firms up the distortion
vanishes. The solve then looks for the amplifier's output, as if that were the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.equalization.belief import (
    LEAST_VAR,
    TINY,
    Belief,
    expected_grid,
    sample_variances,
    unknown_samples,
)
from otfs_jax.equalization.solving import has_cell_variances
from otfs_jax.hardware.amplifiers import Amplifier, amplified
from otfs_jax.hardware.learned import LearnedAmplifier
from otfs_jax.linalg.elementwise import at_least, reciprocal
from otfs_jax.linalg.planar import add_all, power, scale, stored
from otfs_jax.linalg.trace import LEAST_SHARE
from otfs_jax.waveform.frame import blocks_of, waveform_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import to_blocks, to_grid

_SPOKES = 4


def _probes() -> tuple[np.ndarray, np.ndarray]:
    """Values of a complex Gaussian ξ and their weights: two of Gauss and Laguerre's rings."""
    powers, weights = np.polynomial.laguerre.laggauss(2)
    turns = (np.arange(_SPOKES) + np.array([[0], [0.5]])) / _SPOKES
    values = np.sqrt(powers)[:, None] * np.exp(2j * np.pi * turns)
    return values.ravel(), weights.repeat(_SPOKES) / _SPOKES


class Line(NamedTuple):
    """The terms of the formula above, for each sample.

    Attributes:
        output: What the solve is to believe. With the pilot, its mean gives `mean`.
        distortion: The power that the line leaves out.
    """

    output: Belief
    direct: Complex[Array, "S N M"]
    mirror: Complex[Array, "S N M"]
    distortion: Float[Array, "S N M"]


@dataclass(frozen=True)
class AmplifierLink:
    """An amplifier between the grid and the channel.

    Attributes:
        unit: Its output is divided by this, which the channel is taken to include.
    """

    amplifier: Callable[[Array], Array]
    pilot: Pilot
    unit: Complex[Array, ""] | None = None

    def __call__(self, belief: Belief) -> Line:
        """The line around `belief`."""
        pilot, frame = self.pilot, self.pilot.frame
        sent = self._samples(expected_grid(belief, pilot))
        # Each sample has its probes turned, so that an amplifier's memory adds no bias.
        turns = np.exp(2j * np.pi * np.random.default_rng(0).random(sent.shape))
        turns = jnp.asarray(turns, sent.dtype)
        spread = scale(self._deviations(belief), turns)
        values, weights = _probes()
        offsets = jnp.asarray(values, sent.dtype).reshape(-1, 1, 1, 1)
        probes = sent[None] + offsets * spread[None]
        outputs = jnp.unstack(stored(lambda x: jax.vmap(self._amplify)(x), probes))

        def moment(factors: np.ndarray, terms: list[Array]) -> Array:
            pairs = zip((weights * factors).tolist(), terms, strict=True)
            return add_all([factor * term for factor, term in pairs])

        ones = np.ones_like(weights)
        mean = moment(ones, list(outputs))
        rest = [output - mean for output in outputs]
        direct = moment(values.conj(), rest) * turns.conj()
        mirror = moment(values, rest) * turns
        var = moment(ones, [power(each) for each in rest])
        distortion = at_least(var - power(direct) - power(mirror), 0)

        amplitude = jnp.asarray(pilot.data_amplitude, var.dtype)
        grid = to_grid(mean.reshape(-1, *frame.block_shape), frame)
        grid -= pilot.grid(grid.dtype).reshape(-1, *frame.shape)
        var = self._pooled(var, belief) / amplitude**2
        if has_cell_variances(frame):  # Only the mean gain keeps the cells apart.
            gain = power(self.gain(belief, direct))
            own = self._pooled(sample_variances(belief, pilot), belief) / amplitude**2
            var = gain * belief.var + at_least(var - gain * own, 0)
        output = Belief(scale(1 / amplitude, grid), at_least(var, LEAST_VAR**2))
        return Line(output, direct, mirror, distortion)

    def back(self, line: Line, belief: Belief, found: Belief) -> Belief:
        """The estimate of the data, from what the solve `found` of the amplifier's output.

        In each sample it is the widely linear MMSE estimate of ξ. As in the solve, the
        belief is then divided out.
        """
        pilot, frame = self.pilot, self.pilot.frame
        _, direct, mirror, distortion = line
        step = found.mean - line.output.mean
        if has_cell_variances(frame):
            gain = self.gain(belief, direct)
            per_gain = reciprocal(power(gain) + TINY)
            var = found.var + at_least(line.output.var - power(gain) * belief.var, 0)
            mean = belief.mean + step * scale(per_gain, gain.conj())
            return Belief(mean, var * per_gain)

        squared = jnp.asarray(pilot.data_amplitude, found.var.dtype) ** 2
        noise = squared * found.var.mT + distortion
        signal = power(direct) + power(mirror)
        unit = reciprocal(signal + noise + 1e-30)
        signal, noise = signal * unit, noise * unit
        area = ((power(direct) - power(mirror)) * unit) ** 2
        per_determinant = reciprocal(area + noise * (1 + signal) + TINY)
        error = self._samples(step)
        matched = scale(unit, direct.conj() * error + mirror * error.conj())
        skew = scale(2 * unit, direct.conj() * mirror)
        change = matched - skew * matched.conj()
        change = scale(self._deviations(belief) * per_determinant, change)

        recovered = self._pooled((area + signal * noise) * per_determinant, belief)
        lost = self._pooled(noise * per_determinant, belief)
        gain = reciprocal(at_least(recovered, LEAST_SHARE))
        change = to_grid(change.reshape(-1, *frame.block_shape), frame)
        return Belief(belief.mean + scale(gain, change), belief.var * lost * gain)

    def gain(
        self, belief: Belief, direct: Complex[Array, "S N M"]
    ) -> Complex[Array, "S 1 #N"]:
        """The mean gain for what `belief` does not know."""
        deviation = self._pooled(self._deviations(belief), belief)
        return scale(reciprocal(deviation), self._pooled(direct, belief))

    def as_estimated(self, first: Belief) -> "AmplifierLink":
        """This link, for a channel from the pilot alone, which includes the pilot's gain."""
        known = self.pilot.grid(first.mean.dtype).reshape(first.mean.shape)
        sent = expected_grid(self(first).output, self.pilot)
        return replace(self, unit=jnp.vdot(known, sent) / power(known).sum())

    def _samples(self, grid: Complex[Array, "S M N"]) -> Complex[Array, "S N M"]:
        frame = self.pilot.frame
        return to_blocks(grid, frame).reshape(-1, *frame.shape[::-1])

    def _deviations(self, belief: Belief) -> Float[Array, "S #N M"]:
        return jnp.sqrt(sample_variances(belief, self.pilot) + 1e-20)

    def _pooled(self, values: Array, belief: Belief) -> Array:
        """`[S, 1, #N]`: the mean over the unknown samples that share a variance."""
        is_unknown = unknown_samples(self.pilot)
        means = jnp.where(is_unknown[None, None], values, 0).sum(-1) / is_unknown.sum()
        is_shared = belief.var.shape[-1] == 1
        return (means.mean(-1, keepdims=True) if is_shared else means)[:, None]

    def _amplify(self, samples: Complex[Array, "S N M"]) -> Complex[Array, "S N M"]:
        frame = self.pilot.frame
        own = self.amplifier
        if isinstance(own, Amplifier | LearnedAmplifier) and not own.memory:
            output = own(samples)
        else:  # It may have memory, so it is sent the guards too.
            layout, phases = blocks_of(frame), waveform_of(frame).prefix_phases
            sent = layout.join(samples.reshape(-1, *frame.block_shape), phases)
            output = layout.fold(amplified(own, sent)).reshape(samples.shape)
        return output if self.unit is None else output * (1 / self.unit)
