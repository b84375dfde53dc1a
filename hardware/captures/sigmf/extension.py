"""What the reader and the writer of our SigMF extension agree on: names, flags and edits."""

import json
import re
from typing import Any

from hardware.source import Mark

META = ".sigmf-meta"
DATA = ".sigmf-data"
COLLECTION = ".sigmf-collection"

SIGMF_VERSION = "1.2.5"
MAJOR_VERSION = 1
DECLARATION = {"name": "luneburg", "version": f"{MAJOR_VERSION}.3.0", "optional": True}

# These names are part of the file format, and stay the same if the flags are renamed.
MARKS = {
    "lost": Mark.LOST,
    "clipped": Mark.CLIPPED,
    "out_of_sync": Mark.OUT_OF_SYNC,
    "calibrating": Mark.CALIBRATING,
    "settling": Mark.SETTLING,
    "invalid": Mark.INVALID,
    "off_target": Mark.OFF_TARGET,
    "incomplete": Mark.INCOMPLETE,
}


def mark_names(marks: Mark) -> list[str]:
    return [name for name, mark in MARKS.items() if mark in marks]


def part_name(stem: str, number: int) -> str:
    """The first part of a recording has the recording's own name."""
    return stem if number == 1 else f"{stem}.part{number:04d}"


def share_name(stem: str, worker: str | None) -> str:
    """The channels that one of several computers has recorded. No beam's name has an @."""
    return f"{stem}@{worker or ''}"


def split_part_name(name: str) -> tuple[str, int]:
    match = re.fullmatch(r"(.+)\.part([0-9]{4,9})", name, re.DOTALL | re.IGNORECASE)
    return (match[1], int(match[2])) if match else (name, 1)


Edit = dict[str, Any]
"""It has a `path` of keys and list positions. With `value` it sets that place, with `splice` it
replaces a range of the text there, and with neither it removes the key."""


def _shared(one: str, other: str) -> int:
    """How many characters two texts have in common at their start."""
    unlike = (n for n, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(unlike, min(len(one), len(other)))


def difference(old: Any, new: Any, path: tuple[str | int, ...] = ()) -> list[Edit]:
    """The edits that turn `old` into `new`, so that a change does not repeat the rest."""
    if type(old) is type(new) and old == new:
        return []
    whole = [{"path": list(path), "value": new}]
    if isinstance(old, dict) and isinstance(new, dict):
        edits: list[Edit] = [{"path": [*path, key]} for key in old if key not in new]
        for key, item in new.items():
            added = [{"path": [*path, key], "value": item}]
            edits += difference(old[key], item, (*path, key)) if key in old else added
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        edits = [e for n, item in enumerate(new) for e in difference(old[n], item, (*path, n))]
    elif isinstance(old, str) and isinstance(new, str):
        head = _shared(old, new)
        tail = _shared(old[head:][::-1], new[head:][::-1])
        splice = [head, len(old) - tail, new[head : len(new) - tail]]
        edits = [{"path": list(path), "splice": splice}]
    else:
        return whole
    return min(whole, edits, key=lambda choice: len(json.dumps(choice)))


def _edited(value: Any, path: list[Any], edit: Edit) -> Any:
    if not path:
        if "value" in edit:
            return edit["value"]
        start, stop, text = edit["splice"]
        return value[:start] + text + value[stop:]
    copy, key = value.copy(), path[0]
    if len(path) == 1 and "value" in edit:
        copy[key] = edit["value"]
    elif len(path) == 1 and "splice" not in edit:
        del copy[key]
    else:
        copy[key] = _edited(value[key], path[1:], edit)
    return copy


def apply_edits(value: Any, edits: list[Edit]) -> Any:
    """An edited copy, which shares with `value` whatever is unchanged."""
    for edit in edits:
        value = _edited(value, edit["path"], edit)
    return value
