"""The dialog that compares layouts of feeds, and hands one to the Set up page as a station."""

from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING

from PySide6.QtCore import Qt
from PySide6.QtGui import QPixmap
from PySide6.QtWidgets import (
    QDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from dsp.errors import InputError, explain
from receiver.procedures.plan.options import PlanOptions
from receiver.procedures.procedure import Context
from receiver.window.runner import Runner
from receiver.window.shell import Shell
from receiver.window.widgets.theme import plain_label, styled
from receiver.window.widgets.values import field_for, option_key
from receiver.window.wording import control_name

if TYPE_CHECKING:
    from receiver.procedures.plan.job import PlanResult

_EXAMPLE = {
    "frequency_hz": 1420.405752e6,
    "diameter_m": 2.0,
    "channels": 21,
    "field_deg": 12.0,
    "sample_rate_hz": 1e6,
}
_PICTURE_WIDTH = 700


def _plan(options: PlanOptions, context: Context) -> "PlanResult":
    """In the runner's thread, as the solver and the plotting library are slow."""
    from receiver.procedures.plan.job import plan

    return plan(options, context, pictured=True)


class Planner(QDialog):
    def __init__(self, parent: QWidget, shell: Shell, use: Callable[[str], object]) -> None:
        """`use` gets the text of a station."""
        super().__init__(parent)
        self.setWindowTitle("Plan a build")
        self._use, self.found = use, list[str]()
        """The station of each column."""
        self.fields, form = {}, QFormLayout()
        for each in (each for each in fields(PlanOptions) if each.name in _EXAMPLE):
            key = option_key(each)
            self.fields[each.name] = field = field_for(key, lambda value: None)
            field.show_value(_EXAMPLE[each.name])
            field.setToolTip(key.help)
            form.addRow(control_name(each.name), field)
        self.compare, self.runner = styled(QPushButton("Compare"), "primary"), Runner(shell)
        self.compare.clicked.connect(self._start)
        self.runner.busy_changed.connect(self.compare.setDisabled)
        self.rejected.connect(self.runner.cancel)
        self.table, self.picture, self.verdict = QTableWidget(), QLabel(), plain_label(wrap=True)
        self.table.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectColumns)
        self.table.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
        self.table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.table.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 6)
        self.table.setMinimumWidth(540)
        self.take = QPushButton("Edit the selected layout as a station")
        self.take.clicked.connect(lambda: shell.attempt(self._take))
        for button in (self.compare, self.take, self.runner.cancel_button):
            button.setAutoDefault(False)  # Enter ends the entry of one field, and no more
        self.results = QWidget()
        results = QVBoxLayout(self.results)
        results.addLayout(both := QHBoxLayout())
        both.addWidget(self.table, 1)
        both.addWidget(self.picture)
        results.addLayout(last := QHBoxLayout())
        last.addWidget(self.verdict, 1)
        last.addWidget(self.take)
        self.results.hide()
        column = QVBoxLayout(self)
        column.addLayout(top := QHBoxLayout())
        top.addLayout(form)
        top.addWidget(self.compare, 0, Qt.AlignmentFlag.AlignBottom)
        top.addWidget(self.runner, 1)
        top.addStretch()
        column.addWidget(self.results, 1)

    def _start(self) -> None:
        try:
            given = {name: field.read() for name, field in self.fields.items()}
            if missing := [name for name, value in given.items() if value is None]:
                raise InputError(f"Give the ‹{missing[0]}›.", code="missing_option")
            self.runner.start(_plan, PlanOptions(**given), self._show)
            self.results.hide()
        except InputError as error:
            self.runner.tell(explain(error))

    def _show(self, result: "PlanResult") -> None:
        rows, self.found = result.table(), [each.text for each in result.candidates]
        self.table.setRowCount(len(rows))
        self.table.setColumnCount(len(self.found))
        self.table.setHorizontalHeaderLabels([each.layout.name for each in result.candidates])
        self.table.setVerticalHeaderLabels([row[0] for row in rows])
        for row, (_, *cells) in enumerate(rows):
            for column, text in enumerate(cells):
                self.table.setItem(row, column, QTableWidgetItem(text))
        self.table.resizeColumnsToContents()
        self.table.selectColumn(result.candidates.index(result.chosen))
        (picture := QPixmap()).loadFromData(result.picture)
        smooth = Qt.TransformationMode.SmoothTransformation
        self.picture.setPixmap(picture.scaledToWidth(_PICTURE_WIDTH, smooth))
        self.verdict.setText(" ".join(result.verdict()))
        self.results.show()

    def _take(self) -> None:
        self._use(self.found[self.table.currentColumn()])
        self.accept()
