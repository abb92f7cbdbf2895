"""The Cramér-Rao bound on paths."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from otfs_jax.core.checks import as_noise_var, batch_shape, is_traced
from otfs_jax.core.errors import InputError
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.sensing.echoes import Echoes, Scene
from otfs_jax.sensing.estimator import levelled, scene_of, sent_grid
from otfs_jax.sensing.fitting import Geometry
from otfs_jax.sensing.paths import Paths, as_paths, longest_delay
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot


class PathBound(eqx.Module):
    """The least variance that an unbiased estimate of each path can have.

    Entries that are not valid hold zeros. A path that has no gain, or that rounding cannot tell
    from another, has infinity. In single precision that begins near a tenth of a bin.

    Attributes:
        delays: In square seconds, `[..., paths]`.
        dopplers: In square hertz.
        magnitudes: Of the gains' magnitudes, in the shape of the gains.
    """

    delays: Float[Array, "... paths"]
    dopplers: Float[Array, "... paths"]
    magnitudes: Float[Array, "... paths"]


def _bound(
    x: Array,
    gains: Array,
    delays: Array,
    dopplers: Array,
    valid: Array,
    noise_var: Array,
    *,
    scene: Scene,
) -> PathBound:
    frame = scene.frame
    units = np.array(
        [[1 / frame.sample_rate], [frame.doppler_resolution]], delays.dtype
    )
    positions = jnp.where(valid[None], jnp.stack([delays, dopplers]) / units, 0)
    sent, sent_level = levelled(x.reshape(-1, *frame.shape))
    pairs = jnp.where(valid[None, None], gains.reshape(-1, len(sent), len(valid)), 0)
    pairs, level = levelled(pairs * scene.start_phases(positions).conj()[None, None])
    geometry = Geometry.of(Echoes.of(sent, scene).with_slopes(positions), valid)
    variances, magnitudes = geometry.variances(pairs.mT, valid)
    # Nothing shows where a path with no gain lies.
    variances = jnp.where(valid[None] & ~pairs.any((0, 1))[None], jnp.inf, variances)
    # A traced delay cannot raise an error.
    middle = scene.max_delay / 2
    variances = jnp.where(
        (jnp.abs(positions[0] - middle) > middle + 1).any(), jnp.nan, variances
    )

    def times(
        factor: Array, values: Array
    ) -> Array:  # With a gradient beside an infinity.
        is_infinite = jnp.isinf(values)
        return jnp.where(
            is_infinite, jnp.inf, factor * jnp.where(is_infinite, 0, values)
        )

    variances = times(noise_var / (level * sent_level) ** 2, variances * units**2)
    magnitudes = times(noise_var / sent_level**2, magnitudes.mT.reshape(gains.shape))
    return PathBound(variances[0], variances[1], magnitudes)


def path_bound(
    paths: Paths | Any,
    x: ArrayLike | Pilot,
    frame: Frame,
    noise_var: ArrayLike | list,
    *,
    max_delay: int | None = None,
) -> PathBound:
    """The Cramér-Rao bound on the paths' delays, Doppler shifts and magnitudes.

    It is the diagonal of σ²/2 · (Re JᴴJ)⁻¹, for the Jacobian J of the received grid by every
    valid path's complex gain, delay and shift. So it counts what paths hide of each other.
    At an estimate and its `noise_var`, it gives that estimate's error bars.

    Args:
        paths: The true `Paths`, or an estimate.
        x: What was sent, as for `estimate_paths`. With antennas it is `[..., S, M, N]`.
        frame: The frame.
        noise_var: σ² on the received grid, a scalar or one value a frame.
        max_delay: A bound on the delays in samples. The default is the guard's length.
    """
    paths = as_paths(paths)
    scene = scene_of(x, frame, 0, None)
    longest = (
        frame.guard_length if max_delay is None else longest_delay(frame, max_delay)
    )
    scene = replace(scene, max_delay=longest, skipped=0)
    if not is_traced((paths.delays, paths.valid)):
        lags = np.where(paths.valid, paths.delays, 0) * frame.sample_rate
        if lags.min(initial=0) < -1 or lags.max(initial=0) > scene.max_delay + 1:
            raise InputError(
                f"The delays go from {lags.min():g} to {lags.max():g} samples. Give them in "
                f"seconds, from 0 to {scene.max_delay} samples, or raise `max_delay`."
            )
    sent = sent_grid(x, frame, paths.pair_axes[1:], paths.gains)
    variance = as_noise_var(noise_var, sent.dtype)
    rank = 3 if paths.pair_axes else 2
    batch_shape(
        paths=paths.valid.shape[:-1], x=sent.shape[:-rank], noise_var=variance.shape
    )
    return map_batch(
        Bound(_bound, scene=scene),
        (sent, rank),
        (paths.gains.astype(sent.dtype), 1 + len(paths.pair_axes)),
        *((each.astype(variance.dtype), 1) for each in (paths.delays, paths.dopplers)),
        (paths.valid, 1),
        (variance, 0),
        extra_bytes=scene.working_bytes(paths.valid.shape[-1], sent, rank),
    )
