"""CSV tables, and logs that grow by a row at a time on a thread of their own."""

import csv
import errno
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from dsp.errors import RunError
from dsp.notices import Notice, warning
from hardware.runtime.worker import BoundedWorker
from hardware.tables.text import write_text
from hardware.times import format_utc

Row = TypeVar("Row")

_WAITING_ROWS = 4096


def utc_text(time_ns: int | None) -> str:
    """ISO 8601 to the microsecond, or nothing where the time is unknown."""
    return "" if time_ns is None else format_utc(time_ns + 500, 6)


def write_table(path: Path, columns: Mapping[str, Iterable[object]], digits: int) -> None:
    """Columns by their headings. A number that is not finite leaves its cell empty."""

    def cell(value: object) -> object:
        if isinstance(value, float | np.floating):
            return f"{value:z.{digits}g}" if math.isfinite(value) else ""
        return value

    text = StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(cell, row) for row in zip(*columns.values(), strict=True))
    write_text(path, text.getvalue())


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


class CsvLog(RowLog[Iterable[object]]):
    def __init__(self, path: Path, header: Iterable[object], *, live: bool) -> None:
        super().__init__(path, live=live)
        self._whole_bytes = 0
        self.write(header)

    def _append(self, row: Iterable[object]) -> None:
        text = StringIO()
        cells = (f"{cell:.8g}" if isinstance(cell, float) else cell for cell in row)
        csv.writer(text, lineterminator="\n").writerow(cells)
        line = text.getvalue().encode()
        self._write_whole(line)
        self._whole_bytes += len(line)

    def _roll_back(self) -> None:
        """Half a number would read as another number."""
        self._file.seek(self._whole_bytes)
        self._file.truncate()
