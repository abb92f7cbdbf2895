"""What a detector returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.coding.decoder import Decoded
from otfs_jax.core.checks import cell_variance
from otfs_jax.waveform.frame import Frame


class Detection(eqx.Module):
    """What a detector found. Cells that carry no data hold zeros.

    With several antennas, each transmit antenna has its own symbols, variance, LLRs and
    predicted BER, on an axis after the batch's.

    Attributes:
        symbols: Unbiased estimates of the data, `[..., M, N]`.
        noise_var: Their error variance, one value a frame. Where a waveform's cells fade
            apart, as OFDM's do and the blocks of AFDM, it is one a cell, `[..., M, N]`,
            and means nothing in a cell with no data.
        llrs: ln P(1)/P(0), `[..., M, N, k]`, including the prior if there was one. With
            a code they are the decoder's, for the bits as they were sent. They are softer
            than `noise_var` makes them where the errors are likely to be underrated.
        channel: The channel estimate, if the detection comes from a `Receiver`.
        predicted_ber: The share of each frame's bits that are expected to be wrong. It
            needs no true bits, and is high for a frame that was not decoded.
        decoded: The message and its CRC, if there is a code.
    """

    symbols: Complex[Array, "... M N"]
    noise_var: Float[Array, "..."]
    llrs: Float[Array, "... M N k"]
    channel: AnyChannel | None = None
    predicted_ber: Float[Array, "..."] | None = None
    decoded: Decoded | None = None

    @property
    def bits(self) -> Int[Array, "... M N k"]:
        """Hard decisions."""
        return (self.llrs > 0).astype(jnp.int32)


def cell_variances(found: Detection) -> Float[Array, "... #M #N"]:
    """`found.noise_var`, with axes that broadcast with the symbols'."""
    return cell_variance("noise_var", jnp.asarray(found.noise_var), found.symbols.shape)


def public_variance(
    var: Float[Array, "... #M #N"], frame: Frame
) -> Float[Array, "..."]:
    """A belief's variances as a `Detection` holds them."""
    if var.shape[-2:] == (1, 1):
        return var[..., 0, 0]
    return jnp.broadcast_to(var, (*var.shape[:-2], *frame.shape))


def error_chances(llrs: Float[Array, "*bits"]) -> Float[Array, "*bits"]:
    """That each bit is decided wrongly: 1 / (1 + exp|LLR|)."""
    return jax.nn.sigmoid(-jnp.abs(llrs))


def expected_errors(
    llrs: Float[Array, "... M N k"], mask: np.ndarray
) -> Float[Array, "..."]:
    """The BER that LLRs predict on the cells of `mask`."""
    cells = error_chances(llrs).mean(-1)
    return cells.mean((-2, -1), where=np.broadcast_to(mask, cells.shape))
