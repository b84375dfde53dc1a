"""A file that grows by a row at a time, and that a slow disk cannot hold up."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar

from dsp.errors import RunError

Row = TypeVar("Row")

_WAITING_ROWS = 4096


class RowLog(Generic[Row]):
    """If `live`, rows that the disk cannot take are counted; otherwise they raise RunError."""

    def __init__(self, path: Path, *, live: bool) -> None:
        self.path, self._live = path, live
        self.trouble: str | None = None
        self._lost_rows = 0
        self._file = path.open("wb", buffering=0)
        self._room = threading.Semaphore(_WAITING_ROWS)
        self._writer = ThreadPoolExecutor(1, "rows")

    def write(self, row: Row) -> None:
        """Queue a row, which must not change afterwards."""
        self._raise_trouble()
        if self._room.acquire(blocking=not self._live):
            self._writer.submit(self._try_to_append, row)
        else:
            self._lose("the disk is too slow")

    def close(self) -> None:
        self._writer.shutdown()
        self._file.close()
        self._raise_trouble()

    def _append(self, row: Row) -> None:
        raise NotImplementedError

    def _roll_back(self) -> None:
        """Remove what a failed `_append` left."""
        raise NotImplementedError

    def _write_whole(self, data: bytes) -> None:
        if self._file.write(data) != len(data):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _try_to_append(self, row: Row) -> None:
        try:
            self._append(row)
        except Exception as error:  # nobody else would hear of it in this thread
            self._lose(getattr(error, "strerror", None) or repr(error))
            with suppress(OSError):
                self._roll_back()
        finally:
            self._room.release()

    def _lose(self, cause: str) -> None:
        self._lost_rows += 1
        self.trouble = f"{self.path}: {self._lost_rows:,} rows lost: {cause}. Use another disk."

    def _raise_trouble(self) -> None:
        if self.trouble and not self._live:
            raise RunError(self.trouble)
