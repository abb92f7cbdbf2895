"""Paths from a received grid and the grid that was sent."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.core import defaults
from otfs_jax.core.checks import as_complex, batch_shape, real_number, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.planar import power, scale
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound, call
from otfs_jax.sensing.echoes import Echoes, Scene
from otfs_jax.sensing.fitting import best_gains, inverse
from otfs_jax.sensing.paths import Paths, longest_delay
from otfs_jax.sensing.search import Search
from otfs_jax.waveform.antennas import MOST_ANTENNAS, antenna_axes, antenna_count
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import as_grid
from otfs_jax.waveform.pilots import EmbeddedPilot, require_pilot


def scene_of(
    x: Any, frame: Frame, max_delay: int | None, max_doppler: float | None
) -> Scene:
    """The scene with these bounds, in which an embedded pilot `x` shows in its own rows."""
    rows = covered = None
    if isinstance(x, Pilot):
        require_pilot(x)
        x.check_frame(frame)
    if isinstance(x, EmbeddedPilot):
        covered = x.max_delay
        rows = np.arange(x.pilot_rows[0], x.pilot_rows[-1] + covered + 1)
        rows = tuple((rows % frame.num_subcarriers).tolist())
    delay = longest_delay(frame, max_delay, covered)
    if delay >= frame.block_shape[1]:
        raise InputError(
            f"max_delay is {delay}, and looks like {delay % frame.block_shape[1]} in this "
            f"frame's blocks. Give less than {frame.block_shape[1]} samples."
        )
    doppler = frame.doppler_limit if max_doppler is None else max_doppler
    if real_number("max_doppler", doppler) > frame.sample_rate / 4:
        raise InputError(
            f"max_doppler is {doppler:g} Hz. Give at most a quarter of the sample rate, "
            f"{frame.sample_rate / 4:g} Hz."
        )
    scene = Scene(frame, delay, float(doppler), rows)
    last = scene.num_taps - 1
    if last <= frame.guard_length:
        return scene
    return replace(scene, skipped=min(last, frame.num_samples // 2))


def sent_grid(x: Any, frame: Frame, axes: tuple[int, ...], like: Array) -> Array:
    """The grids `x`, or a pilot's, with the transmit antennas' `axes`."""
    if isinstance(x, Pilot):
        x = x.with_antennas(axes[0] if axes else None).grid(like.dtype)
    return as_complex(as_grid("x", x, frame, axes, "send"), like)


def levelled(
    values: Complex[Array, "*shape"],
) -> tuple[Complex[Array, "*shape"], Array]:
    """`values` on a scale at which no product overflows, and what they were divided by."""
    peak = lax.stop_gradient(
        jnp.maximum(jnp.abs(values.real), jnp.abs(values.imag)).max()
    )
    level = jnp.where(peak == 0, 1, peak)
    return scale(1 / level, values), level


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _found(room: int, weakest: float, echoes: Echoes, y: Array) -> tuple[Array, ...]:
    return Search(echoes, y, room, weakest).run()


@_found.defjvp
def _(
    room: int, weakest: float, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    # The cost's gradient is zero at the positions, and stays so: δθ = −Hessian⁻¹ · δ(gradient).
    positions, free, valid, is_lacking = found = _found(room, weakest, *primals)

    @jax.grad
    def gradient(positions: Float[Array, "2 K"], echoes: Echoes, y: Array) -> Array:
        return best_gains(echoes, y, positions, valid)[1]

    hessian = jax.jacfwd(gradient)(positions, *primals).reshape(2 * room, 2 * room)
    change = jax.jvp(partial(gradient, positions), primals, tangents)[1]
    moves = -jnp.sum(inverse(hessian, free.ravel()) * change.reshape(1, -1), 1)
    flags = (
        np.zeros(each.shape, jax.dtypes.float0) for each in (free, valid, is_lacking)
    )
    return found, (moves.reshape(2, room), *flags)


def frame_paths(
    y: Array, x: Array, *, scene: Scene, room: int, weakest: float
) -> Paths:
    """`estimate_paths` for one frame, whose grids both have an antenna axis, or neither."""
    frame = scene.frame
    received, level = levelled(y.reshape(-1, *frame.shape))
    sent, sent_level = levelled(x.reshape(-1, *frame.shape))
    echoes, samples = Echoes.of(sent, scene), scene.received(received)
    positions, _, valid, is_lacking = _found(room, weakest, echoes, samples)
    gains, cost = best_gains(echoes, samples, positions, valid)
    factors = scale(level / sent_level, scene.start_phases(positions))
    gains = gains.mT * factors[None, None]
    unknowns = valid.sum().astype(cost.dtype) * (len(received) * len(sent) + 1)
    noise_var = level**2 * cost / (len(received) * len(scene.kept) - unknowns)

    order = jnp.argsort(jnp.where(valid, -power(gains).sum((0, 1)), 1))
    lags, bins = jnp.where(valid[None], positions, 0)[:, order]
    return Paths(
        gains[..., order] if y.ndim > 2 else gains[0, 0, order],
        jnp.clip(lags, 0, scene.max_delay) / frame.sample_rate,
        bins * frame.doppler_resolution,
        valid[order],
        noise_var,
        ~is_lacking & jnp.isfinite(cost),
    )


def match_map(
    y: ArrayLike, x: Any, frame: Frame, max_delay: int | None, max_doppler: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One frame's `Echoes.matches` on any scale, and its axes in seconds and hertz."""
    scene = scene_of(x, frame, max_delay, max_doppler)
    grid = as_grid("y", y, frame)
    sent = as_grid("x", x.grid() if isinstance(x, Pilot) else x, frame)
    for name, each in ("y", grid), ("x", sent):
        if each.ndim > 3 or each.size > MOST_ANTENNAS * math.prod(frame.shape):
            raise InputError(f"{name} has shape {each.shape}. Give one frame's.")
    energies = call(Bound(_matches, scene), grid, sent.astype(grid.dtype))
    lags, bins = scene.grid
    return (
        np.asarray(energies),
        lags / frame.sample_rate,
        bins * frame.doppler_resolution,
    )


