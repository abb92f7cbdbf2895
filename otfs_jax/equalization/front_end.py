"""The links between the received samples and the solve, for one frame.

    converter → mixer → impulses → oscillator → linear solve

The belief about the data says what each sample should be: `expected`, give or take the variance
`unknown`. Each link finds what the sample tells beyond that, and hands on the sample and the σ²
of a plain Gaussian link that would tell as much (He, Wen and Jin, 2017). Every sample keeps its
own σ², since one that was clipped or hit tells next to nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.equalization.belief import Belief, expected_grid, sample_variances
from otfs_jax.equalization.dequantizing import Posterior, resolve, within_cells
from otfs_jax.equalization.phase_tracking import Phase, follow
from otfs_jax.hardware.radio import Hardware
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.elementwise import at_least, reciprocal
from otfs_jax.linalg.planar import power, scale, stored
from otfs_jax.waveform.frame import blocks_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import to_blocks

_LEAST_SLOPE = 1e-4
_LEAST_MEAN_SLOPE = 0.02
_TOLD_SAMPLES = 20.0  # The stated rate of impulses counts as much as this many.


class Heard(NamedTuple):
    """What the front end hands to the solve, and keeps for its own next round.

    Attributes:
        samples: As if the radio were ideal, but for Gaussian noise.
        noise_var: The one σ² that would tell as much as the samples' own.
        weights: That, over each sample's own.
        evened: The samples for those who cannot weigh them: the less one tells, the nearer
            it is to what was expected.
        phase: The oscillator's, if there is one.
        impulses: Their rate and power, as this frame shows them.
    """

    samples: Complex[Array, "R B Q"]
    noise_var: Float[Array, " #R"]
    weights: Float[Array, "R B Q"]
    evened: Complex[Array, "R B Q"]
    phase: Phase | None
    impulses: Float[Array, " 2"] | None

    def turned(self, factors: Complex[Array, " N"]) -> "Heard":
        """The same, once each symbol of the data has been multiplied by its factor."""
        assert self.phase is not None
        rotation = self.phase.rotation
        each = factors.repeat(rotation.size // len(factors)).reshape(rotation.shape)
        phase = self.phase._replace(rotation=rotation * each.conj())
        return self._replace(evened=self.evened * each[None], phase=phase)


class _Gaussian(NamedTuple):
    """Samples with a variance each."""

    mean: Complex[Array, "R B Q"]
    var: Float[Array, "R B Q"]


@dataclass(frozen=True)
class FrontEnd:
    """All parts of `hardware` that follow the channel.

    Attributes:
        level: What the received grid has been divided by.
    """

    hardware: Hardware
    pilot: Pilot
    level: Float[Array, ""] | float = 1.0

    @staticmethod
    def of(
        hardware: Hardware | None, pilot: Pilot, level: Array | float = 1.0
    ) -> "FrontEnd | None":
        """The front end of `hardware`, if it has any part of one."""
        if hardware is None:
            return None
        parts = hardware.phase_noise, hardware.impulses, hardware.iq_imbalance
        is_ideal = all(part is None for part in (*parts, hardware.converter))
        return None if is_ideal else FrontEnd(hardware, pilot, level)

    @property
    def drops_samples(self) -> bool:
        """Whether some samples may tell next to nothing, however high the SNR."""
        return self.hardware.converter is not None or self.hardware.impulses is not None

    def start(self, received: Complex[Array, "R B Q"], noise_var: Array) -> Heard:
        """What is known before the first round."""
        phase = impulses = None
        if self.hardware.phase_noise is not None:
            phase = self._phase(jnp.zeros_like(received[0]))
        if self.hardware.impulses is not None:
            impulses = self._told_impulses(noise_var.dtype)
        weights = jnp.ones_like(received.real)
        return Heard(received, noise_var, weights, received, phase, impulses)

    def __call__(
        self,
        received: Complex[Array, "R B Q"],
        blocks: Banded,
        belief: Belief,
        noise_var: Float[Array, " #R"],
        last: Heard,
    ) -> Heard:
        """The samples for the solve, given a `belief` about what entered the channel."""
        frame, mixer = self.pilot.frame, self.hardware.iq_imbalance
        sent = to_blocks(expected_grid(belief, self.pilot), frame)
        var = sample_variances(belief, self.pilot)
        var = jnp.broadcast_to(var, (len(var), *frame.shape[::-1])).reshape(sent.shape)
        prior = _Gaussian(blocks.stored_product(sent), blocks.powers(var))

        noise = jnp.broadcast_to(noise_var[:, None, None], received.shape)
        seen, phase, impulses = _Gaussian(received, noise), last.phase, last.impulses
        if self.drops_samples:
            seen, impulses = self._cleaned(seen, _after(phase, prior), impulses)
        elif mixer is not None:
            seen = seen._replace(mean=mixer.undo(received))
        if phase is not None:
            seen, phase = self._derotated(seen, prior)

        # One σ² tells as much if 1 / (unknown + σ²) has the same mean.
        precision = reciprocal(prior.var + seen.var)
        axes = (1, 2) if len(noise_var) > 1 else None
        total = precision.mean(axes, keepdims=True)
        common = (precision * seen.var).mean(axes, keepdims=True) * reciprocal(total)
        shares = (prior.var + common) * precision
        evened = prior.mean + scale(shares, seen.mean - prior.mean)
        weights = common * reciprocal(seen.var)
        return Heard(seen.mean, common[:, 0, 0], weights, evened, phase, impulses)

    def _cleaned(
        self, seen: _Gaussian, prior: _Gaussian, impulses: Array | None
    ) -> tuple[_Gaussian, Array | None]:
        """The links of the converter, the mixer and the impulses.

        With its noise, a sample has the variance v. If its posterior lies ψ from `expected`, and
        has lost the share a of v, then a plain link tells as much with

            sample = expected + ψ / a,    σ² = v / a − unknown
        """
        var = prior.var + seen.var
        step, slope, _ = quiet = self._posterior(seen.mean, prior.mean, var)
        if impulses is not None:
            loud = self._posterior(seen.mean, prior.mean, var + impulses[1])
            step, slope, impulses = self._mixed(quiet, loud, var, impulses)
        gain = reciprocal(at_least(slope, _LEAST_SLOPE))
        noise = at_least(var * gain - prior.var, seen.var)
        return _Gaussian(prior.mean + scale(gain, step), noise), impulses

    def _posterior(self, received: Array, expected: Array, var: Array) -> Posterior:
        """What the samples tell of those that entered the mixer."""
        mixer, converter = self.hardware.iq_imbalance, self.hardware.converter
        if converter is None:
            step = (received if mixer is None else mixer.undo(received)) - expected
            logs = -power(step) * reciprocal(var) - jnp.log(var)
            return Posterior(step, jnp.ones_like(var), logs)
        tail = blocks_of(self.pilot.frame).tail
        cells = resolve(received, converter, self.level, tail)
        if mixer is None:
            return within_cells(cells, expected, var, var)
        skewed = var * 10 ** (mixer.gain_db / 10).astype(var.dtype)
        found = within_cells(cells, mixer(expected), var, skewed)
        return found._replace(step=mixer.undo(found.step))

    def _mixed(
        self, quiet: Posterior, loud: Posterior, var: Array, impulses: Array
    ) -> tuple[Array, Array, Array]:
        """ψ and a where any sample may be hit, and the next rate and power, by EM."""
        rate, strength = impulses
        odds = jnp.log(rate + 1e-12) - jnp.log(1 - rate + 1e-12)
        hit = stored(jax.nn.sigmoid, loud.log_likelihood - quiet.log_likelihood + odds)
        share = var * reciprocal(var + strength)
        apart = scale(share, loud.step) - quiet.step
        slope = (1 - hit) * quiet.slope + hit * share * loud.slope
        # A sample that may or may not be hit adds variance. That would make its a negative, so
        # all samples bear it together.
        added = (hit * (1 - hit) * power(apart) * reciprocal(var)).mean()
        slope *= at_least(1 - added * reciprocal(slope.mean()), _LEAST_MEAN_SLOPE)

        own = 1 - share  # Of a hit sample's variance.
        energy = own**2 * power(loud.step) + strength * (1 - own * loud.slope)
        told_rate, told_strength = self._told_impulses(var.dtype)
        hits = hit.sum()
        rate = (hits + _TOLD_SAMPLES * told_rate) / (hit.size + _TOLD_SAMPLES)
        strength = ((hit * energy).sum() + told_strength) * reciprocal(hits + 1)
        return quiet.step + scale(hit, apart), slope, jnp.stack([rate, strength])

    def _told_impulses(self, dtype: np.dtype) -> Float[Array, " 2"]:
        told = self.hardware.impulses
        assert told is not None
        strength = told.power / self.level / self.level
        return jnp.stack([told.rate, strength]).astype(dtype)

    def _derotated(self, seen: _Gaussian, prior: _Gaussian) -> tuple[_Gaussian, Phase]:
        """The oscillator's link. What is not known of its phase counts as noise."""
        weights = 2 * reciprocal(prior.var + seen.var)
        phase = self._phase(scale(weights, seen.mean * prior.mean.conj()).sum(0))
        sure = power(phase.rotation)[None]
        gain = reciprocal(sure + 1e-6)
        samples = scale(gain, seen.mean * phase.rotation.conj()[None])
        wandered = at_least(1 - sure, 0) * (power(prior.mean) + prior.var)
        return _Gaussian(samples, gain * (seen.var + wandered)), phase

    def _phase(self, evidence: Complex[Array, "B Q"]) -> Phase:
        frame, oscillator = self.pilot.frame, self.hardware.phase_noise
        assert oscillator is not None
        wander = oscillator.wander(frame.num_samples, frame.sample_rate)
        wander = jax.tree.map(lambda var: var.astype(evidence.real.dtype), wander)
        return follow(evidence, wander, blocks_of(frame))


def _after(phase: Phase | None, prior: _Gaussian) -> _Gaussian:
    """The belief about the samples after the oscillator."""
    if phase is None:
        return prior
    lost = at_least(1 - power(phase.rotation), 0)[None]
    var = prior.var + lost * power(prior.mean)
    return _Gaussian(prior.mean * phase.rotation[None], var)
