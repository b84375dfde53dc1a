"""Reads a number as people type it: with a unit, an exponent, a decimal comma, or as h:m:s."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from dsp.errors import InputError

_NUMBER = re.compile(r"([+-]?[\d.,][\d., ]*(?:[eE][+-]?\d+)?) *(.*)")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_IN_THREES = re.compile(
    r"[+-]?\d{1,3}( \d{3})*([.,](\d{3} )*\d{1,3})?|[+-]?\d+[.,](\d{3} )*\d{1,3}"
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_SEXAGESIMAL = re.compile(
    r"""([+-]?)(\d+) *([:hd°]|(?<=\d) ) *(\d+(?:[.,]\d+)?)"""
    r"""(?: *[:m'′ ] *(\d+(?:[.,]\d+)?) *[s"″]?| *[m'′])?"""
)


@dataclass(frozen=True)
class Unit:
    """The unit that a field shows. A number that is typed without a unit is in this one."""

    symbol: str = ""
    scale: float = 1.0
    """Its size in the units of the field's value: 1e6 for MHz, where values are in hertz."""
    others: Mapping[str, float] = field(default_factory=dict)
    """The size of each unit that may be typed, by its symbol in lower case."""
    sexagesimal_deg: float | None = None
    """For an angle, the degrees that the first part of 12:30:00 counts in."""

    def text(self, value: float, digits: int | None = None) -> str:
        """With this many decimals, or else with as many as it needs."""
        shown = value / self.scale
        number = f"{shown:z.12g}" if digits is None else f"{shown:z.{digits}f}"
        space = " " if self.symbol not in ("", "°") else ""
        return f"{number}{space}{self.symbol}".replace("-", "−")


def _prefixed(*symbols: str) -> dict[str, float]:
    prefixes = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
    return {
        p + symbol: size for p, size in prefixes.items() for symbol in (*symbols, "") if p + symbol
    }


_HERTZ, _RATES = _prefixed("hz"), _prefixed("hz", "s/s", "sps")
_ANGLES = {"°": 1.0, "d": 1.0, "deg": 1.0, "rad": math.degrees(1)}
PLAIN = Unit()
HZ, KHZ, MHZ = Unit("Hz", 1, _HERTZ), Unit("kHz", 1e3, _HERTZ), Unit("MHz", 1e6, _HERTZ)
SPS, MSPS = Unit("S/s", 1, _RATES), Unit("MS/s", 1e6, _RATES)
DEGREES = Unit("°", 1, _ANGLES, 1)
RIGHT_ASCENSION = Unit("°", 1, _ANGLES | {"h": 15.0}, 15)
DECIBELS = Unit("dB", 1, {"db": 1, "dbfs": 1})
SECONDS = Unit("s", 1, {"ms": 1e-3, "s": 1, "min": 60, "h": 3600})
METRES = Unit("m", 1, {"mm": 1e-3, "cm": 1e-2, "m": 1, "km": 1e3})
KELVIN = Unit("K", 1, {"k": 1})
TIMES = Unit("×", 1, {"×": 1, "x": 1})


def _refusal(text: str) -> InputError:
    return InputError(text, code="not_a_number")


def _number(text: str) -> float | None:
    if _IN_THREES.fullmatch(text):
        text = text.replace(" ", "")
    if _THOUSANDS.fullmatch(text):
        plain = text.replace(",", "")
        if text.count(",") == 1 and "." not in text:
            raise _refusal(
                f"{text} can be read in two ways. Type {text.replace(',', '.')} or {plain}."
            )
        text = plain
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def _angle_deg(match: re.Match[str], unit: Unit) -> float:
    sign, mark = match[1], match[3]
    whole, minutes, seconds = (float((match[n] or "0").replace(",", ".")) for n in (2, 4, 5))
    if minutes >= 60 or seconds >= 60 or (seconds and minutes % 1):
        raise _refusal("Give whole minutes and then seconds, each below 60.")
    if (size := unit.sexagesimal_deg if mark in ": " else unit.others.get(mark)) is None:
        raise _refusal("This angle is not in hours. Type degrees, as in 12:30:00.")
    return float((-1 if sign == "-" else 1) * size * (whole + minutes / 60 + seconds / 3600))


def parse(text: str, unit: Unit) -> float:
    """The value of all of the text. Raises InputError rather than leave a part of it out."""
    text = " ".join(text.replace("−", "-").split())
    if unit.sexagesimal_deg and (angle := _SEXAGESIMAL.fullmatch(text)):
        return _angle_deg(angle, unit)
    match = _NUMBER.fullmatch(text)
    value = _number(match[1].strip()) if match else None
    if match is None or value is None or not math.isfinite(value):
        raise _refusal(
            f"“{text:.24}” is not a number. Type one such as {unit.text(2.5 * unit.scale)}."
        )
    if not match[2]:
        return float(f"{value * unit.scale:.15g}")
    if match[2].lower() not in unit.others:
        remedy = f"Type the value in {unit.symbol}." if unit.symbol else "Type a plain number."
        raise _refusal(f"“{match[2]:.24}” is not a unit of this field. {remedy}")
    return float(f"{value * unit.others[match[2].lower()]:.15g}")
