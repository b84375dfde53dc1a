"""Reading one SigMF recording: lenient about its form, and strict about sample positions."""

import difflib
import json
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import or_
from pathlib import PureWindowsPath
from typing import Any

from dsp.errors import InputError
from dsp.notices import info
from hardware.captures.model.contents import (
    CLOCK_JITTER_NS,
    MIN_RATE_HZ,
    Change,
    Contents,
    Geolocation,
    Segment,
)
from hardware.captures.model.encoding import Encoding, from_datatype
from hardware.captures.model.files import File, paths_of
from hardware.captures.model.folders import Folder
from hardware.captures.model.stores import Interleaved
from hardware.captures.sigmf.extension import DATA, MAJOR_VERSION, MARKS, META, apply_edits
from hardware.source import Mark
from hardware.tables.text import decode_text
from hardware.times import parse_utc

MAX_METADATA_BYTES = 128 << 20
# These only describe the samples, so they can be read even where a file calls them required.
_HARMLESS = {"adsb", "antenna", "capture_details", "signal", "spatial", "traceability", "wifi"}
# Most tools write times to the microsecond.
_STAMP_NS = 1000
# Migration: recordings of version 1.0.0 have no epochs, and only a note that begins so tells that
# the channels took new phases.
_NEW_PHASES = ("The gain changes.", "the gain is now", "tuned to", "the radios stream again")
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


def _unreadable_extensions(header: Fields) -> list[str]:
    declared = header.table.get("core:extensions")
    required = []
    for entry in declared if isinstance(declared, list) else []:
        if not isinstance(entry, dict):
            continue
        name, version = str(entry.get("name")), str(entry.get("version"))
        if name == "luneburg":
            if version.partition(".")[0] != str(MAJOR_VERSION):
                raise InputError(
                    f"{header.where}: it uses version {version:.20} of the luneburg extension, "
                    f"and this program reads version {MAJOR_VERSION}. Install a newer luneburg."
                )
        elif entry.get("optional") is False and name not in _HARMLESS:
            required.append(name[:40])
    return required


def _encoding(header: Fields, contents: Contents) -> Encoding:
    datatype = header.table.get("core:datatype")
    encoding = from_datatype(datatype) if isinstance(datatype, str) else None
    causes = []
    if datatype is None:
        causes.append("core:datatype is missing")
    elif encoding is None:
        causes.append(f"core:datatype {datatype!r:.40} is not a SigMF datatype, as cf32_le is")
    if required := _unreadable_extensions(header):
        causes.append(f"it requires extensions unknown here ({', '.join(required[:8])})")
    if causes or encoding is None:
        raise InputError(
            f"{header.where}: {', and '.join(causes)}. Correct the metadata, or convert the "
            "recording with the tool that wrote it."
        )
    if encoding.width > 1 and "_" not in str(datatype):
        contents.warn("no_byte_order", f"{datatype} names no byte order: read as {encoding.name}.")
    if encoding.name == "ci32_le" and header.table.get("sdrangel:rx_bits") == 24:
        return replace(encoding, scale=2.0**-23)
    return encoding


def _dataset(folder: Folder, stem: str, header: Fields) -> File:
    if header.table.get("core:metadata_only") is True:
        raise InputError(
            f"{header.where}: core:metadata_only says that it comes without samples. "
            "Get the whole recording.",
            code="data_missing",
        )
    name = header.table.get("core:dataset") or stem + DATA
    if not isinstance(name, str):
        raise header.refuse("core:dataset", "the name of a file beside the metadata")
    # Some tools store a whole path, which must not lead out of the folder.
    name = PureWindowsPath(name).name if name != stem + DATA else name
    if not folder.has(name):
        raise InputError(
            f"{header.where}: its samples are missing. Put {name:.200} beside the metadata.",
            code="data_missing",
        )
    return folder.file(name)


def _positions(header: Fields, captures: list[Fields]) -> list[int]:
    """Each segment's first sample in the dataset."""
    positions: list[int] = []
    for number, capture in enumerate(captures):
        position = capture.count("core:sample_start")
        if position is None and number:
            # Before version 1, a segment could give its length instead.
            length = captures[number - 1].count("core:length")
            if length is None:
                raise capture.refuse("core:sample_start", "the number of its first sample")
            position = positions[-1] + length
        if positions and (position or 0) < positions[-1]:
            raise capture.refuse("core:sample_start", "after that of the segment before")
        positions.append(position or 0)
    # The specification counts from core:offset, but some tools count from the file's start.
    offset = header.count("core:offset") or 0
    return [position - offset for position in positions] if positions[0] >= offset else positions


