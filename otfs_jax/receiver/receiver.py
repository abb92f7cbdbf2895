"""`Receiver`: its settings, and their defaults."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from otfs_jax.channel.taps import Channel
from otfs_jax.coding.ldpc import LDPC, checked_buffer
from otfs_jax.core.checks import (
    as_noise_var,
    batch_shape,
    check_types,
    real_number,
    whole_number,
)
from otfs_jax.core.errors import InputError
from otfs_jax.equalization import turbo
from otfs_jax.equalization.demapping import Denoiser, check_denoiser
from otfs_jax.equalization.detection import Detection
from otfs_jax.equalization.detector import checked_prior
from otfs_jax.equalization.solving import solver_bytes
from otfs_jax.equalization.traits import Traits
from otfs_jax.estimation.estimate import Estimate
from otfs_jax.estimation.fourier_basis import OVERSAMPLING
from otfs_jax.estimation.jakes_basis import doppler_basis
from otfs_jax.estimation.lmmse import LMMSEEstimator
from otfs_jax.estimation.spectrum import SpectrumEstimator
from otfs_jax.estimation.window import Window
from otfs_jax.hardware.radio import Hardware, is_ideal
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound, as_pytree
from otfs_jax.receiver.contract import Contract
from otfs_jax.receiver.stages import Parts, receive_frame
from otfs_jax.receiver.tuning import untrained
from otfs_jax.waveform.antennas import antenna_axes, antenna_count, check_shared_noise
from otfs_jax.waveform.coded import check_code, settled_code
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot
from otfs_jax.waveform.modem import as_grid
from otfs_jax.waveform.pilots import EmbeddedPilot, require_pilot

# The rougher the first estimate, the more rounds it needs. A superimposed pilot's is
# rough, and from there the denser constellations are slower to converge.
_FEW_ROUNDS = 3
_MORE_ROUNDS = 8
_MOST_ROUNDS = 14


def _default_rounds(
    pilot: Pilot, qam: Constellation, estimator: object, bounded: bool, is_long: bool
) -> int:
    if not isinstance(estimator, SpectrumEstimator | None):
        return 0  # Rounds would replace what the user's estimator found.
    if is_long:
        return turbo.ROUNDS
    if not isinstance(pilot, EmbeddedPilot):
        return _MORE_ROUNDS if qam.order <= 4 else _MOST_ROUNDS
    if pilot.doppler_guard is not None and not bounded:
        return _MORE_ROUNDS  # The rounds must find the shifts that the guard hides.
    return _FEW_ROUNDS


def _checked_delay(max_delay: int | None, pilot: Pilot, estimator: object) -> int:
    own = estimator.max_delay if isinstance(estimator, SpectrumEstimator) else None
    if max_delay is None:
        max_delay = pilot.covered_delay if own is None else own
    max_delay = whole_number("max_delay", max_delay, 0)
    if own not in (None, max_delay):
        raise InputError(
            f"max_delay is {max_delay}, but the estimator's is {own}. State only one."
        )
    pilot.frame.check_delay(max_delay)
    if isinstance(pilot, EmbeddedPilot):
        Window.of(pilot, max_delay)
    return max_delay


def _require_blind(max_doppler: float | None, estimator: object) -> None:
    if max_doppler is not None:
        raise InputError(
            f"max_doppler is {max_doppler}, but with several antennas the spectrum is always "
            "inferred from the frame. Leave it out."
        )
    if not isinstance(estimator, SpectrumEstimator | None):
        raise InputError(
            f"The estimator is a {type(estimator).__name__}, but several antennas need a "
            "SpectrumEstimator. Leave it out, or give your own estimate to detect."
        )


def _detectors_code(
    detector: Contract, pilot: Pilot, qam: Constellation, code: LDPC | None
) -> LDPC | None:
    """Check a detector against the receiver's other parts, and settle the code of both."""
    detector.check(pilot, qam, "the Receiver")
    detector.warn_of_another_pilot(pilot)
    code = settled_code(code, detector.own("code", LDPC), qam, pilot)
    detector.require("channel", "noise_var", *["code"] * (code is not None))
    return code


