"""Whether a frame that looks decoded carried the pilot that it was decoded with."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from otfs_jax.equalization.detection import Detection, cell_variances
from otfs_jax.linalg.planar import power, scale
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot

_PRIOR_LOG_ODDS = -7.0  # That the pilot is not the stated one: about one in a thousand.


def checked_ber(
    found: Detection, pilot: Pilot, qam: Constellation
) -> Float[Array, "..."]:
    """Each antenna's predicted BER in one frame, raised towards ½ if its pilot was not there.

    The rounds can lock on to data with no pilot at all, at any quarter turn and shift,
    and the LLRs are then confident and wrong. But the superimposed pilot p was taken
    out of symbols z that never held it, so they fit the constellation better with it
    put back. For the squared distance d to the nearest points, over the variance,

        ln odds(absent) = d(z) − d(z + p) + prior.
    """
    assert found.predicted_ber is not None

    def distance(symbols: Array) -> Array:
        distances = power(symbols - qam.nearest(symbols)) / cell_variances(found)
        return distances.sum((-2, -1), where=pilot.data_mask)

    amplitude = jnp.asarray(pilot.data_amplitude, found.noise_var.dtype)
    grid = pilot.grid(found.symbols.dtype).reshape(pilot.shape)
    known = jnp.where(pilot.data_mask, grid, 0)
    restored = found.symbols + scale(1 / amplitude, known)
    evidence = distance(found.symbols) - distance(restored)
    # A pilot that shares no cell with the data leaves no evidence either way.
    overlaps = known.any((-2, -1))
    absent = jnp.where(overlaps, jax.nn.sigmoid(evidence + _PRIOR_LOG_ODDS), 0)
    return (1 - absent) * found.predicted_ber + absent / 2
