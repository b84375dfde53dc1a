"""Rate, centre and start time: from the file, else from an option, else from the file's name."""

import math
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from dsp.errors import InputError
from hardware.captures.model.contents import MAX_HZ, MIN_RATE_HZ, Contents, Segment
from hardware.captures.opening.names import facts_in_name
from hardware.source import Mark
from hardware.times import format_utc, parse_utc

_WORDS = {
    "sample_rate_hz": ("sample rate", "--sample-rate", MIN_RATE_HZ),
    "center_hz": ("centre frequency", "--center", 0.0),
}
# Names round their figures.
_NAME_TOLERANCE = 1e-3
# While the rate is unknown, a bare frequency up to that of common radios may be the rate.
_USUAL_MAX_RATE_HZ = 61.44e6


def _may_be_rate(name: str, value_hz: float, rate_hz: float | None) -> bool:
    if not facts_in_name(PurePath(name).name).center_may_be_rate:
        return False
    if rate_hz is None:
        return value_hz <= _USUAL_MAX_RATE_HZ
    # A name such as 2MHz is often the rounded figure of 2.048 MS/s.
    return math.isclose(value_hz, rate_hz, rel_tol=0.05)


def _named(contents: Contents, names: list[str], field: str) -> float | None:
    found = {getattr(facts_in_name(PurePath(name).name), field): name for name in names}
    found.pop(None, None)
    if len(found) > 1:
        first, second, *_ = found.values()
        raise InputError(
            f"The names {first} and {second} give each its own {_WORDS[field][0]}, so they are not "
            f"channels of one capture. Name the right files, or give {_WORDS[field][1]}."
        )
    value: float | None = next(iter(found), None)
    if value is None or not _WORDS[field][2] <= value <= MAX_HZ:
        return None
    rate_hz = contents.segments[0].sample_rate_hz
    return None if field == "center_hz" and _may_be_rate(found[value], value, rate_hz) else value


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
        named = _named(contents, names[:1], field)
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
    elif (value := _named(contents, names, field)) is not None and not (
        contents.real and lowest == 0
    ):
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


def fill_time(contents: Contents, start_utc: str, *, override: bool) -> Contents:
    """The contents with the time of the first sample that --start-utc gives."""
    start_ns = parse_utc(start_utc)
    if start_ns is None:
        raise InputError(
            f"--start-utc {start_utc} is not a time. Write it as in 2025-03-01T21:30:00Z."
        )
    name, warnings = contents.name, list(contents.warnings)
    segments: list[Segment] = []
    stated_ns = contents.segments[0].time_ns
    if stated_ns not in (None, start_ns):
        used = "overrides" if override else "is not used without --override. The file has"
        warnings.append(f"{name}: --start-utc {used} the start time {format_utc(stated_ns or 0)}.")
        if not override:
            return replace(contents, warnings=warnings)
    for segment in contents.segments:
        if not segments:
            time_ns: int | None = start_ns
        elif segment.time_ns is not None:
            time_ns = segment.time_ns + (0 if stated_ns is None else start_ns - stated_ns)
        elif Mark.LOST in segment.marks:
            time_ns = None
            warnings.append(f"{name}: after a loss of unknown length, the time is unknown.")
        else:
            time_ns = segments[-1].time_at(segment.start)
        segments.append(replace(segment, time_ns=time_ns))
    return replace(contents, segments=segments, warnings=warnings)
