"""Least squares on the paths' positions θ, with their gains g projected out.

For echoes A, their derivatives D by θ times g, and the residual r = y − A g:

    g = (AᴴA)⁻¹ Aᴴ y,      curvature = Re Dᴴ(I − A(AᴴA)⁻¹Aᴴ)D,      slope = Re Dᴴ r

A Gauss-Newton step is curvature⁻¹ · slope, and the Cramér-Rao bound is σ²/2 · curvature⁻¹.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from otfs_jax.core.checks import as_complex
from otfs_jax.linalg.hermitian import shifted_inverse
from otfs_jax.linalg.planar import power, ratio, scale
from otfs_jax.sensing.echoes import Echoes
from otfs_jax.sensing.rows import combined, products

_einsum = partial(jnp.einsum, precision="highest")
_BLUR = 2  # In eps, the error of a product of rows.
_BLURRED = (
    0.03  # The most that it may take off a variance. `inverse` takes twice as much.
)


def inverse(
    matrix: Inexact[Array, "A A"], used: Bool[Array, " A"], damping: Array | float = 0.0
) -> Inexact[Array, "A A"]:
    """Of a positive matrix's `used` rows and columns, with its diagonal raised by that share."""
    diagonal = matrix.diagonal().real
    used &= diagonal > 0
    units = jnp.where(used, jnp.where(used, diagonal, 1) ** -0.5, 0)
    both = jnp.outer(units, units)
    shifts = jnp.where(used, damping + 4 * jnp.finfo(units.dtype).eps, 1).astype(
        units.dtype
    )
    scaled = shifted_inverse(scale(both, as_complex(matrix))[None], shifts[None])[0]
    return scale(both, scaled) if jnp.iscomplexobj(matrix) else both * scaled.real


def best_gains(
    echoes: Echoes,
    y: Float[Array, "2 R n"],
    positions: Float[Array, "2 K"],
    valid: Bool[Array, " K"],
) -> tuple[Complex[Array, "R K S"], Float[Array, ""]]:
    """The gains of paths at these positions, and the energy that they leave."""
    rows = echoes(positions)
    solver = inverse(products(rows, rows), valid.repeat(echoes.senders))
    gains = _einsum("ab,br->ra", solver, products(rows, y))
    residual = y - combined(gains, rows)
    return gains.reshape(len(gains), len(valid), -1), jnp.square(residual).sum()


