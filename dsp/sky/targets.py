"""The sources that can be named, and a target as a user writes it."""

import math
import re
from typing import Literal

from dsp.errors import InputError
from dsp.sky.coordinates import FixedTarget, Sun, Target

TargetName = Literal["sun", "cas-a", "cyg-a", "tau-a", "vir-a", "cen-a", "ori-a", "sgr-a"]

TARGETS: dict[str, Target] = {
    "sun": Sun(),
    "cas-a": FixedTarget(350.850, 58.815, "Cas A"),
    "cyg-a": FixedTarget(299.8682, 40.7339, "Cyg A"),
    "tau-a": FixedTarget(83.6331, 22.0145, "Tau A"),
    "vir-a": FixedTarget(187.7059, 12.3911, "Vir A"),
    "cen-a": FixedTarget(201.3651, -43.0191, "Cen A"),
    "ori-a": FixedTarget(83.8221, -5.3911, "Ori A"),
    "sgr-a": FixedTarget(266.4168, -29.0078, "Sgr A"),
}
_SPELLINGS = {name.replace("-", ""): name for name in TARGETS} | {
    "cassiopeiaa": "cas-a",
    "cygnusa": "cyg-a",
    "taurusa": "tau-a",
    "crab": "tau-a",
    "virgoa": "vir-a",
    "centaurusa": "cen-a",
    "oriona": "ori-a",
    "sagittariusa": "sgr-a",
}


def target_name(text: object) -> object:
    """The key in `TARGETS` of a name such as "Cas A" or "CygA". Anything else stays as it is."""
    if not isinstance(text, str):
        return text
    return _SPELLINGS.get(re.sub(r"[\s_-]", "", text.casefold()), text)


def parse_target(text: str, key: str) -> Target:
    """A name, or RA,DEC in degrees. `key` is the option that holds the text."""
    if named := TARGETS.get(str(target_name(text))):
        return named
    try:
        ra_deg, dec_deg = map(float, text.replace("−", "-").replace(",", " ").split())
    except ValueError:
        ra_deg = dec_deg = math.nan
    if not (0 <= ra_deg <= 360 and -90 <= dec_deg <= 90):
        raise InputError(
            f"‹{key}› {text[:60]!r} is no position. Give {', '.join(TARGETS)}, or RA,DEC in "
            "degrees (ICRS) such as 350.85,58.82.",
            code="bad_option",
            key=key,
        )
    return FixedTarget(ra_deg, dec_deg)