def _annotated(segment: Segment, capture: Fields, channels: int) -> Segment:
    """The segment with what our extension says of it."""
    names = capture.items("luneburg:marks", str)
    if not MARKS.keys() >= set(names):
        raise InputError(
            f"{capture.where}: luneburg:marks has a flag other than {', '.join(MARKS)}. "
            "Install a newer luneburg, or correct the metadata."
        )
    clipped = capture.items("luneburg:clipped", int)
    if not all(0 <= channel < channels for channel in clipped):
        raise capture.refuse("luneburg:clipped", "a list of its channels")
    notes = [
        info("phases_changed" if text.startswith(_NEW_PHASES) else "recorded_note", text)
        for text in capture.items("luneburg:notes", str)
    ]
    if "luneburg:gain_db" in capture.table:
        segment = replace(segment, gain_db=_gains(capture, channels))
    if not (names or clipped or notes):
        return segment
    marks = reduce(or_, (MARKS[name] for name in names), Mark.NONE)
    return replace(segment, marks=marks, clipped=tuple(clipped), notes=tuple(notes))


def _gains(capture: Fields, channels: int) -> tuple[float | None, ...]:
    stated = capture.table["luneburg:gain_db"]
    gains = tuple(stated) if isinstance(stated, list) else (stated,) * channels
    checked = gains if isinstance(stated, list) else gains[:1]
    if len(gains) != channels or not all(
        gain is None or (type(gain) in (int, float) and abs(gain) < 1000) for gain in checked
    ):
        raise capture.refuse("luneburg:gain_db", "a gain in dB, or a list of one for each channel")
    return gains


def _scaled(encoding: Encoding, capture: Fields) -> Encoding:
    scale = capture.table.get("luneburg:scale", encoding.scale)
    if type(scale) not in (int, float) or not 1e-30 < scale < 1e30:
        raise capture.refuse("luneburg:scale", "a number above 0")
    return encoding if scale == encoding.scale else replace(encoding, scale=float(scale))


def _follow(before: Segment, segment: Segment, contents: Contents) -> list[Segment]:
    """Without core:global_index, only the times can tell that a segment does not follow on."""
    due_ns = before.time_at(segment.start)
    if due_ns is None or segment.time_ns is None:
        return [segment]
    if (error_ns := abs(segment.time_ns - due_ns)) <= CLOCK_JITTER_NS:
        if error_ns > max(_STAMP_NS, 1e9 / (before.sample_rate_hz or 1)):
            contents.warn(
                "time_jitter",
                f"its times step by up to {CLOCK_JITTER_NS / 1e6:g} ms between segments. "
                "That is taken for the jitter of a computer's clock, and may be a loss.",
            )
        return [segment]
    contents.warn(
        "time_jump",
        "its times jump between segments, and it does not say how many samples were "
        "lost there. Each such place is flagged as a loss.",
    )
    return segment.after_time_jump(segment.time_ns - due_ns)


