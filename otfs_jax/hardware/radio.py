"""All of a link's impairments, in the order in which they act."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, UInt32

from otfs_jax.channel.noise import complex_normal
from otfs_jax.channel.taps import AnyChannel, apply_channel
from otfs_jax.core.checks import as_complex, check_types, is_traced
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.hardware.amplifiers import amplified
from otfs_jax.hardware.converter import Quantizer
from otfs_jax.hardware.impulses import ImpulsiveNoise
from otfs_jax.hardware.oscillator import IQImbalance, PhaseNoise
from otfs_jax.linalg.planar import phasor, power, scale
from otfs_jax.parallel.bound import as_pytree
from otfs_jax.waveform.frame import Frame, blocks_of, refuse_window
from otfs_jax.waveform.modem import demodulate, modulate, to_blocks

_PROBES = 4096  # Samples, whose powers are evenly spaced quantiles of a Gaussian's.


class Hardware(eqx.Module):
    """What a link's radios do to its samples. Each part is optional.

    They act in this order: amplifier, channel, phase noise, noise and impulses, IQ imbalance,
    converter. It is a pytree, so its numbers can pass through `jit`, `vmap` and `grad`.

    Attributes:
        amplifier: A `Rapp`, a `Saleh`, a `MeasuredAmplifier`, a `LearnedAmplifier`, or your own
            function or module from one antenna's samples `[T]` to as many. Each transmit antenna
            has one.
        phase_noise: The receiver's oscillator.
        impulses: Noise beside that of `noise_var`.
        iq_imbalance: The receiver's mixer, which is the same at each antenna.
        converter: The receiver's converter.

    >>> import otfs_jax as oj
    >>> link, hardware = oj.Link(), Hardware(amplifier=oj.Rapp(backoff_db=3))
    >>> link.receive(link.draw(jax.random.key(0)), 0.01, hardware=hardware).shape
    (64, 32)
    """

    amplifier: Callable[..., Any] | None
    phase_noise: PhaseNoise | None
    impulses: ImpulsiveNoise | None
    iq_imbalance: IQImbalance | None
    converter: Quantizer | None

    def __init__(
        self,
        amplifier: Callable[..., Any] | None = None,
        *,
        phase_noise: PhaseNoise | None = None,
        impulses: ImpulsiveNoise | None = None,
        iq_imbalance: IQImbalance | None = None,
        converter: Quantizer | None = None,
    ) -> None:
        if isinstance(amplifier, type) or not (
            amplifier is None or callable(amplifier)
        ):
            raise InputTypeError(
                f"`amplifier` is {amplifier!r:.60}. Give one such as Rapp(backoff_db=3), "
                "or a function of samples."
            )
        if isinstance(amplifier, PhaseNoise | ImpulsiveNoise | IQImbalance | Quantizer):
            raise InputTypeError(
                f"`amplifier` is a {type(amplifier).__name__}. Give the other parts by name: "
                "`phase_noise`, `impulses`, `iq_imbalance` and `converter`."
            )
        check_types(
            optional=True,
            phase_noise=(phase_noise, PhaseNoise),
            impulses=(impulses, ImpulsiveNoise),
            iq_imbalance=(iq_imbalance, IQImbalance),
            converter=(converter, Quantizer),
        )
        self.amplifier = as_pytree(amplifier)
        self.phase_noise = phase_noise
        self.impulses = impulses
        self.iq_imbalance = iq_imbalance
        self.converter = converter

    @property
    def output_power(self) -> Float[Array, ""]:
        """The amplifier's mean output power, for Gaussian samples of unit power."""
        powers = -np.log((np.arange(_PROBES) + 0.5) / _PROBES)
        rng = np.random.default_rng(0)
        turns = np.exp(2j * np.pi * rng.random(_PROBES))
        probes = as_complex(np.sqrt(rng.permutation(powers / powers.mean())) * turns)
        return power(amplified(self.amplifier, probes)).mean()


def is_ideal(hardware: Hardware | None) -> bool:
    """Whether there is no `hardware`, or it has no parts."""
    return hardware is None or all(part is None for part in vars(hardware).values())


def checked_power(hardware: Any) -> Float[Array, ""] | float:
    """The factor on σ² that makes an SNR count from the output of any `hardware`."""
    check_types(optional=True, hardware=(hardware, Hardware))
    if hardware is None or hardware.amplifier is None:
        return 1.0
    with jax.ensure_compile_time_eval():
        found = hardware.output_power
    if is_traced(found):
        return found
    if not 0 < (found := float(found)) < np.inf:
        raise InputError(
            f"The amplifier's output power is {found:g}, so there is no SNR. Give one whose "
            "output is finite, and not all zeros."
        )
    return found


def _noise_samples(
    key: Array, noise: Complex[Array, "*R M N"], frame: Frame
) -> Complex[Array, "*R T"]:
    """White samples that demodulate to the grid `noise`. A prefix repeats some."""
    blocks, layout = to_blocks(noise, frame), blocks_of(frame)
    if not layout.tail:
        return layout.join(blocks, None)
    # The grid has only the sum of the tail and the start, and their difference is independent.
    sums, rest = jnp.split(blocks[..., 0, :], [layout.tail], -1)
    difference = 2**0.5 * complex_normal(key, sums.shape, sums.dtype)
    return jnp.concatenate([(sums + difference) / 2, rest, (sums - difference) / 2], -1)


def received_grid(
    hardware: Hardware,
    frame: Frame,
    sent: Complex[Array, "*S M N"],
    channel: AnyChannel,
    noise: Complex[Array, "*R M N"],
    deviation: Float[Array, ""],
    seed: UInt32[Array, " 2"] | None,
) -> Complex[Array, "*R M N"]:
    """One frame's way through the radios. Its `noise` has unit variance, as in a `Draw`."""
    refuse_window(frame)
    words = jnp.zeros(2, jnp.uint32) if seed is None else seed
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    phase_key, noise_key, impulse_key = jax.random.split(key, 3)

    heard = apply_channel(channel, amplified(hardware.amplifier, modulate(sent, frame)))
    added = scale(deviation, _noise_samples(noise_key, noise, frame))
    keys = phase_key, impulse_key
    return demodulate(_received(hardware, heard, added, keys, frame), frame)


def _received(
    hardware: Hardware,
    heard: Complex[Array, "*R T"],
    noise: Array | float,
    keys: Sequence[Array],
    frame: Frame,
) -> Complex[Array, "*R T"]:
    """The samples that left the channel, as they leave the converter."""
    if hardware.phase_noise is not None:
        phases = hardware.phase_noise.draw(keys[0], heard.shape[-1], frame.sample_rate)
        heard *= jnp.broadcast_to(phasor(phases).astype(heard.dtype), heard.shape)
    heard += noise
    if hardware.impulses is not None:
        heard = hardware.impulses(keys[1], heard)
    for part in hardware.iq_imbalance, hardware.converter:
        heard = heard if part is None else part(heard)
    return heard


def looped_back(
    hardware: Hardware, samples: Complex[ArrayLike, "*S T"], key: Array, frame: Frame
) -> Complex[Array, "*S T"]:
    """Samples at the rate of `frame` through the radios, with no channel and no noise."""
    sent = amplified(hardware.amplifier, jnp.asarray(samples))
    keys = [jax.random.fold_in(key, number) for number in (1, 2)]
    return _received(hardware, sent, 0.0, keys, frame)
