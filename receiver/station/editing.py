"""Changes the text of a station file, and leaves every other line, and every comment, as it is.

The text is cut into statements, so that a new key can go beside the others of its table. tomlkit
alone would put it below the comments on the next table, and drop those with a removed table.
"""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import tomlkit

from hardware.settings import Key

_NAME = r"""(?:[\w-]+|"(?:[^"\\]|\\.)*"|'[^']*')"""
_DOTTED = rf"\s*({_NAME}(?:\s*\.\s*{_NAME})*)\s*"
_HEADER, _ASSIGNMENT = re.compile(rf"\s*(\[\[?){_DOTTED}\]"), re.compile(f"{_DOTTED}=")
_TEXTS = re.compile(r'''"""[\s\S]*?"""|'{3}[\s\S]*?'{3}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|(#.*)''')
_COMMENT = re.compile(r"(.*?)( +#.*)", re.DOTALL)


@dataclass(frozen=True)
class Statement:
    """A table's header, an assignment with all its lines, or a line that holds neither."""

    text: str
    key: Key | None = None
    table: Key = ()
    """That which it stands in, or which it begins."""

    @property
    def is_header(self) -> bool:
        return self.key == self.table

    def within(self, key: Key) -> bool:
        return self.key is not None and self.key[: len(key)] == key


def _parts(dotted: str) -> list[str]:
    return [tomllib.loads(f"{name} = 0").popitem()[0] for name in re.findall(_NAME, dotted)]


def _whole_assignment(text: str, lines: Iterator[str]) -> str:
    """A list or a text may go on over the next lines."""
    line = "]"
    while True:
        if re.search("[]}\"']", line):
            with suppress(ValueError):
                tomllib.loads(text)
                return text
        text += "\n" + (line := next(lines))


def statements(text: str) -> list[Statement]:
    """Those of a text that is valid TOML. Joined by line ends, they give that text."""
    found, lines = [], iter(text.split("\n"))
    seen: Counter[Key] = Counter()
    table: Key = ()
    for line in lines:
        if header := _HEADER.match(line):
            table, parts = (), _parts(header[2])
            for depth, part in enumerate(parts, 1):
                table += (part,)
                seen[table] += header[1] == "[[" and depth == len(parts)
                if seen[table]:
                    table += (seen[table] - 1,)
            found.append(Statement(line, table, table))
        elif assignment := _ASSIGNMENT.match(line):
            key = (*table, *_parts(assignment[1]))
            found.append(Statement(_whole_assignment(line, lines), key, table))
        else:
            found.append(Statement(line, None, table))
    return found


def _dotted(key: Key) -> str:
    return ".".join(tomlkit.key(part).as_string() for part in key if isinstance(part, str))


def _item(value: Any) -> Any:
    """The value on one line, with large numbers as people write them: 5.8e9."""
    if isinstance(value, dict):
        (table := tomlkit.inline_table()).update({key: _item(each) for key, each in value.items()})
        return table
    if isinstance(value, list | tuple):
        (array := tomlkit.array()).extend(map(_item, value))
        return array
    if isinstance(value, float):
        power = next((n for n in (9, 6) if abs(value) >= 10**n), 0)
        short = f"{value / 10**power:z.15g}" + (f"e{power}" if power else "")
        return tomlkit.value(
            short if short.count("e") < 2 and float(short) == value else f"{value}"
        )
    return tomlkit.item(value)


def value_text(value: Any) -> str:
    return str(_item(value).as_string())


def _changed(statement: Statement, key: Key, value: Any) -> str:
    """An assignment in which this key, which is its own or lies in its value, has a new value."""
    document = tomlkit.parse(statement.text)
    *way, last = key[len(statement.table) :]
    holder: Any = document
    for part, following in zip(way, [*way[1:], last], strict=False):
        if part not in (range(len(holder)) if isinstance(part, int) else holder):
            _put(holder, part, _item([] if isinstance(following, int) else {}))
        holder = holder[part]
    if value is None:
        del holder[last]
    else:
        _put(holder, last, _item(value))
    text = document.as_string()
    if lost := [each for each in _comments(statement.text) if each not in _comments(text)]:
        return "\n".join([*lost, text])
    before, after = _COMMENT.fullmatch(statement.text), _COMMENT.fullmatch(text)
    if before and after and before[2] == after[2] and _comments(text) == [after[2].lstrip()]:
        column = len(before[1]) + before[2].index("#")  # which the comment keeps
        return after[1].ljust(column - 2) + "  " + after[2].lstrip()
    return text


def _put(holder: Any, part: str | int, item: Any) -> None:
    if isinstance(part, int) and part == len(holder):
        holder.append(item)
    else:
        holder[part] = item


def _comments(text: str) -> list[str]:
    return [comment for comment in _TEXTS.findall(text) if comment]


def _after_last(found: list[Statement], wanted: list[bool]) -> int:
    return max((n + 1 for n in range(len(found)) if wanted[n]), default=0)


def with_value(text: str, key: Key, value: Any) -> str:
    """An empty dict makes a table, and a number in the key may be that of a list's next table."""
    found = statements(text)
    lines = [each.text for each in found]
    for number, each in enumerate(found):
        if each.key and not each.is_header and key[: len(each.key)] == each.key:
            lines[number] = _changed(each, key, value)
            return "\n".join(lines)
    if _has(found, key):
        return with_value(without(text, key), key, value)

    parent = key[:-2] if isinstance(key[-1], int) else key[:-1]
    if parent and not _has(found, parent):
        return with_value(with_value(text, parent, {}), key, value)

    headers = [each.table for each in found if each.is_header]
    home = max((each for each in [(), *headers] if key[: len(each)] == each), key=len)
    own = [each.key is not None and each.table == home for each in found]
    inner = key[: len(home) + 1]
    dotted = any(mine and each.within(inner) for each, mine in zip(found, own, strict=True))
    if not isinstance(value, dict) or (dotted and not isinstance(key[-1], int)):
        lines.insert(_after_last(found, own), f"{_dotted(key[len(home) :])} = {value_text(value)}")
        return "\n".join(lines)

    # A new table follows its nearest relatives, and the comments that end them.
    kin = next(key[:n] for n in range(len(key), -1, -1) if not n or _has(found, key[:n]))
    place = _after_last(found, [each.within(kin) for each in found])
    while place < len(lines) and found[place].key is None and lines[place].strip():
        place += 1
    if place < len(lines) and found[place].is_header:  # those comments are about that table
        place = _after_last(found[:place], [each.key is not None for each in found])
    header = f"[[{_dotted(key)}]]" if isinstance(key[-1], int) else f"[{_dotted(key)}]"
    body = (f"{_dotted((name,))} = {value_text(each)}" for name, each in value.items())
    lines[place:place] = ["", header, *body]
    return "\n".join(lines)


def _has(found: list[Statement], key: Key) -> bool:
    return any(each.within(key) for each in found)


def without(text: str, key: Key) -> str:
    """The text without a key or a table. A line of it that has a comment stays, as a comment."""
    lines: list[str] = []
    removed = False
    for each in statements(text):
        if each.within(key):
            if _comments(each.text):
                lines += (f"# {line}" for line in each.text.split("\n"))
        elif each.key and not each.is_header and key[: len(each.key)] == each.key:
            lines.append(_changed(each, key, None))
        elif each.text or not removed or (lines and lines[-1]):
            lines.append(each.text)
        removed = each.within(key)
    return "\n".join(lines)
