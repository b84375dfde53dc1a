"""Reading the JSON of SigMF metadata: lenient about form, and strict about sample positions."""

import difflib
import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from dsp.errors import InputError
from hardware.captures.model.contents import Contents
from hardware.captures.model.files import File
from hardware.tables.text import decode_text

MAX_METADATA_BYTES = 128 << 20

# A misspelling of one of these would move samples, so it is refused rather than passed over.
_PLACING = (
    "datatype num_channels dataset offset trailing_bytes sample_start global_index header_bytes"
)
_GLOBAL = (
    "datatype sample_rate author collection dataset data_doi description hw license metadata_only "
    "meta_doi num_channels offset recorder sha512 trailing_bytes version geolocation extensions"
)
_KEYS = {
    "global": _GLOBAL.split(),
    "captures": [
        *("sample_start", "datetime", "frequency", "global_index", "header_bytes", "geolocation"),
        "length",  # Left over from before version 1.
    ],
    "annotations": [
        *("sample_start", "sample_count", "freq_lower_edge", "freq_upper_edge", "label"),
        *("comment", "generator", "uuid", "description", "latitude", "longitude"),
    ],
}


def read_json(file: File) -> dict[str, Any]:
    if file.size > MAX_METADATA_BYTES:
        raise InputError(
            f"{file.name}: larger than the limit of {MAX_METADATA_BYTES:,} bytes for metadata. "
            "Is it the right file?"
        )

    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table = dict(pairs)
        if len(table) < len(pairs):
            for key, value in pairs:
                if key.startswith("core:") and table[key] != value:
                    raise InputError(f"{file.name}: {key:.40} has two values. Remove one.")
        return table

    # Only descriptions can hold more than ASCII, so an old code page does no harm.
    text = decode_text(file.read(0, file.size), file.name, legacy=True).rstrip("\0")
    try:
        document = json.loads(text, object_pairs_hook=once, strict=False)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file.name}: not valid JSON: {error}. Correct it there, or copy the file again."
        ) from None
    if not isinstance(document, dict):
        raise InputError(
            f"{file.name}: not SigMF metadata, which is a JSON object. Check the path."
        )
    return document


@dataclass(frozen=True)
class Fields:
    """One object of the metadata, and the words with which a message names it."""

    table: dict[str, Any]
    where: str

    def refuse(self, key: str, wanted: str) -> InputError:
        value = json.dumps(self.table.get(key))
        return InputError(
            f"{self.where}: {key} is {value:.60}, not {wanted}. Correct the metadata.",
            code="bad_metadata",
            key=key,
        )

    def count(self, key: str) -> int | None:
        """A whole number, which some tools write as 2.0 or "2"."""
        value = self.table.get(key)
        if value is None:
            return None
        if isinstance(value, str) and value.strip().isdecimal() and len(value) < 30:
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is not int or not 0 <= value < 2**62:
            raise self.refuse(key, "a whole number, 0 or more")
        return value

    def items(self, key: str, kind: type) -> list[Any]:
        values = self.table.get(key) or []
        if not isinstance(values, list) or not all(type(value) is kind for value in values):
            word = {str: "texts", int: "whole numbers", dict: "objects"}[kind]
            raise self.refuse(key, f"a list of {word}")
        return values


@lru_cache(maxsize=256)
def _nearest(section: str, key: str) -> str | None:
    word = key.lower().partition(":")[2] or key.lower()
    near = difflib.get_close_matches(word, _KEYS[section], n=1, cutoff=0.7)
    return near[0] if near else None


def check_keys(contents: Contents, section: str, tables: list[Any]) -> None:
    """Report keys that look like SigMF's own and are not."""
    tables = [table for table in tables if isinstance(table, dict)]
    keys = {key for table in tables for key in table} - {f"core:{k}" for k in _KEYS[section]}
    for key in sorted(keys)[:200]:
        space, colon, word = key[:80].lower().partition(":")
        like_core = word in _KEYS[section] and difflib.get_close_matches(space, ["core"], 1, 0.75)
        if colon and space != "core" and not like_core:
            continue
        near = _nearest(section, key[:80])
        if near and all(f"core:{near}" in table for table in tables if key in table):
            near = None
        if near and near in _PLACING.split() and section != "annotations":
            raise InputError(
                f"{contents.name}: {key:.60} in {section} is not a SigMF key, and the samples "
                f"cannot be placed without it. Write core:{near}, or remove it."
            )
        if near or colon:
            hint = f" Was core:{near} meant?" if near else ""
            contents.warn(
                "unknown_key", f"{key:.60} is not a SigMF key of {section}: ignored.{hint}"
            )
