"""CSV tables, and logs that grow by a row at a time on a thread of their own."""

import csv
import errno
import math
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from dsp.errors import RunError
from dsp.notices import Notice, warning
from hardware.runtime.held import HeldFile
from hardware.runtime.worker import BoundedWorker
from hardware.tables.text import write_text
from hardware.times import format_utc

Row = TypeVar("Row")

_WAITING_ROWS = 4096


def utc_text(time_ns: int | None) -> str:
    """ISO 8601 to the microsecond, or nothing where the time is unknown."""
    return "" if time_ns is None else format_utc(time_ns + 500, 6)


def cell(value: object) -> object:
    """A list shares one cell of the CSV, with spaces between its numbers."""
    if isinstance(value, tuple):
        return " ".join(str(cell(each)) for each in value)
    if isinstance(value, bool):
        return int(value)
    return f"{value:.12g}" if isinstance(value, float) else value


def write_table(path: Path, columns: Mapping[str, Iterable[object]], digits: int) -> None:
    """Columns by their headings. A number that is not finite leaves its cell empty."""

    def rounded(value: object) -> object:
        if isinstance(value, float | np.floating):
            return f"{value:z.{digits}g}" if math.isfinite(value) else ""
        return value

    text = StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(rounded, row) for row in zip(*columns.values(), strict=True))
    write_text(path, text.getvalue())


class RowLog(Generic[Row]):
    """If `live`, rows that the disk cannot take are counted; otherwise they raise RunError."""

    def __init__(self, path: Path, *, live: bool) -> None:
        self.path, self._live = path, live
        self._failed_rows, self._cause, self._removed = 0, "the disk is too slow", False
        self._file = HeldFile(path, "wb")
        self._worker = BoundedWorker("rows", live=live, capacity=_WAITING_ROWS)

    @property
    def notices(self) -> list[Notice]:
        if self._removed:
            text = (
                f"{self.path}: the file was removed, and all its rows are lost. Begin another run."
            )
            return [warning("files_removed", text, str(self.path))]
        lost = self._failed_rows + self._worker.dropped
        text = f"{self.path}: {lost:,} row{'s' * (lost > 1)} lost: {self._cause}. Use another disk."
        return [warning("rows_lost", text, str(self.path))] if lost else []

    def write(self, row: Row) -> None:
        """Queue a row, which must not change afterwards."""
        self._worker.submit(partial(self._attempt, self._file.check, partial(self._append, row)))

    def close(self) -> None:
        with self._file:
            self._worker.close()
            if not self._file.closed:
                self._attempt(self._file.check)

    def _append(self, row: Row) -> None:
        raise NotImplementedError

    def _roll_back(self) -> None:
        """Remove what a failed `_append` left."""
        raise NotImplementedError

    def _write_whole(self, data: bytes) -> None:
        if self._file.write(data) != len(data):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _attempt(self, *steps: Callable[[], None]) -> None:
        try:
            for step in steps:
                step()
        except Exception as error:  # A live run goes on, whatever keeps a row from its file.
            self._cause = getattr(error, "strerror", None) or repr(error)
            self._failed_rows += 1
            self._removed = isinstance(error, FileNotFoundError)
            with suppress(OSError):
                self._roll_back()
            if not self._live:
                (notice,) = self.notices
                raise RunError(notice, code=notice.code, key=notice.key) from None


def _line(row: Iterable[object]) -> bytes:
    text = StringIO()
    cells = (f"{cell:.8g}" if isinstance(cell, float) else cell for cell in row)
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


class CsvLog(RowLog[Iterable[object]]):
    def __init__(self, path: Path, header: Iterable[object], *, live: bool) -> None:
        super().__init__(path, live=live)
        self._whole_bytes, self._header = 0, _line(header)
        self._worker.submit(self._try_header)

    def _try_header(self) -> None:
        """If the disk is full now, the header goes before the first row that fits."""
        try:
            self._write_lines(self._header)
        except OSError:
            with suppress(OSError):
                self._roll_back()

    def _write_lines(self, lines: bytes) -> None:
        self._write_whole(lines)
        self._whole_bytes += len(lines)

    def _append(self, row: Iterable[object]) -> None:
        self._write_lines((b"" if self._whole_bytes else self._header) + _line(row))

    def _roll_back(self) -> None:
        """Half a number would read as another number."""
        self._file.seek(self._whole_bytes)
        self._file.truncate()
