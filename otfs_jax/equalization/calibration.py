"""How far the loop's last estimate can be trusted, for one frame.

Its variance takes the errors for independent and Gaussian, and the channel and σ² for right.
Each of those can fail, so the LLRs are worked out with that variance times a *temperature*:

    temperature = misfit · doubt,    doubt = 1 + coupling + overfit + stuck + dropped

`misfit` is measured. The other terms have constants that were fitted to counted errors, and
`experiments/calibration.py` checks them on other frames.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.coding.decoder import Decoding
from otfs_jax.equalization.belief import TINY, Belief, expected_grid
from otfs_jax.equalization.chain import Chain
from otfs_jax.equalization.detection import Detection, expected_errors
from otfs_jax.equalization.front_end import Heard
from otfs_jax.equalization.loop import State
from otfs_jax.equalization.propagation import block_inflation
from otfs_jax.equalization.solving import balance
from otfs_jax.equalization.tracker import Tracker
from otfs_jax.linalg.elementwise import at_least, at_most, reciprocal, within
from otfs_jax.linalg.planar import power
from otfs_jax.linalg.trace import correlation_cubes
from otfs_jax.waveform.constellation import decodable_noise
from otfs_jax.waveform.modem import to_blocks

_CHANCE = 4.0  # Standard deviations. The solve's σ² is kept up to here.
# The shares of a frame's bits a sample below which it is lost, and above which it is not.
_EXPLAINED = 0.7, 0.9
_FAINT = 0.5  # Of the power that the channel promises.

_COUPLING = 4.0
_MOST_CLARITY = 1.8
_INNER_POINTS = 1.15
_EXCESS_RANGE = 0.5, 1.15
_FEW_CELLS = 512  # Where more share a variance, one error moves it less.
_MOST_COUPLING = 5.0

_OVERFIT = 8.5
_OVERFIT_FADES = 8.0  # With the clarity, since fewer decisions are then wrong.
_BLOCK_OVERFIT = 4.6
_STUCK = 3.8
_STUCK_FROM = 1.4
_DROPPED = 0.75  # Times the share of the noise that a converter or impulses add.


class Outcome(NamedTuple):
    """The last estimate and the decoder's state, with the factors in the formula above.

    Attributes:
        heard: What the last solve was given, if a front end came before it.
    """

    estimate: Belief
    decoding: Decoding | None
    misfit: Float[Array, "#S 1 1"]
    doubt: Float[Array, "#S #M #N"] | float = 1.0
    heard: Heard | None = None

    def conclude(self, chain: Chain) -> Detection:
        return chain.conclude(self.estimate, self.decoding, self.misfit * self.doubt)


def _beyond_chance(excess: Array, samples: Array | int) -> Array:
    """A mean of `samples` powers over its expectation, or 1 if chance explains it."""
    deviations = (excess - 1) * jnp.sqrt(samples + TINY)
    return 1 + (excess - 1) * within((deviations - _CHANCE) / 2, 0, 1)


def scatter_misfit(estimate: Belief, chain: Chain) -> Float[Array, "#S 1 1"]:
    """How much further the symbols lie from the nearest points than their variance allows."""
    if chain.demapper.denoiser is not None:  # It may know of other points.
        return jnp.ones_like(estimate.var, shape=(1, 1, 1))
    mask = chain.pilot.antenna_mask[None]
    distances = power(estimate.mean - chain.demapper.qam.nearest(estimate.mean))
    excess = distances * reciprocal(estimate.var + TINY)
    excess = excess.mean((1, 2), where=mask, keepdims=True)
    return _beyond_chance(excess, int(mask.sum()))


def _clarity(var: Float[Array, "S #M #N"], chain: Chain) -> Float[Array, "S #M #N"]:
    """The SNR, over that at which the constellation starts to be decoded."""
    noise = decodable_noise(chain.demapper.qam)
    return noise * reciprocal(at_least(var, noise / _MOST_CLARITY))


def _coupling(
    end: State, tracker: Tracker, chain: Chain, misfit: Array
) -> Float[Array, "S #M #N"]:
    """Cells whose columns of H are alike go wrong together, and then confirm each other.

    For the columns' correlations ρ, that grows as (Σ|ρ|³ · clarity)^1.5. It is more likely among
    a constellation's inner points, and where the residual is large. A prior prevents it.
    """
    qam, var = chain.demapper.qam, end.estimate.var
    blocks = tracker.blocks(end.fit)
    if len(end.noise_var) > 1:
        blocks = blocks.scaled(balance(end.noise_var)[:, None, None])
    cubes = correlation_cubes(blocks, chain.pilot.frame.num_subcarriers, var.shape[1:])
    clarity = _clarity(var * misfit, chain)
    inner = max(1 - 2 / qam.order**0.5, 0)
    residual = within(
        end.misfit.excess[None, None] * reciprocal(misfit), *_EXCESS_RANGE
    )
    coupling = (cubes * clarity) ** 1.5 * (1 + _INNER_POINTS * inner) * residual**3
    cells = chain.pilot.antenna_mask.size / var[0].size
    coupling *= min(_FEW_CELLS / cells, 1) ** 0.6
    if chain.prior is not None:
        coupling *= chain.start(end.estimate.mean)[0].var
    return at_most(_COUPLING * coupling, _MOST_COUPLING)


def _stuck(excess: Float[Array, " N"]) -> Float[Array, " N"]:
    """A block that has settled on a wrong channel fits worse than the frame's typical one."""
    logs = jnp.log(excess + TINY)
    return _STUCK * jnp.maximum(jnp.exp(logs - logs.mean()) - _STUCK_FROM, 0)


