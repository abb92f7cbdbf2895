"""Bit and block error rates by Monte Carlo simulation."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from otfs_jax.channel.noise import checked_snrs
from otfs_jax.channel.own import StoredChannels
from otfs_jax.core import defaults
from otfs_jax.core.atomic import PathLike
from otfs_jax.core.checks import real_number, seed_number, whole_number
from otfs_jax.core.limits import check_total
from otfs_jax.core.progress import Bar
from otfs_jax.equalization.solving import solver_bytes
from otfs_jax.hardware.radio import Hardware
from otfs_jax.parallel import platforms
from otfs_jax.parallel.hosts import least_of_hosts
from otfs_jax.parallel.pieces import even_size
from otfs_jax.receiver.catalog import PAPERS_RECEIVERS
from otfs_jax.simulation.checkpoint import SAVE_EVERY, load_counts, save_counts
from otfs_jax.simulation.corrections import faults_since
from otfs_jax.simulation.counts import BerPoint, Tally, swept_label
from otfs_jax.simulation.link import Link
from otfs_jax.simulation.points import Point
from otfs_jax.simulation.schemes import Scheme
from otfs_jax.simulation.sweep import cases_of
from otfs_jax.simulation.trials import Receivers, Trials
from otfs_jax.storage.runs import Run
from otfs_jax.waveform.coded import Coding

_NARROW_SAMPLES = 2**16  # A call on one CPU core, so that it returns within seconds.
_NARROW_FRAMES = 128  # The most in such a call, however small they are.
_WORKING_COPIES = 16  # Of a tap at every delay, in the memory that one frame takes.


def _samples_a_frame(link: Link) -> int:
    """Those of every pair of antennas."""
    r, s = link.channel.receive_antennas or 1, link.channel.send_antennas or 1
    return r * s * link.frame.num_samples


def _frames_a_device(link: Link, schemes: list[Scheme]) -> int:
    """The default batch: a few seconds' work for a CPU, or half an accelerator's memory."""
    frame = link.frame
    device = jax.local_devices()[0]
    r, s = link.channel.receive_antennas or 1, link.channel.send_antennas or 1
    samples = _samples_a_frame(link)
    if platforms.is_narrow(device.platform):
        return min(_NARROW_SAMPLES // samples + 1, _NARROW_FRAMES)
    memory = (device.memory_stats() or {}).get("bytes_limit", 0) // 2
    dtype = np.dtype(link.precision)
    taps = (frame.guard_length + 1) * samples
    each = _WORKING_COPIES * taps * dtype.itemsize
    frames = (scheme.layout(link).frame for scheme in schemes)
    each += max(solver_bytes(own, (r, s), dtype, exact=True) for own in frames)
    return max((memory or platforms.ACCELERATOR_BYTES) // each, 1)


def _default_batch(trials: Trials) -> int:
    schemes = list(trials.schemes.values())
    each = 1 if trials.is_slow else _frames_a_device(trials.link, schemes)
    return least_of_hosts(each) * jax.device_count()


def _next_frame(tallies: list[Tally], limit: int) -> int:
    """The first frame that an open point has not counted, or with none the `limit`."""
    return min((t.frames for t in tallies if not t.done), default=limit)


def _batches(
    trials: Trials, points: list[Point], tallies: list[Tally], size: int, limit: int
) -> Iterator[list[Tally]]:
    """The tallies of one link's points after each batch, until all are done."""
    while not all(tally.done for tally in tallies):
        # Points that started again lag behind, and the others wait for them.
        start = _next_frame(tallies, limit)
        count = min(size, limit - start)
        is_due = [not t.done and t.frames < start + count for t in tallies]
        indices = np.arange(start, start + size).astype(np.uint32)
        scores = trials.scores(indices, np.reshape(is_due, (len(trials.schemes), -1)))
        tallies = list(tallies)
        for i in np.flatnonzero(is_due):
            new = slice(tallies[i].frames - start, count)
            own = [np.reshape(s, (size, -1))[new, i] for s in scores]
            tallies[i] = points[i].advance(tallies[i], own)
        yield tallies


def _by_setting(
    all_trials: list[Trials], parts: list[dict[str, Any]]
) -> dict[str, Any]:
    """The parts as one. In a sweep, each key has a value for each setting."""
    if not all_trials[0].swept:
        return parts[0]
    merged: dict[str, Any] = {}
    for trials, part in zip(all_trials, parts, strict=True):
        for key, value in part.items():
            merged.setdefault(key, {})[f"at {swept_label(trials.swept)},"] = value
    return merged


def _warn_of_twins(all_trials: list[Trials]) -> None:
    """Warn if two settings of a sweep are one simulation, as when a value is never used."""
    seen: dict[str, Trials] = {}
    for trials in all_trials:
        first = seen.setdefault(repr((trials.settings(), trials.functions)), trials)
        if first is not trials:
            warnings.warn(
                f"The link and the receivers are the same at {swept_label(first.swept)} as at "
                f"{swept_label(trials.swept)}. Check that they depend on what is swept.",
                stacklevel=1,
            )
            return


def _warn_of_repeats(link: Link, tallies: list[Tally]) -> None:
    most = max(tally.frames for tally in tallies)
    if isinstance(link.channel, StoredChannels) and 1 < link.channel.count < most:
        warnings.warn(
            f"The {link.channel.count} stored channels served {most} frames. So the intervals "
            "hold for those channels, and not for the model that they came from. Store more, "
            f"or give `frames={link.channel.count}`.",
            stacklevel=1,
        )