@Traits(blind=True)
class Receiver(Parts):
    """From a received grid to symbols and LLRs, with no knowledge of the channel.

    It estimates the channel from the pilot, and then alternates detection with
    estimation from the soft symbols. It works as it comes, at any signal scale, and
    every array in it can be trained through its output.

    Attributes:
        frame: The frame.
        qam: The constellation.
        pilot: An `EmbeddedPilot`, a `SuperimposedPilot`, or your own subclass of `Pilot`.
        max_delay: The largest delay, in samples. The default is what the embedded
            pilot's guard covers, or else the frame's.
        max_doppler: By default the spectrum is inferred from each frame, anywhere up to
            `frame.doppler_limit`. With a bound in hertz, every tap is taken to have
            Jakes's spectrum up to it, which is faster, and fails beyond the bound.
        estimator: The first estimate: any callable `(y, pilot, noise_var)` that returns
            a `Channel` or an `Estimate` for one frame. The default is
            `SpectrumEstimator`, whose prior also serves the rounds, or with a Doppler
            bound `LMMSEEstimator`.
        rounds: How often the channel is estimated again with the data's help. The
            default is 3 for an embedded pilot (8 with a reduced guard and no Doppler
            bound), 8 for a superimposed one (14 beyond 4-QAM), 30 with a code or
            hardware, and 0 with an `estimator` other than a `SpectrumEstimator`. A frame that has
            settled, or whose CRC holds, skips what is left of the rounds and iterations.
        iterations: The detector's iterations after the last estimate. With
            `rounds=0, iterations=1` this is the classical estimate-then-MMSE receiver.
        tuning: The receiver's own trainable numbers, a `Tuning`.
        code: The code of `encode_frame`. Its decoder then helps each solve and each
            estimate, and the result has `decoded`.
        receive_antennas: R, by default the pilot's `send_antennas`. With either, it takes
            `[..., R, M, N]` and gives `[..., S, M, N]`. Each antenna may have its own gain
            and noise. There is then no `max_doppler`, and no other kind of `estimator`.
        denoiser: Takes the demapper's place in the rounds and iterations, as in `detect`.
        detector: Takes the place of the `iterations`: any receiver for a known channel, such
            as `mrc`. It is given the last estimate and the noise on the grid's own scale, with
            the pilot removed unless it takes `pilot`. With a code, the decoder follows it.
        hardware: The radios, as for `detect`. A converter's `step` and the impulses' `power`
            are on the grid's scale. The result's `channel` starts at the amplifier's output.

    >>> import jax, otfs_jax as oj
    >>> frame, qam = oj.Frame(32, 16, guard_length=4), oj.QAM(4)
    >>> pilot = oj.EmbeddedPilot(frame, max_delay=4)
    >>> link = oj.Link(frame, qam, oj.ChannelModel("ETU", max_doppler=500))
    >>> draw = link.draw(jax.random.key(0))
    >>> receiver = Receiver(frame, qam, pilot)
    >>> found = receiver(link.receive(draw, noise_var=1e-3, pilot=pilot))
    >>> int((found.bits != draw.bits)[pilot.data_mask].sum())
    0
    """

    def __init__(
        self,
        frame: Frame,
        qam: Constellation,
        pilot: Pilot,
        max_delay: int | None = None,
        max_doppler: float | None = None,
        *,
        estimator: Callable[..., Channel | Estimate] | None = None,
        rounds: int | None = None,
        iterations: int = 3,
        code: LDPC | None = None,
        receive_antennas: int | None = None,
        denoiser: Denoiser | None = None,
        detector: Callable[..., Any] | None = None,
        hardware: Hardware | None = None,
    ) -> None:
        check_types(optional=True, hardware=(hardware, Hardware))
        self.hardware = hardware
        require_pilot(pilot)
        pilot.check_frame(frame)
        self.frame = frame
        self.qam = qam
        antennas = antenna_count("receive_antennas", receive_antennas)
        self.receive_antennas = antennas or pilot.send_antennas
        if self.receive_antennas:
            _require_blind(max_doppler, estimator)
            pilot = pilot.with_antennas(pilot.num_senders)
        self.pilot = pilot
        if detector is not None:
            code = _detectors_code(Contract.of(detector), pilot, qam, code)
        if code is not None:
            check_code(code, qam, pilot)
        self.code = code
        self.max_delay = _checked_delay(max_delay, pilot, estimator)
        if rounds is None:
            bounded = max_doppler is not None
            is_long = code is not None or not is_ideal(hardware)
            rounds = _default_rounds(pilot, qam, estimator, bounded, is_long)
        self.rounds = whole_number("rounds", rounds, 0)
        self.iterations = whole_number("iterations", iterations, 1)

        if max_doppler is None:
            functions = OVERSAMPLING * frame.num_symbols
            default = partial(SpectrumEstimator, self.max_delay)
        else:
            max_doppler = real_number("max_doppler", max_doppler)
            functions = len(doppler_basis(frame, max_doppler)[1])
            default = partial(LMMSEEstimator, self.max_delay, max_doppler)
        self.max_doppler = max_doppler
        self.estimator = default() if estimator is None else as_pytree(estimator)
        check_denoiser(denoiser)
        if detector is not None and denoiser is not None and not self.rounds:
            raise InputError(
                "With a detector and no rounds, the denoiser would never run. Give it to "
                "the detector, as in partial(detect, denoiser=...)."
            )
        self.denoiser = as_pytree(denoiser)
        self.detector = as_pytree(detector)
        steps = self.rounds + self.iterations
        self.tuning = untrained(steps, self.max_delay + 1, functions)

    def __call__(
        self,
        y: ArrayLike,
        noise_var: ArrayLike | list | None = None,
        *,
        prior: ArrayLike | None = None,
        buffer: ArrayLike | None = None,
        redundancy_version: int | None = None,
    ) -> Detection:
        """Detect the data in grids `[..., M, N]`, or with antennas `[..., R, M, N]`.

        Args:
            y: The received grids, on any scale.
            noise_var: σ², a scalar or one value a frame. By default it is estimated.
            prior: A decoder's LLRs, as for `detect`.
            buffer: For a retransmission, the last `decoded.buffer`.
            redundancy_version: That of these frames, if it is not the `code`'s.
        """
        axes = antenna_axes(self.receive_antennas)
        grid = as_grid("y", y, self.frame, axes)
        rank = 2 + len(axes)
        batch = grid.shape[:-rank]
        variance = None
        if noise_var is not None:
            variance = as_noise_var(noise_var, grid.dtype)
            check_shared_noise(variance.shape, batch, axes)
            batch_shape(y=batch, noise_var=variance.shape)
        llrs = checked_prior(prior, self.pilot.shape, self.qam, batch, grid)
        code = self.code
        if redundancy_version is not None:
            if code is None:
                raise InputError(
                    f"redundancy_version is {redundancy_version}, but the receiver has no "
                    "code. Give it the `code`."
                )
            code = code.retransmission(redundancy_version)
        earlier = checked_buffer(buffer, code, batch, jnp.finfo(grid.dtype).dtype)
        one = Bound(receive_frame, self, code)
        antennas = self.receive_antennas or 1, self.pilot.num_senders
        extra = solver_bytes(self.frame, antennas, grid.dtype, self.iterations == 1)
        frames = (grid, rank), (variance, 0), (llrs, rank + 1), (earlier, 2)
        return map_batch(one, *frames, extra_bytes=extra, pace="slow")
