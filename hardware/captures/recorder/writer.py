"""Turning a stream of blocks and changes into the parts of one recording."""

import errno
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

from hardware.captures.model.contents import State
from hardware.captures.recorder.part import Part
from hardware.captures.sigmf.edits import apply_edits, difference
from hardware.captures.sigmf.extension import part_name
from hardware.captures.sigmf.large_settings import LargeValue, save
from hardware.source import Block, Mark

# A new part begins here, so that however long a recording runs, its metadata can be read.
MAX_JOURNAL_BYTES = 16 << 20
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Writer:
    """Used by one thread at a time. States come as `separate` returns them."""

    def __init__(
        self,
        stem: Path,
        state: State | None,
        large: list[LargeValue],
        fields: dict[str, Any],
        real: bool,
        split_bytes: int | None,
        split_s: float | None,
    ) -> None:
        self._stem, self._real = stem, real
        self._split_bytes, self._split_s = split_bytes, split_s
        self._fields = fields | {"luneburg:recording": str(uuid.uuid4())}
        self._state = state
        """The state as far as the metadata on disk has it."""
        self._latest_state = self._state
        self._pending: list[dict[str, Any]] = []
        self._unsaved = list(large)
        self._saved: set[str] = set()
        self._part: Part | None = None
        self._part_start = 0
        self._shift = 0
        self._stop: int | None = None
        self.paths: list[Path] = []
        """The metadata and the data file of each part."""
        self.settings_paths: list[Path] = []
        self.samples = 0

    def change(self, index: int, label: str, new: State, large: list[LargeValue]) -> None:
        self._unsaved += large
        edits = difference(self._latest_state, new)
        self._pending.append({"global_index": index + self._shift, "label": label, "edits": edits})
        self._latest_state = new

    def _save_large(self) -> None:
        """Large values reach the disk before the metadata that refers to them."""
        while self._unsaved:
            if (large := self._unsaved[-1]).digest not in self._saved:
                self.settings_paths += save(self._stem.parent, large)
                self._saved.add(large.digest)
            self._unsaved.pop()

    def _room(self, part: Part, block: Block) -> int:
        """How many of the block's samples belong in this part."""
        if not part.takes(block) or (part.samples and part.journal.size > MAX_JOURNAL_BYTES):
            return 0
        room = len(block)
        if self._split_bytes:
            room = min(room, max(1, self._split_bytes // part.frame_bytes) - part.samples)
        if self._split_s:
            length = max(1, round(self._split_s * block.tuning.sample_rate_hz))
            room = min(room, self._part_start + length - block.start)
        return room

    def _next_part(self, block: Block) -> Part:
        self._close_part({"luneburg:continued": True})
        number = len(self.paths) // 2 + 1
        fields: dict[str, Any] = self._fields | {"luneburg:part": number}
        if self._state is not None:
            fields["luneburg:state"] = self._state
        stem = self._stem.with_name(part_name(self._stem.name, number))
        self._part, self._part_start = Part(stem, block, self._real, fields), block.start
        self.paths += [self._part.meta_path, self._part.data_path]
        return self._part

    def _close_part(self, fields: dict[str, Any]) -> None:
        part, self._part = self._part, None
        if part:
            if not part.samples:
                del self.paths[-2:]
            try:
                part.close(fields)
            except OSError as error:
                # The metadata on a full disk is valid as it is, and lacks only the closing fields.
                if error.errno not in _NO_ROOM:
                    raise

    def _in_order(self, block: Block) -> Block:
        """SigMF's indices only rise, so a stream that goes back is renumbered and flagged."""
        if self._stop is not None and block.start + self._shift < self._stop:
            jump = self._stop - block.start - self._shift
            self._shift += jump
            for change in self._pending:
                change["global_index"] += jump if change["global_index"] < self._stop else 0
            notes = (*block.notes, f"The stream went back by {jump:,} samples.")
            block = replace(block, marks=block.marks | Mark.LOST, notes=notes)
        self._stop = block.stop + self._shift
        return replace(block, start=block.start + self._shift) if self._shift else block

    def write(self, block: Block) -> None:
        """Store a block. After an OSError, `samples` tells how much of it stayed."""
        block = self._in_order(block)
        self._save_large()
        while len(block):
            part = self._part
            if part is None or self._room(part, block) <= 0:
                part = self._next_part(block)
            stop = block.start + self._room(part, block)
            due = 0
            for change in self._pending:
                if change["global_index"] > block.start:
                    stop = min(stop, change["global_index"])
                    break
                due += 1
            piece = block.cut(block.start, stop)
            part.describe(piece, self._pending[:due])
            for change in self._pending[:due]:
                self._state = apply_edits(self._state, change["edits"])
            del self._pending[:due]
            self.samples -= part.samples
            try:
                part.write(piece)
            finally:
                self.samples += part.samples
            block = block.cut(stop, block.stop)

    def close(self, lost_samples: int) -> None:
        fields: dict[str, Any] = {"luneburg:unrecorded_samples": lost_samples}
        # A change that was reported after its sample had been written is still true.
        late = [c for c in self._pending if self._part and c["global_index"] < self._part.stop]
        try:
            if late:
                self._save_large()
                fields["luneburg:changes"] = late
        finally:
            self._unsaved.clear()
            self._close_part(fields)
