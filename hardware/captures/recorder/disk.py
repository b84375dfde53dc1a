"""Keeping a recording from filling the page cache, and checking that a disk can take it."""

import os
import shutil
import tempfile
import time
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from dsp.notices import Notice, warning
from hardware.runtime.worker import BoundedWorker

_ADVICE_BYTES = 64 << 20
_PROBE_BYTES = 8 << 20
_PROBE_S = 0.2
# Any disk takes this much, so smaller rates are not worth a probe.
_SLOW_BYTES_PER_S = 4e6
# The page cache takes a recording this small whatever the speed of the disk.
_CACHED_BYTES = 256e6
_WARN_BELOW_S = 24 * 3600


class WriteBehind:
    """Sends a growing file to the disk as it is written, and frees the memory that held it.

    Left alone, a recording fills all free memory first. Where new pages are slow to get, as in a
    virtual machine, that is slower than the disk. The advice can block, so it has a thread.
    Close this before the file.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._advised = descriptor, 0
        self._worker = BoundedWorker("write-behind", live=True, capacity=1)

    def follow(self, size: int) -> None:
        due = size >= self._advised + _ADVICE_BYTES and hasattr(os, "posix_fadvise")
        if due and self._worker.submit(partial(self._advise, size)):
            self._advised = size

    def _advise(self, size: int) -> None:
        with suppress(OSError):  # A file system may refuse advice, and no sample is lost by it.
            os.posix_fadvise(self._descriptor, 0, size, os.POSIX_FADV_DONTNEED)

    def close(self) -> None:
        self._worker.close()


def write_rate(folder: Path, seconds: float = _PROBE_S, limit_bytes: float = 256e6) -> float:
    """Bytes a second that really reach the disk, from a short trial with a nameless file."""
    data = os.urandom(1 << 16) * (_PROBE_BYTES >> 16)  # Zeros would flatter a compressing disk.
    with (
        tempfile.TemporaryFile(dir=folder, buffering=0) as file,
        closing(WriteBehind(file.fileno())) as behind,
    ):
        began, written = time.perf_counter(), 0
        while not written or (time.perf_counter() - began < seconds and written < limit_bytes):
            # Each round is as large as all before it, so a fast disk is not judged by its latency.
            for _ in range(max(1, written // _PROBE_BYTES)):
                written += file.write(data)
                behind.follow(written)
            os.fsync(file.fileno())
        return written / (time.perf_counter() - began)


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.1f} hours"


def check_disk(
    folder: Path, bytes_per_s: float, duration_s: float | None, *, live: bool = True
) -> list[Notice]:
    """Warnings that the disk of `folder`, which need not exist yet, is too small or too slow.

    A stream that is not `live` waits for the disk, so only the size matters.
    """
    place = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    free = shutil.disk_usage(place).free
    needed = bytes_per_s * (_WARN_BELOW_S if duration_s is None else duration_s)
    found = []
    if needed > free:
        text = (
            f"{folder}: the disk will be full after {_duration(free / bytes_per_s)} "
            f"({free / 1e9:.3g} GB free, {bytes_per_s / 1e6:,.1f} MB/s to record). "
            "Free some space, record for less long or choose another disk."
        )
        found.append(warning("disk_too_small", text))
    if live and bytes_per_s > _SLOW_BYTES_PER_S and min(needed, free / 4) > _CACHED_BYTES:
        try:
            rate = write_rate(place)
        except OSError:
            return found  # The recorder itself reports a folder that cannot be written.
        if rate < bytes_per_s:
            text = (
                f"{folder}: the disk took {rate / 1e6:,.0f} MB/s in a short trial, and the "
                f"recording needs {bytes_per_s / 1e6:,.0f} MB/s, so samples may be lost. "
                "Use a faster disk, fewer channels or a lower sample rate."
            )
            found.append(warning("disk_may_be_slow", text))
    return found
