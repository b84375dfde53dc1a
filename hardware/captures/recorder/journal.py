"""A SigMF metadata file that grows by one capture segment at a time and is valid at every instant.

The list of segments ends in spaces, and a new segment overwrites some of them. A write that
stays within one page is not cut short by a signal, and needs no new space on the disk. When the
spaces run out, or a segment is longer than a page, the file is replaced by one with twice the
room, so the work stays proportional to its length.
"""

import json
import os
from pathlib import Path
from typing import Any

from hardware.tables.text import write_text

PAGE_BYTES = 4096
_OPENING = '{\n  "global": {'
# Spaces after the opening, where the closing counts can go when the disk is full.
_CLOSING_BYTES = 160


def _list(lines: list[str]) -> str:
    return "[" + ",".join(f"\n    {line}" for line in lines)


def _fields(table: dict[str, Any]) -> str:
    return ",".join(f"\n    {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())


def _text(fields: str, segments: list[str], annotations: list[str]) -> str:
    """The file up to the end of its last segment."""
    return (
        f'{_OPENING}{fields}\n  }},\n  "annotations": {_list(annotations)}\n  ],\n'
        f'  "captures": {_list(segments)}'
    )


class Journal:
    def __init__(self, path: Path, header: dict[str, Any]) -> None:
        self._path = path
        self._header = _fields(header)
        self._segments: list[str] = []
        self._room = 0
        self._last: tuple[int, int] | None = None
        self.size = 0
        """Bytes in use. The text is ASCII, so they are characters too."""

    def _overwrite(self, at: int, text: str) -> None:
        with self._path.open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), text.encode(), at)

    def append(self, segment: dict[str, Any]) -> None:
        """Add a segment, or raise OSError and leave the file as it was."""
        line = json.dumps(segment)
        text = f",\n    {line}"
        left = -self.size % PAGE_BYTES
        at = self.size + (left if len(text) > left else 0)
        if len(text) <= PAGE_BYTES and at + len(text) <= self._room:
            self._overwrite(at, text)
            self._last, self.size = (at, len(text)), at + len(text)
        else:
            text = _text(" " * _CLOSING_BYTES + self._header, [*self._segments, line], [])
            room = 2 * len(text) + 4 * PAGE_BYTES
            write_text(self._path, text.ljust(room) + "\n  ]\n}\n")
            self._last, self.size, self._room = None, len(text), room
        self._segments.append(line)

    def retract(self) -> bool:
        """Remove the last segment, where one write can do that."""
        if self._last is None:
            return False
        at, size = self._last
        self._overwrite(at, " " * size)
        self._segments.pop()
        self._last, self.size = None, at
        return True

    def finish(self, fields: dict[str, Any], annotations: list[dict[str, Any]]) -> None:
        """Write the file for the last time, with more global fields and without the spaces."""
        lines = [json.dumps(annotation) for annotation in annotations]
        text = _text(f"{self._header},{_fields(fields)}", self._segments, lines)
        try:
            write_text(self._path, text + "\n  ]\n}\n")
        except OSError:
            counts = {key: value for key, value in fields.items() if isinstance(value, int)}
            self._overwrite(len(_OPENING), _fields(counts) + ",")
