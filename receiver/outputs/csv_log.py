"""A CSV file that grows by a row at a time."""

import csv
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from io import StringIO
from pathlib import Path

from receiver.outputs.row_log import RowLog


def utc_text(time_ns: int | None) -> str:
    """ISO 8601 to the microsecond, or nothing where the time is unknown."""
    if time_ns is None:
        return ""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=(time_ns + 500) // 1000)
    return f"{moment:%Y-%m-%dT%H:%M:%S.%f}Z"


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
