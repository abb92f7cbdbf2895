"""One frame's journey from bits to a received grid."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Int, UInt32

from otfs_jax.channel.model import ChannelModel
from otfs_jax.channel.noise import complex_normal
from otfs_jax.channel.own import DrawnChannels, own_channels
from otfs_jax.channel.source import ChannelSource, batch_axes, frame_starts
from otfs_jax.channel.taps import AnyChannel, apply_channel
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core import defaults
from otfs_jax.core.checks import as_noise_var, batch_shape, check_types, one_of
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.hardware.radio import Hardware, received_grid
from otfs_jax.linalg.planar import scale
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.programs import bounded_jit
from otfs_jax.parallel.sharding import on_shards
from otfs_jax.waveform.antennas import antenna_axes
from otfs_jax.waveform.coded import check_code, frame_bits
from otfs_jax.waveform.constellation import QAM, Constellation
from otfs_jax.waveform.frame import Frame, blocks_of
from otfs_jax.waveform.layout import NoPilot, Pilot
from otfs_jax.waveform.modem import demodulate, modulate, regrid


class Draw(eqx.Module):
    """All that is random in a frame. It does not depend on the SNR or the pilot.

    A key gives every waveform the same bits, channel and noise on the samples.

    With antennas, bits and symbols have an axis of S before M, and the noise one of R.

    Attributes:
        bits: `[..., M, N, k]`, for every cell, whether or not it carries data.
        symbols: Their symbols, `[..., M, N]`.
        channel: The true channel.
        noise: Unit-variance noise as it appears on the received grid, `[..., M, N]`.
        message: After `Link.encode`, the bits that were encoded, `[..., num_bits]`.
        seed: Two words a frame, from which a `Hardware` draws its phase noise and impulses.
    """

    bits: Int[Array, "... M N k"]
    symbols: Complex[Array, "... M N"]
    channel: AnyChannel
    noise: Complex[Array, "... M N"]
    message: Int[Array, "... A"] | None = None
    seed: UInt32[Array, "... 2"] | None = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Link:
    """A frame, a constellation and a channel model. The defaults are the paper's set-up.

    Attributes:
        frame: The frame.
        qam: The constellation.
        channel: Where channels come from. A `ChannelModel`; or a function `(key)` or
            `(key, frame)` that returns one frame's `Channel`; or stored taps, as a `Channel`
            with a batch axis or an array `[frames, P, T]` for the delays 0 to P − 1. Each may
            have antennas. See docs/how-to/own-channel.md.
        precision: "complex64", or "complex128", which needs JAX's x64 mode.

    >>> link = Link()
    >>> link.receive(link.draw(jax.random.key(0), 3), noise_var=0.1).shape
    (3, 64, 32)
    """

    frame: Frame = field(default_factory=Frame)
    qam: Constellation = field(default_factory=QAM)
    channel: Any = field(default_factory=ChannelModel)
    precision: str = defaults.PRECISION

    def __post_init__(self) -> None:
        check_types(frame=(self.frame, Frame), qam=(self.qam, Constellation))
        one_of("precision", self.precision, ("complex64", "complex128"))
        if not isinstance(self.channel, ChannelSource):
            object.__setattr__(self, "channel", own_channels(self.channel, self.frame))

    @cached_property
    def source(self) -> ChannelSource:
        """`channel`, except that a subclass with its own `draw` is judged by what it draws."""
        if type(self.channel).draw is ChannelSource.draw:
            return self.channel
        return DrawnChannels(self.channel, self.frame)

    @property
    def bare(self) -> "Link":
        """This link with only its channel's antennas. Compiled code takes it, to serve any."""
        if type(self) is not Link:  # A subclass's methods may read all of the channel.
            return self
        source = self.channel
        antennas = source.receive_antennas, source.send_antennas
        model = ChannelModel(receive_antennas=antennas[0], send_antennas=antennas[1])
        return replace(self, channel=model)

    def channel_sampler(
        self, batch: tuple[int, ...], consecutive: bool = False
    ) -> Bound:
        """The function from a key to a `batch` of channels."""
        if jax.dtypes.canonicalize_dtype(self.precision) != self.precision:
            raise InputError(
                "precision is 'complex128', but JAX's x64 mode is off. Call "
                "jax.config.update('jax_enable_x64', True) first."
            )
        starts = frame_starts(self.frame, batch, consecutive)
        return self.source.sampler(self.frame, batch, jnp.dtype(self.precision), starts)

    def layout(self, pilot: Pilot | None = None) -> Pilot:
        """`pilot` as it is sent on this link, or by default data in every cell."""
        count = self.channel.send_antennas
        pilot = NoPilot(self.frame, send_antennas=count) if pilot is None else pilot
        pilot.check_frame(self.frame)
        return pilot.with_antennas(count)

    def draw(
        self,
        key: Array,
        batch: int | tuple[int, ...] = (),
        *,
        consecutive: bool = False,
    ) -> Draw:
        """Draw independent frames. A key gives the same ones in either precision.

        An array of keys draws for each, and its axes come first. If it is sharded, so
        is the result, and each device draws its own frames. `consecutive` is as in
        `ChannelModel.draw`.
        """
        if isinstance(key, int):
            raise InputTypeError(f"key is {key}. Give jax.random.key({key}).")
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        keys = key if typed else jax.random.wrap_key_data(key)
        sampler = self.channel_sampler(batch_axes(batch), consecutive)
        one = Bound(_draw, self.bare, sampler)
        return _draw_each(one, keys) if keys.ndim else on_shards(one, (keys, 0))

    def encode(self, draw: Draw, code: LDPC, pilot: Pilot | None = None) -> Draw:
        """The same channel and noise, with the first of the drawn bits as a coded message.

        The result's bits and symbols are those of `encode_frame` for this `pilot`.
        """
        pilot = self.layout(pilot)
        flat = lax.collapse(draw.bits, draw.bits.ndim - len(pilot.shape) - 1)
        message = flat[..., : code.num_bits]
        check_code(code, self.qam, pilot)
        bits = frame_bits(message, code, pilot)
        symbols = self.qam.map(bits, draw.symbols.dtype)
        return Draw(bits, symbols, draw.channel, draw.noise, message, draw.seed)

    def transmit(self, draw: Draw, grid: Array) -> Complex[Array, "... M N"]:
        """Send any `grid` through the drawn channel, sample by sample, with no noise."""
        samples = apply_channel(draw.channel, modulate(grid, self.frame))
        return demodulate(samples, self.frame)

    def receive(
        self,
        draw: Draw,
        noise_var: ArrayLike | list,
        pilot: Pilot | None = None,
        *,
        hardware: Hardware | None = None,
    ) -> Complex[Array, "... M N"]:
        """The received grid of the drawn symbols, with any `pilot`, through any `hardware`."""
        check_types(optional=True, hardware=(hardware, Hardware))
        sent = draw.symbols if pilot is None else self.layout(pilot).embed(draw.symbols)
        if hardware is not None:
            return self._receive_through(hardware, draw, sent, noise_var)
        clean = self.transmit(draw, sent)
        deviation = jnp.sqrt(as_noise_var(noise_var, clean.dtype))
        rank = len(self.layout().shape)
        batch_shape(draw=clean.shape[:-rank], noise_var=deviation.shape)
        deviation = deviation.reshape(deviation.shape + (1,) * rank)
        return _with_noise(clean, deviation, draw.noise)

    def _receive_through(
        self, hardware: Hardware, draw: Draw, sent: Array, noise_var: ArrayLike | list
    ) -> Array:
        check_hardware(hardware, self, draw)
        deviation = jnp.sqrt(as_noise_var(noise_var, sent.dtype))
        rank = len(self.layout().shape)
        batch_shape(draw=draw.noise.shape[:-rank], noise_var=deviation.shape)
        channel = draw.channel, draw.channel.rank
        frames = (
            (sent, rank),
            channel,
            (draw.noise, rank),
            (deviation, 0),
            (draw.seed, 1),
        )
        return map_batch(Bound(received_grid, hardware, self.frame), *frames)


