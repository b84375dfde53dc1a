"""CSV files: a log that grows by a row at a time, and a table that is written at once."""

import csv
import math
from collections.abc import Iterable, Mapping
from io import StringIO
from pathlib import Path

import numpy as np

from hardware.tables.text import write_text
from hardware.times import format_utc
from receiver.products.row_log import RowLog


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
