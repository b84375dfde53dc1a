"""How every command speaks: results on standard output, all else on standard error."""

import json
import math
import sys
from collections.abc import Mapping
from typing import Any


def _plain(value: Any) -> Any:
    """`value` as strict JSON holds it: no arrays of numpy's, and null for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def printable(text: str) -> str:
    """Users' text with its control characters made visible, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(_plain(result), default=str))


def say(text: str) -> None:
    """Print a result for a person to read."""
    print(printable(text))


def tell(text: str) -> None:
    """Print progress or a remark."""
    print(printable(text), file=sys.stderr, flush=True)


def ask(prompt: str) -> str:
    print(prompt, end="", file=sys.stderr, flush=True)
    return input()


def warn(text: str) -> None:
    tell(f"warning: {text}")
