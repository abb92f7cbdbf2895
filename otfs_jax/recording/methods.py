"""The ways in which a recording's frames can be equalized, behind one call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float

from otfs_jax.channel.noise import floored
from otfs_jax.channel.taps import AnyChannel, MimoChannel, apply_channel
from otfs_jax.checks import one_of, real_number
from otfs_jax.coding.decoder import CERTAIN, Decoded
from otfs_jax.coding.ldpc import LDPC
from otfs_jax.equalization.detection import Detection, cell_variances
from otfs_jax.equalization.propagation import equal_noise
from otfs_jax.equalization.tuned import TunedMMSE
from otfs_jax.estimation.residual import residual_noise_var
from otfs_jax.linalg.planar import power, scale
from otfs_jax.receiver.catalog import CATALOG, recording_names
from otfs_jax.receiver.contract import Contract, Known
from otfs_jax.receiver.output import Output
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.recording.clues import Clues, read_clues
from otfs_jax.recording.judging import Verdict, judge
from otfs_jax.waveform.antennas import antenna_axes
from otfs_jax.waveform.coded import decode_frame, frame_bits, llrs_to_grid
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import NoPilot, Pilot
from otfs_jax.waveform.modem import demodulate, modulate

AnyReceiver = str | Callable[..., Any]
"""A name from the catalog, or any receiver that keeps the contract."""


class Method(eqx.Module):
    """A receiver, and where the channel and the noise that it asks for come from.

    Attributes:
        pilot: It has `send_antennas` only for several, and the results have its shape.
        receive_antennas: R, if either end has several antennas.
        estimator: It finds the channel, unless that is given or `receiver` finds its own.
        code: Its decoder follows the receiver, unless that has it inside.
    """

    pilot: Pilot
    qam: Constellation
    receive_antennas: int | None = eqx.field(static=True)
    estimator: Receiver | None
    receiver: Callable[..., Any]
    code: LDPC | None = eqx.field(static=True)

    @property
    def layout(self) -> Pilot:
        """The pilot, with an axis of senders wherever the channel has one."""
        if self.receive_antennas is None:
            return self.pilot
        return self.pilot.for_senders(self.pilot.num_senders)


class Outcome(NamedTuple):
    """What a method makes of one grid. `Reception` documents the parts."""

    symbols: Array
    equalized: Array
    llrs: Array
    decoded: Decoded | None
    channel: AnyChannel
    noise_var: Array
    verdict: Verdict
    clues: Clues


def own_part(receiver: AnyReceiver, name: str, kind: Any) -> Any:
    """What a model brings along under `name`, or None."""
    return Contract.of(receiver).own(name, kind) if callable(receiver) else None


def is_self_contained(receiver: AnyReceiver) -> bool:
    """Whether it works from its own pilot, and asks for no channel."""
    if isinstance(receiver, str) or "channel" in Contract.of(receiver).required:
        return False
    return not isinstance(own_part(receiver, "pilot", Pilot), NoPilot | None)


def _named(name: str, code: LDPC | None) -> Callable[..., Any]:
    """With a code, a name stands for its "turbo-" receiver, if it has one."""
    one_of("receiver", name, recording_names())
    turbo = CATALOG.get(f"turbo-{name}") if code else None
    return (turbo or CATALOG[CATALOG[name].recorded or name]).load()


def _as_callable(receiver: AnyReceiver, code: LDPC | None) -> Callable[..., Any]:
    if isinstance(receiver, str):
        return _named(receiver, code)
    contract = Contract.of(receiver)
    if isinstance(contract.layers[-1], TunedMMSE):  # It is "mmse" with a σ² of its own.
        return Partial(_named("mmse", None), noise_var=contract.own_noise_var)
    return receiver


def choose_method(
    receiver: AnyReceiver,
    pilot: Pilot,
    qam: Constellation,
    *,
    estimates: bool,
    max_delay: int | None,
    max_doppler: float | None,
    finds_carrier: bool,
    code: LDPC | None,
    receive_antennas: int | None,
) -> Method:
    """The method for a name or a model, with an estimator if it `estimates` the channel."""
    pilot = pilot.squeezed()
    antennas = receive_antennas or (pilot.send_antennas and 1)
    chosen = _as_callable(receiver, code)
    contract = Contract.of(chosen if isinstance(receiver, str) else receiver)
    contract.check(pilot, qam, "the recording")
    contract.require("channel", "noise_var", *["code"] * (code is not None))
    if hasattr(model := contract.layers[-1], "receive_antennas"):
        antennas = model.receive_antennas
        if (antennas or 1) != (receive_antennas or 1):
            raise ValueError(
                f"The model has {antennas or 1} receive antennas, but the recording has "
                f"{receive_antennas or 1}. Use a model for that many, or none."
            )
    if isinstance(model, Receiver):
        return Method(pilot, qam, antennas, model, chosen, code)
    if not estimates:
        return Method(pilot, qam, antennas, None, chosen, code)

    if max_doppler is not None and finds_carrier and not antennas:
        # An estimated carrier offset takes up to the largest Doppler shift with it.
        max_doppler = 2 * real_number("max_doppler", max_doppler)
    is_detect = isinstance(receiver, str) and receiver == "detect"
    estimator = Receiver(
        pilot.frame,
        qam,
        pilot,
        max_delay,
        max_doppler,
        code=code if is_detect else None,
        receive_antennas=antennas,
    )
    # The estimator's own last iterations are "detect".
    return Method(
        pilot, qam, antennas, estimator, estimator if is_detect else chosen, code
    )


def _with_message(method: Method, found: Detection) -> Detection:
    """`found` after the decoder. Where the CRC holds, every sent bit is certain."""
    code = method.code
    if code is None:
        return found
    decoded = found.decoded or decode_frame(found.llrs, code, method.layout)
    signs = 2 * frame_bits(decoded.bits, code, method.layout) - 1
    signs = jnp.where(method.layout.data_mask[..., None], signs, 0)
    certain = CERTAIN * signs.astype(found.llrs.dtype)
    llrs = jnp.where(decoded.ok, certain, llrs_to_grid(decoded.llrs, method.layout))
    return replace(found, llrs=llrs, decoded=decoded)


def _sent(method: Method, found: Detection) -> Complex[Array, "... T"]:
    """The samples that were sent, as far as `found` knows them."""
    data, _ = method.qam.posterior(found.symbols, found.noise_var)
    if found.decoded:
        data = jnp.where(found.decoded.ok, method.qam.map(found.bits, data.dtype), data)
    return modulate(method.layout.embed(data), method.layout.frame)


def _leftover_noise(
    y: Array, sent: Array, channel: AnyChannel, frame: Frame
) -> Float[Array, " R"]:
    """The power that the decoded frame leaves unexplained at each antenna."""
    rest = y - demodulate(apply_channel(channel, sent), frame)
    powers = power(rest).mean((-2, -1)).ravel()
    # An antenna of pure zeros must not outweigh the others without end.
    return floored(powers, powers.max())


class _Heard(NamedTuple):
    """A frame's detection, with the channel and the σ² that go with it, and what was sent."""

    found: Detection
    channel: AnyChannel
    noise_var: Array
    sent: Complex[Array, "... T"]


