"""From whatever a receiver returns to decisions, or to LLRs for a decoder."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.equalization import baselines
from otfs_jax.equalization.detector import Detection
from otfs_jax.equalization.linear import mmse, zf
from otfs_jax.equalization.solving import mmse_shares, zf_noise_gains
from otfs_jax.equalization.tuned import TunedMMSE
from otfs_jax.linalg.planar import power, scale
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.schemes import Scheme
from otfs_jax.waveform.constellation import Constellation, decodable_noise
from otfs_jax.waveform.frame import Frame, waveform_of
from otfs_jax.waveform.qam import QAM

_FITTING_STEPS = 8


def decisions(
    found: Any, scheme: Scheme, link: Link, channel: AnyChannel, noise_var: Array
) -> Int[Array, "... M N k"]:
    """One frame's bits. An MMSE equalizer's shrinkage, which matters beyond 4-QAM, is undone."""
    if (llrs := _own_llrs(found, link)) is not None:
        return (llrs > 0).astype(jnp.int32)
    if link.qam != QAM(4) and (shares := _shares(scheme, link, channel, noise_var)):
        found /= shares[0]
    return link.qam.decide(found)


def soft_decisions(
    found: Any, scheme: Scheme, link: Link, channel: AnyChannel, noise_var: Array
) -> Float[Array, "... M N k"]:
    """One frame's LLRs: the receiver's own, or MMSE's, or those that its symbols bear out."""
    if (llrs := _own_llrs(found, link)) is not None:
        return llrs
    symbols = jnp.nan_to_num(jnp.asarray(found, link.precision))
    pilot = scheme.layout(link)
    waveform = waveform_of(pilot.frame)
    if shares := _shares(scheme, link, channel, noise_var):
        recovered, lost = shares
        symbols = scale(1 / recovered, symbols)
        is_exact = scheme.is_one_of(mmse, baselines.direct_mmse)
        # With another σ² than the true one, the fit is better, but has one variance for all.
        if is_exact or waveform.fades_apart:
            return link.qam.llrs(symbols, lost / recovered)
    if waveform.fades_apart:
        gains = _noise_gains(scheme, channel, pilot.frame)
        if gains is not None:
            return link.qam.llrs(symbols, noise_var * _for_user(gains, channel))
    fit = partial(_fitted_llrs, qam=link.qam, mask=pilot.sender_mask)
    return jax.vmap(fit)(symbols) if channel.send_axes else fit(symbols)


def _own_llrs(found: Any, link: Link) -> Array | None:
    if isinstance(found, Detection):
        return found.llrs
    shape = (*link.layout().shape, link.qam.bits_per_symbol)
    if jnp.shape(found) == shape and not jnp.iscomplexobj(found):
        return found
    link.layout().check_grids("The receiver's output", jnp.shape(found))
    return None


def _shares(
    scheme: Scheme, link: Link, channel: AnyChannel, noise_var: Array
) -> tuple[Array, Array] | None:
    """What one of the package's MMSE equalizers recovers and loses, or None for others."""
    shift = _mmse_noise_var(scheme.receiver, noise_var)
    if shift is None:
        return None
    frame = scheme.layout(link).frame
    shift = jnp.asarray(shift, noise_var.dtype)
    recovered, lost = mmse_shares(time_blocks(channel, frame), frame, shift)
    return _for_user(recovered, channel), _for_user(lost, channel)


def _noise_gains(
    scheme: Scheme, channel: AnyChannel, frame: Frame
) -> Float[Array, "S #M #N"] | None:
    """The factor on σ² in each cell of ZF or of the bound, or None for other receivers."""
    blocks = time_blocks(channel, frame)
    if scheme.is_one_of(zf, baselines.direct_zf):
        return zf_noise_gains(blocks, frame)
    if scheme.is_one_of(baselines.matched_filter_bound):
        return 1 / (waveform_of(frame).energies(blocks) + 1e-30)
    return None


def _for_user(cells: Float[Array, "S #M #N"], channel: AnyChannel) -> Array:
    return cells if channel.send_axes else cells[0]


def _mmse_noise_var(receiver: Any, noise_var: ArrayLike) -> ArrayLike | None:
    """The σ² by which one of the package's MMSE equalizers shrinks, or None for others."""
    while isinstance(receiver, partial):
        noise_var = receiver.keywords.get("noise_var", noise_var)
        receiver = receiver.func
    if any(receiver is f for f in (mmse, baselines.ideal_mmse, baselines.direct_mmse)):
        return noise_var
    return receiver.noise_var if isinstance(receiver, TunedMMSE) else None


def _fitted_llrs(
    symbols: Complex[Array, "M N"], qam: Constellation, mask: np.ndarray
) -> Float[Array, "M N k"]:
    """Fit symbols = gain · sent + noise by expectation maximisation, with no true bits."""
    energy = power(symbols).mean(where=mask) + 1e-30

    def refit(_: Array, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, variance = fit
        mean, spread = qam.posterior(scale(1 / gain, symbols), variance / gain**2)
        match = (symbols * mean.conj()).real.mean(where=mask)
        gain = jnp.maximum(match / (power(mean) + spread).mean(where=mask), 1e-9)
        return gain, jnp.maximum(energy - gain * match, 1e-6 * energy)

    # The power above that of the sent symbols is noise, if the receiver is unbiased.
    gain = jnp.minimum(jnp.sqrt(energy), 1)
    start = gain, jnp.maximum(energy - 1, decodable_noise(qam) * energy)
    gain, variance = lax.fori_loop(0, _FITTING_STEPS, refit, start)
    return qam.llrs(scale(1 / gain, symbols), variance / gain**2)
