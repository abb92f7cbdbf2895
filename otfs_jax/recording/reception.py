"""One received frame, and the call that gives a batch of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.taps import AnyChannel, Channel, MimoChannel
from otfs_jax.core.errors import InputTypeError
from otfs_jax.parallel.bound import Bound
from otfs_jax.receiver.contract import Contract
from otfs_jax.receiver.outside_jit import OutsideJit, is_untraceable
from otfs_jax.recording.correction import Place
from otfs_jax.recording.decoding import Outcome, apply_method
from otfs_jax.recording.methods import Method
from otfs_jax.recording.programs import FrameProgram, each_frame
from otfs_jax.recording.sync_errors import SyncErrors

UNDECODED = 0.15
"""The predicted BER above which a frame counts as not decoded."""

POOR_BER = 0.02
"""The predicted BER above which other places and antennas are tried."""

Channels = Callable[[np.ndarray, np.ndarray], AnyChannel]
"""Gives the channels `[frames, ...]` of the frames with these numbers and starts."""


@dataclass(frozen=True, eq=False)
class Reception:
    """One frame as `receive_frames` decoded it. Its arrays are NumPy's.

    With several transmit antennas, its symbols and LLRs have an axis of them before M.

    Attributes:
        number: Its number among the frames, from zero.
        place: Where it lay, with all corrections.
        symbols: Unbiased estimates of the data, `[M, N]`.
        equalized: The equalizer's own output, which MMSE shrinks.
        llrs: ln P(1)/P(0), `[M, N, k]`.
        noise_var: The σ² that was given or found, at an antenna whose weight in `place` is 1.
        predicted_ber: The share of its bits that are expected to be wrong.
        message: With a code, the decoder's bits, `[num_bits]`. The LLRs are then its own.
        crc_ok: With a code, whether the message's CRC holds.
        lost_senders: The transmit antennas whose predicted BER is above 0.15, from zero.
        has_gap: Whether it lacks samples or cells. Its LLRs and predicted BER allow for that.
        grid: What was received, with the corrections and weights of `place`.
        grid_offset: The part of the carrier offset of `place` that is still in `grid`, in hertz.
        sent: The samples that were sent, as far as it shows them, `[S, T]`.
        antenna_noise: The power that is unexplained at each receive antenna, on that
            antenna's own scale, or 0 for one that took no part.
    """

    number: int
    place: Place
    symbols: Complex[np.ndarray, "... M N"] = field(repr=False)
    equalized: Complex[np.ndarray, "... M N"] = field(repr=False)
    llrs: Float[np.ndarray, "... M N k"] = field(repr=False)
    noise_var: float
    predicted_ber: float
    taps: Complex[np.ndarray, "... P T"] = field(repr=False)
    delays: tuple[int, ...] = field(repr=False)
    is_estimated: bool = field(repr=False)
    misfit: float = field(repr=False)
    sync_errors: SyncErrors = field(repr=False)
    message: np.ndarray | None = field(default=None, repr=False)
    crc_ok: bool | None = None
    lost_senders: tuple[int, ...] = ()
    has_gap: bool = False
    grid: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)), repr=False)
    grid_offset: float = field(default=0.0, repr=False)
    sent: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)), repr=False)
    antenna_noise: np.ndarray = field(default_factory=lambda: np.ones(1), repr=False)

    @property
    def bits(self) -> np.ndarray:
        """Hard decisions, `[M, N, k]`."""
        return (self.llrs > 0).astype(np.uint8)

    @property
    def channel(self) -> AnyChannel:
        """The channel, as given or estimated."""
        return (MimoChannel if self.taps.ndim == 4 else Channel)(self.taps, self.delays)

    @property
    def weighted_taps(self) -> Complex[np.ndarray, "... P T"]:
        """The taps as the antennas were combined."""
        weights = self.place.weights
        return self.taps * np.reshape(weights, (-1, 1, 1, 1)) if weights else self.taps

    @property
    def is_decoded(self) -> bool:
        """Whether its predicted BER is at most 0.15."""
        return self.predicted_ber <= UNDECODED


def _by_antenna(
    factors: Float[np.ndarray, "*frames R"], values: np.ndarray, rank: int
) -> np.ndarray:
    """Each antenna's values, which have `rank` axes, times its factor."""
    return (np.expand_dims(factors, tuple(range(-rank, 0))) * values).astype(
        values.dtype
    )