def _segments(
    header: Fields, captures: list[Fields], store: Interleaved, contents: Contents
) -> list[Segment]:
    frame = store.channels * store.encoding.sample_bytes
    rate = header.table.get("core:sample_rate")
    rate_hz = contents.stated_hz(rate, "core:sample_rate", MIN_RATE_HZ)
    positions = _positions(header, captures)
    if positions[0]:
        contents.warn(
            "undescribed", f"no segment describes its first {positions[0]:,} samples: left out."
        )
    end = store.file.size - (header.count("core:trailing_bytes") or 0)
    at, index = positions[0] * frame, (header.count("core:offset") or 0) + positions[0]
    segments: list[Segment] = []
    last_time_ns = None
    for number, capture in enumerate(captures):
        at += capture.count("core:header_bytes") or 0
        last = number + 1 == len(captures)
        length = 0 if last else positions[number + 1] - positions[number]
        if cut := last or at + length * frame > end:
            length = contents.whole_frames(max(0, end - at), store.encoding)
        stated = capture.count("core:global_index")
        if stated is not None and segments and stated < segments[-1].stop:
            raise capture.refuse("core:global_index", "past the end of the segment before")
        index = index if stated is None else stated
        moment = capture.table.get("core:datetime")
        time_ns = parse_utc(moment, to_the_second=True)
        if moment is not None and time_ns is None:
            contents.warn("impossible_value", "core:datetime is not an ISO 8601 time: ignored.")
        center_hz = contents.stated_hz(capture.table.get("core:frequency"), "core:frequency")
        part, encoding = store.file.part(at, end - at), _scaled(store.encoding, capture)
        samples = Interleaved(part, store.channels, encoding)
        epoch = capture.count("luneburg:epoch")
        segment = Segment(index, length, samples, 0, rate_hz, center_hz, time_ns, epoch=epoch)
        segment = _annotated(segment, capture, store.channels)
        if length and segments and "luneburg:recording" not in header.table:
            if time_ns is not None and time_ns == last_time_ns:
                contents.warn("time_repeats", "segments repeat a core:datetime: the first counts.")
                segment = replace(segment, time_ns=segments[-1].time_at(index))
            counted = stated is not None
            segments += [segment] if counted else _follow(segments[-1], segment, contents)
        elif length:
            segments.append(segment)
        at, index, last_time_ns = at + length * frame, index + length, time_ns
        if cut:
            if not last or (number and not length):
                contents.warn(
                    "cut_short", "the data ends before the last segment. It was cut short."
                )
            break
    return segments


def _changes(header: Fields, captures: list[Fields], start: int, stop: int) -> list[Change]:
    state: Any = header.table.get("luneburg:state")
    if not isinstance(state, dict | None):
        raise header.refuse("luneburg:state", "an object")
    changes = [] if state is None else [Change(start, "", state)]
    for holder in (*captures, header):
        for entry in holder.items("luneburg:changes", dict):
            index = Fields(entry, holder.where).count("global_index")
            try:
                state = apply_edits(state, entry["edits"])
            except (LookupError, TypeError, ValueError, AttributeError, RecursionError):
                state = None
            if index is None or not isinstance(state, dict):
                raise holder.refuse("luneburg:changes", "a list of changes that fit the state")
            if index < stop:
                changes.append(Change(index, str(entry.get("label", "")), state))
    return changes


def read_recording(folder: Folder, stem: str) -> tuple[Contents, Fields]:
    """The contents, and the global object of the metadata."""
    file = folder.file(stem + META)
    name, document = file.name, Fields(read_json(file), file.name)
    if not isinstance(document.table.get("global"), dict):
        raise InputError(f'{name}: it has no "global" object, so it is not SigMF. Check the path.')
    header = Fields(document.table["global"], name)
    contents = Contents(name, "SigMF", description=str(header.table.get("core:description") or ""))
    if isinstance(document.table.get("captures"), dict):
        document.table["captures"] = [document.table["captures"]]
    if "captures" not in document.table:
        contents.warn("undescribed", 'it has no "captures", so no frequency, time or gap is known.')
    tables = document.items("captures", dict) or [{}]
    annotations = document.table.get("annotations")
    check_keys(contents, "global", [header.table])
    check_keys(contents, "captures", tables)
    check_keys(contents, "annotations", annotations if isinstance(annotations, list) else [])
    encoding = _encoding(header, contents)
    stated_channels = header.count("core:num_channels")
    contents.set_layout(encoding.name, 1 if stated_channels is None else stated_channels)
    data = _dataset(folder, stem, header)
    captures = [Fields(table, f"{name}, segment {n}") for n, table in enumerate(tables)]
    store = Interleaved(data, contents.channels, encoding)
    segments = contents.segments = _segments(header, captures, store, contents)
    start, stop = (segments[0].start, segments[-1].stop) if segments else (0, 0)
    contents.changes, contents.paths = _changes(header, captures, start, stop), paths_of(file, data)
    if (checksum := header.table.get("core:sha512")) and isinstance(checksum, str):
        contents.checksums.append((data, checksum))
    for point in (table.get("core:geolocation") for table in (tables[0], header.table)):
        if isinstance(point, dict) and isinstance(point.get("coordinates"), list):
            contents.site = contents.site or Geolocation.of(*point["coordinates"])
    return contents, header