def check_hardware(hardware: Hardware, link: Link, draw: Draw) -> None:
    """Refuse a link or a draw that cannot go through `hardware`."""
    if type(link).transmit is not Link.transmit:
        raise InputError(
            f"{type(link).__name__} has its own `transmit`, which `hardware` would bypass. "
            "Apply the hardware's parts inside it."
        )
    is_random = hardware.phase_noise is not None or hardware.impulses is not None
    if draw.seed is None and (is_random or blocks_of(link.frame).tail):
        raise InputError(
            "The draw has no `seed`, which this hardware needs. Give your Draw the seed "
            "of one from `link.draw`."
        )


@bounded_jit
def _with_noise(clean: Array, deviation: Array, noise: Array) -> Array:
    return clean + scale(lax.broadcast_to_rank(deviation, clean.ndim), noise)


def channel_key(key: Array) -> Array:
    """The part of a frame's key that draws its channel."""
    return jax.random.split(key, 3)[1]


def receiver_key(key: Array) -> Array:
    """The part of a frame's key for a receiver that asks for one."""
    return jax.random.fold_in(key, 3)


@bounded_jit
def _draw_each(one: Bound, keys: Array) -> Draw:
    return map_batch(one, (keys, 0))


def _draw(link: Link, sampler: Bound, key: Array) -> Draw:
    return _draw_around(link, key, sampler(channel_key(key)))


