"""How many paths there are, and where: matching pursuit with Newton refinement.

The method is that of Mamandipoor, Ramasamy and Madhow (2016), with the noise unknown. Each move
refines the paths, adds the residual's highest peak, or drops a doubtful path. It stands if
it lowers

    score = (samples − unknowns) · ln(cost) + threshold · paths

which is a likelihood-ratio test for each path.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from otfs_jax.linalg.planar import power, ratio
from otfs_jax.parallel.stopping import repeat
from otfs_jax.parallel.varying import varying_like
from otfs_jax.sensing.echoes import Echoes, Scene
from otfs_jax.sensing.fitting import Fit

FALSE_ALARMS = 0.01
"""The share of frames in which noise passes for a path."""

_SETTLED = {"float32": 1e-2, "float64": 1e-8}  # The fall in cost that is left, over σ².
_ROUNDING = 1000  # In eps: the least deviation of the noise, over the signal's.
_GRID_LOSS = 0.8  # The least share of a path's energy that the grid shows.
_NEAR = 1.5  # Bins from a path, within which its refinement hides half of another.
# The samples and the bins by which a path may leave the scene. Held inside it, one that lies just
# beyond would be imitated by several that cancel each other.
_SLACK = np.array([[1.0], [2.0]])
_DAMPING = 1e-6
_MOST_STEPS = 20
_MOVES_A_PATH = 12


def threshold(scene: Scene, pairs: int) -> float:
    """The energy over σ² at which a peak counts, with gains for that many `pairs` of antennas.

    Noise has about π/3 · T · P(energy > T) peaks above T in each bin of the plane.
    """
    bins = np.prod(np.diff(scene.limits, axis=0) + 1)
    levels = np.arange(pairs, 3 * pairs + 50, 0.01)
    peaks = bins * np.pi / 3 * levels * special.gammaincc(pairs, levels)
    return float(levels[np.argmax(peaks < FALSE_ALARMS)])


def _either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), first, second)


class _Descent(NamedTuple):
    """The best fit so far, the positions to try next, and the fall that they promise."""

    fit: Fit
    next: Float[Array, "2 K"]
    promised: Float[Array, ""]
    damping: Float[Array, ""]
    finished: Bool[Array, ""]


class _State(NamedTuple):
    """The paths that stand, and the moves that have failed on them.

    Attributes:
        is_needed: The paths that could not be dropped.
        has_more: A further path shows in the residual.
    """

    best: _Descent
    is_refined: Bool[Array, ""]
    is_exhausted: Bool[Array, ""]
    is_needed: Bool[Array, " K"]
    has_more: Bool[Array, ""]
    finished: Bool[Array, ""]


@dataclass(frozen=True)
class Search:
    """The search for up to `room` paths in the samples `y`.

    Attributes:
        weakest: The least share of the received energy that a path must explain.
    """

    echoes: Echoes
    y: Float[Array, "2 R n"]
    room: int
    weakest: float

    @cached_property
    def _threshold(self) -> float:
        return threshold(self.echoes.scene, self.y.shape[1] * self.echoes.senders)

    @property
    def _freedom(self) -> int:
        pairs = self.y.shape[1] * self.echoes.senders
        return self.y.shape[1] * len(self.echoes.scene.kept) - self.room * (pairs + 1)

    @property
    def _limits(self) -> Array:
        return jnp.asarray(self.echoes.scene.limits + [-_SLACK, _SLACK], self.y.dtype)

    def _is_beyond(self, fit: Fit) -> Bool[Array, ""]:
        """Whether a path has gone as far out of the scene as it may."""
        is_held = (fit.positions <= self._limits[0]) | (
            fit.positions >= self._limits[1]
        )
        return (is_held & fit.valid[None]).any()

    def _noise_var(self, fit: Fit) -> Array:
        numbers = jnp.finfo(self.y.dtype)
        least = (_ROUNDING * float(numbers.eps)) ** 2 / self._freedom
        least = max(least, self.weakest / self._threshold)
        return (
            jnp.maximum(fit.cost / self._freedom, least * jnp.square(self.y).sum())
            + 1e-30
        )

    def _gain(self, new: Fit, old: Fit) -> Array:
        """How much lower the score of `new` is."""
        noise_var = self._noise_var(new)
        fall = jnp.log1p((old.cost - new.cost) / (self._freedom * noise_var))
        more = (new.valid.sum() - old.valid.sum()).astype(fall.dtype)
        return self._freedom * fall - self._threshold * more

    def _peak(self, fit: Fit) -> tuple[Float[Array, "2 1"], Array, Array]:
        """Where to try another path, the energy there, and the most that it may explain."""
        energies = self.echoes.matches(fit.residual)
        lags, bins = (
            jnp.asarray(axis, energies.dtype) for axis in self.echoes.scene.grid
        )
        rows = (jnp.abs(lags[:, None] - fit.positions[:1]) < _NEAR) & fit.valid[None]
        columns = jnp.abs(bins[None] - fit.positions[1, :, None]) < _NEAR
        is_near = rows.astype(lags.dtype) @ columns.astype(lags.dtype) > 0
        hoped = jnp.where(is_near, 2, 1 / _GRID_LOSS) * energies
        row = hoped.max(1).argmax()
        column = hoped[row].argmax()
        position = jnp.stack([lags[row], bins[column]])[:, None]
        return position, energies[row, column], hoped[row, column]

    def _descend(self, start: _Descent, valid: Array, rival: Fit) -> _Descent:
        """Refine the `valid` paths until they beat the `rival`, or plainly will not."""

        def advance(state: _Descent) -> _Descent:
            trial = Fit.at(self.echoes, self.y, state.next, valid)
            is_better = trial.cost < state.fit.cost
            fit = _either(is_better, trial, state.fit)
            more = jnp.maximum(10 * state.damping, 1e-3)
            damping = jnp.where(
                is_better, jnp.maximum(state.damping / 10, _DAMPING), more
            )
            positions, promised = fit.step(self._limits, damping)
            gain, left = self._gain(fit, rival), promised / self._noise_var(fit)
            is_hopeless = ~(left > _SETTLED[left.dtype.name]) | (gain + 10 * left < 0)
            return _Descent(fit, positions, promised, damping, (gain > 0) | is_hopeless)

        return repeat(advance, _MOST_STEPS, start)

    def _move(self, state: _State) -> _State:
        best, fit = state.best, state.best.fit
        noise_var = self._noise_var(fit)
        least = self._threshold * noise_var
        position, energy, hoped = self._peak(fit)
        can_add = ~state.is_exhausted & ~fit.valid.all() & (hoped > least)
        can_add &= ~self._is_beyond(fit)
        # A peak may be only what the others' errors leave, so those must be well below it.
        allowed = jnp.where(can_add, (energy - least) / 2, 0)
        allowed = jnp.maximum(allowed, _SETTLED[noise_var.dtype.name] * noise_var)
        refines = ~state.is_refined & (best.promised > allowed)
        adds = can_add & ~refines
        # Wald's test underrates a path with a close neighbour, so it only picks what to try.
        variances = fit.geometry.variances(fit.gains, fit.valid)[1]
        evidence = ratio(power(fit.gains), 2 * variances).sum((0, 2))
        evidence = jnp.where(fit.valid & ~state.is_needed, evidence, jnp.inf)
        drops = ~refines & ~adds & (evidence.min() < least)

        slots = jnp.arange(self.room)
        added = adds & (slots == fit.valid.argmin())
        dropped = drops & (slots == evidence.argmin())
        finished = ~(refines | adds | drops)
        start = _Descent(
            fit._replace(cost=jnp.where(refines, fit.cost, jnp.inf)),
            jnp.where(added[None], position, best.next),
            best.promised,
            jnp.where(refines, best.damping, _DAMPING),
            finished,
        )
        trial = self._descend(start, (fit.valid | added) & ~dropped, fit)
        stands = self._gain(trial.fit, fit) > 0
        stays = ~stands | refines  # The same paths, of which the same is known.
        return _State(
            _either(stands, trial, best),
            ~stands & (state.is_refined | refines),
            stays & (state.is_exhausted | adds),
            stays & (state.is_needed | dropped),
            fit.valid.all() & (energy > least),
            finished,
        )

    def run(self) -> tuple[Float[Array, "2 K"], Bool[Array, "2 K"], Array, Array]:
        """The positions, those at no limit, the valid paths, and whether some are lacking."""
        real = self.y.dtype
        zeros, none = jnp.zeros((2, self.room), real), jnp.zeros(self.room, bool)
        like = jax.eval_shape(Fit.at, self.echoes, self.y, zeros, none)
        empty = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), like)
        empty = empty._replace(residual=self.y, cost=jnp.square(self.y).sum())
        no, zero = jnp.zeros((), bool), jnp.zeros((), real)
        state = _State(_Descent(empty, zeros, zero, zero, no), no, no, none, no, no)
        state = varying_like(state, (self.echoes, self.y))
        end = repeat(self._move, _MOVES_A_PATH * (self.room + 1), state)
        fit = end.best.fit
        # The step that is left is too small to need a check, unless the paths never settled.
        is_small = end.best.promised <= _SETTLED[real.name] * self._noise_var(fit)
        positions = jnp.where(is_small, end.best.next, fit.positions)
        outside = positions[0] - jnp.clip(positions[0], 0, self.echoes.scene.max_delay)
        (variances, _), _ = fit.geometry.variances(fit.gains, fit.valid)
        chance = 2 * self._threshold * self._noise_var(fit) * variances
        is_outside = fit.valid & (outside**2 > chance)
        is_lacking = end.has_more | self._is_beyond(fit) | is_outside.any()
        return positions, fit.free(self._limits), fit.valid, is_lacking
