"""From what a receiver returns for one frame, symbols, LLRs or a `Detection`, to any of them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from otfs_jax.channel.taps import AnyChannel, MimoChannel, time_blocks
from otfs_jax.core.checks import as_complex
from otfs_jax.core.errors import InputError
from otfs_jax.equalization.baselines import matched_filter_bound
from otfs_jax.equalization.detection import (
    Detection,
    cell_variances,
    expected_errors,
    public_variance,
)
from otfs_jax.equalization.solving import mmse_shares, zf_noise_gains
from otfs_jax.linalg.banded import Banded
from otfs_jax.linalg.planar import power, scale
from otfs_jax.receiver.contract import Contract, Known
from otfs_jax.waveform.constellation import QAM, Constellation, decodable_noise
from otfs_jax.waveform.frame import waveform_of

_FITTING_STEPS = 8
_HARD_LLR = 4.0  # For whole zeros and ones: about 2% wrong, which a decoder can mend.


@dataclass(frozen=True)
class Output:
    """What a receiver `found`, with the contract and the values that it was called with."""

    found: Any
    contract: Contract
    known: Known

    @staticmethod
    def of(contract: Contract, y: Array, known: Known, **more: Any) -> "Output":
        """Call a receiver on one frame."""
        y, known = contract.prepare(y, known)
        return Output(contract.call(y, known, **more), contract, known)

    def __post_init__(self) -> None:
        found = self.found
        cells = self.known.pilot.shape
        bits = (*cells, self.known.qam.bits_per_symbol)
        array = found.llrs if isinstance(found, Detection) else found
        shape = getattr(array, "shape", None)
        if shape == bits and not jnp.iscomplexobj(array):
            return
        if shape == cells and array is found:
            return
        what = f"a {type(found).__name__}"
        if shape is not None:
            what = f"{'LLRs' if array is not found else array.dtype} of shape {shape}"
        raise InputError(
            f"The receiver's output is {what}. For one frame, return symbols {cells}, "
            f"real LLRs {bits}, or a Detection of those shapes."
        )

    @property
    def own_llrs(self) -> Float[Array, "... M N k"] | None:
        """The LLRs that it returned, or None if it returned symbols."""
        if isinstance(self.found, Detection):
            return self.found.llrs
        found = jnp.asarray(self.found)
        if found.shape == self.known.pilot.shape:
            return None
        if jnp.issubdtype(found.dtype, jnp.floating):
            return found
        values = found.astype(jnp.float32)
        is_bits = ((values == 0) | (values == 1)).all()
        return jnp.where(is_bits, _HARD_LLR * (2 * values - 1), values)

    def bits(self) -> Int[Array, "... M N k"]:
        """Hard decisions. A declared bias, which matters beyond 4-QAM, is undone."""
        qam = self.known.qam
        if (llrs := self.own_llrs) is not None:
            return (llrs > 0).astype(jnp.int32)
        return qam.decide(self.found if qam == QAM(4) else self._unbiased())

    def llrs(self) -> Float[Array, "... M N k"]:
        """The receiver's own LLRs, or those of its symbols."""
        llrs = self.own_llrs
        return self._demapped(self._unbiased())[0] if llrs is None else llrs

    def symbols(self) -> Complex[Array, "... M N"] | Detection:
        """What a squared error is taken of: as it came, or the mean under its LLRs."""
        if isinstance(self.found, Detection) or (llrs := self.own_llrs) is None:
            return self.found
        nothing = lax.complex(*jnp.zeros_like(llrs, shape=(2, *llrs.shape[:-1])))
        return self.known.qam.posterior(nothing, 1e30, prior=llrs)[0]

    def detection(self, y: Array, channel: AnyChannel) -> Detection:
        """All of it, for the grid `y` as it was received through `channel`.

        LLRs alone do not show the noise. So their symbols are the matched filter's, with
        every other cell cancelled as the LLRs have it.
        """
        pilot = self.known.pilot
        mask = pilot.data_mask
        found = self.found
        if not isinstance(found, Detection):
            llrs = self.own_llrs
            symbols = self._unbiased() if llrs is None else self._matched(y, channel)
            demapped, var = self._demapped(symbols)
            llrs = demapped if llrs is None else llrs
            found = Detection(symbols, public_variance(var, pilot.frame), llrs)
        var = cell_variances(found)
        var = jnp.broadcast_to(var, (*pilot.shape[:-2], *var.shape[-2:]))
        found = replace(found, noise_var=public_variance(var, pilot.frame))
        if found.predicted_ber is not None and not self.contract.needs_removal(pilot):
            return found
        # It did not know which cells carry no data.
        return replace(
            found,
            symbols=jnp.where(mask, found.symbols, 0),
            llrs=jnp.where(mask[..., None], found.llrs, 0),
            predicted_ber=expected_errors(found.llrs, mask),
        )

    def _matched(self, y: Array, channel: AnyChannel) -> Complex[Array, "... M N"]:
        pilot = self.known.pilot
        guess: Any = self.symbols()
        sent = matched_filter_bound(y, channel, pilot.frame, pilot.embed(guess))
        amplitude = jnp.asarray(pilot.data_amplitude, y.real.dtype)
        return scale(1 / amplitude, sent - pilot.grid(y.dtype).reshape(sent.shape))

    def _unbiased(self) -> Complex[Array, "... M N"]:
        symbols = as_complex(self.found)
        if self.contract.traits.bias is None:
            return symbols
        return scale(1 / self._mmse_shares()[0].astype(symbols.real.dtype), symbols)

    def _demapped(
        self, symbols: Complex[Array, "... M N"]
    ) -> tuple[Float[Array, "... M N k"], Float[Array, "... #M #N"]]:
        """The LLRs of unbiased `symbols` and their variance: as declared, or as they show it."""
        qam = self.known.qam
        symbols = jnp.nan_to_num(symbols)
        if (var := self._declared_variance()) is not None:
            return qam.llrs(symbols, var), var
        fit = partial(_fitted_llrs, qam=qam, mask=self.known.pilot.antenna_mask)
        return (jax.vmap(fit) if symbols.ndim > 2 else fit)(symbols)

    def _declared_variance(self) -> Float[Array, "... #M #N"] | None:
        traits = self.contract.traits
        frame = self.known.frame
        waveform = waveform_of(frame)
        # Where a frame has one variance, a fit does as well, and better for a wrong σ².
        if not waveform.fades_apart:
            if traits.variance != "mmse" or self.contract.own_noise_var is not None:
                return None
        elif not (traits.variance or traits.bias):
            return None
        if traits.variance in ("mmse", None):
            recovered, lost = self._mmse_shares()
            return lost / recovered
        blocks, noise_var = self._blocks_and_noise(self.known.noise_var)
        if traits.variance == "zf":
            gains = zf_noise_gains(blocks, frame)
        else:
            gains = 1 / (waveform.energies(blocks) + 1e-30)
        return noise_var * self._on_antennas(gains)

    def _mmse_shares(self) -> tuple[Array, Array]:
        """The shares of each cell that MMSE recovers and loses, with the receiver's σ²."""
        own = self.contract.own_noise_var
        noise_var = self.known.noise_var if own is None else own
        blocks, shift = self._blocks_and_noise(noise_var)
        recovered, lost = mmse_shares(blocks, self.known.frame, shift)
        return self._on_antennas(recovered), self._on_antennas(lost)

    def _on_antennas(self, values: Float[Array, "S #M #N"]) -> Array:
        """`values` with an antenna axis only if the channel has one."""
        return values if isinstance(self.known.channel, MimoChannel) else values[0]

    def _blocks_and_noise(self, noise_var: Any) -> tuple[Banded, Array]:
        channel = self.known.channel
        is_given = "channel" in self.contract.required
        if channel is None or noise_var is None or not is_given:
            raise InputError(
                "The receiver declares a bias or a variance, which follows from the channel "
                "that it is given, but it is given none. Let it return LLRs instead."
            )
        noise_var = jnp.asarray(noise_var, channel.taps.real.dtype)
        return time_blocks(channel, self.known.frame), noise_var


def _fitted_llrs(
    symbols: Complex[Array, "M N"], qam: Constellation, mask: np.ndarray
) -> tuple[Float[Array, "M N k"], Float[Array, "1 1"]]:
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
    variance /= gain**2
    return qam.llrs(scale(1 / gain, symbols), variance), variance.reshape(1, 1)
