"""The form for one table of the station, with what is wrong shown below the key at fault."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from PySide6.QtWidgets import QGridLayout, QHBoxLayout, QLabel, QPushButton, QWidget

from dsp.notices import Level, Notice, worded
from hardware.settings import Key
from receiver.station.draft import FILE_KEYS, Table
from receiver.station.schema import KeySchema
from receiver.window.runner import MARKS
from receiver.window.widgets.theme import plain_label, restyle, styled
from receiver.window.widgets.values import ValueChoice, ValueField, field_for, unit_of
from receiver.window.wording import control_name

_ACRONYMS = {"ra", "dc", "iq", "lo", "uri", "adc", "utc", "gpio", "lsrk", "snr", "if"}
_LABEL_WIDTH = 128


class Finding(NamedTuple):
    notice: Notice
    keys: Sequence[Key]
    """Where it is shown. A notice about a table stands at the head of its form."""


def label_of(name: str) -> str:
    words = unit_of(name)[0].split("_")
    if name == "hpbw_deg" or name == "center_hz":
        return control_name(name)
    text = " ".join(word.upper() if word in _ACRONYMS else word for word in words)
    return text[:1].upper() + text[1:]


def finding_text(notice: Notice) -> str:
    """Its ‹keys› are written as in the file, since their values are in the file's units."""
    text = worded(notice.text)
    return text[:1].upper() + text[1:] + "." * (not text.endswith((".", "?")))


def worst(findings: Sequence[Finding]) -> Level:
    return max((each.notice.level for each in findings), key=list(Level).index, default=Level.INFO)


def table_title(table: Table) -> str:
    if not table.key:
        return "The whole file"
    name, values, number = label_of(table.schema.name), table.values, table.key[-1]
    if not isinstance(number, int):
        return name
    if values is None:
        return f"Add {'an' if name[0] in 'AEIOU' else 'a'} {name.lower()}"
    return f"{name} {values.get('name', number + 1)}"


class TableForm(QWidget):
    def __init__(
        self,
        table: Table,
        change: Callable[[Key, Any], object],
        add_or_remove: Callable[[], object],
        choose_file: Callable[[Key], object],
    ) -> None:
        super().__init__()
        self.shape = self.shape_of(table)
        self.heading, self.button = plain_label(role="title"), QPushButton()
        self.button.clicked.connect(add_or_remove)
        self.fields: dict[str, ValueField | ValueChoice] = {}
        self.inputs: list[QWidget] = []
        """In the order in which Tab reaches them."""
        self.notes = {"": plain_label(wrap=True)}
        """Below each key, and under "" for the whole table."""
        head = QHBoxLayout()
        head.addWidget(self.heading, 1)
        head.addWidget(self.button)
        grid = QGridLayout(self)
        grid.setContentsMargins(2, 0, 8, 0)
        grid.setVerticalSpacing(4)
        grid.setColumnMinimumWidth(0, _LABEL_WIDTH)
        grid.setColumnStretch(1, 1)
        grid.addLayout(head, 0, 0, 1, 2)
        grid.addWidget(self.notes[""], 1, 0, 1, 2)
        keys = [key for key in table.keys if key.name != "kind" or len(table.schema.models) < 2]
        keys = keys if table.model else table.keys
        labels = Counter(label_of(key.name) for key in keys)
        for key in keys:
            row, path = grid.rowCount(), (*table.key, key.name)
            field = self.fields[key.name] = field_for(key, partial(change, path))
            text, symbol = label_of(key.name), unit_of(key.name)[1].symbol
            label = plain_label(text + f" ({symbol})" * (labels[text] > 1 and symbol != ""), "hint")
            field.setAccessibleName(label.text())
            field.setAccessibleDescription(_help(key))
            beside = QHBoxLayout()
            beside.setSpacing(2)
            beside.addWidget(field, 1)
            self.inputs.append(field)
            if path in FILE_KEYS:
                beside.addWidget(browse := styled(QPushButton("…"), "quiet"))
                self.inputs.append(browse)
                browse.setAccessibleName(f"Choose the {text.lower()}")
                browse.clicked.connect(lambda _=False, path=path: choose_file(path))
            grid.addWidget(label, row, 0)
            grid.addLayout(beside, row, 1)
            grid.addWidget(
                self.notes.setdefault(key.name, plain_label(wrap=True)), row + 1, 0, 1, 2
            )
        self.inputs.append(self.button)
        grid.setRowStretch(grid.rowCount(), 1)

    @staticmethod
    def shape_of(table: Table) -> object:
        """A form serves as long as this stays the same."""
        return table.key, table.model, [key.name for key in table.keys]

    def apply(self) -> None:
        """Take what is being typed, or raise why it is refused."""
        for field in list(self.fields.values()):
            field.read()

    def show_table(self, table: Table, findings: Sequence[Finding]) -> None:
        values = table.values or {}
        kind = f" · {values['kind']}" if "kind" in values and "kind" not in self.fields else ""
        self.heading.setText(f"{table_title(table):.32}{kind}")
        self.button.setText("Add" if table.values is None else "Remove")
        self.button.setVisible(
            bool(table.key) and not (table.schema.required and table.values is not None)
        )
        for name, field in self.fields.items():
            field.show_value(values.get(name))
        placed: dict[str, list[Finding]] = {name: [] for name in self.notes}
        for finding in findings:
            for rest in {key[len(table.key) :][:1] for key in finding.keys}:
                placed.get(str(rest[0]) if rest else "", placed[""]).append(finding)
        for name, own in placed.items():
            _show_findings(self.notes[name], own)
            if isinstance(typed := self.fields.get(name), ValueField):
                restyle(typed, "level", worst(own).value)


def _help(key: KeySchema) -> str:
    listed = "Type a list as a, b or a; b." * key.listed
    return f"{key.name}\n{key.help} {listed}".replace("\n ", "\n").strip()


def _show_findings(label: QLabel, findings: Sequence[Finding]) -> None:
    lines = (MARKS[each.notice.level][0] + finding_text(each.notice) for each in findings)
    label.setText("\n".join(lines))
    label.setStyleSheet(f"color: {MARKS[worst(findings)][1]}; padding-bottom: 4px")
    label.setVisible(bool(findings))
