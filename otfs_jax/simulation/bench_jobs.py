"""What the benchmark runs, and what shows that each answer is right."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from otfs_jax.channel.model import ChannelModel
from otfs_jax.channel.noise import snr_to_noise_var
from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.equalization.detector import detect
from otfs_jax.equalization.linear import mmse, zf
from otfs_jax.equalization.loop import DAMPING
from otfs_jax.equalization.matrices import dense_channel
from otfs_jax.linalg.planar import power
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.simulation import bench_references as dense
from otfs_jax.simulation.link import Link
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.pilots import EmbeddedPilot

NOISE_VAR = snr_to_noise_var(15.0)
_ROUNDS = 8


class Sent(NamedTuple):
    """The first frame's received grid and channel, and the bits of all frames."""

    y: np.ndarray
    channel: AnyChannel
    bits: np.ndarray


@dataclass(frozen=True)
class Job:
    """A function of `(y, channel, noise_var)` to time, and how to judge it.

    Attributes:
        frames: How many different frames it gets. A larger batch repeats them.
        error: It takes what was sent, and the results for the whole batch.
        baselines: It gives the functions to time beside it, for the first frame.
    """

    name: str
    link: Link
    frames: int
    run: Callable[..., Any]
    reference: str
    tolerance: float
    error: Callable[[Sent, Any], float]
    baselines: Callable[[Sent], dict[str, Callable[[], Any]]] = lambda _: {}
    pilot: Pilot | None = None


def _blocks(channel: AnyChannel, frame: Frame) -> Array:
    return time_blocks(channel, frame).to_dense()


def _problem(sent: Sent, frame: Frame, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(_blocks(sent.channel, frame), dtype), sent.y.astype(dtype)


def _miss(found: np.ndarray, exact: np.ndarray, frames: int) -> float:
    """The relative error of the first frame, wherever it comes in the batch."""
    worst = np.max([np.linalg.norm(each - exact) for each in found[::frames]])
    return float(worst / np.linalg.norm(exact))


def _unless_nan(error: float, *found: np.ndarray) -> float:
    return error if all(np.isfinite(array).all() for array in found) else math.nan


def equalizer_job(
    name: str, link: Link, frames: int, tolerance: float, whole: bool = False
) -> Job:
    """ZF or MMSE, as the `name` says. With `whole`, also against one MN×MN solve."""
    frame = link.frame
    shift = NOISE_VAR if name.startswith("MMSE") else None

    def run(y: Array, channel: AnyChannel, noise_var: Any) -> Array:
        return mmse(y, channel, frame, noise_var) if shift else zf(y, channel, frame)

    def error(sent: Sent, found: np.ndarray) -> float:
        exact = dense.solve_by_qr(*_problem(sent, frame, complex), shift)
        miss = _miss(found, exact, frames)
        # For a singular frame, NaN is ZF's right answer.
        return _unless_nan(miss, found) if shift else miss

    def baselines(sent: Sent) -> dict[str, Callable[[], Any]]:
        problem = *_problem(sent, frame, np.complex64), shift
        found: dict[str, Callable[[], Any]] = {
            "NumPy, a solve a block": partial(dense.solve_per_block, *problem)
        }
        if whole:
            matrix = np.asarray(dense_channel(sent.channel, frame))
            solve = partial(dense.solve_whole, matrix, sent.y, NOISE_VAR)
            found["SciPy, one MN×MN solve"] = solve
        return found

    reference = "relative to a float64 QR"
    return Job(name, link, frames, run, reference, tolerance, error, baselines)


def detector_job(name: str, link: Link, frames: int, tolerance: float) -> Job:
    """`detect`, whose variances are approximate, against a dense loop with exact ones."""
    frame = link.frame

    def run(y: Array, channel: AnyChannel, noise_var: Any) -> Array:
        return detect(y, channel, frame, noise_var, link.qam, _ROUNDS).symbols

    def loop(sent: Sent, dtype: type) -> Callable[[], np.ndarray]:
        settings = NOISE_VAR, np.asarray(link.qam.points, dtype), _ROUNDS, DAMPING
        return partial(dense.propagate, *_problem(sent, frame, dtype), *settings)

    def error(sent: Sent, found: np.ndarray) -> float:
        return _unless_nan(_miss(found, loop(sent, complex)(), frames), found)

    def baselines(sent: Sent) -> dict[str, Callable[[], Any]]:
        return {"NumPy, an inverse a block": loop(sent, np.complex64)}

    reference = "relative to a float64 loop"
    return Job(name, link, frames, run, reference, tolerance, error, baselines)


def receiver_job(name: str, link: Link, frames: int, tolerance: float) -> Job:
    """`Receiver` with an embedded pilot, told neither the channel nor the noise."""
    pilot = EmbeddedPilot(link.frame, link.frame.guard_length)
    receiver = Receiver(link.frame, link.qam, pilot)

    def run(y: Array, *_: Any) -> Array:
        return receiver(y).llrs

    def error(sent: Sent, llrs: np.ndarray) -> float:
        wrong = ((llrs > 0) != sent.bits)[:, np.asarray(pilot.data_mask)]
        return _unless_nan(float(wrong.mean()), llrs)

    reference = "BER against the bits sent"
    return Job(name, link, frames, run, reference, tolerance, error, pilot=pilot)


def gradient_job(name: str, link: Link, frames: int, tolerance: float) -> Job:
    """The gradient of the MMSE estimate's energy, for y and the taps."""
    frame = link.frame

    def energy(y: Array, channel: AnyChannel, noise_var: Any) -> Array:
        return power(mmse(y, channel, frame, noise_var)).sum()

    def error(sent: Sent, found: Any) -> float:
        problem = _problem(sent, frame, complex)
        for_y, for_blocks = dense.mmse_gradient(*problem, NOISE_VAR)
        # The blocks only rearrange the taps.
        _, to_taps = jax.vjp(partial(_blocks, frame=frame), sent.channel)
        for_taps = np.asarray(to_taps(for_blocks.astype(np.complex64))[0].taps)
        ours = found[0], found[1].taps
        misses = map(partial(_miss, frames=frames), ours, (for_y, for_taps))
        return _unless_nan(max(misses), *ours)

    def baselines(sent: Sent) -> dict[str, Callable[[], Any]]:
        problem = *_problem(sent, frame, np.complex64), NOISE_VAR
        return {"NumPy, two solves a block": partial(dense.mmse_gradient, *problem)}

    run = jax.grad(energy, (0, 1))
    reference = "relative to a float64 formula"
    return Job(name, link, frames, run, reference, tolerance, error, baselines)


def jobs() -> list[Job]:
    """All of them, with so many frames that a call takes about half a second on a CPU.

    In a shorter one, the operating system may leave all the devices' threads on one core.
    """
    paper = Link()
    large = Link(Frame(512, 16), channel=ChannelModel("EVA"))
    mimo = Link(channel=ChannelModel(receive_antennas=2, send_antennas=2))
    return [
        equalizer_job("MMSE 64×32 VehB", paper, 1024, 1e-4, whole=True),
        equalizer_job("MMSE 512×16 EVA", large, 128, 1e-4),
        equalizer_job("ZF 64×32 VehB", paper, 256, 1e-4),
        equalizer_job("ZF 512×16 EVA", large, 48, 1e-2),
        equalizer_job("MMSE 64×32 VehB 2×2", mimo, 256, 1e-4),
        detector_job("detect 64×32 VehB", paper, 256, 2e-3),
        receiver_job("Receiver 64×32 VehB", paper, 64, 1e-4),
        gradient_job("gradient of MMSE 64×32 VehB", paper, 512, 3e-4),
    ]
