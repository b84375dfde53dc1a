"""A CSV file that grows by a row at a time, and that a slow disk cannot hold up."""

import csv
import errno
import os
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from io import StringIO
from pathlib import Path

from dsp.errors import RunError

_WAITING_ROWS = 4096


def utc_text(time_ns: int | None) -> str:
    """ISO 8601 to the microsecond, or nothing where the time is unknown."""
    if time_ns is None:
        return ""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=(time_ns + 500) // 1000)
    return f"{moment:%Y-%m-%dT%H:%M:%S.%f}Z"


class CsvLog:
    """If `live`, rows that the disk cannot take are counted; otherwise they raise RunError."""

    def __init__(self, path: Path, header: Iterable[object], *, live: bool) -> None:
        self.path, self._live = path, live
        self.trouble: str | None = None
        self._lost_rows = self._whole_bytes = 0
        self._file = path.open("wb", buffering=0)
        self._room = threading.Semaphore(_WAITING_ROWS)
        self._writer = ThreadPoolExecutor(1, "csv")
        self.write(header)

    def write(self, row: Iterable[object]) -> None:
        self._raise_trouble()
        if self._room.acquire(blocking=not self._live):
            self._writer.submit(self._append, list(row))
        else:
            self._lose("the disk is too slow")

    def _append(self, row: list[object]) -> None:
        try:
            text = StringIO()
            cells = (f"{cell:.8g}" if isinstance(cell, float) else cell for cell in row)
            csv.writer(text, lineterminator="\n").writerow(cells)
            line = text.getvalue().encode()
            if self._file.write(line) != len(line):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self._whole_bytes += len(line)
        except Exception as error:  # nobody else would hear of it in this thread
            self._lose(getattr(error, "strerror", None) or repr(error))
            with suppress(OSError):  # half a number would read as another number
                self._file.seek(self._whole_bytes)
                self._file.truncate()
        finally:
            self._room.release()

    def _lose(self, cause: str) -> None:
        self._lost_rows += 1
        self.trouble = f"{self.path}: {self._lost_rows:,} rows lost: {cause}. Use another disk."

    def _raise_trouble(self) -> None:
        if self.trouble and not self._live:
            raise RunError(self.trouble)

    def close(self) -> None:
        self._writer.shutdown()
        self._file.close()
        self._raise_trouble()
