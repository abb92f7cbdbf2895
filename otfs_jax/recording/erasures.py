"""Decode frames that lack some samples or cells, and claim no more than the rest can show."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from otfs_jax.channel.taps import MimoChannel, apply_channel
from otfs_jax.equalization.detection import expected_errors
from otfs_jax.linalg.planar import power, ratio, scale
from otfs_jax.parallel.bound import bounded_filter_jit
from otfs_jax.recording.correction import Place
from otfs_jax.recording.reception import UNDECODED, Demodulator, Reception
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame, blocks_of
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import demodulate, modulate, to_blocks, to_grid

_FILLS = 4
_HOPELESS = 0.6  # Of a frame's energy.
_PILOT_ERROR = 0.25  # The channel's squared error, where a gap has hidden the pilot.
_PROBES = 48
_LEAST_KEPT = 1e-3  # Of a symbol's energy.

Missing = Bool[np.ndarray, "R T"] | Bool[np.ndarray, "R M N"]
"""The samples that a frame lacks at each antenna, or the cells."""


@bounded_filter_jit
def _in_gap(
    y: Complex[Array, "R M N"], missing: Any, frame: Frame
) -> Complex[Array, "R M N"]:
    """P y, the part of the grids that lies in the gap."""
    if missing.ndim == 3:
        return jnp.where(missing, y, 0)
    is_lost = blocks_of(frame).fold(missing.astype(y.dtype)) != 0
    return to_grid(jnp.where(is_lost, to_blocks(y, frame), 0), frame)


def _heard(channel: MimoChannel, frame: Frame, x: Array) -> Complex[Array, "R M N"]:
    return demodulate(apply_channel(channel, modulate(x, frame)), frame)


@bounded_filter_jit
def _lost_share(
    channel: MimoChannel, weights: Float[Array, " R"], missing: Any, frame: Frame
) -> Float[Array, "S M N"]:
    """The share of each symbol's energy that fell in the gap, from random probes z.

    diag(Hᴴ P H) / diag(Hᴴ H) = E|Hᴴ P z|² / E|Hᴴ z|²
    """
    # An estimate fades in a gap, so each antenna's power is levelled over the frame.
    taps = scale(weights[:, None, None, None], channel.taps)
    taps = scale(ratio(1.0, jnp.abs(taps).max()), taps)
    powers = power(taps).sum((1, 2), keepdims=True)
    levels = jnp.sqrt(ratio(powers.mean(-1, keepdims=True), powers))
    level = MimoChannel(scale(levels, taps), channel.delays)
    antennas, streams = taps.shape[:2]
    x = jnp.zeros((streams, *frame.shape), taps.dtype)
    _, transposed = jax.vjp(lambda x: _heard(level, frame, x), x)

    def energies(key: Array) -> Array:
        z = jax.random.normal(key, (antennas, *frame.shape), taps.dtype)
        both = _in_gap(z, missing, frame), z
        return jnp.stack([power(transposed(each.conj())[0]) for each in both])

    keys = jax.random.split(jax.random.key(0), _PROBES)
    lost, whole = jax.lax.map(energies, keys).sum(0)
    return jnp.where(whole > 0, jnp.minimum(ratio(lost, whole), 1), 1)


@bounded_filter_jit
def _expected(
    channel: MimoChannel, symbols: Any, var: Any, pilot: Pilot, qam: Constellation
) -> tuple[Complex[Array, "R M N"], Float[Array, ""]]:
    """The grids that the symbols' posterior means give, and the data's variance round them."""
    means, variances = qam.posterior(symbols, var)
    x = pilot.embed(means).reshape(-1, *pilot.frame.shape)
    return _heard(channel, pilot.frame, x), (variances * var).sum() / var.sum()


@bounded_filter_jit
def _usual_ber(var: Any, pilot: Pilot, qam: Constellation) -> Array:
    """Each stream's BER if its symbols have errors of these variances."""
    first, second = jax.random.split(jax.random.key(0))
    shape = (8, *var.shape)
    points = qam.points[jax.random.randint(first, shape, 0, len(qam.points))]
    noise = jax.random.normal(second, shape, points.dtype)
    var = jnp.broadcast_to(var, shape)
    llrs = qam.llrs(points + scale(jnp.sqrt(var), noise), var)
    return expected_errors(llrs, pilot.data_mask).mean(0).ravel()


