"""A receiver in a simulation: what is sent to it, and what it is allowed to see."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core.checks import check_types
from otfs_jax.core.errors import InputError
from otfs_jax.equalization.traits import Traits
from otfs_jax.hardware.radio import Hardware, received_grid
from otfs_jax.linalg.planar import scale
from otfs_jax.receiver.contract import Contract, Known
from otfs_jax.receiver.wrappers import arguments_of, as_field
from otfs_jax.simulation.link import Draw, Link, check_hardware
from otfs_jax.waveform.chirps import AFDM
from otfs_jax.waveform.coded import Coding, settled_code
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import blocks_of, waveform_name
from otfs_jax.waveform.layout import Pilot, sent_energy
from otfs_jax.waveform.modem import regrid


def with_waveform(link: Link, waveform: str | AFDM) -> Link:
    """`link`, with another waveform on its frame."""
    return replace(link, frame=replace(link.frame, waveform=waveform))


class Scheme(eqx.Module):
    """A receiver for `simulate_ber`, with the pilot, code and waveform that it is to be sent.

    Attributes:
        receiver: A function or a module that takes one received grid, and returns symbols,
            LLRs or a `Detection`. It is given `frame`, `qam`, `pilot`, `noise_var` and
            `hardware` if it names them, and `channel`, `sent`, `code` and `key` if it requires
            them. See `declare`.
        pilot: The pilot to send. The default is the receiver's own `pilot`, or none. It is
            removed for a receiver that takes the channel and no pilot.
        ofdm: Short for `waveform="ofdm"`. The pilot may then be one for the link's frame.
        linear: The receiver is linear in the grid and takes a batch of grids. It then
            runs once for all SNRs.
        code: The code to send. The default is the receiver's own `code`, or none. The
            decoder runs after the receiver, unless its `Detection` has `decoded`.
        waveform: Send this waveform instead of the link's, with the same bits, channel and
            noise. The receiver's `frame` and `pilot` then have it too. The default is the
            one that the receiver declares.
        qam: Send this constellation instead of the link's, with the same channel and noise.
            With this alone, `receiver` may also be a name from `receiver_names()`.
    """

    receiver: Any = eqx.field(converter=as_field)
    pilot: Pilot | None = None
    ofdm: bool = eqx.field(static=True, default=False)
    linear: bool = eqx.field(static=True, default=False)
    code: LDPC | None = eqx.field(static=True, default=None)
    waveform: str | AFDM | None = eqx.field(static=True, default=None)
    qam: Constellation | None = None

    def __check_init__(self) -> None:
        check_types(optional=True, qam=(self.qam, Constellation))

    @property
    def contract(self) -> Contract:
        """What the receiver asks for and declares."""
        return Contract.of(self.receiver)

    @property
    def needs(self) -> tuple[str, ...]:
        """The arguments that the receiver requires after the grid."""
        return self.contract.required

    def own_link(self, link: Link) -> Link:
        """`link` with the constellation that is sent, which its frames must be drawn for."""
        return link if self.qam is None else replace(link, qam=self.qam)

    def layout(self, link: Link) -> Pilot:
        """The pilot that is sent on `link`, with the frame that it is sent in."""
        contract = self.contract
        link = self.own_link(link)
        if self.waveform is not None:
            link = with_waveform(link, self.waveform)
        if self.ofdm and contract.traits == Traits():
            contract = replace(contract, traits=Traits(waveform="ofdm"))
        waveform = "ofdm" if self.ofdm else self.waveform or contract.traits.waveform
        pilot = self.pilot or contract.own("pilot", Pilot)
        if waveform is not None and waveform != waveform_name(link.frame.waveform):
            sent = with_waveform(link, waveform)
            if pilot is not None and pilot.frame == link.frame:
                pilot = copy.copy(pilot)
                object.__setattr__(pilot, "frame", sent.frame)
            link = sent
        pilot = link.layout(pilot)
        contract.check(pilot, link.qam)
        wanted = link.channel.receive_antennas
        own = getattr(contract.layers[-1], "receive_antennas", wanted)
        if own != wanted:
            raise InputError(
                f"The receiver has receive_antennas={own}, but the link has "
                f"receive_antennas={wanted}. Give both the same."
            )
        return pilot

    def coded(self, code: Coding | None, link: Link) -> "Scheme":
        """This scheme, checked, and with its `code` as `frame_code` makes it, or its own."""
        contract = self.contract
        if self.pilot is not None:
            contract.warn_of_another_pilot(self.pilot)
        elif contract.own("pilot", Pilot) is None:
            _refuse_lost_pilot(contract)
        own = self.code or contract.own("code", LDPC)
        fitted = settled_code(code, own, self.own_link(link).qam, self.layout(link))
        if fitted is None:
            contract.require("channel", "noise_var", "sent")
            return self
        return replace(self, code=fitted)

    def for_decoder(self) -> "Scheme":
        """With a code, OFDM's equalizers give way to receivers that tell each cell's variance."""
        contract = self.contract
        soft = contract.traits.soft
        if soft is None or self.code is None:
            return self
        takes = Contract.of(soft).required
        bound = {name: value for name, value in contract.bound.items() if name in takes}
        receiver = partial(soft, **bound) if bound else soft
        return replace(self, receiver=receiver, linear=False)

    def encode(self, link: Link, draw: Draw) -> Draw:
        """The frame that this scheme sends for `draw`."""
        if self.code is None:
            return draw
        pilot = self.layout(link)
        return replace(self.own_link(link), frame=pilot.frame).encode(
            draw, self.code, pilot
        )

    def frame_bits(self, link: Link) -> int:
        """The user's bits in one frame."""
        if self.code:
            return self.code.num_bits
        return self.layout(link).num_data * self.own_link(link).qam.bits_per_symbol

    def signal(self, link: Link, draw: Draw) -> tuple[Array, Array]:
        """The noiseless received grid of one frame, and its unit-variance noise."""
        pilot = self.layout(link)
        sent = pilot.embed(draw.symbols)
        received = replace(link, frame=pilot.frame).transmit(draw, sent)
        return received, regrid(draw.noise, link.frame, pilot.frame)

    def received(
        self, link: Link, draw: Draw, hardware: Hardware | None
    ) -> Callable[[Array], Array]:
        """The function from σ² to one frame's received grid."""
        if hardware is None:
            signal, noise = self.signal(link, draw)
            return lambda noise_var: signal + scale(jnp.sqrt(noise_var), noise)
        check_hardware(hardware, link, draw)
        pilot = self.layout(link)
        noise = regrid(draw.noise, link.frame, pilot.frame)
        given = hardware, pilot.frame, pilot.embed(draw.symbols), draw.channel, noise
        return lambda noise_var: received_grid(*given, jnp.sqrt(noise_var), draw.seed)

    def known(
        self,
        link: Link,
        draw: Draw,
        noise_var: Array,
        key: Array | None = None,
        hardware: Hardware | None = None,
    ) -> Known:
        """All that a simulation knows of one frame."""
        pilot = self.layout(link)
        qam = self.own_link(link).qam
        truth = draw.channel, noise_var, draw.symbols
        return Known(pilot, qam, *truth, self.code, key, hardware=hardware)

    def __call__(self, y: Array, link: Link, draw: Draw, noise_var: Array) -> Any:
        """Call the receiver on the grid `y`, with whatever it asks for of `draw`."""
        contract = self.contract
        return contract.call(*contract.prepare(y, self.known(link, draw, noise_var)))

    def energy_per_bit(self, link: Link) -> float:
        """The average energy sent for a data bit, with guards, pilots and code charged."""
        blocks = blocks_of(link.frame)
        energy = sent_energy(self.layout(link))
        prefixes = 1 if blocks.ramp else 1 + blocks.prefix / blocks.length
        return float(energy) * prefixes / self.frame_bits(link)


def _refuse_lost_pilot(contract: Contract) -> None:
    """Refuse a wrapper that hides which pilot its receiver expects, since none would be sent."""
    first = arguments_of(contract.layers)[0][0]
    is_opaque = first.kind == first.VAR_POSITIONAL and not contract.given
    if is_opaque or (not contract.has_channel and contract.holds_a_pilot):
        raise InputError(
            "The receiver takes no channel and has no `pilot` of its own, so it would be sent "
            "none. Give Scheme(receiver, pilot), or if it wraps another, use functools.wraps."
        )
