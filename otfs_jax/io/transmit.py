"""Write frames to a file, to send through a radio or another simulator."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from otfs_jax.atomic import PathLike, refuse_existing, replacing
from otfs_jax.checks import seed_number, whole_number
from otfs_jax.io.formats import format_of, raw_type
from otfs_jax.io.known import data_bits, read_bits
from otfs_jax.io.recording import Recording
from otfs_jax.io.sigmf_files import write_sigmf_metadata
from otfs_jax.io.spool import Spool
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.modem import modulate
from otfs_jax.waveform.pilots import NoPilot, Pilot
from otfs_jax.waveform.qam import QAM

_VERSION = 1


def transmit_file(
    path: PathLike,
    frame: Frame | None = None,
    qam: QAM | None = None,
    *,
    pilot: Pilot | None = None,
    preamble: np.ndarray | None = None,
    frames: int = 1,
    bits: PathLike | None = None,
    gap: int = 0,
    seed: int = 0,
    sample_type: str | None = None,
    byte_order: str = "little",
    overwrite: bool = False,
) -> list[Path]:
    """Write frames as one stream of samples, and return the files that were written.

    A .npz or .mat file holds `samples`, `bits`, `sample_rate` and any `preamble`. For
    the other formats the bits go to `NAME.bits.npy` beside the samples.

    Args:
        path: A .npz, .mat, .npy or .sigmf-meta file, or any other name for raw IQ.
        frame: The frame. The default is the paper's.
        qam: The constellation. The default is 4-QAM.
        pilot: The pilot, if any.
        preamble: Samples to send before each frame, such as `make_preamble()`.
        frames: How many frames of random bits to send.
        bits: A file of bits to send instead, a whole number of frames.
        gap: Samples of silence after each frame.
        seed: The seed of the random bits.
        sample_type: For raw IQ, "complex64" or "int16". Integers are scaled to fit.
        byte_order: For raw IQ, "little" or "big".
        overwrite: Replace files that exist.
    """
    path, frame, qam = (
        Path(path),
        frame or (pilot.frame if pilot else Frame()),
        qam or QAM(),
    )
    layout, kind = pilot or NoPilot(frame), format_of(path)
    layout.check_frame(frame)
    count, gap = whole_number("frames", frames, 1), whole_number("gap", gap, 0)
    dtype: Any = (
        raw_type(path, sample_type, byte_order) if kind == "raw" else np.dtype("<c8")
    )
    files = [path] if kind in ("npz", "mat") else [path, path.with_suffix(".bits.npy")]
    if kind == "sigmf":
        files = [
            path.with_suffix(".sigmf-data"),
            files[1],
            path.with_suffix(".sigmf-meta"),
        ]
    if not overwrite:
        refuse_existing(*files)
    given = None
    if bits is not None:
        source = Recording(bits)
        given = read_bits(source.lookup("--bits", Path(bits), "bits"), layout, qam)
        count = given.shape[0]

    key, shape = (
        jax.random.key(seed_number(seed)),
        (layout.num_data, qam.bits_per_symbol),
    )
    lead = np.ravel([] if preamble is None else preamble)

    def packet(index: int) -> tuple[np.ndarray, np.ndarray]:
        if given is None:
            words = np.asarray(
                jax.random.bits(jax.random.fold_in(key, index), shape, np.uint8) & 1
            )
        else:
            words = data_bits(given, index, 1, layout).reshape(shape)
        samples = modulate(layout.embed(layout.place(qam.map(words))), frame)
        return np.concatenate([lead, samples, np.zeros(gap)]).astype(
            np.complex64
        ), words.reshape(1, -1)

    gain = 1.0
    if dtype.names and dtype["real"].kind == "i":
        gain = 30_000 / max(np.abs(packet(index)[0]).max() for index in range(count))
    with Spool(path) as spool:
        for index in range(count):
            samples, words = packet(index)
            if dtype.names:
                parts = gain * samples.view(np.float32)
                samples = (
                    (parts.round() if gain != 1 else parts)
                    .astype(dtype["real"])
                    .view(dtype)
                )
            spool.add(samples=samples, bits=words)
        if len(files) == 1:
            extra = {"preamble": lead} if lead.size else {}
            spool.save(sample_rate=frame.sample_rate, format_version=_VERSION, **extra)
            return files
        for name, file in zip(("samples", "bits"), files, strict=False):
            with replacing(file) as temporary, temporary.open("wb") as target:
                spool.copy(name, target, npy=format_of(file) == "npy")
    if kind == "sigmf":
        write_sigmf_metadata(files[2], frame.sample_rate)
    return files
