"""What the usual file names say about a capture."""

import re
from dataclasses import dataclass
from decimal import Decimal

_START, _END = r"(?<![a-z0-9])(?<![0-9][.,])", r"(?![a-z0-9])"
_NUMBER = r"([0-9]{1,13}(?:[.,][0-9]{1,9})?(?:e[0-9]{1,2})?)"
_PREFIX = r"([kmg]?)"
_RATE_WORD = r"(?:fs|sr|rate|samp_?rate|sample_?rate)[=_-]?"
_CENTER_WORD = r"(?:fc|freq|center|centre)[=_-]?"
_POWERS = {"": 0, "k": 3, "m": 6, "g": 9}
# A smaller number with no unit is something else, as in fc32 or in fc1420 for megahertz.
_MIN_BARE_HZ = 8000

# Each pattern yields a number and its prefix. The first pattern that matches decides.
_RATES = (
    r"^gqrx_[0-9]{8}_[0-9]{6}_[0-9]+_([0-9]{1,13})()_fc",
    rf"{_START}{_NUMBER} ?{_PREFIX}sps{_END}",
    rf"{_START}{_RATE_WORD}{_NUMBER}{_PREFIX}(?:hz)?{_END}",
    rf"_[0-9.]+m_{_NUMBER}(k)\.[a-z0-9]+$",  # rtl_433
)
_CENTERS = (
    r"^gqrx_[0-9]{8}_[0-9]{6}_([0-9]{1,13})()_[0-9]+_fc",
    rf"{_START}{_CENTER_WORD}{_NUMBER}{_PREFIX}(?:hz)?{_END}",
    rf"{_START}{_NUMBER} ?{_PREFIX}hz{_END}",  # SDR#, HDSDR, SDR++, SDRuno
    rf"_{_NUMBER}(m)_[0-9.]+k\.[a-z0-9]+$",  # rtl_433
    r"^[0-9]{8}t[0-9]{6}z_([0-9]{1,13})()_.*iq\.wav$",  # KiwiSDR
)
# A rate or a bandwidth in hertz must not be taken for the centre.
_NOT_CENTER = rf"{_START}(?:{_RATE_WORD}|bw[=_-]?){_NUMBER}{_PREFIX}hz"
# Universal Radio Hacker writes 433_92MHz, and run_2_100MHz looks the same: as unclear as a comma.
_UNDERSCORE_POINT = rf"{_START}(?<![0-9]-[0-9]{{2}}-)([0-9]{{1,4}})_(?=[0-9]{{1,3}}[kmg](?:hz|sps))"


@dataclass(frozen=True)
class NameFacts:
    sample_rate_hz: float | None
    center_hz: float | None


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
    return NameFacts(_find(_RATES, name) or None, _find(_CENTERS, re.sub(_NOT_CENTER, "", name)))
