"""How every command speaks: results on standard output, all else on standard error."""

import json
import math
import sys
from collections.abc import Mapping
from typing import Any

from dsp.errors import explain
from dsp.notices import Notice, as_json, log_line, printable, worded

_MOST_NOTICES = 1000

flags: dict[str, str] = {}
"""The flag of each option of the present command, by the option's key."""
told: list[Notice] = []
"""The first notices of the present command."""


def _flag(key: str) -> str:
    """A key that is no option of this command is one of the station file."""
    return flags.get(key, key)


def _plain(value: Any) -> Any:
    """`value` as strict JSON holds it: no arrays of numpy's, and null for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str):
        return worded(value, _flag)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Mapping[str, Any], fault: Exception | None = None) -> None:
    """Print a result with all that was told, and with the `fault` that is about to be raised."""
    notices = [as_json(each, _flag) for each in (*told, *([explain(fault)] if fault else []))]
    print(json.dumps(_plain({**result, "notices": notices}), default=str))


def say(*lines: str) -> None:
    """Print a result for a person to read."""
    for line in lines:
        print(printable(worded(line, _flag)))


def log(text: str) -> None:
    """Print progress or a prompt, which is of no use to a script."""
    print(printable(worded(text, _flag)), file=sys.stderr, flush=True)


def tell(notice: Notice, prefix: str = "", shown: bool = True) -> None:
    """Print a notice, and keep it for `print_json`."""
    if len(told) < _MOST_NOTICES:
        told.append(notice)
    if shown:
        log(prefix + log_line(notice, _flag))
