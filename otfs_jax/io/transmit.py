"""Write frames to a file, to send through a radio or another simulator."""

import math
import warnings
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core import defaults
from otfs_jax.core.atomic import (
    PathLike,
    check_room,
    refuse_existing,
    refuse_same,
    replacing,
)
from otfs_jax.core.checks import check_types, real_number, seed_number, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.core.limits import check_total
from otfs_jax.hardware.radio import Hardware, checked_power, looped_back
from otfs_jax.io.contents.bits import read_bits, read_messages
from otfs_jax.io.contents.payloads import payload_messages
from otfs_jax.io.formats.data_file import open_variable
from otfs_jax.io.formats.detection import check_size, format_of
from otfs_jax.io.formats.raw import part_type, unused_raw_options
from otfs_jax.io.formats.references import split_reference
from otfs_jax.io.formats.sigmf import write_sigmf_metadata
from otfs_jax.io.formats.spool import Spool
from otfs_jax.io.formats.streams import PEAK, write_samples
from otfs_jax.recording.resampling import Upsampler
from otfs_jax.recording.true_bits import TrueBits
from otfs_jax.waveform.coded import Coding, check_order, frame_bits, settled_code
from otfs_jax.waveform.constellation import QAM, Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import NoPilot, Pilot
from otfs_jax.waveform.modem import modulate

_VERSION = 1
_MOST_PHASES = 2**14  # Of the polyphase filter.
_SILENCE_AT_ONCE = 2**20


