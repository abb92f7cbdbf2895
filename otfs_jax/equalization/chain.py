"""The links that follow the linear solve in the loop, for one frame.

    linear solve ⇄ constellation or denoiser ⇄ decoder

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
from otfs_jax.equalization.belief import Belief, Cells, first_belief
from otfs_jax.equalization.demapping import Demapper, Denoiser
from otfs_jax.equalization.detection import Detection, error_chances, public_variance
from otfs_jax.equalization.turbo import SWEEPS, DecoderLink
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot


@dataclass(frozen=True)
class Chain:
    """All that a receiver knows of what was sent.

    Attributes:
        prior: The LLRs that the caller knew beforehand.
    """

    pilot: Pilot
    demapper: Demapper
    decoder: DecoderLink | None
    prior: Float[Array, "S M N k"] | None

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
    ) -> "Chain":
        """The chain for one frame, whose arrays the caller sees with `send_axes`."""
        if buffer is not None:
            buffer = buffer.reshape(-1, *buffer.shape[-2:])
        return Chain(
            pilot,
            Demapper(qam, Cells.of(pilot), denoiser, send_axes),
            None if code is None else DecoderLink(code, pilot, buffer),
            None if prior is None else prior.reshape(-1, *prior.shape[-3:]),
        )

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
