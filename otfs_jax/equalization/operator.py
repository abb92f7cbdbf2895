"""The channel as a linear map between grids."""

import equinox as eqx
from jaxtyping import Array, ArrayLike, Complex

from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.core.checks import as_complex, batch_shape
from otfs_jax.equalization.linear import check_channel, grid_rank
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound, Jittable
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import as_grid, only_sent, to_blocks, to_grid


class ChannelOperator(Jittable):
    """H, from the sent grid to the received one, with no matrix.

    `H(x)` is `demodulate(apply_channel(channel, modulate(x, frame)), frame)`. It and its
    adjoint each cost two transforms and one banded product. With the guard "zp", H ignores
    the rows that are not sent, and its adjoint gives zeros there.

    Attributes:
        channel: The channel, with no delay beyond the guard. Batch axes broadcast.
        frame: The frame.

    >>> import jax.numpy as jnp, otfs_jax as oj
    >>> frame = oj.Frame(16, 4, guard_length=3)
    >>> H = ChannelOperator(oj.channel_from_paths([2j], [8e-6], [300], frame), frame)
    >>> x = jnp.ones(frame.shape)
    >>> bool(jnp.allclose(H.adjoint(H(x)), 4 * x, atol=1e-4))
    True
    """

    channel: AnyChannel
    frame: Frame = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_channel(self.channel, self.frame)

    def __call__(self, x: ArrayLike) -> Complex[Array, "... M N"]:
        """H x for grids `[..., M, N]`. With antennas, `[..., S, M, N]` gives `[..., R, M, N]`."""
        return self._apply("x", x, self.channel.send_axes, "send")

    def adjoint(self, y: ArrayLike) -> Complex[Array, "... M N"]:
        """Hᴴ y, the matched filter. With antennas, `[..., R, M, N]` gives `[..., S, M, N]`."""
        return self._apply("y", y, self.channel.receive_axes, "receive")

    def _apply(self, name: str, values: ArrayLike, axes: tuple, side: str) -> Array:
        channel = self.channel
        grid = as_complex(as_grid(name, values, self.frame, axes, side), channel.taps)
        rank = grid_rank(channel)
        batch_shape(**{name: grid.shape[:-rank]}, channel=channel.batch_shape)
        one = Bound(_product, frame=self.frame, is_adjoint=side == "receive")
        return map_batch(one, (grid, rank), (channel, channel.rank), pace="quick")


def _product(grid: Array, channel: AnyChannel, frame: Frame, is_adjoint: bool) -> Array:
    blocks = time_blocks(channel.with_taps(channel.taps.astype(grid.dtype)), frame)
    grids = grid.reshape(-1, *frame.shape)
    if is_adjoint:
        result = to_grid(blocks.adjoint()(to_blocks(grids, frame)), frame)
        result = only_sent(result, frame)
    else:
        result = to_grid(blocks(to_blocks(only_sent(grids, frame), frame)), frame)
    return result if channel.send_axes else result[0]
