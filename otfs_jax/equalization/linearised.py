"""The usual receiver for real hardware, which takes it for a gain and more noise."""

from typing import Any

from jaxtyping import Array, ArrayLike

from otfs_jax.channel.taps import AnyChannel, time_blocks
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.checks import check_types
from otfs_jax.equalization.belief import expected_grid, sample_variances
from otfs_jax.equalization.chain import Chain
from otfs_jax.equalization.detection import Detection
from otfs_jax.equalization.detector import checked_pilot, detect
from otfs_jax.equalization.linear import checked_inputs, grid_rank
from otfs_jax.equalization.propagation import floored_shift
from otfs_jax.hardware.radio import Hardware
from otfs_jax.linalg.elementwise import at_least
from otfs_jax.linalg.planar import power
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import to_blocks, to_grid


def _plain_link(
    y: Array, channel: AnyChannel, noise_var: Array, **links: Any
) -> tuple[Array, AnyChannel, Array]:
    """One frame's grid, channel and σ², as the links see them before any data is known."""
    chain = Chain.of(send_axes=channel.send_axes, **links)
    pilot, frame = chain.pilot, chain.pilot.frame
    blocks = time_blocks(channel, frame)
    received = to_blocks(y.reshape(-1, *frame.shape), frame)
    belief, _ = chain.start(y)
    line = chain.amplifier and chain.amplifier(belief)
    sent = line.output if line else belief
    if chain.front_end:
        least = floored_shift(noise_var, blocks)[None]
        start = chain.front_end.start(received, least)
        heard = chain.front_end(received, blocks, sent, least, start)
        received, noise_var = heard.evened, heard.noise_var[0]
    if chain.amplifier and line:
        gain = chain.amplifier.gain(belief, line.direct).mean()
        # The pilot has a gain of its own, so it is given that of the data.
        extra = expected_grid(sent, pilot) - gain * expected_grid(belief, pilot)
        received -= blocks(to_blocks(extra, frame))
        output, given = (sample_variances(x, pilot).mean() for x in (sent, belief))
        distortion = at_least(output - power(gain) * given, 0)
        noise_var += distortion * blocks.row_energy().mean()
        channel = channel.with_taps(gain * channel.taps)
    return to_grid(received, frame).reshape(y.shape), channel, noise_var


def linearised(
    y: ArrayLike,
    channel: AnyChannel,
    frame: Frame,
    noise_var: ArrayLike | list,
    qam: Constellation,
    hardware: Hardware | None = None,
    *,
    pilot: Pilot | None = None,
    code: LDPC | None = None,
) -> Detection:
    """`detect`, with the hardware outside its loop: the baseline for `detect(hardware=...)`.

    An amplifier and a converter become Bussgang's gain, and their distortion counts as noise.
    Samples that look like impulses are blanked, softly. IQ imbalance is undone, and the
    wander of the phase counts as noise. The arguments are those of `detect`.
    """
    grid, channel, variance = checked_inputs(y, channel, frame, noise_var)
    check_types(qam=(qam, Constellation))
    check_types(optional=True, hardware=(hardware, Hardware))
    pilot = checked_pilot(pilot, channel, frame)
    one = Bound(_plain_link, pilot=pilot, qam=qam, hardware=hardware)
    frames = (grid, grid_rank(channel)), (channel, channel.rank), (variance, 0)
    grid, channel, variance = map_batch(one, *frames)
    return detect(grid, channel, frame, variance, qam, pilot=pilot, code=code)
