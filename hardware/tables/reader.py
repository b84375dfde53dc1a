"""Reading CSV tables of numbers as spreadsheets and antenna ranges save them."""

import csv
import difflib
import math
import re
import unicodedata
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import islice, product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Floats
from dsp.errors import InputError
from hardware.tables.text import read_text

LIMIT_BYTES = 64_000_000
TITLE_LINES = 200
MAX_ROWS = 4_000_000
MAX_LINE = 100_000
_MAX_CELL_LINES = 100

# In each of these, "" stands for a heading that names no unit.
DEGREES = {"": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0} | dict.fromkeys(
    ("rad", "radian", "radians"), 180 / math.pi
)
DECIBELS = {"": 1.0, "db": 1.0}
# A caller that takes a bare number for hertz adds "" itself.
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}

_SEPARATORS = ("\t", ";", ",", "|", " ")
# A row that begins with a spreadsheet's error, such as #REF! or #N/A, is no comment.
_COMMENT = re.compile(r'[ \t"]*(?:#(?![A-ZÀ-ЯЁ/0]+[!?]|N/?[AVD]\b|#{3,}"?[,;\t])|!|%|//|```)')
_SIGNS = str.maketrans({"−": "-", "–": "-", "°": " deg", "º": " deg", "µ": "u", "μ": "u"})
_CELL = re.compile(r"'?([+-]?)\s*([\d.,' ]*\d[.,]?)(?:[ed]([+-]?\d+))?\s*([a-z]*)", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# Most cells of a long table are of this form, which `float` reads as it stands.
_PLAIN = re.compile(r"[+-]?\d{1,30}(\.\d*)?(?:[eE][+-]?\d\d?)?", re.ASCII)
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')
_CLOSED_QUOTE = re.compile(r'(?:[^"]|"")*+" *(?:[,;\t|]|$)')
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;\t|])) *"(?:[^"]|"")*+"')

Line = tuple[int, str]
"""A line's number in the file, and its text."""
_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Column:
    """A column to look for. Its heading is one of the names, then one of the units.

    Case, spaces and punctuation do not count: `phase_deg`, `Phase (deg)` and `PHASE [°]` are one.
    """

    name: str
    aliases: tuple[str, ...] = ()
    units: Mapping[str, float] = field(default_factory=lambda: {"": 1.0})
    """Each unit, in lower case, with the factor that the values are multiplied by."""
    required: bool = True
    whole: bool = False
    blank: float | None = None
    """What an empty cell stands for. With None it is refused."""
    position: int | None = None
    """Where it is, if the caller has read its heading already. Its unit is then the empty one."""

    @property
    def heading(self) -> str:
        """A heading to suggest."""
        return "_".join([self.name, *[unit for unit in self.units if unit][:1]])

    @cached_property
    def _spellings(self) -> dict[str, str]:
        stems = [_joined(name) for name in (self.name, *self.aliases)]
        found: dict[str, str] = {}
        for stem, unit, link in product(stems, self.units, ("", "in")):
            found.setdefault(stem + link + unit, unit)
        return found

    def unit_in(self, heading: str) -> str | None:
        """The unit that a heading gives, or None if the heading is not this column's."""
        return self._spellings.get(_joined(heading))


@dataclass(frozen=True, eq=False)
class Table:
    values: dict[str, Floats]
    """The columns that were found, by `Column.name`, times their unit's factor."""
    units: dict[str, str]
    """The unit that each of them was written in."""
    lines: NDArray[np.int64]
    """Each row's line in the file."""
    ignored: tuple[str, ...]
    """The other headings."""

    def rows(self, chosen: NDArray[np.bool_]) -> "Table":
        values = {name: column[chosen] for name, column in self.values.items()}
        return replace(self, values=values, lines=self.lines[chosen])


@dataclass(frozen=True)
class _Cell:
    where: str
    text: str
    sign: str
    digits: str
    exponent: str


def of_s21(*names: str) -> tuple[str, ...]:
    """These names alone, and as network analysers join them to that of the transmission."""
    traces = ("s21", "s12", "trc1 s21", "trc1 s12")
    return names + tuple(h for t in traces for n in names for h in (f"{t} {n}", f"{n} {t}"))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text.translate(_SIGNS)).strip().lower()


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", _plain(heading))


