"""The links on both sides of the linear solve in the loop, for one frame.

    front end ⇄ linear solve ⇄ amplifier ⇄ constellation or denoiser ⇄ decoder

Each link takes a belief and returns what it adds to it. One that a chain lacks is None,
and is never traced.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from otfs_jax.coding.decoder import Decoding
from otfs_jax.coding.ldpc import ITERATIONS, LDPC
from otfs_jax.equalization.amplifying import AmplifierLink
from otfs_jax.equalization.belief import Belief, Cells, first_belief
from otfs_jax.equalization.demapping import Demapper, Denoiser
from otfs_jax.equalization.detection import Detection, error_chances, public_variance
from otfs_jax.equalization.front_end import FrontEnd, Heard
from otfs_jax.equalization.slips import Slip, find_slip
from otfs_jax.equalization.turbo import SWEEPS, DecoderLink
from otfs_jax.hardware.radio import Hardware, is_ideal
from otfs_jax.waveform.constellation import QAM, Constellation
from otfs_jax.waveform.frame import refuse_window, waveform_of
from otfs_jax.waveform.layout import NoPilot, Pilot


@dataclass(frozen=True)
class Chain:
    """All that a receiver knows of what was sent, and of the radios.

    Attributes:
        prior: The LLRs that the caller knew beforehand.
    """

    pilot: Pilot
    demapper: Demapper
    decoder: DecoderLink | None
    prior: Float[Array, "S M N k"] | None
    amplifier: AmplifierLink | None = None
    front_end: FrontEnd | None = None

    @staticmethod
    def of(
        pilot: Pilot,
        qam: Constellation,
        send_axes: tuple[int, ...],
        *,
        denoiser: Denoiser | None = None,
        code: LDPC | None = None,
        prior: Array | None = None,
        buffer: Array | None = None,
        hardware: Hardware | None = None,
        level: Array | float = 1.0,
    ) -> "Chain":
        """The chain for one frame, whose arrays the caller sees with `send_axes`.

        The received grid has been divided by `level`.
        """
        if buffer is not None:
            buffer = buffer.reshape(-1, *buffer.shape[-2:])
        if not is_ideal(hardware):
            refuse_window(pilot.frame)
        amplifier = hardware and hardware.amplifier
        front_end = FrontEnd.of(hardware, pilot, level)
        is_uneven = amplifier is not None or bool(front_end and front_end.drops_samples)
        # A denoiser may know of other points than those that a row's scatter is taken from.
        has_rows = waveform_of(pilot.frame).keeps_rows and denoiser is None
        return Chain(
            pilot,
            Demapper(qam, Cells.of(pilot), denoiser, send_axes, is_uneven and has_rows),
            None if code is None else DecoderLink(code, pilot, buffer),
            None if prior is None else prior.reshape(-1, *prior.shape[-3:]),
            None if amplifier is None else AmplifierLink(amplifier, pilot),
            front_end,
        )

    def as_estimated(self, like: Array) -> "Chain":
        """This chain, for a channel that is estimated from the pilot."""
        if self.amplifier is None:
            return self
        first = first_belief(self.pilot, QAM(), None, self.pilot.num_senders, like)
        return replace(self, amplifier=self.amplifier.as_estimated(first))

    @property
    def has_hardware(self) -> bool:
        return self.amplifier is not None or self.front_end is not None

    def slip(self, heard: Heard | None) -> Slip | None:
        """Any cycle slip, unless there is no oscillator, or a pilot or a prior holds its phase."""
        is_held = self.prior is not None or not isinstance(self.pilot, NoPilot)
        if heard is None or heard.phase is None or is_held:
            return None
        return find_slip(heard.phase.jumps, self.demapper.qam, self.pilot.frame)

    def start(self, like: Array) -> tuple[Belief, Decoding | None]:
        """The belief and the decoder's state before the frame is seen."""
        count = math.prod(self.demapper.send_axes)
        belief = first_belief(self.pilot, self.demapper.qam, self.prior, count, like)
        return belief, self.decoder and self.decoder.start(belief)

    def __call__(
        self, estimate: Belief, decoding: Decoding | None
    ) -> tuple[Belief, Decoding | None]:
        """What all links add to the solve's `estimate`, and the decoder's next state."""
        if self.decoder and decoding:
            decoding = self.decoder(self._llrs(estimate, decoding), decoding, SWEEPS)
        return self.demapper(estimate, self._bit_prior(decoding)), decoding

    def conclude(
        self, estimate: Belief, decoding: Decoding | None, temperature: Array
    ) -> Detection:
        """The result, from the last solve's `estimate`. A decoder runs to its end.

        The LLRs take the estimate's variance to be larger, by the factor `temperature`.
        """
        doubted = estimate._replace(var=estimate.var * temperature)
        mask = self.pilot.antenna_mask[None]
        send_axes = self.demapper.send_axes
        decoded = None
        if self.decoder is None:
            llrs = jnp.where(mask[..., None], self._llrs(doubted, None), 0)
            chances = error_chances(llrs)
        else:
            decoding = decoding or self.decoder.start(estimate)
            end = self.decoder(self._llrs(doubted, decoding), decoding, ITERATIONS)
            decoded, llrs = self.decoder.result(end)
            chances = self.decoder.error_chances(decoded, llrs)
            decoded = _with_axes(() if self.pilot.send_antennas else send_axes, decoded)
        symbols = jnp.where(mask, estimate.mean, 0)
        var = public_variance(estimate.var, self.pilot.frame)
        ber = chances.mean(-1).mean((1, 2), where=mask)
        found = Detection(symbols, var, llrs, None, ber)
        return replace(_with_axes(send_axes, found), decoded=decoded)

    def _bit_prior(self, decoding: Decoding | None) -> Float[Array, "S M N k"] | None:
        """What the caller and the decoder together say of each bit."""
        if self.decoder is None or decoding is None:
            return self.prior
        llrs = self.decoder.extrinsic(decoding)
        return llrs if self.prior is None else llrs + self.prior

    def _llrs(self, estimate: Belief, decoding: Decoding | None) -> Array:
        return self.demapper.llrs(estimate, self._bit_prior(decoding))


def _with_axes(axes: tuple[int, ...], tree: Any) -> Any:
    """`tree` as the caller sees it: without its first axis, unless `axes` has it."""
    return tree if axes else jax.tree.map(lambda array: array[0], tree)