def _matches(scene: Scene, y: Array, x: Array) -> Array:
    received, sent = (
        levelled(each.reshape(-1, *scene.frame.shape))[0] for each in (y, x)
    )
    return Echoes.of(sent, scene).matches(scene.received(received))


def checked_room(max_paths: int, scene: Scene, antennas: tuple[int, ...]) -> int:
    """`max_paths`, if that many leave half of the samples to show the noise."""
    room = whole_number("max_paths", max_paths, 1)
    r, s = antennas or (1, 1)
    if room > (most := r * len(scene.kept) // (2 * (r * s + 1))):
        raise InputError(
            f"max_paths is {room}, but the frame has only {len(scene.kept)} samples to find "
            f"them in. Give at most {most}, or use a larger frame."
        )
    return room


def estimate_paths(
    y: ArrayLike,
    x: ArrayLike | Pilot,
    frame: Frame,
    max_paths: int = defaults.MAX_PATHS,
    *,
    max_delay: int | None = None,
    max_doppler: float | None = None,
    dynamic_range_db: float | None = None,
    receive_antennas: int | None = None,
    send_antennas: int | None = None,
) -> Paths:
    """Find each path's gain, delay and Doppler shift, off the grid, by maximum likelihood.

    It is told neither their number nor the noise, which passes for a path in about 1% of
    frames. Its model is `channel_from_paths(..., delay_mode="fractional")`, so in `y` every
    path is late by the bulk delay. Its derivatives are those of the optimum, for the number
    of paths that it found. See docs/sensing.md.

    Args:
        y: Received grids, `[..., M, N]`, on any scale.
        x: The grids that were sent: a radar's own, or a frame that was decoded. Or a `Pilot`,
            if the data is unknown. The data then counts as noise wherever it meets the pilot.
        frame: The frame.
        max_paths: The most paths to report.
        max_delay: The largest delay to look for, in samples. The default is the longest whose
            tails fit the guard. The delays that it reports are clipped to that range.
        max_doppler: Likewise the largest shift, in hertz. The default is `frame.doppler_limit`.
            A frame full of data also shows larger ones.
        dynamic_range_db: Leave out paths that are this far below the whole signal. Use it where
            the radio departs from the model, which at a high SNR would show as weak paths.
        receive_antennas: R. With this or `send_antennas`, `y` is `[..., R, M, N]` and `x` is
            `[..., S, M, N]`. All pairs share the delays and shifts, and have their own gains.
        send_antennas: S, by default the pilot's. The one that is left out is 1.

    >>> import jax, otfs_jax as oj
    >>> frame = oj.Frame(32, 8, guard_length=20, pulse=oj.RootRaisedCosine())
    >>> x = oj.Link(frame).draw(jax.random.key(0)).symbols
    >>> y = oj.ChannelOperator(Paths([1], [3.3e-6], [-270]).channel(frame), frame)(x)
    >>> paths = estimate_paths(y, x, frame)
    >>> int(paths.valid.sum()), f"{paths.delays[0]:.3g} s, {paths.dopplers[0]:.1f} Hz"
    (1, '3.3e-06 s, -270.0 Hz')
    """
    scene = scene_of(x, frame, max_delay, max_doppler)
    r = antenna_count("receive_antennas", receive_antennas)
    s = antenna_count("send_antennas", send_antennas) or getattr(
        x, "send_antennas", None
    )
    antennas = (r or 1, s or 1) if r or s else ()
    grid = as_grid("y", y, frame, antenna_axes(antennas[0] if antennas else None))
    sent = sent_grid(x, frame, antennas[1:], grid)
    rank = 3 if antennas else 2
    batch_shape(y=grid.shape[:-rank], x=sent.shape[:-rank])
    weakest = 0.0
    if dynamic_range_db is not None:
        weakest = 10 ** (-real_number("dynamic_range_db", dynamic_range_db) / 10)
    room = checked_room(max_paths, scene, antennas)
    one = Bound(frame_paths, scene=scene, room=room, weakest=weakest)
    frames = (grid.astype(sent.dtype), rank), (sent, rank)
    return map_batch(one, *frames, extra_bytes=scene.working_bytes(room, sent, rank))