def _by_estimate(method: Method, y: Array, found: Detection) -> tuple[_Heard, Array]:
    """What a detection with its own channel gives, and the noise at each antenna."""
    channel = found.channel
    assert channel is not None
    found = _with_message(method, found)
    sent = _sent(method, found)
    leftover = _leftover_noise(y, sent, channel, method.pilot.frame)
    return _Heard(found, channel, leftover.mean(), sent), leftover


def _receive(
    method: Method, y: Array, channel: AnyChannel | None, noise_var: Array | None
) -> tuple[_Heard, Output]:
    """Run the receiver, with the estimates of whatever it asks for and is not given."""
    contract = Contract.of(method.receiver)
    pilot = method.layout
    known = Known(pilot, method.qam, channel, noise_var, code=method.code)
    output = None
    if not {"channel", "noise_var"} & set(contract.given):
        # A blind receiver is kept from the truth, but not from what the user states.
        is_told = noise_var is not None and "noise_var" in contract.optional
        output = Output.of(
            contract, y, known, **{"noise_var": noise_var} if is_told else {}
        )
        if isinstance(found := output.found, Detection) and found.channel is not None:
            return _by_estimate(method, y, output.detection(y, found.channel))[
                0
            ], output

    heard = None
    if channel is None:
        assert method.estimator is not None
        heard, leftover = _by_estimate(method, y, method.estimator(y, noise_var))
        grids = y.reshape(-1, *pilot.frame.shape)
        grids, channel, noise_var = equal_noise(grids, heard.channel, leftover)
        y = grids.reshape(y.shape)
    if contract.own_noise_var is not None:
        noise_var = jnp.asarray(contract.own_noise_var, y.real.dtype)
    elif noise_var is None:
        noise_var = residual_noise_var(y, channel, pilot.frame, method.qam, pilot=pilot)
    known = replace(known, channel=channel, noise_var=noise_var)
    output = output or Output.of(contract, y, known)
    found = _with_message(method, output.detection(y, channel))
    if heard is None:
        return _Heard(found, channel, noise_var, _sent(method, found)), output
    if contract.own_noise_var is not None:
        heard = heard._replace(noise_var=noise_var)
    return heard._replace(found=found), output


def _equalized(output: Output, found: Detection) -> Complex[Array, "... M N"]:
    """The receiver's own symbols. `mmse` shrinks them, and the stored ones are to equal its."""
    if output.own_llrs is None:
        return jnp.where(output.known.pilot.data_mask, output.found, 0).astype(
            found.symbols.dtype
        )
    if output.contract.traits.bias is None:
        return found.symbols
    return scale(1 / (1 + cell_variances(found)), found.symbols)


def apply_method(
    method: Method,
    y: Complex[Array, "... M N"],
    dc_shape: Complex[Array, " T"],
    channel: AnyChannel | None,
    noise_var: Array | None,
) -> Outcome:
    """Equalize one frame, judge the result, and read what it says of the frame's place."""
    pilot = method.layout
    frame = pilot.frame
    grids = y.reshape(-1, *frame.shape)
    y = y.reshape(*antenna_axes(method.receive_antennas), *frame.shape)
    is_estimated = channel is None
    (found, channel, noise_var, sent), output = _receive(method, y, channel, noise_var)
    pairs = MimoChannel(channel.pairs, channel.delays)
    streams = sent.reshape(-1, frame.num_samples)
    clues = read_clues(grids, streams, pairs, dc_shape, pilot, is_estimated)
    shape = method.pilot.shape
    return Outcome(
        found.symbols.reshape(shape),
        _equalized(output, found).reshape(shape),
        found.llrs.reshape(*shape, -1),
        found.decoded,
        channel,
        noise_var,
        judge(found, pilot, method.qam, clues.pilot_gain if is_estimated else None),
        clues,
    )