@lru_cache(maxsize=1024)
def _joined(heading: str) -> str:
    return "".join(_words(heading))


def numbered_lines(text: str, origin: object) -> Iterator[Line]:
    """One line at a time, since a list of them all takes many times the memory of the text."""
    for number, line in enumerate(re.finditer(r"^.*", text, re.MULTILINE), 1):
        if number > MAX_ROWS or line.end() - line.start() > MAX_LINE:
            raise InputError(
                f"{origin}, line {number}: a table may have {MAX_ROWS:,} lines of {MAX_LINE:,} "
                "characters. Keep fewer rows, such as every tenth, or check that it is a table.",
                code="table_too_large",
            )
        yield number, line[0]


def _records(lines: Iterator[Line]) -> Iterator[Line]:
    """The lines, joined where a quoted cell holds line breaks."""
    ahead: list[Line] = []
    while record := ahead.pop(0) if ahead else next(lines, None):
        number, line = record
        while '"' in line and not _COMMENT.match(line):
            if not (opening := _OPEN_QUOTE.search(bare := _QUOTED_CELL.sub("", line))):
                break
            ahead += islice(lines, _MAX_CELL_LINES - len(ahead))
            more = _rest_of_cell(bare[: opening.start() + 1], [text for _, text in ahead])
            if not more or len(line) > MAX_LINE:
                break
            line = "\v".join([line, *more])  # White space, but no end of a row.
            del ahead[: len(more)]
        yield number, line