class Geometry(NamedTuple):
    """How the echoes and their derivatives lie to each other.

    Attributes:
        solver: (AᴴA)⁻¹.
        overlap: The gains that best imitate each derivative.
        rest: The derivatives' products with each other, without what gains can imitate.
        blur: How far rounding may have moved the diagonal of `rest`. It has been added.
        inflation: By how much the other echoes raise each gain's variance.
    """

    solver: Complex[Array, "A A"]
    overlap: Complex[Array, "A D"]
    rest: Complex[Array, "D D"]
    blur: Float[Array, " D"]
    inflation: Float[Array, " A"]

    @staticmethod
    def of(rows: Float[Array, "2 rows n"], valid: Bool[Array, " K"]) -> "Geometry":
        """From `Echoes.with_slopes`."""
        gram, size = products(rows, rows), rows.shape[1] // 3
        solver = inverse(gram[:size, :size], valid.repeat(size // len(valid)))
        overlap = _einsum("ab,bd->ad", solver, gram[:size, size:])
        rest = gram[size:, size:] - _einsum("da,ae->de", gram[size:, :size], overlap)
        energies = gram.diagonal().real
        taken = jnp.sum(power(overlap) * energies[:size, None], 0)
        blur = _BLUR * jnp.finfo(rows.dtype).eps * (energies[size:] + taken)
        inflation = solver.diagonal().real * energies[:size]
        return Geometry(solver, overlap, rest + jnp.diag(blur), blur, inflation)

    def curvature(self, gains: Complex[Array, "R K S"]) -> Float[Array, "2*K 2*K"]:
        _, k, s = gains.shape
        pairs = jnp.sum(gains.conj()[..., None, None] * gains[:, None, None], 0)
        terms = self.rest.reshape(2, k, s, 2, k, s) * pairs[None, :, :, None]
        return terms.real.sum((2, 5)).reshape(2 * k, 2 * k)

    def variances(
        self, gains: Complex[Array, "R K S"], valid: Bool[Array, " K"]
    ) -> tuple[Float[Array, "2 K"], Float[Array, "R K S"]]:
        """The Cramér-Rao bound at σ² = 1, on the positions and on the gains' magnitudes.

        It is infinite for a path that rounding cannot tell from another.
        """
        r, k, s = gains.shape
        covariance = inverse(self.curvature(gains), jnp.tile(valid, 2))
        # An error in a position moves the gains.
        moves = jnp.sum(self.overlap.reshape(1, -1, 2, k, s) * gains[:, None, None], -1)
        along = (gains.conj().reshape(r, -1, 1) * moves.reshape(r, -1, 2 * k)).real
        moved = _einsum("rai,ij,raj->ra", along, covariance, along)
        own = self.solver.diagonal().real[None]
        magnitudes = own + ratio(moved, power(gains).reshape(r, -1))
        positions = covariance.diagonal().reshape(2, k)
        blur = jnp.sum(self.blur.reshape(2, k, s) * power(gains).sum(0)[None], -1)
        lowered = jnp.sum(covariance**2 * blur.reshape(1, -1), 1).reshape(2, k)
        is_known = (lowered <= _BLURRED * positions).all(0)
        is_known &= (
            self.inflation.reshape(k, s).max(1) < jnp.finfo(blur.dtype).eps ** -0.5
        )
        return (
            jnp.where(is_known[None], positions / 2, jnp.inf),
            jnp.where(
                is_known[None, :, None], magnitudes.reshape(r, k, s) / 2, jnp.inf
            ),
        )


class Fit(NamedTuple):
    """Some paths with their best gains, and all that says where to move them.

    Attributes:
        cost: The residual's energy.
    """

    positions: Float[Array, "2 K"]
    valid: Bool[Array, " K"]
    gains: Complex[Array, "R K S"]
    residual: Float[Array, "2 R n"]
    cost: Float[Array, ""]
    slope: Float[Array, "2 K"]
    geometry: Geometry

    @staticmethod
    def at(
        echoes: Echoes,
        y: Float[Array, "2 R n"],
        positions: Float[Array, "2 K"],
        valid: Bool[Array, " K"],
    ) -> "Fit":
        rows = echoes.with_slopes(positions)
        geometry, size = Geometry.of(rows, valid), rows.shape[1] // 3
        gains = _einsum("ab,br->ra", geometry.solver, products(rows, y)[:size])
        residual = y - combined(jnp.pad(gains, [(0, 0), (0, 2 * size)]), rows)
        # What rounding has left of the echoes in the residual must not pass for a slope.
        left, along = jnp.split(products(rows, residual), [size])
        along -= _einsum("ad,ar->dr", geometry.overlap.conj(), left)
        gains = gains.reshape(len(gains), len(valid), -1)
        terms = along.T.reshape(-1, 2, *gains.shape[1:]) * gains.conj()[:, None]
        cost, slope = jnp.square(residual).sum(), terms.real.sum((0, 3))
        return Fit(positions, valid, gains, residual, cost, slope, geometry)

    def free(self, limits: Float[Array, "2 2 1"]) -> Bool[Array, "2 K"]:
        """The coordinates that can move: those of valid paths that do not press on a limit."""
        is_low = (self.positions <= limits[0]) & (self.slope <= 0)
        is_high = (self.positions >= limits[1]) & (self.slope >= 0)
        return self.valid[None] & ~is_low & ~is_high

    def step(
        self, limits: Float[Array, "2 2 1"], damping: Array | float
    ) -> tuple[Float[Array, "2 K"], Float[Array, ""]]:
        """The positions after a Levenberg-Marquardt step, and the fall in cost that it promises."""
        curvature = self.geometry.curvature(self.gains)
        solver = inverse(curvature, self.free(limits).ravel(), damping)
        change = jnp.sum(solver * self.slope.reshape(1, -1), 1).reshape(2, -1)
        # Beyond half a bin the linear model says nothing.
        shortened = change / jnp.maximum(2 * jnp.abs(change).max(), 1)
        moved = jnp.clip(self.positions + shortened, limits[0], limits[1])
        return moved, jnp.sum(change * self.slope)
