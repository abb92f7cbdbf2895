"""What a file may say beside its samples: their rate, the preamble, the noise, the true bits.

A saved workspace can use these names for anything. So a variable that the user did not
name is used only if it fits, and is otherwise passed over with a note.
"""

import os

import numpy as np

from otfs_jax.core.atomic import PathLike
from otfs_jax.core.checks import as_noise_var
from otfs_jax.core.errors import InputError
from otfs_jax.io.contents.bits import read_bits
from otfs_jax.io.formats.data_file import DataFile, plain_choice
from otfs_jax.io.formats.variable import Variable
from otfs_jax.recording.conditioning import LEAST_RATIO, rate_ratio
from otfs_jax.recording.preambles import checked_preamble
from otfs_jax.recording.true_bits import TrueBits
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.frame import Frame
from otfs_jax.waveform.layout import Pilot

_BY_DEFAULT = "the frame"


def _real_values(variable: Variable) -> np.ndarray | None:
    """Its values as a vector, if they are finite, real and not negative."""
    try:
        values = variable.read().ravel()
    except InputError:
        return None
    is_fit = values.size and not values.imag.any() and values.real.min() >= 0
    return values.real if is_fit else None


def sample_rates(
    data: DataFile, signal: Variable, frame: Frame, given: float | None
) -> dict[float, str]:
    """The rates that the recording may have, the likeliest first, and who says so."""
    stated = [] if given is None else [(float(given), "`sample_rate`")]
    for name in "sample_rate", "fs":
        for variable in data.matches(name, signal):
            values = _real_values(variable)
            if values is None or np.ptp(values) or not values[0]:
                continue
            is_own = name == "sample_rate" and variable.struct == signal.struct
            is_enough = values[0] >= LEAST_RATIO * frame.sample_rate
            if is_enough or (is_own and not stated):
                stated.append((float(values[0]), str(variable)))
            elif not stated:
                data.notes.append(
                    f"{variable} is {values[0]:g}, too low to be the sample rate in hertz."
                )
    if given is None:
        stated.append((frame.sample_rate, _BY_DEFAULT))
    rates: dict[float, str] = {}
    for rate, who in stated:
        rates.setdefault(rate_ratio(rate, frame) * frame.sample_rate, who)
    return rates


def check_one_rate(
    files: list[DataFile], signals: list[Variable], frame: Frame
) -> None:
    """Refuse antennas whose files state different sample rates."""
    pairs = zip(files, signals, strict=True)
    likeliest = (next(iter(sample_rates(*pair, frame, None).items())) for pair in pairs)
    rates = {rate: who for rate, who in likeliest if who != _BY_DEFAULT}
    if len(rates) > 1:
        listed = " and ".join(f"{who} is {rate:.0f} Hz" for rate, who in rates.items())
        raise InputError(
            f"The antennas' rates differ: {listed}. Record them on one clock."
        )


def preamble(data: DataFile, given: PathLike | np.ndarray | None) -> np.ndarray | None:
    """The samples that were `given`, or those in the variable that it names."""
    if isinstance(given, str | os.PathLike):
        given = data.lookup("preamble", given, "preamble").read()
    return None if given is None else checked_preamble(np.asarray(given))


def noise_vars(
    data: DataFile, signal: Variable, given: float | None
) -> np.ndarray | None:
    """σ² for all frames or for each, or None to estimate it."""
    if given is not None:
        as_noise_var(given, np.complex64)
        return np.array([given], float)
    matches = data.matches("noise_var", signal)
    variable = plain_choice(matches, "noise_var", signal)
    if variable and not variable.struct and variable.size:
        values = variable.read().ravel()
        as_noise_var(values, np.complex64)
        return values
    values = _real_values(variable) if variable else None
    if matches and values is None:
        names = " and ".join(each.name for each in matches)
        data.notes.append(f"The noise was estimated, and not taken from {names}.")
    return values


def true_bits(
    data: DataFile,
    signal: Variable,
    reference: PathLike | None,
    pilot: Pilot,
    qam: Constellation,
    data_order: str,
) -> TrueBits | None:
    """The bits that `reference` names, or else the file's own `bits` if they fit."""
    if reference is not None:
        variable = data.lookup("bits", reference, "bits")
        return read_bits(variable, pilot, qam, data_order)
    matches = [each for each in data.matches("bits", signal) if each.size > 1]
    variable = plain_choice(matches, "bits", signal)
    reason = (
        f"Choose between {' and '.join(each.name for each in matches)} with `bits`."
    )
    if variable:
        try:
            return read_bits(variable, pilot, qam, data_order)
        except InputError as error:
            reason = str(error)
    if matches:
        data.warnings.append(f"No BER was counted. {reason}")
    return None
