"""A user's own channels: a function of a key, or the taps of another simulator."""

import hashlib
import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from otfs_jax.channel.source import ChannelSource
from otfs_jax.channel.survey import doppler_slack, measured_doppler, measured_powers
from otfs_jax.channel.taps import AnyChannel, Channel, MimoChannel
from otfs_jax.core.checks import real_number
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.core.inspection import watch_generators
from otfs_jax.parallel.bound import Bound, call
from otfs_jax.storage.fingerprint import fingerprint, with_traced_numbers
from otfs_jax.waveform.frame import Frame

_SURVEYED = 64  # Channels, or as many as have this many samples.
_SURVEYED_SAMPLES = 2**18


class OwnChannels(ChannelSource):
    """Channels whose powers and Doppler spread are measured, since nothing states them."""

    @abstractmethod
    def survey(self, frame: Frame) -> AnyChannel:
        """Some of the channels, as NumPy arrays."""

    def tap_powers(self, frame: Frame) -> Float[np.ndarray, " delays"]:
        return measured_powers(self.survey(frame))

    def doppler_bound(self, frame: Frame) -> float:
        return measured_doppler(self.survey(frame), frame)

    def _take_antennas(self, channel: AnyChannel) -> None:
        pair = channel.antennas if channel.send_axes else (None, None)
        self.receive_antennas, self.send_antennas = pair


def own_channels(given: Any, frame: Frame) -> OwnChannels:
    """The source for what a `Link` was given as its `channel`."""
    if isinstance(given, AnyChannel | np.ndarray | jax.Array):
        return StoredChannels(given, frame)
    if isinstance(given, type) or not (callable(given) or hasattr(given, "draw")):
        raise InputTypeError(
            f"`channel` is {given!r:.60}. Give a ChannelModel, a function of a key, or taps."
        )
    return DrawnChannels(given, frame)


def _surveyed(frame: Frame) -> int:
    return min(_SURVEYED, _SURVEYED_SAMPLES // frame.num_samples + 1)


def _check_length(name: str, shape: tuple[int, ...], frame: Frame) -> None:
    if shape[-1] != 1:  # One value a tap is a channel that does not change.
        frame.check_samples(name, shape)


def _over_frame(channel: AnyChannel, frame: Frame, dtype: Any) -> AnyChannel:
    """`channel` with a value for every sample of the frame."""
    shape = (*channel.taps.shape[:-1], frame.num_samples)
    return channel.with_taps(jnp.broadcast_to(channel.taps, shape).astype(dtype))


class DrawnChannels(OwnChannels):
    """The channels of a function `(key)` or `(key, frame)`, or of a model's own `draw`."""

    def __init__(self, function: Any, frame: Frame) -> None:
        self.function = function
        has_drawn = watch_generators(function)
        one = self._sampler(frame, (), np.complex64, None)
        try:  # A generator that it makes itself shows as two sets of constants.
            is_pure = fingerprint(one, _any_key()) == fingerprint(one, _any_key())
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"The channel's function cannot be traced: {type(error).__name__}. Write it "
                "with jax.numpy and jax.random, or call it yourself and give the Link its taps."
            ) from error
        if has_drawn() or not is_pure:
            raise InputError(
                "The channel's function gives another result for the same key, and compiled "
                "it would give one channel for ever. Draw from the key with jax.random, or "
                "call it yourself and give the Link its taps."
            )
        self._take_antennas(jax.eval_shape(lambda key: one(key), _any_key()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DrawnChannels) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)

    def __repr__(self) -> str:
        return repr(self.function)

    def delays(self, frame: Frame) -> tuple[int, ...]:
        one = self._sampler(frame, (), np.complex64, None)
        return jax.eval_shape(lambda key: one(key), _any_key()).delays

    def doppler_bound(self, frame: Frame) -> float:
        if isinstance(
            self.function, ChannelSource
        ):  # A subclass may exceed its base's.
            stated = self.function.doppler_bound(frame)
            measured = super().doppler_bound(frame)
            return (
                measured if measured > stated + doppler_slack(stated, frame) else stated
            )
        stated = getattr(self.function, "max_doppler", None)
        if stated is None:
            return super().doppler_bound(frame)
        return real_number("max_doppler", stated)

    def survey(self, frame: Frame) -> AnyChannel:
        sampler = self.sampler(frame, (_surveyed(frame),), np.complex64, None)
        with jax.ensure_compile_time_eval():
            return jax.device_get(call(sampler, jax.random.key(0)))

    def sampler(
        self, frame: Frame, batch: tuple[int, ...], dtype: Any, starts: range | None
    ) -> Bound:
        bind = partial(self._sampler, frame, batch, dtype, starts)
        real = np.finfo(dtype).dtype
        function, code = with_traced_numbers(
            self._callable, real, lambda function, key: bind(function)(key), _any_key()
        )
        return bind(function, code)

    @property
    def _callable(self) -> Any:
        function = getattr(self.function, "draw", self.function)
        return function if isinstance(function, Hashable) else function.__call__

    def _sampler(
        self,
        frame: Frame,
        batch: tuple[int, ...],
        dtype: Any,
        starts: range | None,
        function: Any = None,
        code: str = "",
    ) -> Bound:
        function = self._callable if function is None else function
        if hasattr(self.function, "draw"):
            options = {}
            if starts is not None:
                gap = starts.step - frame.num_samples
                options = {"consecutive": True} | ({"gap": gap} if gap else {})
            return Bound(_by_method, function, frame, batch, dtype, options, code)
        if starts is not None:
            raise InputError(
                "consecutive is True, but a function of a key draws one frame's channel. "
                "Use a ChannelModel, or store the taps of consecutive frames."
            )
        return Bound(_by_function, function, frame, batch, dtype, code)