def _rest_of_cell(before: str, lines: list[str]) -> list[str]:
    """The lines up to a cell's closing quote, or none if its opening quote was a stray one.

    Someone who types a table may use that mark for "ditto", and no row must be lost to it.
    """
    cells = len(re.findall(r"[,;\t|]", before))
    like_a_row = re.compile(rf"(?: *[-+−]?[\d.]+(?:[eE][-+]?\d+)? *[,;\t|]){{{max(cells, 2)}}}")
    for count, line in enumerate(lines, 1):
        if like_a_row.match(line):
            break
        if '"' in line.replace('""', ""):
            return lines[:count] if _CLOSED_QUOTE.match(line) else []
    return []


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A bracketed unit belongs to the word before it.
        return re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\([^)]*\)+|\[[^\]]*\]))*|\S+', line)
    if '"' not in line or len(line) > csv.field_size_limit():
        return [cell.strip() for cell in line.split(separator)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _resembles(heading: str, column: Column) -> bool:
    words = _words(heading)
    names = [_joined(name) for name in (column.name, *column.aliases, column.heading)]
    starts = ["".join(words[:count]) for count in range(1, len(words) + 1)]
    return any(difflib.get_close_matches(start, names, 1, 0.8) for start in starts[:4])


def _find_header(
    path: Path, lines: list[str], columns: Sequence[Column]
) -> tuple[int, str, list[str]]:
    """The line and separator under which most of the columns are named, and the headings."""
    best: tuple[int, str, list[str]] | None = None
    best_score = (0, False)
    for index, line in enumerate(lines[:TITLE_LINES]):
        if len(line) > 10_000:
            continue
        following = next((later for later in lines[index + 1 : index + 9] if later.strip()), "")
        # Headings have spaces in them, so those separate cells only where nothing else does.
        bare = re.sub(r'"[^"]*"|\([^)]*\)|\[[^\]]*\]', "", line)
        delimited = any(each in bare and each in following for each in ",;|") or (
            "\t" in bare.strip() and " " not in following.strip()
        )
        for separator in _SEPARATORS[:-1] if delimited else _SEPARATORS:
            cells = _split(line.strip(" ").lstrip("#!%/ "), separator)
            named = sum(any(c.unit_in(cell) is not None for cell in cells) for c in columns)
            # A title may name the columns too, but no row of numbers follows it.
            below = [_CELL.fullmatch(_plain(c)) for c in _split(following, separator) if c]
            numbers = 2 * sum(map(bool, below)) > len(below)
            if named and (named, numbers) > best_score:
                best, best_score = (index, separator, cells), (named, numbers)
    if best is None:
        wanted = ",".join(column.heading for column in columns if column.required)
        raise InputError(
            f"{path}: no line names the columns. Save the table as CSV, under a line of headings "
            f"such as {wanted}"
        )
    return best


def _locate(
    where: str, headings: list[str], columns: Sequence[Column]
) -> dict[str, tuple[int, str]]:
    """Each column's position and unit."""
    found: dict[str, tuple[int, str]] = {}
    for column in columns:
        hits = [(i, u) for i, h in enumerate(headings) if (u := column.unit_in(h)) is not None]
        if column.position is not None:
            hits = [(column.position, "")]
        if len(hits) > 1:
            first, second = (headings[i] for i, _ in hits[:2])
            raise InputError(
                f"{where}: both {first!r} and {second!r} could be the {column.name}. Remove one."
            )
        if hits:
            found[column.name] = hits[0]
    taken = {position for position, _ in found.values()}
    for column in (column for column in columns if column.name not in found):
        # An optional column that is misspelt, or in a strange unit, must not just be dropped.
        for position, heading in enumerate(headings):
            if position not in taken and _resembles(heading, column):
                units = ", ".join(unit for unit in column.units if unit)
                raise InputError(
                    f"{where}: the heading {heading!r} is not understood. If it is the "
                    f"{column.name}, write {column.heading}{f' (units: {units})' if units else ''}"
                    "; if not, remove that column."
                )
        if column.required:
            raise InputError(f"{where}: no column gives the {column.name}. Add {column.heading}.")
    return found


def _mark_in(cell: _Cell) -> str | None:
    """The last point or comma, unless it repeats, as only a thousands separator does."""
    mark = cell.digits[max(cell.digits.rfind("."), cell.digits.rfind(","))]
    return mark if mark in ".," and cell.digits.count(mark) == 1 else None


def _two_marks(one: _Cell, other: _Cell) -> InputError:
    comma, point = (one, other) if _mark_in(one) == "," else (other, one)
    return InputError(
        f"{comma.where}: {comma.text!r} has a comma where {point.text!r} has a point. Use one "
        "decimal mark throughout, and no thousands separators."
    )


def _marked_cell(cells: Iterable[_Cell], separator: str) -> _Cell | None:
    """A cell that shows whether the file writes 0.5 or 0,5. One such as 1,234 alone may not."""
    unsure: _Cell | None = None
    for cell in cells:
        if not (mark := _mark_in(cell)):
            continue
        if unsure and _mark_in(unsure) != mark:
            raise _two_marks(unsure, cell)
        if cell.exponent or not _MAYBE_THOUSANDS.fullmatch(cell.digits):
            return cell
        unsure = unsure or cell
    if unsure and (_mark_in(unsure) == ",") != (separator == ";"):
        raise InputError(
            f"{unsure.where}: {unsure.text!r} may hold a decimal mark or a thousands separator. "
            "Write it with four decimals, or without the separator."
        )
    return unsure


def _number(cell: _Cell, mark: str, column: Column) -> float:
    whole, _, fraction = cell.digits.partition(mark)
    value = math.nan
    if re.fullmatch(r"\d*|[1-9]\d{0,2}([.,' ]\d{3})+", whole) and re.fullmatch(r"\d*", fraction):
        whole = re.sub(r"\D", "", whole)
        value = float(f"{cell.sign}0{whole}.{fraction}e{cell.exponent or 0}")
    if not math.isfinite(value) or (column.whole and value % 1):
        kind = "whole" if column.whole else "finite"
        raise InputError(f"{cell.where}: {cell.text!r} is not a {kind} number. Correct it.")
    return value


def _cell(where: str, text: str, column: Column, unit: str) -> _Cell | None:
    """A cell's parts, or None for an empty one that the column allows."""
    if not text:
        if column.blank is None:
            raise InputError(f"{where}: the cell is empty. Fill it in, or remove the row.")
        return None
    match = _CELL.fullmatch(_plain(text))
    if match is None or (match[4] and column.units.get(match[4]) != column.units[unit]):
        raise InputError(
            f"{where}: {text[:40]!r} is not a number in this column's unit. Correct it, or begin "
            "the line with # to leave it out."
        )
    return _Cell(where, text, match[1], match[2].strip(), match[3] or "")


class _Body:
    """The rows under the headings. Each pass reads them anew, and keeps only their numbers."""

    def __init__(self, path: Path, text: str, columns: Sequence[Column]) -> None:
        self._path, self._text = path, text
        head = list(islice(_records(numbered_lines(text, path)), TITLE_LINES + 9))
        index, self._separator, self.headings = _find_header(path, [t for _, t in head], columns)
        self.header_line = self._last_skipped = head[index][0]
        self._repeated = self.headings
        first = next(self._rows(), None)
        if first and not any(character.isdigit() for character in "".join(first[1])):
            self._last_skipped, units = first[0], first[1] + [""] * len(self.headings)
            self.headings = [
                heading if _words(heading)[-1:] == _words(unit) else f"{heading} {unit}".strip()
                for heading, unit in zip(self.headings, units, strict=False)
            ]

    def _rows(self) -> Iterator[_Row]:
        for number, line in _records(numbered_lines(self._text, self._path)):
            if number > self._last_skipped and not _COMMENT.match(line):
                row = _split(line if '"' in line else line.partition(" #")[0], self._separator)
                if any(row) and row != self._repeated and line.strip("-=|+ \t"):
                    yield number, row

    def _whole_rows(self) -> Iterator[_Row]:
        width = max(position for position, heading in enumerate(self.headings) if heading) + 1
        for number, row in self._rows():
            if any(row[width:]) or (self._separator == " " and len(row) < width):
                raise InputError(
                    f"{self._path}, line {number}: {len(row)} cells under {width} headings. Give "
                    "each column a heading; with decimal commas, separate the cells by semicolons."
                )
            yield number, row + [""] * (width - len(row))

    def numbers(self, places: list[tuple[Column, int, str]]) -> tuple[Floats, NDArray[np.int64]]:
        """The values (row, column) of columns with their positions and units, and their lines."""

        def parts(number: int, text: str, column: Column, unit: str) -> _Cell | None:
            return _cell(f"{self._path}, line {number}, {column.name}", text, column, unit)

        cells = (
            parts(number, row[position], column, unit)
            for number, row in self._whole_rows()
            for column, position, unit in places
            if "." in row[position] or "," in row[position] or not row[position].isascii()
        )
        marked = _marked_cell(filter(None, cells), self._separator)
        mark = (marked and _mark_in(marked)) or ("," if self._separator == ";" else ".")
        values, lines = array("d"), array("q")
        for number, row in self._whole_rows():
            lines.append(number)
            for column, position, unit in places:
                plain = _PLAIN.fullmatch(text := row[position])
                if plain and (text.isdigit() if column.whole else mark == "." or not plain[1]):
                    values.append(float(text) * column.units[unit])
                elif (cell := parts(number, text, column, unit)) is None:
                    values.append(column.blank or 0.0)
                elif marked and _mark_in(cell) not in (None, mark):
                    raise _two_marks(marked, cell)
                else:
                    values.append(_number(cell, mark, column) * column.units[unit])
        return np.asarray(values).reshape(len(lines), len(places)), np.asarray(lines)


def read_table(
    path: Path,
    columns: Sequence[Column],
    choose: Callable[[list[str]], Sequence[Column]] | None = None,
    text: str | None = None,
) -> Table:
    """Read the named columns of a table that has at least one row.

    Title rows, comments, empty rows, a row of units and other columns are passed over. Once
    `columns` have located the headings, `choose` may name other columns to read under them.
    `text` is that of the file, if it has been read already.
    """
    body = _Body(path, read_text(path, LIMIT_BYTES, legacy=True) if text is None else text, columns)
    columns = choose(body.headings) if choose else columns
    found = _locate(f"{path}, line {body.header_line}", body.headings, columns)
    places = [(column, *found[column.name]) for column in columns if column.name in found]
    values, lines = body.numbers(places)
    if not len(lines):
        raise InputError(
            f"{path}: no rows follow the headings on line {body.header_line}. Add one."
        )
    taken = {position for position, _ in found.values()}
    return Table(
        {column.name: values[:, n] for n, (column, _, _) in enumerate(places)},
        {name: unit for name, (_, unit) in found.items()},
        lines,
        tuple(heading for i, heading in enumerate(body.headings) if heading and i not in taken),
    )
