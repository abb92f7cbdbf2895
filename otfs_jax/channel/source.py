"""What a link needs of whatever its channels come from."""

from abc import ABC, abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.core.checks import whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.parallel.bound import Bound, call
from otfs_jax.waveform.frame import Frame


class ChannelSource(ABC):
    """A `ChannelModel`, a user's function or stored taps. It is hashable."""

    receive_antennas: int | None
    send_antennas: int | None

    @abstractmethod
    def delays(self, frame: Frame) -> tuple[int, ...]:
        """The delays in samples of the taps that `draw` gives."""

    @abstractmethod
    def tap_powers(self, frame: Frame) -> Float[np.ndarray, " delays"]:
        """The average power at each delay from 0 to the largest."""

    @abstractmethod
    def doppler_bound(self, frame: Frame) -> float:
        """The largest Doppler shift in a frame, in hertz."""

    @abstractmethod
    def sampler(
        self, frame: Frame, batch: tuple[int, ...], dtype: Any, starts: range | None
    ) -> Bound:
        """The function from a key to a `batch` of channels.

        Its numbers are arrays, so a source that differs only in them compiles nothing.
        `starts` has the first sample of each consecutive frame, or is None.
        """

    def draw(
        self,
        key: Array,
        frame: Frame,
        batch: int | tuple[int, ...] = (),
        dtype: Any = jnp.complex64,
        *,
        consecutive: bool = False,
        gap: int = 0,
    ) -> AnyChannel:
        """Draw independent channels, with taps `[*batch, P, T]` or `[*batch, R, S, P, T]`.

        With `consecutive`, the last batch axis counts frames that follow each other in
        one fading process, with `gap` samples between them.
        """
        shape = batch_axes(batch)
        starts = frame_starts(frame, shape, consecutive, gap)
        return call(self.sampler(frame, shape, jnp.dtype(dtype), starts), key)


def batch_axes(batch: int | tuple[int, ...]) -> tuple[int, ...]:
    """A number of frames, or the shape of a batch of them, as a shape."""
    return tuple(whole_number("batch", size, 0) for size in np.ravel(batch).tolist())


def frame_starts(
    frame: Frame, batch: tuple[int, ...], consecutive: bool, gap: int = 0
) -> range | None:
    """The first sample of each frame on the last batch axis, if those are `consecutive`."""
    period = frame.num_samples + whole_number("gap", gap, 0)
    if gap and not consecutive:
        raise InputError(
            f"gap is {gap}, but the frames are independent. Pass consecutive=True."
        )
    return range(0, batch[-1] * period, period) if consecutive and batch else None
