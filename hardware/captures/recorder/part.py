"""Writing one pair of SigMF files. A segment's metadata always reaches the disk before its data."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsp.arrays import Samples
from hardware.captures.model.files import Bytes
from hardware.captures.recorder.disk import WriteBehind
from hardware.captures.recorder.journal import Journal
from hardware.captures.sigmf.extension import DATA, DECLARATION, META, SIGMF_VERSION, mark_names
from hardware.source import Block, Mark
from hardware.times import format_utc

# Blocks that were cut from one another round their times separately.
_TIME_TOLERANCE_NS = 2
_TILE_BYTES = 4 << 20
_SAMPLE_BYTES = {"ci8": 2, "ci16_le": 4, "rf32_le": 4, "cf32_le": 8}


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
        self._data = self.data_path.open("xb", buffering=0)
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
            for name in ("tuning", "scale", "marks", "clipped", "epoch")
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
        if self.samples:
            self.journal.finish({"luneburg:samples": self.samples} | fields, self._annotations())
        else:
            self.meta_path.unlink(missing_ok=True)
            self.data_path.unlink(missing_ok=True)
