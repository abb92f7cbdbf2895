"""Bit and block error rates by Monte Carlo simulation."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from otfs_jax.channel.noise import checked_snrs, snr_to_noise_var
from otfs_jax.core import defaults
from otfs_jax.core.atomic import PathLike
from otfs_jax.core.checks import real_number, seed_number, whole_number
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.core.progress import Bar
from otfs_jax.equalization.solving import dense_bytes
from otfs_jax.parallel import platforms
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.cluster import over_devices
from otfs_jax.parallel.hosts import least_of_hosts
from otfs_jax.parallel.pieces import even_size
from otfs_jax.receiver.catalog import GENERAL_RECEIVERS, PAPERS_RECEIVERS
from otfs_jax.receiver.wrappers import as_field
from otfs_jax.simulation.checkpoint import SAVE_EVERY, Counts, load_counts, save_counts
from otfs_jax.simulation.corrections import faults_since
from otfs_jax.simulation.counts import BerPoint
from otfs_jax.simulation.describe import describe
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.points import Point
from otfs_jax.simulation.presets import named_scheme
from otfs_jax.simulation.schemes import Scheme
from otfs_jax.simulation.scoring import fingerprints, score_frame
from otfs_jax.storage.runs import Run, digest
from otfs_jax.waveform.coded import Coding

_NARROW_SAMPLES = 2**16  # A call on one CPU core, so that it returns within seconds.
_NARROW_FRAMES = 128  # The most in such a call, however small they are.
_WORKING_COPIES = 16  # Of a tap at every delay, in the memory that one frame takes.

Receivers = Sequence[str] | Mapping[str, Scheme | Callable[..., Any] | str]


def _frames_a_device(link: Link, schemes: list[Scheme]) -> int:
    """The default batch: a few seconds' work for a CPU, or half an accelerator's memory."""
    frame = link.frame
    device = jax.local_devices()[0]
    if any(scheme.contract.traits.is_dense for scheme in schemes):
        return 1
    r, s = link.channel.receive_antennas or 1, link.channel.send_antennas or 1
    samples = r * s * frame.num_samples
    if platforms.is_narrow(device.platform):
        return min(_NARROW_SAMPLES // samples + 1, _NARROW_FRAMES)
    memory = (device.memory_stats() or {}).get("bytes_limit", 0) // 2
    dtype = np.dtype(link.precision)
    taps = (frame.guard_length + 1) * samples
    each = _WORKING_COPIES * taps * dtype.itemsize
    each += max(dense_bytes(x.layout(link).frame, max(r, s), dtype) for x in schemes)
    return max((memory or platforms.ACCELERATOR_BYTES) // each, 1)


def _as_schemes(
    receivers: Receivers, link: Link, code: Coding | None
) -> dict[str, Scheme]:
    is_papers_link = link.frame.waveform == "otfs" and not link.channel.send_antennas
    if receivers is PAPERS_RECEIVERS and not is_papers_link:
        receivers = GENERAL_RECEIVERS
    if not isinstance(receivers, Mapping):
        names = np.ravel(receivers).tolist()
        if not all(isinstance(name, str) for name in names):
            raise InputTypeError(
                "receivers has more than names. Give {label: receiver}."
            )
        receivers = {name: name for name in names}
    if not receivers:
        raise InputError("receivers is empty. Name at least one, such as 'mmse'.")

    def as_scheme(receiver: Any) -> Scheme:
        if isinstance(receiver, str):
            return named_scheme(receiver, link, code=code)
        return receiver if isinstance(receiver, Scheme) else Scheme(as_field(receiver))

    return {name: as_scheme(each).coded(code, link) for name, each in receivers.items()}


def _next_frame(counts: Counts) -> int:
    """The first frame that an open point has not counted."""
    last = max(tally.frames for tally in counts.tallies)
    return min((t.frames for t in counts.tallies if not t.done), default=last)


def simulate_ber(
    link: Link | None = None,
    receivers: Receivers = PAPERS_RECEIVERS,
    snr_db: Any = defaults.SNR_DB,
    *,
    frames: int | None = None,
    seed: int = 0,
    max_frames: int = defaults.MAX_FRAMES,
    tolerance: float = defaults.TOLERANCE,
    ebn0: bool = False,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    code: Coding | None = None,
    block_errors: int = defaults.BLOCK_ERRORS,
) -> list[BerPoint]:
    """Measure bit error rates, and with a code block error rates, on all of JAX's devices.

    Frame i is `link.draw(jax.random.fold_in(jax.random.key(seed), i))` for every
    receiver and SNR, whatever the batch size or the number of devices. Symbols that
    are NaN are decided as zero bits. A bias that a receiver declares is removed before
    deciding. For a decoder, symbols get the variance that the receiver declares, or else
    the one that they show round the constellation, which is one for the whole frame.

    Args:
        link: The frame, constellation and channel. The default is the paper's.
        receivers: Names from `receiver_names()`, or a mapping from labels to such
            names, `Scheme`s, or callables as a `Scheme` takes them. Names such as
            "ofdm:detect" and "afdm:detect" compare waveforms on the same frames. The
            default is the paper's "zf", "mmse", "ideal-mmse" and "two-stage". For another
            waveform, or with antennas, it is "mmse" and "detect".
        snr_db: The values of Es/N0, in dB.
        frames: Run exactly this many frames at every point.
        seed: The seed of all frames.
        max_frames: Without `frames`, the most at any point.
        tolerance: Without `frames`, an uncoded point stops once half its 95% interval
            is within this share of its BER.
        ebn0: Read `snr_db` as Eb/N0, which charges guards, pilots and the code.
        batch_size: Frames a call. It changes the speed only.
        checkpoint: A file that the counts are saved to, and resumed from. It is refused
            if any setting has changed, or anything that a receiver computes. Points that an
            earlier version counted wrongly start again, with a warning.
        progress: Show a progress bar.
        code: A code rate, an `MCS` or an `LDPC`, for one transport block a frame. See
            `frame_code`: each receiver's block fills the cells that its pilot leaves.
        block_errors: Without `frames`, a coded point stops once it has this many.

    >>> import otfs_jax as oj
    >>> def halved(y, channel, frame, noise_var):
    ...     return oj.mmse(y, channel, frame, noise_var / 2)
    >>> link = oj.Link(oj.Frame(16, 4, guard_length=5))
    >>> [p.bits for p in simulate_ber(link, {"mine": halved}, [5, 10], frames=20)]
    [2560, 2560]
    """
    link = Link() if link is None else link
    given = _as_schemes(receivers, link, code)
    schemes = {name: scheme.for_decoder() for name, scheme in given.items()}
    snrs = checked_snrs(snr_db)
    name = "max_frames" if frames is None else "frames"
    limit = whole_number(name, max_frames if frames is None else frames, 1)
    if limit >= 2**32:
        raise InputError(f"{name} is {limit}. One seed gives fewer than 2**32 frames.")
    tolerance = real_number("tolerance", tolerance) if frames is None else 0.0
    energies = [s.energy_per_bit(link) if ebn0 else 1.0 for s in schemes.values()]
    real = np.finfo(link.precision).dtype
    noise_vars = np.outer(energies, snr_to_noise_var(snrs)).astype(real)
    enough = whole_number("block_errors", block_errors, 1) if frames is None else limit
    points = [
        Point(name, snr, scheme, link, limit, tolerance, enough)
        for name, scheme in schemes.items()
        for snr in snrs.tolist()
    ]

    settings = {
        "seed": seed_number(seed),
        "snr_db": snrs.tolist(),
        "number of frames": limit,
        "tolerance": tolerance,
        "ebn0": ebn0,
        "list of receivers": list(schemes),
        **describe(link),
        **{f"receiver {name}": [digest(s), describe(s)] for name, s in schemes.items()},
    }
    if any(scheme.code for scheme in schemes.values()):
        settings["number of block errors"] = enough
    run = Run(settings, fingerprints(schemes, link))
    run.check_hosts_agree(batch_size=batch_size, checkpoint=checkpoint is not None)
    if batch_size is None:
        each = _frames_a_device(link, list(schemes.values()))
        batch_size = least_of_hosts(each) * jax.device_count()
    size = even_size(limit, whole_number("batch_size", batch_size, 1))

    faults = partial(faults_since, schemes=given, link=link)
    counts = stored = load_counts(checkpoint, run, points, faults)
    fixed = link, list(schemes.values()), np.uint32(seed), noise_vars
    run_frame = partial(Bound, score_frame, *fixed, functions=str(run.functions))
    saved = time.monotonic()
    try:
        with Bar(limit, _next_frame(counts), unit="frame", disable=not progress) as bar:
            while not all(tally.done for tally in counts.tallies):
                # Points that started again lag behind, and the others wait for them.
                start = _next_frame(counts)
                count = min(size, limit - start)
                end = start + count
                is_due = [not t.done and t.frames < end for t in counts.tallies]
                active = np.reshape(is_due, noise_vars.shape)
                indices = np.arange(start, start + size).astype(np.uint32)
                scores = over_devices(run_frame(active), indices)
                tallies = list(counts.tallies)
                for i in np.flatnonzero(is_due):
                    new = slice(tallies[i].frames - start, count)
                    tallies[i] = points[i].advance(
                        tallies[i], [s[new, i] for s in scores]
                    )
                counts = counts._replace(tallies=tallies)
                bar.advance(count, f"{active.sum()} points open")
                if time.monotonic() - saved > SAVE_EVERY:
                    save_counts(checkpoint, run, counts)
                    saved = time.monotonic()
    finally:
        if counts is not stored:
            save_counts(checkpoint, run, counts)

    return [point.result(t) for point, t in zip(points, counts.tallies, strict=True)]
