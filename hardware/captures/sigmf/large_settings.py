"""Large values of a recording's state, such as a lens table, each stored once in a file of its own.

The file is named for its content, so all parts and all recordings in a folder share it. The
metadata holds only the file's SHA-256.
"""

import hashlib
import json
import re
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from weakref import WeakSet

from dsp.errors import InputError
from hardware.captures.model.contents import Contents, RecordedState
from hardware.captures.model.files import File, paths_of
from hardware.captures.model.folders import DiskFolder, Folder
from hardware.tables.text import write_text

# A value of this size or less stays in the metadata, where a copy of the pair of files keeps it.
INLINE_BYTES = 256 << 10
REFERENCE = "luneburg:sha256"

_MAX_BYTES = 1 << 30


@dataclass(frozen=True, eq=False)
class LargeValue:
    value: Any
    text: str
    digest: str


# A run has a recorder for each beam, and they all get the same state.
_in_use: WeakSet[LargeValue] = WeakSet()
_encoding, _saving = threading.Lock(), threading.Lock()


def file_name(digest: str) -> str:
    return f"settings-{digest[:16]}.json"


def missing_file(value: object) -> str | None:
    """The file that should hold a value of a restored state, if it could not be read."""
    digest = value.get(REFERENCE) if isinstance(value, dict) else None
    return file_name(digest) if isinstance(digest, str) else None


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _encoded(value: Any, depth: int = 2) -> str:
    """JSON, made in pieces: one call for megabytes would hold the GIL until samples were lost."""
    if depth and isinstance(value, dict):
        items = (f"{json.dumps(str(key))}:{_encoded(v, depth - 1)}" for key, v in value.items())
        return "{" + ",".join(items) + "}"
    if depth and isinstance(value, list) and value and isinstance(value[0], dict | list):
        return "[" + ",".join(_encoded(item, depth - 1) for item in value) + "]"
    return json.dumps(value, default=_plain, separators=(",", ":"))


def _decoded(text: str | bytes) -> Any:
    return json.loads(text, parse_constant=lambda _: None)  # JSON has no NaN.


def _known(value: Any) -> LargeValue | None:
    for large in _in_use:
        with suppress(ValueError):  # Arrays do not compare to one truth value.
            if large.value is value or large.value == value:
                return large
    return None


def separate(state: RecordedState) -> tuple[RecordedState, list[LargeValue]]:
    """A copy of the state as plain JSON with references in place of large values, and those.

    A large value is encoded once and then recognised, so it must not be altered afterwards.
    """
    small, found = {}, []
    with _encoding:
        for key, value in state.items():
            if (large := _known(value)) is None:
                if len(text := _encoded(value)) <= INLINE_BYTES:
                    small[key] = _decoded(text)
                    continue
                large = LargeValue(value, text, hashlib.sha256(text.encode()).hexdigest())
                _in_use.add(large)
            small[key] = {REFERENCE: large.digest}
            found.append(large)
    return small, found


def save(folder: Path, large: LargeValue) -> list[Path]:
    """Write a value's file, unless the folder has it already. Returns what was written."""
    path = folder / file_name(large.digest)
    with _saving:
        if path.is_file() and File.at(path).checksum("sha256") == large.digest:
            return []
        write_text(path, large.text)
    return [path]


def _load(folder: Folder, digest: str) -> tuple[Any, File] | None:
    name = file_name(digest)
    if isinstance(folder, DiskFolder) and not folder.has(name):
        # A run moves earlier recordings into a subfolder, and leaves the files that they share.
        folder = DiskFolder(folder.path.resolve().parent)
    with suppress(InputError, ValueError, RecursionError):
        file = folder.file(name)
        if file.size <= _MAX_BYTES and file.checksum("sha256") == digest:
            return _decoded(file.read(0, file.size)), file
    return None


def restore(contents: Contents, folder: Folder) -> None:
    """Put large values in place of their references, wherever they can be read."""
    loaded: dict[str, tuple[Any, File] | None] = {}
    for number, change in enumerate(contents.changes):
        state = dict(change.state)
        for key, value in change.state.items():
            digest = value.get(REFERENCE) if isinstance(value, dict) else None
            if not (isinstance(digest, str) and re.fullmatch("[0-9a-f]{64}", digest)):
                continue
            if digest not in loaded:
                loaded[digest] = _load(folder, digest)
            if found := loaded[digest]:
                state[key] = found[0]
            else:
                contents.warn(
                    "settings_missing",
                    f"its {key.replace('_', ' '):.40} is in {file_name(digest)}, which is missing "
                    "or damaged. Copy that file from the original folder.",
                )
        contents.changes[number] = replace(change, state=state)
    contents.paths += paths_of(*(found[1] for found in loaded.values() if found))