def _bridged(
    demodulator: Demodulator,
    y: Array,
    dc_shape: np.ndarray,
    missing: np.ndarray,
    found: Reception,
) -> Reception:
    """Fill the gap with what the decoded frame puts there, and decode it again.

    A filled sample only repeats the decisions. So the variance of a symbol that lost the
    share s of its energy is raised by s / (1 − s), as for a linear equalizer.
    """
    method = demodulator.method
    pilot, qam, frame = method.pilot, method.qam, method.pilot.frame
    grids = y.reshape(-1, *frame.shape)
    real = grids.real.dtype

    def channel() -> MimoChannel:
        return MimoChannel(found.channel.pairs, found.delays)

    weights = np.array(found.place.weights or [1] * len(grids), real)
    lost = _lost_share(channel(), jnp.asarray(weights), missing, frame)
    lost = np.asarray(lost).reshape(pilot.shape)
    extra = lost / np.maximum(1 - lost, _LEAST_KEPT)
    if (
        found.is_estimated
    ):  # Where the pilot is lost, the estimate errs for every symbol.
        energies = np.abs(np.asarray(pilot.grid())) ** 2
        error = _PILOT_ERROR * np.sum(energies * lost) / max(energies.sum(), 1e-9)
        extra = extra + float(error)
    unknown = 1.0
    for _ in range(_FILLS * bool(lost.mean() < _HOPELESS)):
        if found.crc_ok or not np.isfinite(found.symbols).all():
            break
        var = (min(found.misfit, 1.0) + unknown * extra).astype(real)
        expected, left = _expected(channel(), found.symbols, var, pilot, qam)
        unknown = (unknown + float(left)) / 2
        filled = (grids + _in_gap(expected, missing, frame)).reshape(1, *y.shape)
        (found,) = demodulator(filled, dc_shape[None], [found.number], [found.place])
    if found.crc_ok:
        return found

    var = np.full_like(extra, min(found.misfit, 1.0))
    rise = np.asarray(_usual_ber(var + extra, pilot, qam) - _usual_ber(var, pilot, qam))
    bers = np.clip(found.predicted_ber + rise, found.predicted_ber, 0.5)
    lost_senders = {*found.lost_senders, *np.flatnonzero(bers > UNDECODED).tolist()}
    return replace(
        found,
        symbols=np.nan_to_num(found.symbols),
        equalized=np.nan_to_num(found.equalized),
        llrs=np.nan_to_num(found.llrs) * (var / (var + extra))[..., None],
        predicted_ber=float(bers.mean()),
        lost_senders=tuple(sorted(lost_senders)),
    )


def decode_with_gaps(
    demodulator: Demodulator,
    y: Complex[Array, "frames ... M N"],
    missing: Sequence[Missing],
    dc_shapes: Complex[np.ndarray, "frames T"],
    numbers: Sequence[int],
    places: Sequence[Place],
) -> list[Reception]:
    """What `demodulator` gives, without the samples or cells that are `missing`."""
    frame = demodulator.method.pilot.frame
    damaged = [i for i, each in enumerate(missing) if each.any()]
    if not damaged:
        return demodulator(y, dc_shapes, numbers, places)
    kept = np.array(y)
    for i in damaged:
        grids = jnp.asarray(kept[i].reshape(-1, *frame.shape))
        kept[i] -= np.reshape(_in_gap(grids, missing[i], frame), kept[i].shape)
    results = demodulator(jnp.asarray(kept), dc_shapes, numbers, places)
    for i in damaged:
        place, own = places[i], jnp.asarray(kept[i])
        is_whole = np.array([not antenna.any() for antenna in missing[i]])
        weights = np.array(place.weights or np.ones(len(is_whole)))
        if is_whole[weights > 0].all():
            continue
        found = _bridged(demodulator, own, dc_shapes[i], missing[i], results[i])
        weights = weights * is_whole
        if np.count_nonzero(weights) >= demodulator.method.pilot.num_senders:
            # The antennas with no gap may do better by themselves.
            others = replace(place, weights=tuple(weights.tolist()))
            (trial,) = demodulator(own[None], dc_shapes[[i]], [found.number], [others])
            if trial.predicted_ber <= found.predicted_ber:
                found = replace(trial, place=place)
        results[i] = replace(found, has_gap=True)
    return results
