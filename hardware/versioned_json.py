"""Reading and writing our own JSON files, each of which names its format and version."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dsp.errors import InputError
from hardware.tables.text import read_text, write_text


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key:.60} is there twice")
        table[key] = value
    return table


@dataclass(frozen=True)
class JsonFormat:
    name: str
    """The value of the key `format`."""
    version: int
    """The newest. Every earlier one is read too."""
    noun: str
    """What a message calls such a file."""
    remedy: str
    max_bytes: int
    row_keys: tuple[str, ...] = ()
    """Lists that are written with one line for each item. Without any, each value has a line."""

    def load(self, path: Path) -> Any:
        return self.parse(read_text(path, self.max_bytes), path)

    def parse(self, text: str, origin: object) -> Any:
        """`origin` names the file in a refusal."""
        try:
            return json.loads(text, object_pairs_hook=_once_each)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{origin}: not a {self.noun}, or a damaged one ({error}). {self.remedy}",
                code="file_damaged",
            ) from None

    @contextmanager
    def validating(self, data: Any, origin: object) -> Iterator[None]:
        """Refuse another format or version, and turn a ValueError inside into an InputError."""
        if not isinstance(data, Mapping) or data.get("format") != self.name:
            raise InputError(f"{origin}: not a {self.noun}. {self.remedy}", code="wrong_format")
        if data.get("version") not in range(1, self.version + 1):
            raise InputError(
                f"{origin}: a {self.noun} of version {data.get('version')!r}, and this program "
                f"reads up to version {self.version}. Update luneburg-receiver.",
                code="unknown_version",
            )
        try:
            yield
        except ValueError as error:
            key, cause = "", str(error)
            if isinstance(error, ValidationError):
                first = error.errors()[0]
                key = ".".join(map(str, first["loc"]))
                cause = first["msg"].removeprefix("Value error, ").partition(". ")[0]
                cause = "unknown key" if first["type"].startswith("unexpected") else cause
            where = f"{origin}: {key}" if key else origin
            raise InputError(
                f"{where}: {cause}. {self.remedy}", code="file_damaged", key=key or None
            ) from None

    def save(self, path: Path, data: Mapping[str, Any]) -> None:
        """A failure leaves the old file as it was."""
        if not self.row_keys:
            write_text(path, _text(data, indent=1) + "\n")
            return
        entries = []
        for key, value in data.items():
            if key in self.row_keys and value:
                entries.append(f'  "{key}": [\n    ' + ",\n    ".join(map(_text, value)) + "\n  ]")
            else:
                entries.append(f'  "{key}": {_text(value)}')
        write_text(path, "{\n" + ",\n".join(entries) + "\n}\n")


def _text(value: Any, indent: int | None = None) -> str:
    return json.dumps(value, indent=indent, ensure_ascii=False, allow_nan=False)
