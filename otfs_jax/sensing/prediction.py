"""Frames with no pilot, each decoded on the channel that the one before it predicts."""

from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from otfs_jax.channel.noise import floored
from otfs_jax.channel.taps import AnyChannel
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.checks import batch_shape, check_types, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.equalization.detection import Detection
from otfs_jax.equalization.detector import detect
from otfs_jax.linalg.planar import power, ratio
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.varying import varying_like
from otfs_jax.sensing.echoes import Scene
from otfs_jax.sensing.estimator import checked_room, frame_paths, scene_of
from otfs_jax.sensing.paths import Paths
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import NoPilot
from otfs_jax.waveform.modem import as_grid

_CHANGED = 0.25  # The power of a prediction's error over σ², at which it costs 1 dB.
_CHANCE = 10  # An error within this many times what noise explains is no change.
_LOST = 0.3  # The error over the channel's power, beyond which decisions can be turned.
_UNDECODED = 0.1  # A predicted BER.


class TrackStatus(IntEnum):
    """How the prediction of one frame went.

    Attributes:
        PREDICTED: The frame's own paths bear it out.
        CHANGED: They do not, but the frame was decoded, and its paths serve the next.
        LOST: The frame was not decoded. With no code, nor is any later one.
        DIFFUSE: Either of those, on a channel with more paths than there is room for.
    """

    PREDICTED = 0
    CHANGED = 1
    LOST = 2
    DIFFUSE = 3

    @property
    def message(self) -> str:
        """The cause and the fix, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    TrackStatus.PREDICTED: "The channel was as predicted.",
    TrackStatus.CHANGED: "The paths changed. The new ones are followed, but these frames "
    "have more errors.",
    TrackStatus.LOST: "The paths changed too much or the signal is too weak, so prediction "
    "fails, and the bits cannot be trusted. Send a pilot, and start again.",
    TrackStatus.DIFFUSE: "Prediction fails, since the fading is diffuse: it has more paths "
    "than `max_paths`, or some beyond `max_delay`. Use a Receiver, with a pilot in each frame.",
}


class Track(eqx.Module):
    """What `track_paths` found. Each array has an axis of frames after the batch's.

    Attributes:
        detection: The frames' symbols, LLRs and predicted BER, and with a code their messages.
            With no code, a lost frame has LLRs of zero and a predicted BER of 0.5.
        paths: Each frame's own paths, estimated from its decisions.
        prediction_error: The power by which the predicted taps differ from those paths', over
            the channel's. It is the prediction's NMSE, as far as a receiver can know it.
        status: A `TrackStatus` for each frame, as an integer.
    """

    detection: Detection
    paths: Paths
    prediction_error: Float[Array, "..."]
    status: Int[Array, "..."]

    @property
    def ok(self) -> Array:
        """For each frame, whether its channel was as predicted."""
        return self.status == TrackStatus.PREDICTED.value

    def explain(self) -> str:
        """A line for each kind of failure, with its first frame. Call it outside `jit`."""
        status = np.asarray(self.status)
        lines = []
        for kind in map(TrackStatus, np.unique(status[status > 0])):
            found = np.argwhere(status == kind)
            first = ", ".join(map(str, found[0]))
            lines.append(
                f"{len(found)} of {status.size} frames, the first at [{first}]: {kind.message}"
            )
        return "\n".join(lines) or TrackStatus.PREDICTED.message


class _Known(NamedTuple):
    """The paths that the last frame had or should have had, and whether one was not decoded."""

    paths: Paths
    is_lost: Bool[Array, ""]


def _tap_power(channel: AnyChannel, less: Array | float = 0.0) -> Float[Array, ""]:
    """At one receive antenna."""
    return power(channel.taps - less).mean(-1).sum() / channel.antennas[0]


def _chance_error(paths: Paths, scene: Scene, period: float) -> Float[Array, ""]:
    """The power of a prediction's error that noise alone explains, over σ².

    Each gain takes one σ² from a frame's samples, and each shift six, a frame later.
    """
    r, s = paths.pair_axes or (1, 1)
    each = s + 6 * (period * scene.frame.doppler_resolution) ** 2 / r
    return paths.valid.sum().astype(paths.delays.dtype) * each / len(scene.kept)


def _next_frame(
    known: _Known,
    y: Complex[Array, "... M N"],
    *,
    scene: Scene,
    qam: Constellation,
    code: LDPC | None,
    period: float,
) -> tuple[_Known, Track]:
    frame, expected = scene.frame, known.paths.later(period)
    predicted = expected.channel(frame, scene.max_delay)
    layout = NoPilot(frame, send_antennas=next(iter(predicted.send_axes), None))
    assert expected.noise_var is not None
    noise_var = floored(expected.noise_var, power(y).mean())
    found = detect(y, predicted, frame, noise_var, qam, pilot=layout, code=code)
    sent = layout.embed(qam.map(found.bits, y.dtype))
    paths = frame_paths(y, sent, scene=scene, room=len(expected.valid), weakest=0.0)

    error = _tap_power(paths.channel(frame, scene.max_delay), predicted.taps)
    share = ratio(error, _tap_power(predicted))
    allowed = jnp.maximum(_CHANGED, _CHANCE * _chance_error(paths, scene, period))
    if found.decoded is None:
        # Decisions that are turned by a quarter fit as well, so nothing mends a loss.
        assert found.predicted_ber is not None
        is_sure = (found.predicted_ber.max() < _UNDECODED) & (share < _LOST)
        is_sure &= paths.valid.any() & ~known.is_lost
        llrs = jnp.where(is_sure, found.llrs, 0)
        ber = jnp.where(is_sure, found.predicted_ber, 0.5)
        found = replace(found, llrs=llrs, predicted_ber=ber)
    else:
        is_sure = found.decoded.ok
    kept = jax.tree.map(partial(jnp.where, is_sure), paths, expected)
    status = jnp.select(
        [is_sure & (error <= allowed * noise_var), ~kept.complete, is_sure],
        [
            TrackStatus.PREDICTED.value,
            TrackStatus.DIFFUSE.value,
            TrackStatus.CHANGED.value,
        ],
        TrackStatus.LOST.value,
    )
    return _Known(kept, ~is_sure), Track(found, paths, share, status.astype(jnp.int32))


def _track(y: Array, gains: Array, each: tuple, whole: tuple, **settings: Any) -> Track:
    paths = Paths(gains, *each, *whole)
    start = varying_like(_Known(paths, jnp.zeros((), bool)), y)
    return lax.scan(partial(_next_frame, **settings), start, y)[1]


def track_paths(
    y: ArrayLike,
    paths: Paths,
    frame: Frame,
    qam: Constellation,
    *,
    code: LDPC | None = None,
    gap: int = 0,
    max_delay: int | None = None,
) -> Track:
    """Decode a stream of frames that have no pilot, from the paths of the frame before them.

    Each frame is detected on the channel that the last one's paths predict. Its decisions then
    give its own paths, which check that prediction and make the next. See docs/sensing.md.

    Args:
        y: Frames in order, `[..., frames, M, N]`, or with antennas `[..., frames, R, M, N]`.
        paths: From `estimate_paths`, for the frame just before. Its `noise_var` is used, and
            its number of entries is the most paths that are followed.
        frame: The frame.
        qam: The constellation.
        code: The code of `encode_frame`. Its CRC then says whether a frame was decoded, and
            the track can go on after one that was not.
        gap: The samples between one frame's end and the next one's start.
        max_delay: As for `estimate_paths`.
    """
    check_types(paths=(paths, Paths), qam=(qam, Constellation))
    if paths.noise_var is None:
        raise InputError(
            "The paths have no noise_var. Take them from estimate_paths, or give "
            "Paths(..., noise_var=...)."
        )
    axes = paths.pair_axes
    grids = as_grid("y", y, frame, axes[:1])
    rank = 3 + bool(axes)
    if grids.ndim < rank:
        raise InputError(
            f"y has shape {grids.shape}, with no axis of frames. For one frame, give y[None]."
        )
    batch_shape(y=grids.shape[:-rank], paths=paths.valid.shape[:-1])
    scene = scene_of(None, frame, max_delay, None)
    checked_room(paths.valid.shape[-1], scene, axes)
    period = (frame.num_samples + whole_number("gap", gap, 0)) / frame.sample_rate
    real = grids.real.dtype
    complete = jnp.asarray(True if paths.complete is None else paths.complete)
    return map_batch(
        Bound(_track, scene=scene, qam=qam, code=code, period=period),
        (grids, rank),
        (paths.gains.astype(grids.dtype), 1 + len(axes)),
        ((paths.delays.astype(real), paths.dopplers.astype(real), paths.valid), 1),
        (tuple(jnp.broadcast_arrays(jnp.asarray(paths.noise_var, real), complete)), 0),
        pace="slow",
    )