@dataclass
class Demodulator:
    """A method, with what is given of each frame.

    Attributes:
        noise_vars: One σ² a frame, or one for all.
        meanwhile: Work for the host, while the device has a batch.
    """

    method: Method
    channels: Channels | None
    noise_vars: np.ndarray | None
    meanwhile: Callable[[], None] = lambda: None
    _outside: OutsideJit | None = field(default=None, init=False)

    @cached_property
    def _program(self) -> FrameProgram:
        return FrameProgram(Bound(apply_method, self.method))

    def __call__(
        self,
        y: Complex[Array, "frames ... M N"],
        dc_shapes: Complex[np.ndarray, "frames T"],
        numbers: Sequence[int],
        places: Sequence[Place],
    ) -> list[Reception]:
        channel = None
        if self.channels is not None:
            starts = np.array([place.start for place in places])
            channel = self.channels(np.array(numbers), starts)
            if not isinstance(channel, AnyChannel):
                kind = type(channel).__name__
                raise InputTypeError(
                    f"`channel` returned a {kind}. Return one Channel."
                )
        noise_var = None
        if self.noise_vars is not None:
            values = self.noise_vars.take(numbers, mode="clip")
            noise_var = values.astype(np.finfo(y.dtype).dtype)
        antennas = self.method.receive_antennas or 1
        weights = np.array([place.weights or [1.0] * antennas for place in places])
        grids, weighted = np.asarray(y), channel
        if is_weighted := (weights != 1).any():
            grids = _by_antenna(weights, grids, 2)
            if channel is not None:
                taps = _by_antenna(weights, np.asarray(channel.taps), 3)
                weighted = channel.with_taps(taps)
        outcomes = self._outcomes(grids, dc_shapes.astype(y.dtype), weighted, noise_var)
        # The results are on each antenna's own scale.
        undone = 1 / np.where(weights > 0, weights, np.inf)

        def reception(i: int, out: Outcome) -> Reception:
            taps = np.asarray(out.channel.taps)
            if is_weighted and channel is not None:
                given = np.asarray(channel.taps, taps.dtype)
                taps = np.broadcast_to(given, (len(y), *taps.shape))[i]
            elif is_weighted:
                taps = _by_antenna(undone[i], taps, 3)
            dc_offset = out.sync_errors.dc_offset * undone[i]
            bers = out.quality.predicted_bers
            return Reception(
                numbers[i],
                places[i],
                symbols=out.symbols,
                equalized=out.equalized,
                llrs=out.llrs,
                noise_var=float(out.noise_var),
                predicted_ber=float(bers.mean()),
                taps=taps,
                delays=out.channel.delays,
                is_estimated=channel is None,
                misfit=float(out.quality.misfit),
                sync_errors=out.sync_errors._replace(dc_offset=dc_offset),
                message=np.array(out.decoded.bits, np.uint8) if out.decoded else None,
                crc_ok=bool(out.decoded.ok) if out.decoded else None,
                lost_senders=tuple(np.flatnonzero(bers > UNDECODED).tolist()),
                grid=grids[i].copy(),
                sent=out.sent,
                antenna_noise=out.antenna_noise * undone[i] ** 2,
            )

        return [reception(i, out) for i, out in enumerate(outcomes)]

    def _outcomes(
        self,
        y: np.ndarray,
        dc_shapes: np.ndarray,
        channel: AnyChannel | None,
        noise_var: np.ndarray | None,
    ) -> list[Outcome]:
        """Each frame's, in NumPy, from one program unless the receiver is not JAX's."""
        rank = 0 if channel is None else channel.rank
        frames = (y, y.ndim - 1), (dc_shapes, 1), (channel, rank), (noise_var, 0)
        if self._outside is None and not Contract.of(self.method.receiver).traits.jit:
            self._outside = OutsideJit(self.method.receiver, "The receiver", None)
        if self._outside is None:
            try:
                return self._program(*frames, meanwhile=self.meanwhile)
            except Exception as error:
                if self._program.is_ours or not is_untraceable(error):
                    raise
                reason = type(error).__name__
                self._outside = OutsideJit(self.method.receiver, "The receiver", reason)
        return [
            jax.device_get(self._outside.run(apply_method, self.method, *frame))
            for frame in jax.device_put(each_frame(frames))
        ]
