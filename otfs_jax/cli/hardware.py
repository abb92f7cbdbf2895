"""The options that describe real radios, and the `Hardware` that they stand for."""

import cmath
import math
import re
from collections.abc import Callable
from typing import Any

import otfs_jax as oj
from otfs_jax.cli import setup, values
from otfs_jax.cli.flags import flag
from otfs_jax.cli.options import group, option
from otfs_jax.cli.setup import Options
from otfs_jax.cli.topics import TOPICS
from otfs_jax.core.errors import InputError

KEYS = tuple(TOPICS["Hardware"].split())
_TABLE = "amplifier_inputs", "amplifier_outputs", "amplifier_phases"
_IMPULSE_DB = 10.0

options = group(
    option(
        "--amplifier",
        values.Choice(["rapp", "saleh"]),
        "A solid-state amplifier, or a tube.  [default: none, or with --backoff rapp]",
    ),
    option(
        "--backoff DB",
        values.DECIBELS,
        "How far its largest output lies above the signal.  [default: 3]",
    ),
    option("--smoothness P", float, "Of Rapp's knee.  [default: 2]"),
    option(
        "--amplifier-inputs A,…",
        values.Numbers(values.COUNT),
        "Or a measured amplifier: rising amplitudes, in any unit.",
    ),
    option(
        "--amplifier-outputs A,…",
        values.Numbers(values.COUNT),
        "The output's amplitude for each.",
    ),
    option(
        "--amplifier-phases DEGREES,…",
        values.Numbers(values.DEGREES),
        "Its phase for each.  [default: 0]",
    ),
    option(
        "--phase-noise DEGREES",
        values.DEGREES,
        "The standard deviation of the phase's step in each sample.",
    ),
    option(
        "--phase-offsets HZ,…",
        values.Numbers(values.HERTZ),
        "Or the phase noise's spectrum: rising offsets from the carrier.",
    ),
    option(
        "--phase-levels DBC/HZ,…",
        values.Numbers(values.DECIBELS),
        "The level at each.",
    ),
    option("--impulse-rate SHARE", values.SHARE, "The samples that impulses hit."),
    option(
        "--impulse-power DB",
        values.DECIBELS,
        f"Their power over the signal's.  [default: {_IMPULSE_DB:g}]",
    ),
    option("--iq-gain DB", values.DECIBELS, "IQ imbalance: Q's gain over I's."),
    option("--iq-phase DEGREES", values.DEGREES, "IQ imbalance: the angle's error."),
    option("--converter-bits BITS", int, "Of the converters for I and for Q."),
    option(
        "--converter-step STEP",
        float,
        "Between their levels, for a signal of unit power.  [default: a gain control's]",
    ),
)


def _part(kind: Callable[..., Any], given: Options, **names: str) -> Any:
    """A `kind` from the options with these `names`, if any is set. Its errors name them."""
    stated = {
        own: given[name] for own, name in names.items() if given[name] is not None
    }
    try:
        return kind(**stated) if stated else None
    except InputError as error:
        parameters = rf"`({'|'.join(names)})`|^({'|'.join(names)})\b"
        text = re.sub(parameters, lambda at: flag(names[at[1] or at[2]]), str(error))
        raise InputError(text) from None


def _require(given: Options, name: str, *users: str) -> None:
    for user in users:
        if given[user] is not None and given[name] is None:
            raise InputError(
                f"{flag(user)} is set, but not {flag(name)}. Give that too."
            )


def _measured(given: Options) -> "oj.MeasuredAmplifier":
    if given["amplifier"]:
        raise InputError(
            f"--amplifier is {given['amplifier']}, and there is a table too. Give one of them."
        )
    _require(given, "amplifier_inputs", *_TABLE)
    _require(given, "amplifier_outputs", *_TABLE)
    _, outputs, phases = (given[name] for name in _TABLE)
    if min(outputs) < 0:
        raise InputError(
            f"--amplifier-outputs has {min(outputs):g}. Give amplitudes, and not dB."
        )
    if phases is not None:
        if len(phases) != len(outputs):
            raise InputError(
                f"--amplifier-phases has {len(phases)} values, and --amplifier-outputs "
                f"{len(outputs)}. Give a phase for each."
            )
        outputs = list(map(cmath.rect, outputs, map(math.radians, phases)))
    names = {"inputs": _TABLE[0], "outputs": _TABLE[1], "backoff_db": "backoff"}
    return _part(oj.MeasuredAmplifier, given | {_TABLE[1]: outputs}, **names)


def _amplifier(given: Options) -> Any:
    has_table = any(given[name] is not None for name in _TABLE)
    if has_table or given["amplifier"] == "saleh":
        setup.warn_unused("it is for --amplifier rapp", "smoothness")
    if has_table:
        return _measured(given)
    if given["amplifier"] == "saleh":
        return _part(oj.Saleh, given, backoff_db="backoff") or oj.Saleh()
    rapp = _part(oj.Rapp, given, backoff_db="backoff", smoothness="smoothness")
    return rapp or (oj.Rapp() if given["amplifier"] else None)


def _impulses(rate: float, power_db: float = _IMPULSE_DB) -> "oj.ImpulsiveNoise":
    from otfs_jax.hardware.parameters import decibels

    return oj.ImpulsiveNoise(rate, 10 ** (decibels("power_db", power_db) / 10))


def hardware_of(given: Options) -> "oj.Hardware | None":
    """The hardware, if any option describes some."""
    if all(given[name] is None for name in KEYS):
        return None
    _require(given, "impulse_rate", "impulse_power")
    _require(given, "converter_bits", "converter_step")
    _require(given, "phase_levels", "phase_offsets")
    _require(given, "phase_offsets", "phase_levels")
    if given["phase_noise"] is not None and given["phase_offsets"] is not None:
        raise InputError(
            "Both --phase-noise and --phase-offsets are set. Give one of them."
        )
    spectrum = {"offsets": "phase_offsets", "dbc_per_hz": "phase_levels"}
    return oj.Hardware(
        _amplifier(given),
        phase_noise=_part(oj.PhaseNoise, given, step_deg="phase_noise", **spectrum),
        impulses=_part(_impulses, given, rate="impulse_rate", power_db="impulse_power"),
        iq_imbalance=_part(
            oj.IQImbalance, given, gain_db="iq_gain", phase_deg="iq_phase"
        ),
        converter=_part(
            oj.Quantizer, given, bits="converter_bits", step="converter_step"
        ),
    )


def in_words(hardware: "oj.Hardware | None") -> list[str]:
    """Its parts, for a figure's title."""
    words = []
    if hardware is None:
        return words
    if amplifier := hardware.amplifier:
        kind = type(amplifier).__name__.removesuffix("Amplifier")
        backoff = float(getattr(amplifier, "backoff_db", 0))
        words += [f"{kind} amplifier", f"{backoff:g} dB back-off"]
    if oscillator := hardware.phase_noise:
        step = oscillator.step_deg
        words.append("phase noise" + ("" if step is None else f" {float(step):g}°"))
    if impulses := hardware.impulses:
        words.append(f"{100 * float(impulses.rate):.3g}% impulses")
    if hardware.iq_imbalance:
        words.append("IQ imbalance")
    if converter := hardware.converter:
        words.append(f"{converter.bits}-bit converter")
    return words
