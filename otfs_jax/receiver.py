"""The whole receiver: pilot, channel estimator and detector as one module."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from otfs_jax.channel.taps import Channel
from otfs_jax.checks import as_noise_var, batch_shape, real_number, whole_number
from otfs_jax.equalization import propagation as ep
from otfs_jax.equalization.detector import (
    Detection,
    checked_prior,
    conclude,
    detect_frame,
)
from otfs_jax.estimation.basis import doppler_basis, expand, expand_blocks, project
from otfs_jax.estimation.data_aided import Fit, refit
from otfs_jax.estimation.estimate import Estimate, floored_noise
from otfs_jax.estimation.lmmse import LMMSEEstimator
from otfs_jax.estimation.powers import FLOOR
from otfs_jax.estimation.window import Modes, Window
from otfs_jax.linalg.batching import map_batch
from otfs_jax.linalg.planar import power
from otfs_jax.linalg.trace import local_shares
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import as_grid, to_blocks
from otfs_jax.waveform.pilots import EmbeddedPilot, Pilot, SuperimposedPilot
from otfs_jax.waveform.qam import QAM

SNR_KNOTS = np.arange(0.0, 31.0, 5.0)
"""The SNRs in dB at which `Tuning.noise` is held."""


class Tuning(eqx.Module):
    """A receiver's own trainable numbers. Zeros give the untrained receiver.

    Attributes:
        noise: The log of a factor on the σ² that the equalizer uses, at 0, 5, … 30 dB.
        damping: An offset to the logit of each iteration's damping, 0.8.
        variance: The log of a factor on each iteration's error variance.
        floor: The log of a factor on the power left to empty taps, at each iteration.
        delay_prior: The log of a factor on each delay's estimated power.
        doppler_prior: The same for each function of the Doppler basis.
    """

    noise: Float[Array, " knots"]
    damping: Float[Array, " steps"]
    variance: Float[Array, " steps"]
    floor: Float[Array, " steps"]
    delay_prior: Float[Array, " P"]
    doppler_prior: Float[Array, " K"]

    def noise_factor(self, noise_var: ArrayLike) -> Float[Array, "..."]:
        """The factor on σ², interpolated in SNR."""
        snr_db = -10 * jnp.log10(jnp.asarray(noise_var) + 1e-30)
        knots, values = (jnp.asarray(v, snr_db.dtype) for v in (SNR_KNOTS, self.noise))
        return jnp.exp(jnp.interp(snr_db, knots, values))


class Receiver(eqx.Module):
    """From a received grid to symbols and LLRs, with no knowledge of the channel.

    It estimates the channel from the pilot, and then alternates detection with
    estimation from the soft symbols. It works untrained, and every array in it can be
    trained through its output.

    Attributes:
        frame: The frame.
        qam: The constellation.
        pilot: An `EmbeddedPilot` or a `SuperimposedPilot`.
        max_delay: The largest delay, in samples.
        max_doppler: The largest Doppler shift, in hertz.
        estimator: The first estimate: any callable `(y, pilot, noise_var)` that returns
            a `Channel` or an `Estimate` for one frame. The default is `LMMSEEstimator`.
        rounds: How often the channel is estimated again with the data's help. The
            default is 3 for an embedded pilot, 8 for a superimposed one (14 beyond
            4-QAM), and 0 if an `estimator` is given.
        iterations: The detector's iterations after the last estimate. With
            `rounds=0, iterations=1` this is the classical estimate-then-MMSE receiver.

    >>> import otfs_jax as oj
    >>> frame, qam = oj.Frame(32, 16, guard_length=4), oj.QAM(4)
    >>> pilot = oj.EmbeddedPilot(frame, max_delay=4)
    >>> link = oj.Link(frame, qam, oj.ChannelModel("ETU", max_doppler=500))
    >>> draw = link.draw(jax.random.key(0))
    >>> receiver = Receiver(frame, qam, pilot, max_delay=4, max_doppler=500)
    >>> found = receiver(link.receive(draw, noise_var=1e-3, pilot=pilot))
    >>> int((found.bits != draw.bits)[pilot.data_mask].sum())
    0
    """

    frame: Frame = eqx.field(static=True)
    qam: QAM = eqx.field(static=True)
    pilot: Pilot
    max_delay: int = eqx.field(static=True)
    max_doppler: float = eqx.field(static=True)
    estimator: Callable[..., Channel | Estimate]
    rounds: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    tuning: Tuning

    def __init__(
        self,
        frame: Frame,
        qam: QAM,
        pilot: Pilot,
        max_delay: int,
        max_doppler: float,
        *,
        estimator: Callable[..., Channel | Estimate] | None = None,
        rounds: int | None = None,
        iterations: int = 3,
    ) -> None:
        if not isinstance(pilot, EmbeddedPilot | SuperimposedPilot):
            raise ValueError(
                f"pilot is {pilot!r}. Give an EmbeddedPilot or a SuperimposedPilot."
            )
        pilot.check_frame(frame)
        self.frame, self.qam, self.pilot = frame, qam, pilot
        self.max_delay = whole_number("max_delay", max_delay, 0)
        self.max_doppler = real_number("max_doppler", max_doppler)
        frame.check_delay(self.max_delay)
        if isinstance(pilot, EmbeddedPilot):
            Window.of(pilot, self.max_delay)
        if rounds is None:
            embedded = isinstance(pilot, EmbeddedPilot)
            rounds = 0 if estimator else 3 if embedded else 8 if qam.order == 4 else 14
        if estimator is None:
            estimator = LMMSEEstimator(max_delay, max_doppler)
        # A plain function would stop the module from passing through `jax.jit`.
        is_leaf = jax.tree_util.all_leaves([estimator])
        self.estimator = jax.tree_util.Partial(estimator) if is_leaf else estimator
        self.rounds = whole_number("rounds", rounds, 0)
        self.iterations = whole_number("iterations", iterations, 1)
        steps, modes = (
            self.rounds + self.iterations,
            len(doppler_basis(frame, self.max_doppler)[1]),
        )
        sizes = len(SNR_KNOTS), steps, steps, steps, self.max_delay + 1, modes
        self.tuning = Tuning(*(jnp.zeros(size, jnp.float32) for size in sizes))

    def __call__(
        self,
        y: ArrayLike,
        noise_var: ArrayLike | list | None = None,
        *,
        prior: ArrayLike | None = None,
    ) -> Detection:
        """Detect the data in grids `[..., M, N]`.

        Args:
            y: The received grids, on any scale.
            noise_var: σ², a scalar or one value a frame. By default it is estimated.
            prior: A decoder's LLRs, as for `detect`.
        """
        grid, variance = as_grid("y", y, self.frame), None
        if noise_var is not None:
            variance = as_noise_var(noise_var, grid.dtype)
            batch_shape(y=grid.shape[:-2], noise_var=variance.shape)
        return _receive(
            self, grid, variance, checked_prior(prior, self.frame, self.qam, grid)
        )


@eqx.filter_jit
def _receive(
    receiver: Receiver, y: Array, noise_var: Array | None, prior: Array | None
) -> Detection:
    return map_batch(
        lambda *one: _receive_frame(receiver, *one), (y, 2), (noise_var, 0), (prior, 3)
    )


def _first_estimate(receiver: Receiver, y: Array, noise_var: Array) -> Estimate:
    found: Any = receiver.estimator(y, receiver.pilot, noise_var)
    if isinstance(found, Channel):
        found = Estimate(found, jnp.zeros_like(noise_var))
    if not isinstance(found, Estimate):
        raise TypeError(
            f"The estimator returned a {type(found).__name__}. Return a Channel(taps, "
            "delays) or an Estimate."
        )
    return Estimate(
        Channel(found.channel.taps.astype(y.dtype), found.channel.delays),
        found.error_var.astype(noise_var.dtype),
    )


def _receive_frame(
    receiver: Receiver, y: Array, given: Array | None, prior: Array | None
) -> Detection:
    pilot, qam, real = receiver.pilot, receiver.qam, y.real.dtype
    tuning: Tuning = jax.tree.map(lambda values: values.astype(real), receiver.tuning)
    if given is not None:
        noise_var = given
    elif isinstance(pilot, EmbeddedPilot):
        noise_var = Modes(y, pilot, receiver.max_doppler).noise_var()
    else:  # Only a start: the rounds measure it.
        noise_var = 0.05 * power(y).mean()
    noise_var = floored_noise(noise_var, y)
    first = _first_estimate(receiver, y, noise_var)
    noise_var = (noise_var + first.error_var) * tuning.noise_factor(noise_var)
    damping = jax.nn.sigmoid(tuning.damping + float(np.log(4)))
    factors = jnp.exp(tuning.variance)
    if not receiver.rounds:
        settings = {
            "pilot": pilot,
            "qam": qam,
            "damping": damping,
            "var_scale": factors,
        }
        found = detect_frame(y, first.channel, noise_var, prior, **settings)
        return Detection(found.symbols, found.noise_var, found.llrs, first.channel)

    frame, rows = receiver.frame, ep.unknown_rows(pilot)
    basis, _ = doppler_basis(frame, receiver.max_doppler)
    received, tolerance = to_blocks(y, frame), ep.inner_tolerance(y.dtype)
    bias = jnp.exp(tuning.delay_prior[:, None] + tuning.doppler_prior[None])

    # Redoing this in a backward pass is faster than storing all that it computes.
    @partial(jax.checkpoint, prevent_cse=False)
    def update(
        again: Array, fit: Fit, belief: ep.Belief, noise_var: Array, floor: Array
    ) -> Fit:
        given = received, fit.weights, belief, pilot, receiver.max_doppler, noise_var
        return lax.cond(
            again, lambda: refit(*given, bias=bias, floor=floor), lambda: fit
        )

    def iterate(state: tuple, setting: tuple) -> tuple[tuple, None]:
        (fit, noise_var, belief, _), (damping, factor, floor, again) = state, setting
        blocks = expand_blocks(fit.weights, basis, frame)
        shares = local_shares(blocks, rows)
        estimate, misfit = ep.linear_step(
            received, blocks, shares, noise_var, belief, pilot, tolerance
        )
        # The misfit is the noise and the channel's error together.
        misfit = floored_noise(misfit, y)
        estimate = estimate._replace(var=estimate.var * factor)
        belief = ep.symbol_step(estimate, belief, pilot, qam, prior, damping)

        fit = update(again, fit, belief, misfit, floor)
        least = fit.error_var if given is None else given + fit.error_var
        return (fit, jnp.maximum(misfit, least), belief, estimate), None

    fit = Fit(project(first.channel, basis, receiver.max_delay), first.error_var)
    belief = ep.first_belief(pilot, qam, prior, y)
    again = np.arange(len(damping)) < receiver.rounds
    schedule = damping, factors, FLOOR * jnp.exp(tuning.floor), again
    (fit, _, _, estimate), _ = lax.scan(
        iterate, (fit, noise_var, belief, belief), schedule
    )
    return conclude(estimate, pilot, qam, prior, expand(fit.weights, basis))