def transmit_file(
    path: PathLike,
    frame: Frame | None = None,
    qam: Constellation | None = None,
    *,
    pilot: Pilot | None = None,
    preamble: np.ndarray | None = None,
    frames_per_preamble: int = 1,
    frames: int = 1,
    bits: PathLike | None = None,
    data_order: str = defaults.DATA_ORDER,
    gap: int = 0,
    seed: int = 0,
    sample_rate: float | None = None,
    sample_type: str | None = None,
    byte_order: str = defaults.BYTE_ORDER,
    overwrite: bool = False,
    code: Coding | None = None,
    payload: PathLike | None = None,
    hardware: Hardware | None = None,
) -> list[Path]:
    """Write frames as one stream of samples, and return the files that were written.

    A .npz or .mat file holds `samples`, `bits`, `sample_rate` and any `preamble`. For
    the other formats the bits go to `NAME.bits.npy` beside the samples. In .npy, .npz
    and .mat files the symbols have unit energy. The others are for radios, and are
    scaled to a peak of 0.92 of full scale, which for floats is 1.

    If the pilot has several `send_antennas`, each sends the preamble and its own frames.
    The samples are then `[S, length]`, in a .mat file `[length, S]`, and in SigMF S
    channels. The other formats get a file for each antenna, `NAME.0.EXT` and so on.

    Args:
        path: A .npz, .mat, .npy, .sigmf-meta, .wav or .csv file, or raw IQ.
        frame: The frame. The default is the paper's.
        qam: The constellation. The default is 4-QAM.
        pilot: The pilot, if any.
        preamble: Samples to send before each burst, such as `make_preamble()`.
        frames_per_preamble: The frames in a burst.
        frames: How many frames of random bits to send.
        bits: FILE or FILE:NAME of bits to send instead, a whole number of frames.
        data_order: "columns" or "rows": how the bits fill the data cells.
        gap: The frame's samples of silence after each burst.
        seed: The seed of the random bits.
        sample_rate: A higher rate than the frame's to write at, in hertz. Only then does the
            frame's pulse shape the signal. A preamble then starts `pulse.span` bins into the
            file, and with none the first frame starts with it.
        sample_type: For raw IQ, "complex64", "complex128", "int16", "int8" or "uint8".
        byte_order: For raw IQ, "little" or "big".
        overwrite: Replace files that exist.
        code: What `frame_code` takes. The random bits or `bits` are then the messages.
            The bits that are written are the coded ones, and a .npz or .mat file also
            holds `message_bits`.
        payload: Any file to send instead, in as many frames as it takes. It needs a code.
        hardware: Each frame, with its preamble, goes through this at the frame's rate, as on a
            link with no channel and no noise. The `seed` gives its phase noise and impulses.
    """
    check_types(
        frame=(frame, Frame),
        qam=(qam, Constellation),
        pilot=(pilot, Pilot),
        optional=True,
    )
    checked_power(hardware)
    path = Path(path)
    frame = frame or (pilot.frame if pilot else Frame())
    qam = qam or QAM()
    pilot = (pilot or NoPilot(frame)).squeezed()
    pilot.check_frame(frame)
    kind = format_of(path)
    part = np.dtype("<f4")
    if kind == "raw":
        part = part_type(path, sample_type, byte_order)
    else:
        for text in unused_raw_options(path, sample_type, byte_order):
            warnings.warn(text, stacklevel=2)
    send_axes = pilot.shape[:-2]
    streams, others = _files(path, kind, pilot.send_antennas)
    files = streams + others
    if not overwrite:
        refuse_existing(*files, parameter="path")
    ratio = _ratio(sample_rate, frame)
    if frame.pulse and ratio == 1:
        warnings.warn(
            "At the frame's own rate the file has the samples that the pulses carry, and not "
            "their shape. For that, give a `sample_rate` of twice the frame's or more.",
            stacklevel=2,
        )
    rate = frame.sample_rate * float(ratio)
    burst = whole_number("frames_per_preamble", frames_per_preamble, 1)
    gap = whole_number("gap", gap, 0)
    lead = _preamble(preamble)
    code = settled_code(code, None, qam, pilot)
    check_order(code, data_order)
    if payload is not None:
        refuse_same(Path(payload), *files)
        source = _payload_bits(Path(payload), code, bits)
    elif bits is None:
        shape = (code.num_bits,) if code else (pilot.num_data, qam.bits_per_symbol)
        source = _random_bits(whole_number("frames", frames, 1), shape, seed)
    elif code:
        # The coded bits would replace the messages.
        refuse_same(split_reference(bits)[0], *files, role="file of messages")
        source = read_messages(open_variable(bits, "bits"), code.num_bits)
    else:
        source = read_bits(open_variable(bits, "bits"), pilot, qam, data_order)
    bursts = -(-source.frames // burst)
    rise = frame.pulse.span if frame.pulse and ratio != 1 and lead.size else 0
    length = rise + source.frames * frame.num_samples + bursts * (len(lead) + gap)
    _check_length(path, kind, part, length * math.prod(send_axes), ratio)

    with Spool(path) as plain, Spool(path) as spool:
        if rise:
            plain.add(samples=np.zeros((rise, *send_axes), "<c8"))
        for index in range(source.frames):
            words = source.read(index, 1)
            if code:
                spool.add(message_bits=words)
                cells = np.asarray(frame_bits(words[0], code, pilot), np.uint8)
                words = cells[pilot.data_cells()].reshape(1, -1)
            data = pilot.place(qam.map(words.reshape(pilot.num_data, -1)), data_order)
            is_last = index % burst == burst - 1 or index == source.frames - 1
            before = np.tile(lead if index % burst == 0 else [], (*send_axes, 1))
            parts = before, modulate(pilot.embed(data), frame)
            samples = np.concatenate(parts, axis=-1).astype("<c8")
            if hardware is not None:
                key = jax.random.fold_in(jax.random.key(seed_number(seed)), index)
                samples = np.asarray(looped_back(hardware, samples, key, frame), "<c8")
            plain.add(samples=samples.T)
            for start in range(0, gap * is_last, _SILENCE_AT_ONCE):
                count = min(gap - start, _SILENCE_AT_ONCE)
                plain.add(samples=np.zeros((count, *send_axes), "<c8"))
            spool.add(bits=words)
        signal = Upsampler(
            lambda *stretch: plain.read("samples", *stretch).T,
            plain.length("samples"),
            ratio,
            frame.pulse,
        )
        if not others:
            for block in signal.blocks():
                spool.add(samples=block.T.astype("<c8"))
            spool.transpose_for_numpy("samples")
            extra = {"preamble": lead} if lead.size else {}
            spool.save(sample_rate=rate, format_version=_VERSION, **extra)
            return files
        _write_streams(streams, kind, part, signal, send_axes, rate)
        with replacing(others[0]) as temporary, temporary.open("wb") as target:
            spool.copy("bits", target)
    if kind == "sigmf":
        write_sigmf_metadata(others[1], rate, math.prod(send_axes))
    return files


def _check_length(
    path: Path, kind: str, part: np.dtype, samples: int, ratio: Fraction
) -> None:
    """Refuse a signal that is too long for the limits, the format or the disk."""
    written = round(samples * ratio)
    check_total("samples in a file", written, "frames", "gap", "sample_rate")
    if kind == "mat":
        check_size(path, "The signal", 8 * written)
    # The samples at the frame's rate wait in a temporary file, as complex64.
    check_room(path, 8 * samples + 2 * part.itemsize * written)


def _preamble(given: np.ndarray | None) -> np.ndarray:
    samples = np.asarray([] if given is None else given)
    if not samples.ndim or samples.dtype.kind not in "iufc":
        raise InputError(
            f"preamble is {given!r:.60}. Give samples, such as make_preamble(256)."
        )
    if samples.squeeze().ndim > 1 or not np.isfinite(samples).all():
        raise InputError(
            f"The preamble has shape {samples.shape}. Give one vector of finite samples."
        )
    return samples.ravel()


def _files(
    path: Path, kind: str, antennas: int | None
) -> tuple[list[Path], list[Path]]:
    """The samples' files, and those of the bits and the metadata if they have their own."""
    if kind in ("npz", "mat"):
        return [path], []
    bits = path.with_suffix(".bits.npy")
    if kind == "sigmf":
        if path.suffix.lower() not in (".sigmf", ".sigmf-meta", ".sigmf-data"):
            raise InputError(
                f"{path} would be an archive or a collection. End its name in .sigmf-meta."
            )
        meta = path.with_suffix(".sigmf-meta")
        return [path.with_suffix(".sigmf-data")], [bits, meta]
    if kind == "npy" or antennas is None:
        return [path], [bits]
    streams = [path.with_suffix(f".{index}{path.suffix}") for index in range(antennas)]
    return streams, [bits]


def _write_streams(
    paths: list[Path],
    kind: str,
    part: np.dtype,
    signal: Upsampler,
    send_axes: tuple[int, ...],
    rate: float,
) -> None:
    """Write all antennas to one file, or each to its own, on one scale."""
    gain = 1.0
    if kind != "npy":
        gain = PEAK / max(np.abs(block).max() for block in signal.blocks())
    is_shared = len(paths) == 1
    shape = (*send_axes, signal.length) if is_shared else (signal.length,)
    for index, path in enumerate(paths):
        blocks = (
            gain * block[... if is_shared else index] for block in signal.blocks()
        )
        write_samples(path, kind, part, blocks, shape, rate)


def _ratio(sample_rate: float | None, frame: Frame) -> Fraction:
    if sample_rate is None:
        return Fraction(1)
    exact = real_number("sample_rate", sample_rate, positive=True) / frame.sample_rate
    if exact > _MOST_PHASES:
        raise InputError(
            f"sample_rate is {sample_rate:g} Hz. Give at most {_MOST_PHASES} times the "
            f"frame's {frame.sample_rate:.0f} Hz."
        )
    ratio = Fraction(exact).limit_denominator(max(int(_MOST_PHASES / exact), 1))
    least = max(frame.pulse.bandwidth if frame.pulse else 0, 1.25)
    if exact != 1 and exact < least - 1e-9:
        raise InputError(
            f"sample_rate is {sample_rate:.0f} Hz, which leaves no room for a filter. Give "
            f"the frame's {frame.sample_rate:.0f} Hz, or at least {least:.3g} times that."
        )
    if abs(ratio / exact - 1) > 1e-6:
        raise InputError(
            f"sample_rate is {sample_rate:.0f} Hz, no simple multiple of the frame's. Give "
            f"{frame.sample_rate * float(ratio):.2f}, or a whole multiple of "
            f"{frame.sample_rate:.0f} Hz."
        )
    return ratio


def _payload_bits(path: Path, code: LDPC | None, bits: PathLike | None) -> TrueBits:
    if bits is not None:
        raise InputError("Both `payload` and `bits` are set. Give one of them.")
    if code is None:
        raise InputError(
            f"The payload {path} needs a code. Give one, such as `code=0.5`."
        )
    return payload_messages(path, code)


def _random_bits(frames: int, shape: tuple[int, ...], seed: int) -> TrueBits:
    key = jax.random.key(seed_number(seed))

    def read(first: int, count: int) -> np.ndarray:
        keys = (jax.random.fold_in(key, first + index) for index in range(count))
        return np.stack(
            [np.ravel(jax.random.bits(k, shape, np.uint8)) & 1 for k in keys]
        )

    return TrueBits(frames, read)
