"""A file that grows by a row at a time, on a thread of its own so that nobody waits for it."""

import errno
import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

from dsp.errors import RunError
from dsp.notices import Notice, warning
from hardware.runtime.worker import BoundedWorker

Row = TypeVar("Row")

_WAITING_ROWS = 4096


class RowLog(Generic[Row]):
    """If `live`, rows that the disk cannot take are counted; otherwise they raise RunError."""

    def __init__(self, path: Path, *, live: bool) -> None:
        self.path, self._live = path, live
        self._failed_rows, self._cause = 0, "the disk is too slow"
        self._file = path.open("wb", buffering=0)
        self._worker = BoundedWorker("rows", live=live, capacity=_WAITING_ROWS)

    @property
    def notices(self) -> list[Notice]:
        lost = self._failed_rows + self._worker.dropped
        text = f"{self.path}: {lost:,} rows lost: {self._cause}. Use another disk."
        return [warning("rows_lost", text, str(self.path))] if lost else []

    def write(self, row: Row) -> None:
        """Queue a row, which must not change afterwards."""
        self._worker.submit(partial(self._try_to_append, row))

    def close(self) -> None:
        with self._file:
            self._worker.close()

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
        except Exception as error:  # A live run goes on, whatever keeps a row from its file.
            self._cause = getattr(error, "strerror", None) or repr(error)
            self._failed_rows += 1
            with suppress(OSError):
                self._roll_back()
            if not self._live:
                raise RunError(*self.notices, code="rows_lost", key=str(self.path)) from None
