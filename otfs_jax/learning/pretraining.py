"""The loss that a `LearnedPrior` is first trained on: random channels, with labels.

No standard profile is used. Times are in symbols and Doppler shifts in cycles a
symbol, so the channels belong to no particular frame.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.noise import complex_normal
from otfs_jax.channel.paths import BULK_DELAY, interpolation
from otfs_jax.estimation.fourier_basis import OVERSAMPLING, taps_at
from otfs_jax.estimation.wiener import (
    Prior,
    Spectrum,
    TapObservations,
    blank_spectrum,
    filter_pass,
)
from otfs_jax.linalg.planar import phasor, power, scale

# An example has one channel of each size: (delays, symbols), and its share of the loss.
_SIZES = {(14, 4): 0.15, (7, 8): 0.15, (18, 16): 0.2, (20, 32): 0.35, (4, 96): 0.15}
_PATHS = 16
_RAYS = 32
_EDGE = 0.48  # The largest shift. At ½ it could not be told from its alias.
_PASS_SHARES = (0.1, 0.2, 0.35, 0.35)


class _Dice:
    """Independent draws from one key."""

    def __init__(self, key: Array) -> None:
        # One call for all: each call to the generator is slow to compile.
        self._pool = jax.random.uniform(key, (2 * _PATHS * _RAYS,), jnp.float32)
        self._used = 0

    def uniform(self, low: float, high: float, *shape: int) -> Array:
        start = self._used
        self._used += int(np.prod(shape))
        return low + (high - low) * self._pool[start : self._used].reshape(shape)

    def log_uniform(self, low: float, high: float) -> Array:
        return jnp.exp(self.uniform(float(np.log(low)), float(np.log(high))))

    def chance(self, probability: float) -> Array:
        return self.uniform(0, 1) < probability


def _random_profile(dice: _Dice, delays: int) -> Float[Array, "P paths"]:
    """Each path's rms amplitude on each tap, for whole or fractional delays."""
    positions = dice.uniform(0, 1, _PATHS).at[0].set(0)
    powers_db = dice.uniform(-12, 0, _PATHS) - dice.uniform(0, 30) * positions
    present = np.arange(_PATHS) < dice.uniform(0, 1) ** 1.5 * _PATHS + 1e-3
    span = dice.uniform(0.1, 1) ** 0.5
    lead = jnp.where(dice.chance(0.5), 0, dice.uniform(0, 1) * (1 - span))
    lags = (lead + span * positions) * (delays - 1)
    lags = jnp.where(dice.chance(0.25), lags, jnp.round(lags))
    weights = interpolation(lags, delays)[BULK_DELAY : BULK_DELAY + delays]
    return weights * (present * 10 ** (powers_db / 20))[None]


def _random_shifts(dice: _Dice) -> Float[Array, "paths rays"]:
    """Each ray's shift. A path is one ray, a cluster, or arrives from all around."""
    spread = jnp.where(
        dice.chance(0.6), dice.log_uniform(0.002, _EDGE), dice.uniform(0.02, _EDGE)
    )
    offset = dice.chance(0.4) * dice.uniform(-1, 1) * (_EDGE - spread)
    kind = dice.uniform(0, 1)
    clusters = dice.uniform(0, 1, _PATHS) ** 2 * dice.uniform(0, 1)
    widths = jnp.where(kind < 0.35, 0, jnp.where(kind < 0.75, 1, clusters))
    line_of_sight = dice.chance(0.15)
    widths = widths.at[0].multiply(~line_of_sight)
    turns = dice.uniform(0, 1, _PATHS, 1)
    turns += widths[:, None] * dice.uniform(-0.5, 0.5, _PATHS, _RAYS)
    return offset + spread * jnp.cos(2 * np.pi * turns)


def _random_taps(
    dice: _Dice, gains: Array, delays: int, count: int, lag: Array
) -> Complex[Array, "2 P N"]:
    """A channel of unit power, at the times n and at n + `lag`."""
    shifts = _random_shifts(dice)
    cycles = shifts[..., None] * np.arange(count, dtype=np.float32)[None, None]
    exponentials = phasor(2 * np.pi * cycles)
    gains = jnp.stack([gains, gains * phasor(2 * np.pi * (shifts * lag))])
    paths = jnp.einsum("skr,krn->skn", gains, exponentials, precision="highest")
    profile = _random_profile(dice, delays)
    taps = jnp.einsum("pk,skn->spn", profile, paths, precision="highest")
    return scale(lax.rsqrt(power(taps[0]).mean(-1).sum()), taps)


class _Example(NamedTuple):
    """The observations of each pass, and the truth at a time `lag` after theirs."""

    values: Complex[Array, "passes P N"]
    noise: Float[Array, " passes"]
    lag: Float[Array, ""]
    truth: Complex[Array, "P N"]


def _random_example(key: Array, delays: int, count: int) -> _Example:
    """Half have the same observations in each pass. The others' improve, as in a receiver."""
    dice_key, normal_key = jax.random.split(key)
    dice = _Dice(dice_key)
    passes = len(_PASS_SHARES)
    size = _PATHS * _RAYS + passes * delays * count
    normals = complex_normal(normal_key, (size,), jnp.complex64)
    gains, draws = jnp.split(normals, [_PATHS * _RAYS])
    lag = dice.uniform(-0.45, 0.45)
    seen, truth = _random_taps(dice, gains.reshape(_PATHS, _RAYS), delays, count, lag)

    # A pass's noise is the next one's plus some of its own.
    gain_db = dice.chance(0.5) * dice.uniform(0, 6)
    snr_db = dice.uniform(10, 57) - gain_db * np.arange(passes, dtype=np.float32)[::-1]
    noise = count * 10 ** (-snr_db / 10)
    own = jnp.maximum(-jnp.diff(noise, append=0), 0)
    parts = scale(jnp.sqrt(own)[:, None, None], draws.reshape(passes, delays, count))
    values = seen[None] + lax.cumsum(parts, reverse=True)
    misjudged = 10 ** (dice.uniform(-0.8, 0.8) / 10)
    return _Example(values, noise * misjudged, lag, truth)


def _log_error(prior: Prior, example: _Example) -> Array:
    start = jnp.zeros((1, 1, len(example.truth)), jnp.float32)

    def score(last: Spectrum, observed: tuple[Array, Array]) -> tuple[Spectrum, Array]:
        values, noise = observed
        pair = TapObservations(values[None, None], start, noise[None, None])
        spectrum = filter_pass(prior, pair, last)
        error = taps_at(spectrum.weights, start + example.lag)[0, 0] - example.truth
        # In units of the noise in one bin. Much less than one is luck, and earns nothing.
        return spectrum, jnp.log(0.5 + power(error).sum() / noise)

    delays, count = example.truth.shape
    blank = blank_spectrum((1, 1, delays, OVERSAMPLING * count), example.truth.dtype)
    _, errors = lax.scan(score, blank, (example.values, example.noise))
    return (errors * np.array(_PASS_SHARES, np.float32)).sum()


def prior_loss(prior: Prior, key: Array) -> Float[Array, ""]:
    """A loss for `train`: the log of the error that `prior` leaves in random channels.

    The channels have 1 to 16 paths at whole or fractional delays, with any Doppler
    spread and offset that a frame can resolve, over 47 dB of SNR.
    """
    losses = [
        share * _log_error(prior, _random_example(jax.random.fold_in(key, i), *size))
        for i, (size, share) in enumerate(_SIZES.items())
    ]
    return jnp.stack(losses).sum()
