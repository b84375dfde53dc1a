"""One result of `luneburg check`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

State = Literal["ok", "warning", "failed"]


@dataclass(frozen=True)
class Finding:
    topic: str
    state: State
    text: str
    figures: Mapping[str, Any] = field(default_factory=dict)
    """What was measured, under its keys in the output of `--json`."""
