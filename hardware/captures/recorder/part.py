"""Writing one pair of SigMF files. A segment's metadata always reaches the disk before its data."""

import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsp.arrays import Samples
from hardware.captures.model.files import Bytes
from hardware.captures.recorder.disk import WriteBehind
from hardware.captures.sigmf.extension import DATA, DECLARATION, META, SIGMF_VERSION, mark_names
from hardware.runtime.held import HeldFile
from hardware.source import Block, Mark
from hardware.tables.text import write_text
from hardware.times import format_utc

# Blocks that were cut from one another round their times separately.
_TIME_TOLERANCE_NS = 2
_TILE_BYTES = 4 << 20
_SAMPLE_BYTES = {"ci8": 2, "ci16_le": 4, "rf32_le": 4, "cf32_le": 8}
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
    """A SigMF metadata file that grows by one segment at a time and is valid at every instant.

    The list of segments ends in spaces, and a new segment overwrites some of them. A write that
    stays within one page is not cut short by a signal, and needs no new space on the disk. When
    the spaces run out, or a segment is longer than a page, the file is replaced by one with twice
    the room, so the work stays proportional to its length.
    """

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


def datatype_of(block: Block, real: bool) -> str:
    samples = block.samples
    if real or samples.dtype != np.int16:
        return "rf32_le" if real else "cf32_le"
    # Blocks hold 8-bit samples in 16 bits. Their full scale tells them, if the driver keeps to it.
    narrow = 1 / 128 <= block.scale <= 1 / 127 and -128 <= samples.min() <= samples.max() <= 127
    return "ci8" if narrow else "ci16_le"


