"""Says where in a station file something is wrong, and what to do about it."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from dsp.errors import InputError
from dsp.notices import worded
from hardware.settings import Key, KeyedError
from receiver.station.beam import Beam
from receiver.station.editing import statements
from receiver.station.tables import SOURCE_KINDS

_REMEDIES = {
    "finite_number": "{input} is not a finite number. Give one",
    "greater_than": "{input} is out of range. Give a value above {gt:g}",
    "greater_than_equal": "{input} is out of range. Give at least {ge:g}",
    "less_than": "{input} is out of range. Give a value below {lt:g}",
    "less_than_equal": "{input} is past the limit. Give at most {le:g}",
    "too_long": "too many entries. Give at most {max_length}",
    "too_short": "too few entries. Give at least {min_length}",
    "float_parsing": "{input} is not a number. Write it as 1.5e6, with no unit and no quotes",
    "float_type": "{input} is not a number. Write it as 1.5e6",
    "int_from_float": "{input} is not a whole number. Give one",
    "string_type": "{input} is not text. Put it in quotes",
    "tuple_type": "this takes a list. Write [a, b], or [[name]] above each of several tables",
    "model_type": "this takes a table. Write [name] on a line of its own, and its keys below",
}


def _lines(text: str) -> dict[Key, int]:
    """The line of each table and key, since TOML parsers do not keep them."""
    lines: dict[Key, int] = {}
    number = 1
    for statement in statements(text):
        for length in range(len(key := statement.key or ())):
            lines.setdefault(key[: length + 1], number)
        number += statement.text.count("\n") + 1
    return lines


def key_path(key: Key) -> str:
    """As a notice names it: beam[2].name, counting from 1."""
    return "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p:.60}" for p in key)[1:]


def key_parts(path: str) -> Key:
    parts = re.findall(r"\[(\d+)\]|([^.\[]+)", path)
    return tuple(name or int(number) - 1 for number, name in parts)


def _key_in(data: Any, location: Key) -> Key:
    """pydantic's location without the names that it gives to the members of a union."""
    key: Key = ()
    for part in location:
        places = range(len(data)) if isinstance(data, list | tuple) else ()
        if part in (data if isinstance(data, dict) else places):
            key, data = (*key, part), data[part]
    return key


def _not_a_choice(value: Any, choices: list[str]) -> str:
    near = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f'Did you mean "{near[0]}"? ' if near else ""
    return f"{str(value)[:60]!r} is not a choice. {hint}Use one of {', '.join(choices)}"


def _explain(data: Any, error: Mapping[str, Any]) -> tuple[Key, str, str]:
    """The key, the text and the code of one of pydantic's errors."""
    key, kind, context = _key_in(data, error["loc"]), error["type"], error.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, KeyedError):
        return key + cause.key, str(cause), cause.code
    if isinstance(cause, ValueError):
        return key, str(cause), "bad_value"
    if kind == "union_tag_invalid":
        return (*key, "kind"), _not_a_choice(context["tag"], list(SOURCE_KINDS)), "not_a_choice"
    if kind == "literal_error":
        choices = re.findall(r"'(.*?)'", context["expected"])
        return key, _not_a_choice(error["input"], choices), "not_a_choice"
    if kind == "missing":
        return (*key, error["loc"][-1]), "missing. Add it", "missing_key"
    if kind in _REMEDIES:
        return key, _REMEDIES[kind].format(input=repr(error["input"])[:60], **context), "bad_value"
    return key, f"{error['input']!r:.60} will not do. {error['msg']}", "bad_value"


def faults(data: Any, error: ValidationError) -> list[tuple[Key, str, str]]:
    """One for each value. Where a key takes several types, it is that of the value's own type."""
    left, found = [(fault["type"], *_explain(data, fault)) for fault in error.errors()], []
    while left:
        first = left[0][1]
        same_value = [fault for fault in left if fault[1][: len(first)] == first]
        found.append(min(same_value, key=lambda fault: fault[0].endswith("_type"))[1:])
        # A list whose items are refused is also found too short, which tells nothing new.
        left = [f for f in left if f not in same_value and first[: len(f[1])] != f[1]]
    return found


@dataclass(frozen=True)
class Origin:
    """The file, preset or capture that a station came from."""

    name: str
    text: str = ""
    beam_tables: tuple[int, ...] = ()
    """For each beam, the number of its table: a fan makes several beams of one."""

    def error(self, key: Key, cause: str | InputError, code: str = "bad_value") -> InputError:
        """An error that names the line of a key. A cause that is an error keeps its own code."""
        message, code = str(cause), getattr(cause, "code", code)
        message += "" if message.endswith((".", "?")) else "."
        of_beam = key[:1] == ("beam",) and len(key) > 1
        if of_beam and self.beam_tables:
            key = ("beam", self.beam_tables[int(key[1])], *key[2:])
        path = key_path(key)
        if self == CHANGED_SETTINGS and of_beam:
            where = [f"Beam {int(key[1]) + 1}", *(f"‹{name}›" for name in key[2:3])]
        else:
            lines = _lines(self.text)
            line = next((lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in lines), None)
            where = [self.name if line is None else f"{self.name}, line {line}", path]
            message = as_in_file(message)
        return InputError(": ".join([*filter(None, where), message]), code=code, key=path or None)

    def invalid(self, data: Any, error: ValidationError) -> InputError:
        return self.error(*faults(data, error)[0])


CHANGED_SETTINGS = Origin("settings")
"""The origin of a station that was changed while running. Each face words a beam's keys itself."""


def as_in_file(text: str) -> str:
    """The text with the keys of a `[[beam]]` written as in a station file."""
    return worded(text, lambda key: key if key in Beam.model_fields else f"‹{key}›")
