"""Describes an option once, for the command line and for scripts alike."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from dsp.errors import InputError


@dataclass(frozen=True)
class Option:
    flag: str
    help: str
    metavar: str | None = None
    zero: bool = False
    """A number must be finite and above 0. This allows 0 too."""


def option(
    default: Any, flag: str, help: str, metavar: str | None = None, *, zero: bool = False
) -> Any:
    """A dataclass field that `receiver.cli.groups` turns into a command-line option.

    The flag of a field that defaults to True switches it off.
    """
    return field(default=default, metadata={"option": Option(flag, help, metavar, zero)})


def check_numbers(options: Any) -> None:
    """Refuse numbers that are out of range in a dataclass of options."""
    for each in fields(options):
        value, described = getattr(options, each.name), each.metadata["option"]
        number = isinstance(value, int | float) and not isinstance(value, bool)
        if number and not (0 < value < math.inf or (described.zero and value == 0)):
            least = "0 or more" if described.zero else "above 0"
            raise InputError(f"{described.flag} is {value}. Give a finite number {least}.")
