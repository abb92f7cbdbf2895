"""Options of `ber` that take several values, each of which is a run of its own."""

import re
from typing import Any

import click

from otfs_jax.cli import values
from otfs_jax.cli.setup import Options

SWEPT = {
    "speed": "Speed (km/h)",
    "carrier": "Carrier (Hz)",
    "max_doppler": None,
    "doppler_offset": None,
    "doppler_rate": None,
    "delay_spread": "Delay spread (s)",
    "num_paths": "Number of paths",
    "max_delay": None,
    "pilot_power": "Pilot's share of the power",
    "pilot_boost": "Pilot boost (dB)",
    "doppler_guard": "Doppler guard (bins)",
    "code_rate": None,
    "mcs": "MCS index",
    "num_subcarriers": "Subcarriers",
    "num_symbols": "Symbols",
    "guard_length": None,
    "subcarrier_spacing": None,
    "receive_antennas": None,
    "send_antennas": "Transmit antennas",
    "backoff": "Back-off (dB)",
    "phase_noise": "Phase noise (° a sample)",
    "impulse_rate": "Share of the samples with impulses",
    "impulse_power": "Impulses' power (dB)",
    "iq_gain": "IQ gain imbalance (dB)",
    "iq_phase": "IQ phase imbalance (°)",
    "converter_bits": "Converter's bits",
}
"""Each such option, with its axis's label if the plots' own is not the best."""

_GROUPED_DIGITS = re.compile(r"\d,0\d")


class Several(click.ParamType):
    """One value of the `kind`, or a list of several as 120,300,500 or start:step:stop."""

    def __init__(self, kind: click.ParamType) -> None:
        self.kind = kind
        self.name = kind.name

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        text = str(value)
        if not re.search("[,:]", text):
            return self.kind.convert(value, param, ctx)
        if _GROUPED_DIGITS.search(text):
            advice = (
                "A comma parts the values of a sweep. Write 1000 or 0.05 with none."
            )
            self.fail(f"{value!r}. {advice}", param, ctx)
        if "/" in text and isinstance(self.kind, values.Rate):
            parts = text.strip("[] ").split(",")
        else:
            is_quantity = isinstance(self.kind, values.Quantity)
            quantity: Any = self.kind if is_quantity else values.COUNT
            numbers = values.Numbers(quantity).convert(text, param, ctx)
            parts = [str(number).removesuffix(".0") for number in numbers]
        found = [self.kind.convert(part, param, ctx) for part in parts]
        return found if len(found) > 1 else found[0]


def with_sweeps(command: click.Command) -> click.Command:
    """Let the command's options in `SWEPT` take several values."""
    for option in command.params:
        if option.name in SWEPT:
            option.type = Several(option.type)
    return command


def sweep_of(given: Options) -> dict[str, list[float]]:
    """The options that were given several values."""
    return {name: given[name] for name in SWEPT if isinstance(given[name], list)}