def _any_key() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(jax.random.key, 0)


def _by_method(
    draw: Callable[..., Any],
    frame: Frame,
    batch: tuple[int, ...],
    dtype: Any,
    options: dict[str, Any],
    code: str,
    key: Array,
) -> AnyChannel:
    """A model's own `draw`. A new fingerprint in `code` compiles it again."""
    found = draw(key, frame, batch, dtype, **options)
    return _checked(found, frame, batch, dtype)


def _by_function(
    function: Callable[..., Any],
    frame: Frame,
    batch: tuple[int, ...],
    dtype: Any,
    code: str,
    key: Array,
) -> AnyChannel:
    """`function` of a key for each frame. A new fingerprint in `code` compiles it again."""
    arguments = _after_key(function, frame)

    def one(key: Array) -> AnyChannel:
        return _checked(function(key, **arguments), frame, (), dtype)

    if not batch:
        return one(key)
    stack = jax.vmap(one)(jax.random.split(key, math.prod(batch)))
    return stack.with_taps(stack.taps.reshape(*batch, *stack.taps.shape[1:]))


def _after_key(function: Callable[..., Any], frame: Frame) -> dict[str, Frame]:
    signature = inspect.signature(function)
    is_bound = "frame" in getattr(function, "keywords", {})
    takes_frame = "frame" in signature.parameters and not is_bound
    arguments = {"frame": frame} if takes_frame else {}
    try:
        signature.bind(None, **arguments)
    except TypeError:
        raise InputTypeError(
            f"The channel's function takes {signature}. Give one that takes (key), or "
            "(key, frame), and bind the rest with functools.partial."
        ) from None
    return arguments


def _checked(
    found: Any, frame: Frame, batch: tuple[int, ...], dtype: Any
) -> AnyChannel:
    if isinstance(found, jax.Array | np.ndarray) and found.ndim - len(batch) in (2, 4):
        kind = Channel if found.ndim - len(batch) == 2 else MimoChannel
        found = kind(found, range(found.shape[-2]))
    if not isinstance(found, AnyChannel) or found.batch_shape != batch:
        shape = getattr(getattr(found, "taps", found), "shape", None)
        what = (
            f"a {type(found).__name__}" if shape is None else f"taps of shape {shape}"
        )
        wanted = f"a batch of {batch}" if batch else "one frame"
        raise InputTypeError(
            f"The channel's function returned {what}. Return a Channel, a MimoChannel or "
            f"taps [P, T], for {wanted}."
        )
    _check_length("The channel's taps", found.taps.shape, frame)
    return _over_frame(found, frame, dtype)


