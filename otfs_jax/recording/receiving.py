"""The fourth stage: from places to symbols and LLRs."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice

import jax
import numpy as np
from jaxtyping import ArrayLike

from otfs_jax.channel.taps import AnyChannel
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core import defaults
from otfs_jax.core.checks import as_noise_var, check_types
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.recording.bursts import receive_bursts
from otfs_jax.recording.combining import Combiner
from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.correction import Place
from otfs_jax.recording.erasures import decode_with_gaps
from otfs_jax.recording.fine_sync import FineSync
from otfs_jax.recording.methods import (
    AnyReceiver,
    Method,
    choose_method,
    is_self_contained,
    own_part,
)
from otfs_jax.recording.reception import Channels, Demodulator, Reception
from otfs_jax.recording.tracking import BATCH_SAMPLES
from otfs_jax.waveform.antennas import antenna_axes
from otfs_jax.waveform.coded import Coding, settled_code
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import NoPilot, Pilot, is_same_pilot
from otfs_jax.waveform.modem import modulate


def receive_frames(
    signal: Signal | Iterable[ArrayLike],
    places: Iterable[Place] | None,
    qam: Constellation,
    pilot: Pilot,
    *,
    receiver: AnyReceiver = defaults.RECEIVER,
    channel: AnyChannel | Channels | None = None,
    noise_var: ArrayLike | list | None = None,
    max_delay: int | None = None,
    max_doppler: float | None = None,
    find_carrier: bool = True,
    code: Coding | None = None,
) -> Iterator[Reception]:
    """Correct and decode each frame, and mend its place by what the decoding shows.

    The timing, clock error, DC offset and carrier offset are followed from frame to
    frame. An uncertain place is dropped unless it or a later one in its burst decodes,
    or an earlier burst was as long. Several antennas are aligned and weighted by their
    noise, and one that does not hear the frames is set aside.

    Args:
        signal: From `condition_recording`. Or grids that are already demodulated, each
            `[M, N]` or `[R, M, N]`, which are decoded with no corrections.
        places: From `find_frames`, or None for grids.
        qam: The constellation.
        pilot: The pilot that was sent, or a `NoPilot`.
        receiver: The name of one for a known channel, such as "zf", "mmse" or "detect", or
            any receiver that `Scheme` takes. What it asks for is estimated if it is not given.
        channel: The true channel, for all frames or for each: a `MimoChannel` if either
            end has several antennas. By default it is estimated from the pilot. For a long
            recording, a function `channel(numbers, starts)` can give the channels of
            those frames, from their numbers and their start times in samples.
        noise_var: σ² in the recording's own samples, for all frames or for each. By
            default it is estimated.
        max_delay: A bound for the estimate, as for `Receiver`.
        max_doppler: Likewise. It is doubled where a carrier offset is estimated, which
            takes some of the shift with it.
        find_carrier: Estimate each frame's carrier offset, unless the channel is given.
        code: What `frame_code` takes. "detect" has the decoder inside, and it follows
            the others. A model's own code is the default.
    """
    check_types(qam=(qam, Constellation), pilot=(pilot, Pilot))
    if not (callable(channel) or isinstance(channel, AnyChannel | None)):
        raise InputTypeError(
            f"channel is a {type(channel).__name__}. Give one Channel, with a batch axis."
        )
    if channel is None and type(pilot) is NoPilot and not is_self_contained(receiver):
        raise InputError(
            "No pilot was sent to estimate the channel from. Give `channel`."
        )
    if isinstance(signal, Signal) == (places is None):
        raise InputError(
            "Give a Signal with the places from find_frames, or grids with `places=None`."
        )
    if isinstance(signal, Signal):
        pilot.check_frame(signal.frame)
        antennas, noise_gain = signal.receive_antennas, signal.noise_gain
    else:
        signal, antennas = _checked_grids(signal, pilot)
        find_carrier, noise_gain = False, 1.0
    own = own_part(receiver, "pilot", Pilot)
    is_other = own is not None and not is_same_pilot(own, pilot)
    is_other |= own_part(receiver, "qam", Constellation) not in (None, qam)
    is_told = any(x is not None for x in (channel, max_delay, max_doppler))
    if own is not None and (is_other or (is_told and is_self_contained(receiver))):
        raise InputError(
            f"The receiver is for {own.frame}, and has its own constellation and pilot. Give "
            "receiver.qam and receiver.pilot, and if it has its own estimator, no channel "
            "or bounds."
        )
    code = settled_code(code, own_part(receiver, "code", LDPC), qam, own or pilot)
    finds_carrier = find_carrier and channel is None
    method = choose_method(
        receiver,
        pilot,
        qam,
        estimates=channel is None,
        max_delay=max_delay,
        max_doppler=max_doppler,
        finds_carrier=finds_carrier,
        code=code,
        receive_antennas=antennas,
    )
    counts = {}
    channels = channel if callable(channel) else None
    if channel is not None and not callable(channel):
        _check_antennas(channel, method)
        taps = np.asarray(channel.taps).reshape(
            -1, *channel.taps.shape[-channel.rank :]
        )
        counts["channel"] = len(taps)
        channels = partial(_chosen, taps, channel)
    noise_vars = None
    if noise_var is not None:
        as_noise_var(noise_var, np.complex64)
        noise_vars = np.ravel(noise_var) * noise_gain
        counts["noise_var"] = len(noise_vars)
    demodulator = Demodulator(method, channels, noise_vars)
    if not isinstance(signal, Signal):
        return paired(_receive_grids(demodulator, signal), counts)
    fine_sync = FineSync(signal, demodulator, finds_carrier)
    return paired(receive_bursts(fine_sync, places or ()), counts)


def _checked_grids(
    grids: Iterable[ArrayLike], pilot: Pilot
) -> tuple[Iterator[ArrayLike], int | None]:
    """The grids, still unread but for the first, and R if there are several antennas."""
    rest = map(np.asarray, grids)
    first = next(rest, np.empty(0))
    if first.ndim not in (2, 3) or first.dtype.kind != "c":
        raise InputError(
            f"The first grid has shape {first.shape} and the type {first.dtype}. Give complex "
            "[frames, M, N] or [frames, R, M, N], or pass samples through condition_recording."
        )
    pilot.frame.check_grid("The first grid", first.shape)
    is_several = first.ndim == 3 and len(first) > 1
    return chain([first], rest), len(first) if is_several else None


def _check_antennas(channel: AnyChannel, method: Method) -> None:
    wanted = (*antenna_axes(method.receive_antennas), *method.layout.shape[:-2])
    if channel.receive_axes + channel.send_axes != wanted:
        kind = f"a MimoChannel with (R, S) = {wanted}" if wanted else "a Channel"
        raise InputError(
            f"channel.taps has shape {channel.taps.shape}, but the signal's antennas and the "
            f"pilot's send_antennas call for {kind}. Give that, or correct the pilot."
        )


def _chosen(
    taps: np.ndarray, like: AnyChannel, numbers: np.ndarray, _: np.ndarray
) -> AnyChannel:
    return like.with_taps(taps.take(numbers, axis=0, mode="clip"))


def _receive_grids(
    demodulator: Demodulator, grids: Iterable[ArrayLike]
) -> Iterator[Reception]:
    """Decode grids that are already demodulated, with no corrections."""
    frame = demodulator.method.pilot.frame
    length = frame.num_samples
    size = max(BATCH_SAMPLES // length, 1)
    batch: dict[int, np.ndarray] = {}

    def decode(numbers: list[int], places: list[Place]) -> list[Reception]:
        y = np.array([batch[number] for number in numbers])
        missing = list(~np.isfinite(y).reshape(len(y), -1, *frame.shape))
        no_dc = np.zeros((len(y), length), complex)
        known = jax.device_put(np.where(np.isfinite(y), y, 0))
        return decode_with_gaps(demodulator, known, missing, no_dc, numbers, places)

    def samples(found: Reception, margin: int) -> np.ndarray:
        y = batch[found.number]
        own = modulate(np.where(np.isfinite(y), y, 0), frame)
        return np.pad(np.asarray(own, complex), [(0, 0), (margin, margin)])

    combiner = Combiner(
        demodulator,
        lambda n, place: decode([n], [place])[0],
        samples,
        has_samples=False,
    )
    remaining = enumerate(map(np.asarray, grids))
    while batch := dict(islice(remaining, size)):
        places = [combiner.with_known(Place(float(n * length))) for n in batch]
        yield from map(combiner.review, decode(list(batch), places), places)


class UnpairedError(InputError):
    """Values for each frame are for another number of frames than were found."""


def paired(
    receptions: Iterable[Reception], counts: dict[str, int], expected: int | None = None
) -> Iterator[Reception]:
    """`receptions`, with an error unless each named count is 1 or their number.

    The error comes after them, or before them if their number is `expected`.
    """

    def check(frames: int | None) -> None:
        for name, given in counts.items():
            if frames and given not in (1, frames):
                raise UnpairedError(
                    f"{name} has values for {given} frames, but {frames} were found, so they "
                    "cannot be paired. Give one set for each frame in the recording, or one "
                    "for all."
                )

    check(expected)
    found = 0
    for reception in receptions:
        found += 1
        yield reception
    check(found)
