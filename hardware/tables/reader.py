"""Reading CSV tables of numbers as spreadsheets and antenna ranges save them."""

import csv
import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path

import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError
from hardware.tables.text import read_text

LIMIT_BYTES = 64_000_000
TITLE_LINES = 200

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
    lines: tuple[int, ...]
    """Each row's line in the file."""
    ignored: tuple[str, ...]
    """The other headings."""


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


def _decimal_mark(cells: list[_Cell], separator: str) -> str:
    """Whether the file writes 0.5 or 0,5. A cell such as 1,234 alone does not tell."""
    sure: dict[str, _Cell] = {}
    unsure: dict[str, _Cell] = {}
    for cell in cells:
        mark = cell.digits[max(cell.digits.rfind("."), cell.digits.rfind(","))]
        if mark in ".," and cell.digits.count(mark) == 1:
            doubtful = not cell.exponent and _MAYBE_THOUSANDS.fullmatch(cell.digits)
            (unsure if doubtful else sure).setdefault(mark, cell)
    marks = unsure | sure
    if len(marks) == 2:
        raise InputError(
            f"{marks[','].where}: {marks[','].text!r} has a comma where {marks['.'].text!r} has a "
            "point. Use one decimal mark throughout, and no thousands separators."
        )
    for mark, cell in unsure.items():
        if not sure and (mark == ",") != (separator == ";"):
            raise InputError(
                f"{cell.where}: {cell.text!r} may hold a decimal mark or a thousands separator. "
                "Write it with four decimals, or without the separator."
            )
    return next(iter(marks), "," if separator == ";" else ".")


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


def read_table(
    path: Path,
    columns: Sequence[Column],
    choose: Callable[[list[str]], Sequence[Column]] | None = None,
) -> Table:
    """Read the named columns of a table that has at least one row.

    Title rows, comments, empty rows, a row of units and other columns are passed over. Once
    `columns` have located the headings, `choose` may name other columns to read under them.
    """
    lines = read_text(path, LIMIT_BYTES, legacy=True).split("\n")
    header, separator, headings = _find_header(path, lines, columns)
    rows = []
    for number, line in enumerate(lines[header + 1 :], header + 2):
        if not _COMMENT.match(line):
            row = _split(line if '"' in line else line.partition(" #")[0], separator)
            if any(row) and row != headings and not re.fullmatch(r"[-=|+ \t]+", line):
                rows.append((number, row))
    if rows and not any(character.isdigit() for character in "".join(rows[0][1])):
        units = rows.pop(0)[1] + [""] * len(headings)
        headings = [
            heading if _words(heading)[-1:] == _words(unit) else f"{heading} {unit}".strip()
            for heading, unit in zip(headings, units, strict=False)
        ]
    columns = choose(headings) if choose else columns
    found = _locate(f"{path}, line {header + 1}", headings, columns)
    if not rows:
        raise InputError(f"{path}: no rows follow the headings on line {header + 1}. Add them.")

    present = [column for column in columns if column.name in found]
    cells: dict[str, list[_Cell | None]] = {column.name: [] for column in present}
    width = max(position for position, heading in enumerate(headings) if heading) + 1
    for number, row in rows:
        if any(row[width:]) or (separator == " " and len(row) < width):
            raise InputError(
                f"{path}, line {number}: {len(row)} cells under {width} headings. Give each "
                "column a heading; with decimal commas, separate the cells by semicolons."
            )
        for column in present:
            position, unit = found[column.name]
            text = row[position] if position < len(row) else ""
            where = f"{path}, line {number}, {column.name}"
            cells[column.name].append(_cell(where, text, column, unit))

    mark = _decimal_mark([cell for each in cells.values() for cell in each if cell], separator)
    values = {}
    for column in present:
        factor = column.units[found[column.name][1]]
        values[column.name] = np.array(
            [_number(c, mark, column) * factor if c else column.blank for c in cells[column.name]]
        )
    taken = {position for position, _ in found.values()}
    return Table(
        values,
        {name: unit for name, (_, unit) in found.items()},
        tuple(number for number, _ in rows),
        tuple(heading for i, heading in enumerate(headings) if heading and i not in taken),
    )
