"""The field for any key of a station file or option of a procedure, chosen by its type."""

import math
import re
import tomllib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import MISSING, Field
from datetime import datetime
from pathlib import Path
from typing import Any

from dsp.errors import InputError
from receiver.options import parse_channels
from receiver.station.editing import value_text
from receiver.station.schema import KeySchema, describe
from receiver.window.widgets import quantities as units
from receiver.window.widgets.fields import Choice, NumberField
from receiver.window.widgets.quantities import Unit

_UNITS = {
    "rate_hz": units.MSPS,
    "width_hz": units.KHZ,
    "_hz": units.MHZ,
    "ra_deg": units.RIGHT_ASCENSION,
    "_deg": units.DEGREES,
    "_dbfs": Unit("dBFS", 1, units.DECIBELS.others),
    "_db": units.DECIBELS,
    "_km_s": Unit("km/s", 1, {"km/s": 1, "m/s": 1e-3}),
    "_m_s": Unit("m/s", 1, {"km/s": 1e3, "m/s": 1}),
    "_s": units.SECONDS,
    "_m": units.METRES,
    "_k": units.KELVIN,
}


def unit_of(name: str) -> tuple[str, Unit]:
    """A key's name without the ending that gives its unit, and that unit."""
    unit = next((unit for ending, unit in _UNITS.items() if name.endswith(ending)), units.PLAIN)
    return (name if unit is units.PLAIN else re.sub(r"_(k?m_s|[a-z]+)$", "", name)), unit


def _as_toml(text: str) -> Any:
    """A table may be typed without its braces. Whatever is not TOML is text."""
    for value in (text, f"{{{text}}}"):
        with suppress(ValueError):
            return tomllib.loads(f"value = {value}")["value"]
    return text


class ValueField(NumberField):
    """Numbers with their units, text, or a list of either. Any other value is typed as TOML."""

    def __init__(self, key: KeySchema, changed: Callable[[Any], object]) -> None:
        self._key = key
        self._numeric = bool(key.types) and key.types <= {int, float}
        self._textual = bool(key.types or key.choices) and key.types <= {str, Path, datetime}
        whole = 0 if key.types == {int} else None
        super().__init__(unit_of(key.name)[1], key.low, key.high, changed, digits=whole, empty="")
        self.setMaxLength(1 << 20)
        usual = key.default if isinstance(key.default, int | float | str | tuple) else ()
        hints = [
            "required" * key.required,
            self.unit.symbol and f"in {self.unit.symbol}".replace("°", "degrees"),
        ]
        hints.append("a folder" * (Path in key.types))
        self.setPlaceholderText(
            ", ".join(filter(None, hints)) if usual == () else self._text(usual)
        )

    def step_by(self, steps: int) -> None:
        self._apply()
        if self._numeric and isinstance(self.value(), int | float):
            super().step_by(steps)

    def _text(self, value: Any) -> str:
        if (
            isinstance(value, list | tuple)
            and self._key.listed
            and (self._numeric or self._textual)
        ):
            return ("; " if self._textual else ", ").join(map(self._text, value))
        if self._numeric and type(value) in (int, float):
            return str(value) if self._key.types == {int} else self.unit.text(value)
        plain = isinstance(value, str | Path) and (self._textual or _as_toml(str(value)) == value)
        return str(value) if plain else value_text(value)

    def _parsed(self, text: str) -> Any:
        key = self._key
        if not text or not (self._numeric or self._textual):
            return _as_toml(text) if text else None
        parts = self._parts(text) if key.listed else [text]
        values = parts if self._textual else [NumberField._parsed(self, part) for part in parts]
        return values[0] if key.single and len(values) == 1 else values

    def _parts(self, text: str) -> list[str]:
        """A comma separates numbers only before a space, since it may be a decimal comma."""
        key, parts = self._key, text.split(";")
        if key.types == {int} and key.low >= 0:
            return list(map(str, parse_channels(key.name, re.sub(r" *[;,] *| +", ",", text))))
        if key.choices:
            parts = re.split(r"[;,\s]", text)
        elif self._numeric and len(parts) == 1:
            parts = re.split(r",\s", text := text.strip("[]"))
            if "," in parts[0] and len(parts) == 1 and (not key.single or text.count(",") > 1):
                raise InputError(
                    "Put a space after each comma of a list, or separate it with ;",
                    code="not_a_list",
                )
        return [part.strip() for part in parts if part.strip()]


class ValueChoice(Choice):
    """The first item leaves the key out."""

    def __init__(self, key: KeySchema, changed: Callable[[Any], object]) -> None:
        self._values: dict[str, Any] = {}
        super().__init__(lambda text: changed(self._values[text]))
        choices = {self._text(each): each for each in key.choices or (True, False)}
        unset = "–" if key.default is None else f"{self._text(key.default)} (default)"
        self._usual = {unset: None} | choices
        self.show_value(None)

    @staticmethod
    def _text(value: Any) -> str:
        return ("no", "yes")[value] if isinstance(value, bool) else str(value)

    def show_value(self, value: Any) -> None:
        """A value that is no choice is shown as well, so that the user sees what is refused."""
        self._values = self._usual | ({} if value is None else {self._text(value): value})
        self.show_items(list(self._values))
        self.show_text(self.items[0] if value is None else self._text(value))

    def value(self) -> Any:
        return self._values[self.currentText()]

    read = value


def field_for(key: KeySchema, changed: Callable[[Any], object]) -> ValueField | ValueChoice:
    """`changed` gets None when the user leaves the key out."""
    chosen = not key.listed and (key.types == {bool} or (key.choices and not key.types))
    return (ValueChoice if chosen else ValueField)(key, changed)


def option_key(declared: Field[Any]) -> KeySchema:
    """An option of a procedure as a key, with the range that its dataclass will demand."""
    option, default = declared.metadata["option"], declared.default
    key = describe(declared.name, declared.type, default is MISSING, default, option.help)
    if not key.listed:
        key.low, key.high = option.within or (0, math.inf)
    return key
