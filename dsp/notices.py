"""Whatever the user is told. Code branches on a notice's code, and never reads its text."""

import re
from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import Any, Self


class Level(StrEnum):
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class Notice(str):
    """A cause and its remedy. The text names an option by its key, as in ‹sample_rate_hz›.

    The command line shows that as a flag, and the window as the name of a control. A notice is
    also a string, its text, since released scripts find strings in `Block.notes` and in summaries.
    """

    level: Level
    code: str
    """Such as "samples_lost". Scripts rely on it, so it never changes."""
    key: str | None
    """The option, the key of the station file or the file that it concerns."""
    channels: tuple[int, ...]
    """The channels that it concerns."""

    def __new__(
        cls, level: Level, code: str, text: str, key: str | None, channels: Iterable[int]
    ) -> Self:
        self = super().__new__(cls, text)
        self.level, self.code, self.key, self.channels = level, code, key, tuple(map(int, channels))
        return self

    def __getnewargs__(self) -> Any:
        return self.level, self.code, self.text, self.key, self.channels

    @property
    def text(self) -> str:
        return str(self)


Report = Callable[[Notice], None]

CONTINUED = "\n  "
"""Joins the lines of a notice that has several."""


def info(code: str, text: str, key: str | None = None, channels: Iterable[int] = ()) -> Notice:
    return Notice(Level.INFO, code, text, key, channels)


def warning(code: str, text: str, key: str | None = None, channels: Iterable[int] = ()) -> Notice:
    return Notice(Level.WARNING, code, text, key, channels)


def error(code: str, text: str, key: str | None = None, channels: Iterable[int] = ()) -> Notice:
    return Notice(Level.ERROR, code, text, key, channels)


def worded(text: str, name: Callable[[str], str] = str) -> str:
    """The text with each ‹key› replaced by its `name` in the user's interface."""
    return re.sub(r"‹(\w+)›", lambda match: name(match[1]), text)


def printable(text: str) -> str:
    """Users' text with its control characters made visible, so that it forges no line of a log.

    Only a line break that `CONTINUED` writes is kept, since no entry of a log begins with a space.
    """
    parts = text.split(CONTINUED)
    return CONTINUED.join(
        "".join(c if c.isprintable() else ascii(c)[1:-1] for c in part) for part in parts
    )


def log_line(notice: Notice, name: Callable[[str], str] = str) -> str:
    """The notice as a log shows it, such as "warning: 12 samples were lost."."""
    return ("" if notice.level is Level.INFO else f"{notice.level}: ") + printable(
        worded(notice.text, name)
    )


def as_json(notice: Notice, name: Callable[[str], str] = str) -> dict[str, Any]:
    """An entry of `notices` in the output of `--json`."""
    return {
        "level": notice.level.value,
        "code": notice.code,
        "key": notice.key,
        "channels": list(notice.channels),
        "text": worded(notice.text, name),
    }
