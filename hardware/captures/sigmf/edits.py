"""The difference between two JSON values, so that a change of steering does not repeat the rest.

An edit has a `path` of keys and list positions. With `value` it sets that place, with `splice`
it replaces a range of the text there, and with neither it removes the key.
"""

import json
from typing import Any

Edit = dict[str, Any]


def _shared(one: str, other: str) -> int:
    """How many characters two texts have in common at their start."""
    unlike = (n for n, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(unlike, min(len(one), len(other)))


def difference(old: Any, new: Any, path: tuple[str | int, ...] = ()) -> list[Edit]:
    """The edits that turn `old` into `new`."""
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
