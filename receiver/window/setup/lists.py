"""The two lists of the Set up page: the station's tables, and all that has been found."""

from collections.abc import Sequence

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QColor
from PySide6.QtWidgets import (
    QHeaderView,
    QTableWidget,
    QTableWidgetItem,
    QTreeWidget,
    QTreeWidgetItem,
)

from dsp.notices import Level
from hardware.settings import Key
from receiver.station.draft import Table
from receiver.window.runner import MARKS
from receiver.window.setup.form import Finding, finding_text, table_title, worst
from receiver.window.widgets import theme

_STYLE = f"""
QAbstractItemView {{ padding: 5px; outline: none }}
QAbstractItemView::item {{ padding: 3px 2px }}
QAbstractItemView::item:selected {{ background: {theme.RAISED} }}
QAbstractItemView::item:selected:active {{ background: {theme.DIM_BLUE} }}
"""


def _as_list(
    view: QTreeWidget | QTableWidget, header: QHeaderView, columns: int, wide: int
) -> None:
    view.setStyleSheet(_STYLE)
    view.setColumnCount(columns)
    view.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    header.hide()
    header.setStretchLastSection(False)
    header.setMinimumSectionSize(18)
    header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
    header.setSectionResizeMode(wide, QHeaderView.ResizeMode.Stretch)


class TableList(QTreeWidget):
    """A table that the station does not have is faint. One with a finding has its mark."""

    chosen = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        _as_list(self, self.header(), 2, 0)
        self.setAccessibleName("The tables of the station")
        self.setIndentation(14)
        self.setFixedWidth(196)
        self.items_by_key: dict[Key, QTreeWidgetItem] = {}
        self.currentItemChanged.connect(self._moved)

    def _moved(self, current: QTreeWidgetItem) -> None:
        self.chosen.emit(next(key for key, item in self.items_by_key.items() if item is current))

    def show_tables(
        self, tables: Sequence[Table], current: Key, findings: Sequence[Finding]
    ) -> None:
        self.blockSignals(True)
        if [table.key for table in tables] != list(self.items_by_key):
            self.clear()
            self.items_by_key = {}
            for key in (table.key for table in tables):
                above = key[:-2] if key and isinstance(key[-1], int) else key[:-1]
                self.items_by_key[key] = QTreeWidgetItem(
                    self.items_by_key[above] if above else self
                )
        for table in tables:
            item, depth, absent = self.items_by_key[table.key], len(table.key), table.values is None
            own = [f for f in findings if any(key[: depth or None] == table.key for key in f.keys)]
            mark, colour = MARKS[worst(own)]
            item.setText(0, table_title(table))
            item.setForeground(0, QColor(theme.FAINT if absent else theme.TEXT))
            item.setText(1, mark.strip())
            item.setForeground(1, QColor(colour))
        if self.currentItem() is not (item := self.items_by_key[current]):
            self.setCurrentItem(item)
        item.setExpanded(True)
        self.blockSignals(False)


class FindingList(QTableWidget):
    """The most urgent first. A click, or Enter, leads to the key."""

    chosen = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        _as_list(self, self.horizontalHeader(), 3, 2)
        self.setAccessibleName("Findings")
        self.setShowGrid(False)
        self.setTabKeyNavigation(False)
        self.setEditTriggers(self.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(self.SelectionBehavior.SelectRows)
        self.setSelectionMode(self.SelectionMode.SingleSelection)
        self.setVerticalScrollMode(self.ScrollMode.ScrollPerPixel)
        self.verticalHeader().hide()
        self.horizontalHeader().sectionResized.connect(self.resizeRowsToContents)
        self.rows: list[tuple[str, Finding]] = []
        self.cellClicked.connect(self._lead)
        self.cellActivated.connect(self._lead)

    def _lead(self, row: int) -> None:
        for key in self.rows[row][1].keys[:1]:
            self.chosen.emit(key)

    def show_rows(self, rows: Sequence[tuple[str, Finding]]) -> None:
        """Each finding comes with its topic."""
        rows = sorted(rows, key=lambda row: -list(Level).index(row[1].notice.level))
        if rows == self.rows:
            return
        self.rows = rows
        self.setRowCount(len(rows))
        for row, (topic, (notice, _)) in enumerate(rows):
            fine = notice.level is Level.INFO
            mark = ("✔", theme.GREEN) if fine else MARKS[notice.level]
            said = finding_text(notice), theme.MUTED if fine else theme.TEXT
            for column, (text, colour) in enumerate((mark, (topic, theme.MUTED), said)):
                self.setItem(row, column, item := QTableWidgetItem(text.strip()))
                item.setForeground(QColor(colour))
                item.setTextAlignment(Qt.AlignmentFlag.AlignTop)
        self.resizeRowsToContents()