def outcome(
    end: State, tracker: Tracker, chain: Chain, solves: int, is_told: bool
) -> Outcome:
    """The loop's `end` after up to so many `solves`, with a σ² that `is_told` or estimated."""
    _, excess, samples = end.misfit
    is_fitted = end.fit is not None
    misfit = jnp.ones_like(excess, shape=(1, 1, 1))
    if solves == 1 and not is_told:  # So rough a measure would never overrule a guess.
        misfit *= jnp.maximum(excess.mean(), 1)
    elif not is_fitted:  # Rounds have measured σ² already.
        misfit *= _beyond_chance(excess.mean(), samples)
    # A solve that knows little of the data leaves a residual only in the fades.
    misfit = at_least(misfit, scatter_misfit(end.estimate, chain))

    doubt = 1.0
    if solves > 1 and chain.decoder is None:
        doubt += _coupling(end, tracker, chain, misfit)
    overfit = tracker.overfit(end.fit)
    if is_fitted and len(excess) > 1:
        doubt += _BLOCK_OVERFIT * overfit + _stuck(excess)[None, None]
        doubt /= block_inflation(excess)[None, None]  # `_stuck` takes its place.
    elif is_fitted:
        clarity = _clarity(end.estimate.var, chain)
        doubt += _OVERFIT * overfit * reciprocal(1 + _OVERFIT_FADES * clarity)
    if end.heard and chain.front_end and chain.front_end.drops_samples:
        doubt += _DROPPED * (1 - end.noise_var * reciprocal(end.heard.noise_var)).mean()
    return Outcome(end.estimate, end.decoding, misfit, doubt, end.heard)


def as_told(last: Outcome, chain: Chain) -> Detection:
    """The detection with the plain LLRs of MMSE. Only its predicted BER shows a misfit."""
    found = chain.conclude(last.estimate, last.decoding, jnp.ones_like(last.misfit))
    assert found.predicted_ber is not None
    llrs = found.llrs.reshape(-1, *found.llrs.shape[-3:]) / last.misfit[..., None]
    ber = expected_errors(llrs, chain.pilot.antenna_mask).reshape(
        found.predicted_ber.shape
    )
    if found.decoded is not None:
        ber = jnp.where(found.decoded.ok, found.predicted_ber, ber)
    return replace(found, predicted_ber=ber)


def ber_after_misfit(
    found: Detection,
    last: Outcome,
    y: Complex[Array, "R M N"],
    channel: AnyChannel,
    chain: Chain,
) -> Float[Array, "..."]:
    """The predicted BER, raised towards ½ if a faint frame, or one with a misfit, may be noise.

    Decisions on b bits a sample can explain all but 2⁻ᵇ of the power of mere noise. A frame
    that they explain no better is no evidence of itself. Its LLRs stay, since zeros would
    leave training no gradient.
    """
    assert found.predicted_ber is not None
    pilot, qam = chain.pilot, chain.demapper.qam
    blocks, received = time_blocks(channel, pilot.frame), to_blocks(y, pilot.frame)
    points = qam.map(found.bits, y.dtype).reshape(-1, *y.shape[1:])
    points = jnp.where(pilot.antenna_mask[None], points, 0)
    decided = Belief(points, jnp.zeros_like(last.estimate.var))
    if chain.amplifier:
        decided = chain.amplifier(decided).output
    received = received if last.heard is None else last.heard.evened
    sent = expected_grid(decided, pilot)
    left = power(received - blocks(to_blocks(sent, pilot.frame))).sum()
    explained = jnp.log2((power(received).sum() + 1e-30) / (left + 1e-30))
    bits = qam.bits_per_symbol * len(points) * int(pilot.antenna_mask.sum()) / y.size
    lost = jnp.interp(
        explained / bits,
        jnp.array(_EXPLAINED, left.dtype),
        jnp.array([1, 0], left.dtype),
    )
    promised = blocks.row_energy().mean() * float(pilot.antenna_mask.mean())
    if chain.amplifier:
        promised *= power(sent).mean()
    is_suspect = (last.misfit > 1).any() | (power(received).mean() < _FAINT * promised)
    lost = jnp.where(is_suspect, lax.stop_gradient(lost), 0)
    if slip := chain.slip(last.heard):
        lost = jnp.maximum(lost, slip.chance)
    if found.decoded is not None:
        lost = jnp.where(found.decoded.ok, 0, lost)
    return (1 - lost) * found.predicted_ber + lost / 2
