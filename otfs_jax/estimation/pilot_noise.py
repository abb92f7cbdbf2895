"""The noise variance, from the part of an embedded pilot's guard that no path reaches."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.core.checks import real_number
from otfs_jax.estimation.observations import observe_pilot
from otfs_jax.estimation.wiener import taper
from otfs_jax.estimation.window import Modes
from otfs_jax.linalg.planar import power, unitary_dft
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import as_grid

# A cell of pure noise has an exponential power. In units of its mean, these are its
# lower quartile, and the mean of the cells below a cut.
_QUARTILE = float(np.log(4 / 3))
_CUT = 2.0
_MEAN_BELOW_CUT = float(1 - _CUT / np.expm1(_CUT))


def pilot_noise_var(
    y: Complex[Array, "M N"], pilot: Pilot, max_doppler: float | None
) -> Float[Array, ""]:
    """`estimate_noise_var` for one grid."""
    if max_doppler is not None:
        return Modes(y, pilot, max_doppler).noise_var()
    # No cell is sure to be empty, but most are: average those that noise can explain.
    observed = observe_pilot(y[None], pilot, jnp.ones(1, y.real.dtype))
    cells = power(unitary_dft(taper(observed.values)))
    level = jnp.quantile(cells, 0.25, method="higher") / _QUARTILE
    for _ in range(3):
        level = cells.mean(where=cells <= _CUT * level) / _MEAN_BELOW_CUT
    return level / observed.noise[0, 0]


def estimate_noise_var(
    y: ArrayLike, pilot: Pilot, max_doppler: float | None = None
) -> Float[Array, "..."]:
    """Estimate σ² for each grid from the part of an embedded pilot's guard that no path reaches.

    Args:
        y: Received grids, `[..., M, N]`.
        pilot: The `EmbeddedPilot` that was sent.
        max_doppler: The largest Doppler shift, in hertz. With none, the paths must
            leave most of the guard's cells empty.
    """
    if max_doppler is not None:
        max_doppler = real_number("max_doppler", max_doppler)
    one = Bound(pilot_noise_var, pilot=pilot, max_doppler=max_doppler)
    return map_batch(one, (as_grid("y", y, pilot.frame), 2))