def _transposed(values: Samples) -> Samples:
    channels, length = values.shape
    if channels == 1 or values.strides[0] < values.strides[1]:
        return np.ascontiguousarray(values.T)
    # Rows a power of two apart compete for the same cache lines, which makes a direct copy three
    # to five times slower than one through a tile whose rows are an odd number of lines apart.
    width = min(length, _TILE_BYTES // (channels * values.itemsize))
    line = 64 // values.itemsize
    tile = np.empty((channels, (-(-width // line) | 1) * line), values.dtype)
    result = np.empty((length, channels), values.dtype)
    for at in range(0, length, width):
        rows = values[:, at : at + width]
        tile[:, : rows.shape[1]] = rows
        result[at : at + width] = tile[:, : rows.shape[1]].T
    return result


def interleave(block: Block, datatype: str) -> Bytes:
    """The block as it is stored. numpy makes the copy, if one is needed, outside the GIL."""
    values: Samples
    if datatype == "rf32_le":
        values = block.iq().real
    elif datatype == "ci8":
        values = block.samples.astype(np.int8, order="C").view(np.uint16)[..., 0]
    elif datatype == "ci16_le":
        # Moving I and Q as one word is several times faster than moving each.
        pairs = block.samples if block.samples.strides[2] == 2 else block.samples.copy()
        values = pairs.view(np.uint32)[..., 0]
    else:
        values = block.iq()
    return _transposed(values).reshape(-1).view(np.uint8)


class Part:
    def __init__(self, stem: Path, first: Block, real: bool, fields: dict[str, Any]) -> None:
        self.meta_path, self.data_path = Path(f"{stem}{META}"), Path(f"{stem}{DATA}")
        self._real = real
        self._shape = self._shape_of(first)
        datatype, channels, sample_rate_hz = self._shape
        self.frame_bytes = channels * _SAMPLE_BYTES[datatype]
        self.samples = 0
        self.stop = first.start
        """The stream index after the last sample on disk."""
        header = {
            "core:version": SIGMF_VERSION,
            "core:datatype": datatype,
            "core:num_channels": channels,
            "core:sample_rate": sample_rate_hz,
            "core:recorder": "luneburg",
            "core:extensions": [DECLARATION],
        }
        self.journal = Journal(self.meta_path, header | fields)
        self._clock: Block | None = None
        """An empty block that stands for the open segment."""
        self._center_hz = first.tuning.center_hz
        self._events: list[tuple[int, Mark, list[tuple[str, str]]]] = []
        self._data = HeldFile(self.data_path, "xb")
        self._write_behind = WriteBehind(self._data.fileno())

    def _shape_of(self, block: Block) -> tuple[str, int, float]:
        rate_hz = float(block.tuning.sample_rate_hz)
        return datatype_of(block, self._real), len(block.samples), rate_hz

    def takes(self, block: Block) -> bool:
        """Whether the block fits the fields that SigMF has only once in a file."""
        return self._shape_of(block) == self._shape

    def _continues(self, block: Block) -> bool:
        clock = self._clock
        if clock is None or block.start != self.stop or block.notes:
            return False
        if any(
            getattr(clock, name) != getattr(block, name)
            for name in ("tuning", "scale", "marks", "clipped", "epoch", "gain_db")
        ):
            return False
        due_ns = clock.time_at(block.start)
        if due_ns is None or block.time_ns is None:
            return due_ns is block.time_ns
        return abs(due_ns - block.time_ns) <= _TIME_TOLERANCE_NS

    def describe(self, block: Block, changes: list[dict[str, Any]]) -> None:
        """Begin a new segment, unless the block simply continues the open one."""
        if self._continues(block) and not changes:
            return
        segment: dict[str, Any] = {
            "core:sample_start": self.samples,
            "core:global_index": int(block.start),
            "core:frequency": float(block.tuning.center_hz),
            "luneburg:epoch": int(block.epoch),
        }
        if gains := set(block.gain_db) - {None}:
            alike = len(gains) == 1 and None not in block.gain_db
            segment["luneburg:gain_db"] = block.gain_db[0] if alike else block.gain_db
        optional = {
            "core:datetime": None if block.time_ns is None else format_utc(block.time_ns),
            "luneburg:scale": float(block.scale) if self._shape[0].startswith("ci") else None,
            "luneburg:marks": mark_names(block.marks),
            "luneburg:clipped": [int(channel) for channel in block.clipped],
            "luneburg:notes": list(block.notes),
            "luneburg:changes": changes,
        }
        self.journal.append(segment | {key: value for key, value in optional.items() if value})
        events = [("change", change["label"]) for change in changes]
        events += [("note", note) for note in block.notes]
        if block.start > self.stop:
            events.append(("gap", f"{block.start - self.stop} samples lost"))
        if block.tuning.center_hz != self._center_hz:
            events.append(("retune", f"{block.tuning.center_hz:.12g} Hz"))
        self._events.append((self.samples, block.marks, events))
        self._clock = replace(block, samples=np.empty((0, 0), np.complex64))

    def write(self, block: Block) -> None:
        """Store a described block. After an OSError, `samples` and `stop` tell how much stayed."""
        data, done = interleave(block, self._shape[0]).data, 0
        offset = self.samples * self.frame_bytes
        try:
            self._data.check()
            while done < len(data):
                done += os.pwrite(self._data.fileno(), data[done:], offset + done)
            self._write_behind.follow(offset + done)
        finally:
            if whole := done // self.frame_bytes:
                self.samples += whole
                self.stop, self._center_hz = block.start + whole, block.tuning.center_hz
            if done < len(data):
                self._discard_incomplete()

    def _discard_incomplete(self) -> None:
        """Remove a partial sample, and an empty segment, which each retry would add again."""
        self._clock = None
        with suppress(OSError):
            self._data.truncate(self.samples * self.frame_bytes)
            position, _, events = self._events[-1]
            has_change = any(label == "change" for label, _ in events)
            if position == self.samples and not has_change and self.journal.retract():
                self._events.pop()

    def _annotations(self) -> list[dict[str, Any]]:
        """The flags and events again, in the form that other tools display."""
        found: list[dict[str, Any]] = []
        runs: dict[str, dict[str, Any]] = {}
        stops = [position for position, _, _ in self._events[1:]] + [self.samples]
        for (position, marks, events), stop in zip(self._events, stops, strict=True):
            if position == self.samples:
                break
            place = {"core:sample_start": position, "core:sample_count": 1}
            found += [place | {"core:label": label, "core:comment": text} for label, text in events]
            runs = {name: runs.get(name, {}) for name in mark_names(marks)}
            for name, run in runs.items():
                if not run:
                    run.update(place | {"core:label": name})
                    found.append(run)
                run["core:sample_count"] = stop - run["core:sample_start"]
        return found

    def close(self, fields: dict[str, Any]) -> None:
        """Finish the files, or remove them if they hold no sample."""
        with self._data:
            self._write_behind.close()
            self._data.check()
        if self.samples:
            self.journal.finish({"luneburg:samples": self.samples} | fields, self._annotations())
        else:
            self.meta_path.unlink(missing_ok=True)
            self.data_path.unlink(missing_ok=True)
