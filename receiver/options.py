"""Describes an option once, for the command line and for scripts alike."""

import math
import re
from dataclasses import dataclass, field, fields
from typing import Any

from dsp.errors import InputError


@dataclass(frozen=True)
class Option:
    flag: str
    help: str
    metavar: str | None = None
    within: tuple[float, float] | None = None
    """The least and the greatest value of a number. Otherwise it must be finite and above 0."""
    panel: str | None = None
    """A heading in `--help`, for this option and those after it."""

    def check(self, value: float) -> None:
        low, high = self.within or (math.ulp(0), math.inf)
        if low <= value <= high and value < math.inf:
            return
        wanted = f"from {low:,.12g} to {high:,.12g}"
        if high == math.inf:
            wanted = f"of {low:g} or more" if self.within else "above 0"
        raise InputError(f"{self.flag} is {value}. Give a finite number {wanted}.")


NOT_NEGATIVE = 0, math.inf


def option(default: Any, *described: Any, **more: Any) -> Any:
    """A dataclass field, with the arguments of an `Option`, for `receiver.cli.groups`.

    The flag of a field that defaults to True switches it off. One that defaults to
    `dataclasses.MISSING` is required.
    """
    return field(default=default, metadata={"option": Option(*described, **more)})


def check_numbers(options: Any) -> None:
    """Refuse numbers that are out of range in a dataclass of options."""
    for each in fields(options):
        value = getattr(options, each.name)
        if isinstance(value, int | float) and not isinstance(value, bool):
            each.metadata["option"].check(value)


def refuse(*rules: tuple[object, str]) -> None:
    """Raise the message of the first rule whose condition holds."""
    for wrong, message in rules:
        if wrong:
            raise InputError(message)


def parse_channels(flag: str, text: str) -> list[int]:
    """The channels of a list such as 0,2,5-8, in the order written."""
    channels: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*0*(\d{1,5})\s*(?:[-–]\s*0*(\d{1,5})\s*)?", part)
        if not (match and (listed := range(int(match[1]), int(match[2] or match[1]) + 1))):
            raise InputError(f"{flag} {text:.60}: give channels and rising ranges, as in 0,2,5-8.")
        channels += listed
    return channels