def simulate_ber(
    link: Link | Callable[..., Link] | None = None,
    receivers: Receivers | Callable[..., Receivers] = PAPERS_RECEIVERS,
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
    code: Coding | Callable[..., Coding | None] | None = None,
    block_errors: int = defaults.BLOCK_ERRORS,
    sweep: Mapping[str, Any] | None = None,
    hardware: Hardware | Callable[..., Hardware | None] | None = None,
) -> list[BerPoint]:
    """Measure bit error rates, and with a code block error rates, on all of JAX's devices.

    Frame i is `link.draw(jax.random.fold_in(jax.random.key(seed), i))` for every
    receiver and SNR, whatever the batch size or the number of devices. Symbols that
    are NaN are decided as zero bits. A bias that a receiver declares is removed before
    deciding. For a decoder, symbols get the variance that the receiver declares, or else
    the one that they show round the constellation, which is one for the whole frame.

    A receiver that JAX cannot trace, such as one in NumPy, is called frame by frame, with a
    note. A warning names any receiver whose bounds the channel exceeds.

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
        sweep: Numbers to vary besides the SNR, as `{name: values}`. Every combination is run
            on the same seed, and each point has its own in `swept`. `link`, `receivers`, `code`
            and `hardware` may then be functions that take any of the names. A name that no
            function takes replaces that number in the link's channel or frame, as
            "max_doppler" does.
        hardware: What the frames are sent through. The SNR then counts from its amplifier's
            output. No receiver is told of it.

    >>> import otfs_jax as oj
    >>> def halved(y, channel, frame, noise_var):
    ...     return oj.mmse(y, channel, frame, noise_var / 2)
    >>> link = oj.Link(oj.Frame(16, 4, guard_length=5))
    >>> [p.bits for p in simulate_ber(link, {"mine": halved}, [5, 10], frames=20)]
    [2560, 2560]
    >>> sweep = {"max_doppler": [100, 900]}
    >>> simulate_ber(link, {"mine": halved}, [5, 10], frames=20, sweep=sweep)[-1].swept
    {'max_doppler': 900}
    """
    snrs = checked_snrs(snr_db)
    name = "max_frames" if frames is None else "frames"
    limit = whole_number(name, max_frames if frames is None else frames, 1)
    tolerance = real_number("tolerance", tolerance) if frames is None else 0.0
    enough = whole_number("block_errors", block_errors, 1) if frames is None else limit
    if batch_size is not None:
        batch_size = whole_number("batch_size", batch_size, 1)
    link = Link() if link is None else link
    cases = cases_of({} if sweep is None else sweep, link, receivers, code, hardware)
    if batch_size is not None:
        each = max(_samples_a_frame(case.link) for case in cases)
        check_total("samples in a batch", min(batch_size, limit) * each, "batch_size")
    all_trials = [Trials(case, seed, snrs, ebn0) for case in cases]
    if sweep:
        _warn_of_twins(all_trials)
    groups = [
        [
            Point(
                name, snr, scheme, trials.link, limit, tolerance, enough, trials.swept
            )
            for name, scheme in trials.schemes.items()
            for snr in snrs.tolist()
        ]
        for trials in all_trials
    ]
    points = [point for group in groups for point in group]

    settings = {
        "seed": seed_number(seed),
        "snr_db": snrs.tolist(),
        "number of frames": limit,
        "tolerance": tolerance,
        "ebn0": ebn0,
        **({"sweep": [case.swept for case in cases]} if sweep else {}),
        **_by_setting(all_trials, [trials.settings() for trials in all_trials]),
    }
    if any(point.scheme.code for point in points):
        settings["number of block errors"] = enough
    run = Run(settings, _by_setting(all_trials, [t.functions for t in all_trials]))
    run.check_hosts_agree(batch_size=batch_size, checkpoint=checkpoint is not None)

    def faults(version: str) -> dict[str, str]:
        each = (faults_since(version, t.given, t.link) for t in all_trials)
        return {name: fault for found in each for name, fault in found.items()}

    counts = stored = load_counts(checkpoint, run, points, faults)
    ends = np.cumsum([len(group) for group in groups]).tolist()
    parts = [
        slice(end - len(group), end) for end, group in zip(ends, groups, strict=True)
    ]

    def frames_done() -> int:
        return sum(_next_frame(counts.tallies[part], limit) for part in parts)

    saved = time.monotonic()
    total = limit * len(parts)
    try:
        with Bar(total, frames_done(), unit="frame", disable=not progress) as bar:
            for trials, part in zip(all_trials, parts, strict=True):
                size = even_size(limit, batch_size or _default_batch(trials))
                start = counts.tallies[part]
                for own in _batches(trials, points[part], start, size, limit):
                    tallies = list(counts.tallies)
                    tallies[part] = own
                    counts = counts._replace(tallies=tallies)
                    note = f"{sum(not tally.done for tally in tallies)} points open"
                    bar.advance(frames_done() - bar.done, note)
                    if time.monotonic() - saved > SAVE_EVERY:
                        save_counts(checkpoint, run, counts)
                        saved = time.monotonic()
                _warn_of_repeats(trials.link, counts.tallies[part])
    finally:
        if counts is not stored:
            save_counts(checkpoint, run, counts)

    return [point.result(t) for point, t in zip(points, counts.tallies, strict=True)]
