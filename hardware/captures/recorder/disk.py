"""Checking beforehand that a disk is large and fast enough for a recording."""

import os
import shutil
import tempfile
import time
from contextlib import closing
from pathlib import Path

from hardware.captures.recorder.write_behind import WriteBehind

_PROBE_BYTES = 8 << 20
_PROBE_S = 0.2
# Any disk takes this much, so smaller rates are not worth a probe.
_SLOW_BYTES_PER_S = 4e6
# The page cache takes a recording this small whatever the speed of the disk.
_CACHED_BYTES = 256e6
_WARN_BELOW_S = 24 * 3600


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


def disk_warnings(
    folder: Path, bytes_per_s: float, duration_s: float | None, *, live: bool = True
) -> list[str]:
    """Warnings that the disk of `folder`, which need not exist yet, is too small or too slow.

    A stream that is not `live` waits for the disk, so only the size matters.
    """
    place = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    free = shutil.disk_usage(place).free
    needed = bytes_per_s * (_WARN_BELOW_S if duration_s is None else duration_s)
    found = []
    if needed > free:
        found.append(
            f"{folder}: the disk will be full after {_duration(free / bytes_per_s)} "
            f"({free / 1e9:.3g} GB free, {bytes_per_s / 1e6:,.1f} MB/s to record). "
            "Free some space, record for less long or choose another disk."
        )
    if live and bytes_per_s > _SLOW_BYTES_PER_S and min(needed, free / 4) > _CACHED_BYTES:
        try:
            rate = write_rate(place)
        except OSError:
            return found  # The recorder itself reports a folder that cannot be written.
        if rate < bytes_per_s:
            found.append(
                f"{folder}: the disk took {rate / 1e6:,.0f} MB/s in a short trial, and the "
                f"recording needs {bytes_per_s / 1e6:,.0f} MB/s, so samples may be lost. "
                "Use a faster disk, fewer channels or a lower sample rate."
            )
    return found
