"""The recorder: feeds or a beam to SigMF, without ever holding up a live stream."""

import errno
import math
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from dsp import notices
from dsp.errors import InputError, RunError, explain
from dsp.notices import Notice
from hardware.captures.model.contents import State
from hardware.captures.model.site import Geolocation, site_in_state
from hardware.captures.recorder.writer import Writer
from hardware.captures.sigmf.extension import DATA, META, split_part_name
from hardware.captures.sigmf.large_settings import separate
from hardware.runtime.worker import BoundedWorker
from hardware.source import Block

QUEUE_BYTES = 512 << 20
# What a queued block costs beside its samples, so that tiny blocks are bounded too.
_BLOCK_BYTES = 1024
_KEPT_NOTES = 16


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


class Recorder:
    """Writes `stem`.sigmf-meta and -data, and further parts as `stem`.part0002 and so on.

    A `live` recorder writes from its own thread and counts what the disk loses. Any other
    writes at once and raises RunError. With `real`, only the real parts are stored. The disk
    counts as full once only `reserve_bytes` are free. `site` stands in where the state has none.
    A state's large values must not be altered after they are handed over.
    """

    def __init__(
        self,
        stem: Path,
        *,
        state: State | None,
        description: str,
        live: bool,
        overwrite: bool = False,
        split_bytes: int | None = None,
        split_s: float | None = None,
        real: bool = False,
        reserve_bytes: int = 0,
        site: Geolocation | None = None,
    ) -> None:
        if not all(limit is None or 0 < limit < math.inf for limit in (split_bytes, split_s)):
            raise InputError(f"{stem}: the size or time of a part must be finite and above 0.")
        self.check_free(stem, overwrite)
        try:
            stem.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=stem.parent).close()
            # Unlinked rather than cut, so that whoever has them mapped is not killed.
            for path in existing_parts(stem):
                path.unlink()
        except OSError as error:
            kind = RunError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
            raise kind(
                f"{stem.parent}: cannot record there: {error.strerror}. Choose another folder."
            ) from None
        self._stem, self._reserve_bytes = stem, reserve_bytes
        fields: dict[str, object] = {"core:description": description}
        if site := site_in_state(state) or site:
            fields["core:geolocation"] = site.geolocation
        # While these are held, the same values in a later state need no encoding.
        small, self._large = (None, []) if state is None else separate(state)
        self._writer = Writer(stem, small, self._large, fields, real, split_bytes, split_s)
        self._closed, self._live = False, live
        self._fault: Notice | None = None
        self._notes: tuple[str, ...] = ()
        # Only the worker writes these two.
        self._failed = 0
        self._failed_notes: tuple[str, ...] = ()
        self._worker = BoundedWorker("recorder", live=live, capacity=QUEUE_BYTES if live else 0)

    @staticmethod
    def check_free(stem: Path, overwrite: bool) -> None:
        """Refuse to go on if a recording at `stem` would replace files without `overwrite`."""
        if not overwrite and (found := existing_parts(stem)):
            raise InputError(f"{found[0]} exists. Choose another place, or give --overwrite.")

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
        return self._writer.paths + self._writer.settings_paths

    def write(self, block: Block) -> None:
        if self._closed:
            raise ValueError("the recorder is closed")
        if self._notes:
            block, self._notes = replace(block, notes=self._notes + block.notes), ()
        size = block.samples.nbytes + _BLOCK_BYTES
        store = partial(self._attempt, partial(self._store, block, size))
        if not len(block):
            self._notes = block.notes
        elif not self._worker.submit(store, size, count=len(block)):
            self._notes = _carried_notes(
                block, "The disk was too slow to record the samples before these."
            )

    def change(self, index: int, label: str, state: State) -> None:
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
        self._submit(lambda: self._writer.close(self.lost_samples))
        self._worker.close()

    def _submit(self, job: Callable[[], None]) -> None:
        """Queue a job that is never dropped."""
        self._worker.submit(partial(self._attempt, job), 0)

    def _attempt(self, job: Callable[[], None]) -> None:
        """Run a job. A live recording outlasts any fault that `lost_samples` counts."""
        failed = self._failed
        try:
            job()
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
            self._fault = notices.error("recording_incomplete", text)
            if not self._live or self._failed == failed:
                raise RunError(text, code=self._fault.code) from None

    def _store(self, block: Block, size: int) -> None:
        before = self._writer.samples
        if self._failed_notes:
            block = replace(block, notes=self._failed_notes + block.notes)
        try:
            reserve = self._reserve_bytes
            if reserve and shutil.disk_usage(self._stem.parent).free < reserve + size:
                raise OSError(errno.ENOSPC, "the rest of the disk is kept for the beams")
            self._writer.write(block)
        finally:
            lost = len(block) - (self._writer.samples - before)
            self._failed += lost
            rest = block.cut(block.stop - lost, block.stop)
            note = "The disk refused the samples before these."
            self._failed_notes = _carried_notes(rest, note) if lost else ()


def _carried_notes(block: Block, note: str) -> tuple[str, ...]:
    """The notes of a lost block, and why it was lost, for the next block to carry."""
    return tuple(dict.fromkeys((*block.notes, note)))[-_KEPT_NOTES:]