class StoredChannels(OwnChannels):
    """A fixed set of channels. A simulation uses each once before it uses any again."""

    def __init__(self, given: AnyChannel | np.ndarray | Array, frame: Frame) -> None:
        if not isinstance(given, AnyChannel):
            if given.ndim not in (2, 3, 5) or given.dtype.kind not in "iufc":
                raise InputError(
                    f"channel is an array of {given.dtype} and shape {given.shape}. Give taps "
                    "[frames, P, T] or [frames, R, S, P, T], or a Channel or a MimoChannel."
                )
            kind = MimoChannel if given.ndim == 5 else Channel
            given = kind(given, range(given.shape[-2]))
        _check_length("The channel's taps", given.taps.shape, frame)
        taps = np.asarray(given.taps)
        if not taps.size:
            raise InputError(f"taps has shape {taps.shape}. Give at least one channel.")
        taps = taps.reshape(-1, *taps.shape[-given.rank :])
        if len(bad := np.argwhere(~np.isfinite(taps))):
            raise InputError(
                f"Channel {bad[0, 0]} has the tap {taps[tuple(bad[0])]}. Give finite taps."
            )
        self.count = len(taps)
        self._channels = jax.tree.map(lambda _: taps, given)
        self._digest = hashlib.sha256(np.ascontiguousarray(taps).data).hexdigest()[:16]
        self._take_antennas(given)

    def arguments(self) -> dict[str, Any]:
        """JSON that tells these channels from others."""
        shape, delays = self._channels.taps.shape, self._channels.delays
        return {"shape": list(shape), "delays": list(delays), "taps": self._digest}

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, StoredChannels) and other.arguments() == self.arguments()
        )

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"StoredChannels(taps of shape {self._channels.taps.shape})"

    def delays(self, frame: Frame) -> tuple[int, ...]:
        return self._channels.delays

    def numbered(
        self, frame: Frame, dtype: Any, seed: int, indices: UInt[np.ndarray, " count"]
    ) -> AnyChannel:
        """Those of a simulation's frames, in NumPy.

        The order is shuffled, so that a point which stops early has a fair sample.
        """
        _check_length("The channel's taps", self._channels.taps.shape, frame)
        order = np.random.RandomState(seed).permutation(
            self.count
        )  # Its stream is frozen.
        taps = self._channels.taps[order[indices % self.count]].astype(dtype)
        taps = np.broadcast_to(taps, (*taps.shape[:-1], frame.num_samples))
        return jax.tree.map(lambda _: taps, self._channels)

    def survey(self, frame: Frame) -> AnyChannel:
        indices = np.arange(min(self.count, 4 * _surveyed(frame)), dtype=np.uint32)
        return self.numbered(frame, np.complex64, 0, indices)

    def sampler(
        self, frame: Frame, batch: tuple[int, ...], dtype: Any, starts: range | None
    ) -> Bound:
        _check_length("The channel's taps", self._channels.taps.shape, frame)
        if starts is not None and len(starts) > self.count:
            raise InputError(
                f"batch is {batch}, but only {self.count} channels are stored. Ask for no "
                "more consecutive frames than that."
            )
        return Bound(_picked, self._channels, frame, batch, dtype, starts is not None)


def _picked(
    channels: AnyChannel,
    frame: Frame,
    batch: tuple[int, ...],
    dtype: Any,
    consecutive: bool,
    key: Array,
) -> AnyChannel:
    """Stored channels at random, or runs of them in their order from a random start."""
    shape, run = ((*batch[:-1], 1), batch[-1]) if consecutive else (batch, 1)
    indices = jax.random.randint(key, shape, 0, len(channels.taps) - run + 1, jnp.int32)
    if consecutive:
        indices += jax.lax.broadcast_to_rank(jnp.arange(run), len(batch))
    return _over_frame(
        channels.with_taps(jnp.asarray(channels.taps)[indices]), frame, dtype
    )
