"""What the usual file names say about a capture."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any

_START, _END = r"(?<![a-z0-9])(?<![0-9][.,])", r"(?![a-z0-9])"
_NUMBER = r"([0-9]{1,13}(?:[.,][0-9]{1,9})?(?:e[0-9]{1,2})?)"
_PREFIX = r"([kmg]?)"
_RATE_WORD = r"(?:fs|sr|rate|samp_?rate|sample_?rate)[=_-]?"
_CENTER_WORD = r"(?:fc|freq|center|centre)[=_-]?"
_POWERS = {"": 0, "k": 3, "m": 6, "g": 9}
# A smaller number with no unit is something else, as in fc32 or in fc1420 for megahertz.
_MIN_BARE_HZ = 8000

_BARE_HERTZ = rf"{_START}{_NUMBER} ?{_PREFIX}hz{_END}"
# These programs put the centre in a name as a bare frequency. Anyone else may mean the rate.
_BARE_IS_CENTER = r"(?:sdrsharp|hdsdr|sdruno|sdrconnect|baseband)_|[0-9]{2}-[a-z]{3}-[0-9]{4} "

# With or without a date and time, then the rate, the centre and the format.
_SIGDIGGER = r"^sigdigger_(?:[0-9]{8}_[0-9]{6}z_)?%s_%s_float32_iq"

# Each pattern yields a number and its prefix. The first pattern that matches decides.
_RATES = (
    _SIGDIGGER % ("([0-9]{1,13})()", "[0-9]+"),
    r"^gqrx_[0-9]{8}_[0-9]{6}_[0-9]+_([0-9]{1,13})()_fc",
    rf"{_START}{_NUMBER} ?{_PREFIX}sps{_END}",
    rf"{_START}{_RATE_WORD}{_NUMBER}{_PREFIX}(?:hz)?{_END}",
    rf"_[0-9.]+m_{_NUMBER}(k)\.[a-z0-9]+$",  # rtl_433
)
_CENTERS = (
    _SIGDIGGER % ("[0-9]+", "([0-9]{1,13})()"),
    r"^gqrx_[0-9]{8}_[0-9]{6}_([0-9]{1,13})()_[0-9]+_fc",
    rf"{_START}{_CENTER_WORD}{_NUMBER}{_PREFIX}(?:hz)?{_END}",
    _BARE_HERTZ,
    rf"_{_NUMBER}(m)_[0-9.]+k\.[a-z0-9]+$",  # rtl_433
    r"^[0-9]{8}t[0-9]{6}z_([0-9]{1,13})()_.*iq\.wav$",  # KiwiSDR
)
# A rate or a bandwidth in hertz must not be taken for the centre.
_OTHER_WORD = rf"(?:{_RATE_WORD}|(?:bw|bandwidth|span|if|offset|step)[=_-]?)"
_NOT_CENTER = (
    rf"{_START}{_OTHER_WORD}{_NUMBER}{_PREFIX}hz"
    rf"|{_START}{_NUMBER} ?{_PREFIX}hz[ _-]?{_OTHER_WORD}(?![=_-]?[0-9]|[a-z])"
)
# Universal Radio Hacker writes 433_92MHz, and run_2_100MHz looks the same: as unclear as a comma.
_UNDERSCORE_POINT = rf"{_START}(?<![0-9]-[0-9]{{2}}-)([0-9]{{1,4}})_(?=[0-9]{{1,3}}[kmg](?:hz|sps))"

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR, _MONTH, _DAY = r"(?P<year>(?:19|20)\d\d)", r"(?P<month>\d\d)", r"(?P<day>\d\d)"
_CLOCK = r"(?P<hour>\d\d){0}(?P<minute>\d\d){0}(?P<second>\d\d)"
_FRACTION = r"(?:\.(?P<fraction>\d{1,9}))?"
_TIMES = (
    rf"{_YEAR}-{_MONTH}-{_DAY}-{_CLOCK.format('-')}-(?P<fraction>\d{{3}})(?![a-z])",  # KrakenSDR
    rf"{_YEAR}[-_.]?{_MONTH}[-_.]?{_DAY}[-_t .]?{_CLOCK.format('[-_:.hm]?')}{_FRACTION}",
    rf"{_CLOCK.format('-')}_{_DAY}-{_MONTH}-{_YEAR}",  # SDR++
    rf"{_DAY}-(?P<month>{'|'.join(_MONTHS)})-{_YEAR} {_CLOCK.format('')}{_FRACTION}",  # SDR Console
)


@dataclass(frozen=True)
class NameFacts:
    sample_rate_hz: float | None
    center_hz: float | None
    center_may_be_rate: bool
    """The centre is a bare frequency, and the name has no other figure for the rate."""


def _find(patterns: tuple[str, ...], name: str) -> float | None:
    for pattern in patterns:
        found = set()
        for match in re.finditer(pattern, name):
            if "," in match[1]:  # It may or may not be a decimal comma.
                return None
            value = float(Decimal(match[1]).scaleb(_POWERS[match[2]]))
            if value >= _MIN_BARE_HZ or match[2] or match[0].endswith(("hz", "sps")):
                found.add(value)
        if found:
            return found.pop() if len(found) == 1 else None
    return None


def facts_in_name(name: str) -> NameFacts:
    name = re.sub(_UNDERSCORE_POINT, r"\1,", name.lower())
    rate_hz, rest = _find(_RATES, name) or None, re.sub(_NOT_CENTER, "", name)
    center_hz = _find(_CENTERS, rest)
    labelled = _find(tuple(p for p in _CENTERS if p != _BARE_HERTZ), rest) == center_hz
    return NameFacts(
        rate_hz, center_hz, not (labelled or rate_hz or re.match(_BARE_IS_CENTER, name))
    )


@lru_cache(maxsize=1 << 16)
def time_in_name(name: str) -> tuple[int | None, str]:
    """The time stamp of a name in nanoseconds, in an unknown zone, and the name without it."""
    name = name.lower()
    for pattern in _TIMES:
        for match in re.finditer(rf"(?<!\d){pattern}(?!\d)", name, re.ASCII):
            fields = match.groupdict()
            fraction_ns = int((fields.pop("fraction", None) or "").ljust(9, "0"))
            if fields["month"] in _MONTHS:
                fields["month"] = str(_MONTHS.index(fields["month"]) + 1)
            numbers: dict[str, Any] = {key: int(value) for key, value in fields.items()}
            with suppress(ValueError):
                seconds = round(datetime(**numbers, tzinfo=UTC).timestamp())
                return seconds * 10**9 + fraction_ns, name[: match.start()] + name[match.end() :]
    return None, name
