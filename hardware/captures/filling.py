"""Rate and centre: from the file, else from an option, else from the file's name."""

import math
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from dsp.errors import InputError
from hardware.captures.contents import MAX_HZ, MIN_RATE_HZ, Contents
from hardware.captures.names import facts_in_name

_WORDS = {
    "sample_rate_hz": ("sample rate", "--sample-rate", MIN_RATE_HZ),
    "center_hz": ("centre frequency", "--center", 0.0),
}
# Names round their figures.
_NAME_TOLERANCE = 1e-3


def _named(names: list[str], field: str) -> float | None:
    found = {getattr(facts_in_name(PurePath(name).name), field): name for name in names}
    found.pop(None, None)
    if len(found) > 1:
        first, second, *_ = found.values()
        raise InputError(
            f"The names {first} and {second} give each its own {_WORDS[field][0]}, so they are not "
            f"channels of one capture. Name the right files, or give {_WORDS[field][1]}."
        )
    value: float | None = next(iter(found), None)
    return value if value is not None and _WORDS[field][2] <= value <= MAX_HZ else None


def _overridden(contents: Contents, field: str, option: float, first: float) -> Contents:
    """The option in place of the `first` value stated. Retunes keep their steps from it."""
    what, flag, lowest = _WORDS[field]
    segments = []
    for segment in contents.segments:
        value = getattr(segment, field)
        if value in (None, first):
            value = option
        else:
            value = value - first + option if field == "center_hz" else value / first * option
        if not lowest <= value <= MAX_HZ:
            raise InputError(
                f"{contents.name}: {flag} {option:.12g} would move the {what} to {value:.12g} Hz "
                f"at its retune at sample {segment.start:,}. Check the value."
            )
        update: dict[str, Any] = {field: float(value)}
        segments.append(replace(segment, **update))
    retuned = any(getattr(segment, field) != option for segment in segments)
    warning = (
        f"{contents.name}: {flag} {option:.12g} overrides the {what} of {first:.12g} Hz that the "
        f"file states.{' Its later retunes move with it.' * retuned}"
    )
    return replace(contents, segments=segments, warnings=[*contents.warnings, warning])


def fill(
    contents: Contents, field: str, option: float | None, names: list[str], *, override: bool
) -> tuple[Contents, str]:
    """The contents with `field` set wherever it can be known, and where it came from."""
    what, flag, lowest = _WORDS[field]
    if option is not None and not lowest <= option <= MAX_HZ:
        raise InputError(f"{flag} is {option:g}. Give a number from {lowest:g} to {MAX_HZ:g} Hz.")
    name, warnings = contents.name, list(contents.warnings)
    values = [getattr(segment, field) for segment in contents.segments]
    stated = [value for value in dict.fromkeys(values) if value is not None]
    if override and option is not None and stated and stated[0] != option:
        return _overridden(contents, field, option, stated[0]), f"the option {flag}"
    value = option
    if stated:
        origin = "the file"
        if None not in values and option is not None and stated != [option] and not override:
            other = next(value for value in stated if value != option)
            warnings.append(
                f"{name}: {flag} {option:.12g} is not used, because the file states a {what} of "
                f"{other:.12g} Hz. If the file is wrong, add --override."
            )
        named = _named(names[:1], field)
        if named and not any(math.isclose(named, v, rel_tol=_NAME_TOLERANCE) for v in stated):
            warnings.append(
                f"{name}: its name suggests a {what} of {named:.12g} Hz, but the file states "
                f"{stated[0]:.12g} Hz, which is used."
            )
        if None in values and option is not None:
            origin = f"the file, and {flag} where it is silent"
        elif None in values and stated == values[:1]:
            value = stated[0]
            warnings.append(
                f"{name}: some segments state no {what}, and are given the {value:.12g} Hz of "
                f"the first. If that is wrong, give {flag}."
            )
    elif option is not None:
        origin = f"the option {flag}"
    elif (value := _named(names, field)) is not None and not (contents.real and lowest == 0):
        origin = "the file's name"
    elif contents.real and field == "center_hz":
        # A frequency in the name of real samples is that of the signal, not of a mixer.
        value, origin = 0.0, "the samples being real"
    else:
        origin = "unknown"
    segments = contents.segments
    if value is not None and None in values:
        update: dict[str, Any] = {field: float(value)}
        segments = [s if getattr(s, field) is not None else replace(s, **update) for s in segments]
    return replace(contents, segments=segments, warnings=warnings), origin
