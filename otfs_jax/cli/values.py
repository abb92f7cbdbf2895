"""Options' values as people type them: in any letter case, and with their units."""

import math
import re
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from typing import Any

import click

from otfs_jax.io.formats.references import names_a_file

_NUMBER = re.compile(r"\s*([-+]?(?:[\d_]+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*?)\s*")
_MOST_VALUES = 1000

WAVEFORMS = ("otfs", "ofdm", "otsm", "afdm", "ocdm")


def _plain(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def spelled(name: str, known: Collection[str]) -> str:
    """The `known` name that differs only in case, or in _ for -. Or else `name` itself."""
    return {_plain(each): each for each in known}.get(_plain(name), name)


class Choice(click.Choice):
    """One of some names, spelled loosely."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return super().convert(spelled(str(value), self.choices), param, ctx)


class FileName(click.Path):
    """A file's name, which an unset shell variable may have left empty."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if value == "":
            self.fail("It is empty. Give a file's name.", param, ctx)
        return super().convert(value, param, ctx)


class Names(click.ParamType):
    """Names separated by commas, in lower case unless they are to stay `as_typed`."""

    name = "names"

    def __init__(self, as_typed: bool = False) -> None:
        self.spelling = str.strip if as_typed else _plain

    def convert(self, value: Any, param: Any, ctx: Any) -> list[str]:
        return [self.spelling(name) for name in value.split(",") if name.strip()]


def split_waveform(receiver: str) -> tuple[str | None, str]:
    """The waveform in WAVEFORM:NAME, if that is one, and the rest."""
    prefix, colon, rest = receiver.partition(":")
    if colon and _plain(prefix) in WAVEFORMS:
        return _plain(prefix), rest.strip()
    return None, receiver.strip()


class Receivers(Names):
    """`Names` of receivers, in which package.module:name stays as it was typed."""

    def __init__(self) -> None:
        self.spelling = self._spelling

    @staticmethod
    def _spelling(receiver: str) -> str:
        waveform, name = split_waveform(receiver)
        name = name if ":" in name else _plain(name)
        return f"{waveform}:{name}" if waveform else name


class Choices(Choice):
    """Several of some names, separated by commas."""

    def convert(self, value: Any, param: Any, ctx: Any) -> str:
        convert = super().convert
        return ",".join(convert(name, param, ctx) for name in str(value).split(","))


class Order(click.ParamType):
    """A constellation: a QAM's size as in 16, 16QAM or QPSK, a PSK's name, or a file."""

    name = "order"

    def convert(self, value: Any, param: Any, ctx: Any) -> int | str:
        name = re.sub(r"[-\s]", "", _plain(str(value)))
        digits = {"qpsk": "4", "bpsk": "2"}.get(name, name.replace("qam", "", 1))
        if digits.isdecimal():
            return int(digits)
        if psk := re.fullmatch(r"(\d+)psk|psk(\d+)", name):
            return f"{psk[1] or psk[2]}psk"
        if not names_a_file(str(value)):
            self.fail(
                f"{value!r}. Write BPSK, QPSK, 8PSK, a QAM's order such as 16 or 16QAM, "
                "or the name of a file of points.",
                param,
                ctx,
            )
        return str(value)


class Pulse(click.ParamType):
    """A root-raised cosine as rrc:ROLLOFF, "rectangular", or a file of taps."""

    name = "pulse"

    def convert(self, value: Any, param: Any, ctx: Any) -> str | None:
        kind, _, rolloff = _plain(str(value)).partition(":")
        if kind in ("none", "rect", "rectangular"):
            return None
        if kind == "rrc":
            with suppress(ValueError, ArithmeticError):
                return f"rrc:{SHARE.read(rolloff)}"
        elif names_a_file(str(value)):
            return str(value)
        advice = "Write rrc:0.25, rectangular, or the name of a file of taps."
        self.fail(f"{value!r}. {advice}", param, ctx)


class _Parsed(click.ParamType):
    """A value that `read` parses. If it cannot, the error gives the `advice`."""

    advice: str

    def read(self, text: str) -> Any:
        raise NotImplementedError

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return self.read(str(value))
        except (ValueError, ArithmeticError):  # Those of `float` and `Decimal`.
            self.fail(f"{value!r}. {self.advice}", param, ctx)


class Quantity(_Parsed):
    """A number, with one of the `units` or none.

    Attributes:
        units: What each unit is in the option's own. Decimals keep 300ns equal to 3e-7.
        example: A value to show with an error.
    """

    name = "float"

    def __init__(self, units: dict[str, str], example: str) -> None:
        self.units = units
        self.example = example
        self.advice = f"Write a number, as in {example}."

    def unit_of(self, text: str) -> str:
        found = _NUMBER.fullmatch(text.casefold())
        return found[2] if found else ""

    def read(self, text: str, unit: str = "") -> float:
        """The value of `text`, which is in `unit` if it names none. Or a ValueError."""
        found = _NUMBER.fullmatch(text.casefold().replace("−", "-"))
        if found is None:
            return float(text)  # Such as inf, which the library has its own words for.
        factor = ({"": "1"} | self.units).get(found[2] or unit)
        if factor is None:
            raise ValueError(text)
        return float(Decimal(found[1]) * Decimal(factor))


# With case ignored, m is mega before hertz and milli before seconds.
_LARGE = {"": "1", "k": "1e3", "m": "1e6", "g": "1e9"}
_SMALL = {"": "1", "m": "1e-3", "u": "1e-6", "μ": "1e-6", "n": "1e-9", "p": "1e-12"}

HERTZ = Quantity(
    {prefix + unit: size for prefix, size in _LARGE.items() for unit in ("hz", "")},
    "15000 or 15kHz",
)
HERTZ_A_SECOND = Quantity(
    {f"{prefix}hz/s": size for prefix, size in _LARGE.items()}, "-600 or -600Hz/s"
)
SECONDS = Quantity({f"{p}s": size for p, size in _SMALL.items()}, "300e-9 or 300ns")
DECIBELS = Quantity({"db": "1"}, "20 or 20dB")
DEGREES = Quantity({"deg": "1", "°": "1"}, "90 or 90deg")
SHARE = Quantity({"%": "0.01"}, "0.1 or 10%")
SPEED = Quantity(
    {"km/h": "1", "kmh": "1", "kph": "1", "m/s": "3.6", "mph": "1.609344"},
    "350, 350km/h or 97m/s",
)
COUNT = Quantity({}, "3")


class Rate(_Parsed):
    """A share, which may also be written as a fraction."""

    name = "rate"
    advice = "Write a rate, as in 0.5, 2/3 or 526/1024."

    def read(self, text: str) -> float:
        top, slash, bottom = text.partition("/")
        return SHARE.read(top) / (COUNT.read(bottom) if slash else 1)


class ChirpRates(_Parsed):
    """Two numbers or fractions."""

    name = "rates"
    advice = "Give two numbers, as in 3/128,0.001."

    def read(self, text: str) -> list[float]:
        first, second = map(Rate().read, text.strip().strip("[]").split(","))
        return [first, second]


class Numbers(_Parsed):
    """Quantities as 6,10,14, or as start:step:stop with the stop included.

    A unit on the last one serves those that have none.
    """

    name = "list"

    def __init__(self, quantity: Quantity) -> None:
        self.quantity = quantity
        self.advice = (
            "Write 6,10,14, or start:step:stop as in 0:2:20, with up to "
            f"{_MOST_VALUES:,} values such as {quantity.example}."
        )

    def read(self, text: str) -> list[float]:
        text = text.strip().removeprefix("[").removesuffix("]")
        unit = self.quantity.unit_of(re.split("[,:]", text)[-1])
        numbers = []
        for part in text.split(","):
            first, *rest = (self.quantity.read(p, unit) for p in part.split(":"))
            step, last = rest or (1, first)
            count = math.floor((last - first) / step + 1e-9) + 1
            if not 0 < count <= _MOST_VALUES:
                raise ValueError(part)
            numbers += [first, *(round(first + i * step, 12) for i in range(1, count))]
        return numbers