def draws_its_own(link: Link) -> bool:
    """Whether it is a subclass whose frames only its own `draw` knows."""
    return type(link).draw is not Link.draw


def draw_with(link: Link, key: Array, channel: AnyChannel) -> Draw:
    """`link.draw(key)`, given the `channel` that it has."""
    return link.draw(key) if draws_its_own(link) else _draw_around(link, key, channel)


@bounded_jit
def _draw_around(link: Link, key: Array, channel: AnyChannel) -> Draw:
    """The bits and the noise of `key`, for each of these channels."""
    frame = link.frame
    qam = link.qam
    batch = channel.batch_shape
    if (channel.receive_axes, channel.send_axes) != (
        antenna_axes(link.channel.receive_antennas),
        antenna_axes(link.channel.send_antennas),
    ):
        raise InputError(
            f"The channel's taps have shape {channel.taps.shape}, but its model has "
            f"receive_antennas={link.channel.receive_antennas} and "
            f"send_antennas={link.channel.send_antennas}. Give the model what it draws."
        )
    grids = (*batch, *channel.receive_axes)
    dtype: Any = jnp.dtype(link.precision)
    bits_key, _, noise_key = jax.random.split(key, 3)
    shape = (*batch, *link.layout().shape, qam.bits_per_symbol)
    # Random words are the costly part, so use all 32 bits of each.
    count = int(np.prod(shape))
    words = jax.random.bits(bits_key, (1, -(-count // 32)), jnp.uint32)
    bits = (words >> np.arange(32, dtype=np.uint32)[:, None] & 1).ravel()[:count]
    bits = bits.astype(jnp.int32).reshape(shape)
    noise = _noise(noise_key, grids, frame, dtype)
    seed = jax.random.bits(jax.random.fold_in(key, 4), (*batch, 2), jnp.uint32)
    return Draw(bits, qam.map(bits, dtype), channel, noise, seed=seed)


def _noise(key: Array, batch: tuple[int, ...], frame: Frame, dtype: Any) -> Array:
    """Grids of white noise. A key gives every waveform the same noise on its samples."""
    if blocks_of(frame).tail:
        samples = complex_normal(key, (*batch, frame.num_samples), dtype)
        return demodulate(samples, frame)
    # The demodulator is unitary, so white noise may be drawn after it.
    noise = complex_normal(key, (*batch, *frame.shape), dtype)
    return regrid(noise, replace(frame, waveform="otfs"), frame)
