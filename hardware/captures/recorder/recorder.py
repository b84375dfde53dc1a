"""The recorder: feeds or a beam to SigMF, without ever holding up a live stream."""

import errno
import math
import shutil
import tempfile
import uuid
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from dsp import notices
from dsp.errors import InputError, RunError, explain
from dsp.notices import Notice, info
from hardware.captures.model.contents import Geolocation, RecordedState
from hardware.captures.recorder.part import Part
from hardware.captures.sigmf.extension import (
    DATA,
    META,
    apply_edits,
    difference,
    part_name,
    split_part_name,
)
from hardware.captures.sigmf.large_settings import LargeValue, save, separate
from hardware.runtime.held import HeldFolder
from hardware.runtime.worker import BoundedWorker
from hardware.source import Block, Mark

QUEUE_BYTES = 512 << 20
# What a queued block costs beside its samples, so that tiny blocks are bounded too.
_BLOCK_BYTES = 1024
_KEPT_NOTES = 16
# A new part begins here, so that however long a recording runs, its metadata can be read.
MAX_JOURNAL_BYTES = 16 << 20
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass
class _Writer:
    """Turns blocks and changes into the parts of one recording, on one thread at a time.

    States come as `separate` returns them.
    """

    stem: Path
    state: RecordedState | None
    """As far as the metadata on disk has it."""
    unsaved: list[LargeValue]
    fields: dict[str, Any]
    real: bool
    split_bytes: int | None
    split_s: float | None
    first_part: int

    def __post_init__(self) -> None:
        self._latest_state = self.state
        self._pending: list[dict[str, Any]] = []
        self._saved: set[str] = set()
        self._part: Part | None = None
        self._part_start = self._shift = 0
        self._stop: int | None = None
        self.paths: list[Path] = []
        """The metadata and the data file of each part."""
        self.settings_paths: list[Path] = []
        self.samples = 0

    def change(self, index: int, label: str, new: RecordedState, large: list[LargeValue]) -> None:
        self.unsaved += large
        edits = difference(self._latest_state, new)
        self._pending.append({"global_index": index + self._shift, "label": label, "edits": edits})
        self._latest_state = new

    def _save_large(self) -> None:
        """Large values reach the disk before the metadata that refers to them."""
        while self.unsaved:
            if (large := self.unsaved[-1]).digest not in self._saved:
                self.settings_paths += save(self.stem.parent, large)
                self._saved.add(large.digest)
            self.unsaved.pop()

    def _room(self, part: Part, block: Block) -> int:
        """How many of the block's samples belong in this part."""
        if not part.takes(block) or (part.samples and part.journal.size > MAX_JOURNAL_BYTES):
            return 0
        room = len(block)
        if self.split_bytes:
            room = min(room, max(1, self.split_bytes // part.frame_bytes) - part.samples)
        if self.split_s:
            length = max(1, round(self.split_s * block.tuning.sample_rate_hz))
            room = min(room, self._part_start + length - block.start)
        return room

    def _next_part(self, block: Block) -> Part:
        self._close_part({"luneburg:continued": True})
        number = len(self.paths) // 2 + self.first_part
        fields: dict[str, Any] = self.fields | {"luneburg:part": number}
        if self.state is not None:
            fields["luneburg:state"] = self.state
        stem = self.stem.with_name(part_name(self.stem.name, number))
        self._part, self._part_start = Part(stem, block, self.real, fields), block.start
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
            notes = (*block.notes, info("went_back", f"The stream went back by {jump:,} samples."))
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
                self.state = apply_edits(self.state, change["edits"])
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
            self.unsaved.clear()
            self._close_part(fields)


def existing_parts(stem: Path) -> list[Path]:
    """The files of every part of the recording at `stem`."""
    if not stem.parent.is_dir():
        return []
    return sorted(
        path
        for path in stem.parent.iterdir()
        if path.suffix.lower() in (META, DATA)
        and stem.name in (path.stem, split_part_name(path.stem)[0])
    )


def _site_of(state: RecordedState | None) -> Geolocation | None:
    station = (state or {}).get("station")
    if not (isinstance(station, dict) and isinstance(site := station.get("site"), dict)):
        return None
    return Geolocation.of(*map(site.get, ("longitude_deg", "latitude_deg", "height_m")))


class Recorder:
    """Writes `stem`.sigmf-meta and -data, and further parts as `stem`.part0002 and so on.

    A `live` recorder writes from its own thread and counts what the disk loses. Any other
    writes at once and raises RunError. With `real`, only the real parts are stored. The disk
    counts as full once only `reserve_bytes` are free. `site` stands in where the state has none.
    A state's large values must not be altered after they are handed over.

    Recorders on several computers share an `identity`, and add `fields` to their headers. One
    that is to `resume` a recording puts its parts after those that are there.
    """

    def __init__(
        self,
        stem: Path,
        *,
        state: RecordedState | None,
        description: str,
        live: bool,
        overwrite: bool = False,
        split_bytes: int | None = None,
        split_s: float | None = None,
        real: bool = False,
        reserve_bytes: int = 0,
        site: Geolocation | None = None,
        identity: str | None = None,
        fields: dict[str, object] | None = None,
        resume: bool = False,
    ) -> None:
        if not all(limit is None or 0 < limit < math.inf for limit in (split_bytes, split_s)):
            raise InputError(f"{stem}: the size or time of a part must be finite and above 0.")
        earlier, first_part = existing_parts(stem), 1
        if resume:
            earlier, first_part = (
                [],
                1 + max((split_part_name(p.stem)[1] for p in earlier), default=0),
            )
        if earlier and not overwrite:
            text = f"{earlier[0]} exists. Choose another place, or give ‹overwrite›."
            raise InputError(text, code="exists")
        try:
            stem.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=stem.parent).close()
            # Unlinked rather than cut, so that whoever has them mapped is not killed.
            for path in earlier:
                path.unlink()
        except OSError as error:
            kind = RunError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
            raise kind(
                f"{stem.parent}: cannot record there: {error.strerror}. Choose another folder."
            ) from None
        self._stem, self._reserve_bytes = stem, reserve_bytes
        fields = {"core:description": description} | (fields or {})
        if site := _site_of(state) or site:
            fields["core:geolocation"] = site.point
        fields["luneburg:recording"] = identity or str(uuid.uuid4())
        # While these are held, the same values in a later state need no encoding.
        small, self._large = (None, []) if state is None else separate(state)
        self._folder = HeldFolder(stem.parent)
        held = self._folder.anchor / stem.name
        self._writer = _Writer(
            held, small, [*self._large], fields, real, split_bytes, split_s, first_part
        )
        self._closed, self._live = False, live
        self._fault: Notice | None = None
        self._notes: tuple[Notice, ...] = ()
        # Only the worker writes these two.
        self._failed = 0
        self._failed_notes: tuple[Notice, ...] = ()
        self._worker = BoundedWorker("recorder", live=live, capacity=QUEUE_BYTES if live else 0)

    @property
    def samples(self) -> int:
        """Samples per channel that are on the disk."""
        return self._writer.samples

    @property
    def lost_samples(self) -> int:
        """Samples per channel that the recorder was given and the disk did not take."""
        return self._worker.dropped + self._failed

    @property
    def notices(self) -> list[Notice]:
        """Why the recording is incomplete, with the remedy. It stays once it has happened."""
        if self._fault or not self._worker.dropped:
            return [self._fault] if self._fault else []
        text = (
            f"{self._stem}{DATA}: the disk is too slow, and samples were not recorded. "
            "Use a faster disk, fewer channels or a lower sample rate."
        )
        return [notices.warning("disk_too_slow", text, f"{self._stem}{DATA}")]

    @property
    def paths(self) -> list[Path]:
        """The metadata and the data file of each part so far, then any files of large settings."""
        written = self._writer.paths + self._writer.settings_paths
        return [self._stem.with_name(path.name) for path in written]

    def write(self, block: Block) -> None:
        if self._closed:
            raise ValueError("the recorder is closed")
        if self._notes:
            block, self._notes = replace(block, notes=self._notes + block.notes), ()
        size = block.samples.nbytes + _BLOCK_BYTES
        if not len(block):
            self._notes = block.notes
        elif not self._submit(partial(self._store, block, size), size, len(block)):
            self._notes = _carried_notes(
                block, "The disk was too slow to record the samples before these."
            )

    def change(self, index: int, label: str, state: RecordedState) -> None:
        """Note the whole state in force from a stream index on, best before writing that sample."""
        small, self._large = separate(state)
        self._submit(partial(self._writer.change, int(index), label, small, self._large))

    def close(self) -> None:
        """Write what is queued and finish the files. A recording of no samples leaves none.

        Raises RunError for any fault of the recorder's thread that `lost_samples` does not count.
        """
        if self._closed:
            return
        self._closed, self._large = True, []
        with closing(self._folder), closing(self._worker):
            self._submit(lambda: self._writer.close(self.lost_samples))

    def _submit(self, job: Callable[[], None], size: int = 0, samples: int = 0) -> bool:
        return self._worker.submit(partial(self._attempt, job), size, count=samples)

    def _attempt(self, job: Callable[[], None]) -> None:
        """Run a job. A live recording outlasts any fault that `lost_samples` counts."""
        failed = self._failed
        try:
            job()
        except FileNotFoundError:
            text = f"{self._stem}{DATA}: the recording's files were removed. Begin another."
            self._fault = notices.error("files_removed", text, f"{self._stem}{DATA}")
            if not self._live:
                raise RunError(text, code=self._fault.code) from None
        except Exception as error:
            if isinstance(error, OSError):
                cause = (
                    f": {error.strerror or error}. What was written can be replayed. "
                    "Free some space or record to another disk."
                )
            elif self._live:
                cause = f". {explain(error)}"
            else:
                raise
            text = f"{self._stem}{DATA}: the recording is incomplete{cause}"
            self._fault = notices.error("recording_incomplete", text, f"{self._stem}{DATA}")
            if not self._live or self._failed == failed:
                raise RunError(text, code=self._fault.code) from None

    def _store(self, block: Block, size: int) -> None:
        before = self._writer.samples
        if self._failed_notes:
            block = replace(block, notes=self._failed_notes + block.notes)
        try:
            reserve = self._reserve_bytes
            if reserve and shutil.disk_usage(self._folder.anchor).free < reserve + size:
                raise OSError(errno.ENOSPC, "the rest of the disk is kept for the beams")
            self._writer.write(block)
        finally:
            lost = len(block) - (self._writer.samples - before)
            self._failed += lost
            rest = block.cut(block.stop - lost, block.stop)
            note = "The disk refused the samples before these."
            self._failed_notes = _carried_notes(rest, note) if lost else ()


def _carried_notes(block: Block, note: str) -> tuple[Notice, ...]:
    """The notes of a lost block, and why it was lost, for the next block to carry."""
    return tuple(dict.fromkeys((*block.notes, info("samples_unrecorded", note))))[-_KEPT_NOTES:]
