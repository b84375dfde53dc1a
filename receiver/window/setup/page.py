"""The page that edits a station file, checks it, and starts it."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import (
    QApplication,
    QFrame,
    QHBoxLayout,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from dsp.errors import InputError
from dsp.notices import Level, Notice, info
from hardware.settings import Key
from receiver.procedures.check.job import check
from receiver.procedures.check.options import CheckOptions
from receiver.procedures.check.places import places
from receiver.procedures.check.report import CheckReport
from receiver.procedures.find import FindOptions, FindResult, find
from receiver.server.messages import ReceiverState
from receiver.station.draft import Draft, Table
from receiver.window import files
from receiver.window.runner import Runner
from receiver.window.setup.drawing import WiringDrawing
from receiver.window.setup.form import Finding, TableForm, label_of, table_title
from receiver.window.setup.lists import FindingList, TableList
from receiver.window.setup.planner import Planner
from receiver.window.setup.sources import SourcePicker
from receiver.window.shell import Page, Shell
from receiver.window.widgets.panel import Readout
from receiver.window.widgets.theme import TEXT, plain_label, styled

_FORM_WIDTH = 410


class SetUpPage(Page):
    title = "Set up"

    def __init__(self, shell: Shell) -> None:
        super().__init__(shell)
        self.draft = Draft()
        self.form: TableForm | None = None
        """None while a source is being picked."""
        self._current: Key = ("array",)
        self._running: str | None = None
        self._follows = True
        """The station that runs has changed since the draft was opened."""
        self._checked: list[tuple[str, Finding]] = []
        self._checked_text = ""

        self.name, self.verdict = Readout(colour=TEXT), plain_label(role="heading")
        self.buttons: dict[str, QPushButton] = {}
        self._tools = QHBoxLayout()
        self.add_tool("New", lambda: self._replace(Draft))
        self.add_tool("Open…", self._open)
        self.planner = Planner(
            self, shell, lambda text: self._replace(partial(Draft.unsaved, text))
        )
        self.add_tool("Plan a build…", self.planner.show)
        self.add_tool("Save", self.save)
        self.add_tool("Save as…", partial(self.save, ask=True))
        bar = QHBoxLayout()
        bar.addLayout(self._tools)
        bar.addSpacing(8)
        bar.addWidget(self.name, 1)
        bar.addWidget(self._button("Check", self._check))
        bar.addWidget(styled(self._button("Save and start", self._start), "primary"))
        shell.add_action("Stream", "C&heck the station", self._check_from_menu, "F7")

        self.tables, self.findings = TableList(), FindingList()
        self.tables.chosen.connect(self._turn_to)
        self.findings.chosen.connect(self.go_to)
        self.picker = SourcePicker(self._attempt(self._look), self._attempt(self._add_sources))
        self._holder = QVBoxLayout(inner := QWidget())
        self._holder.setContentsMargins(0, 0, 0, 0)
        self._holder.addWidget(self.picker)
        self._scroll = QScrollArea()
        self._scroll.setFrameShape(QFrame.Shape.NoFrame)
        self._scroll.setWidgetResizable(True)
        self._scroll.setFixedWidth(_FORM_WIDTH)
        self._scroll.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self._scroll.setWidget(inner)
        self.help = plain_label(role="hint", wrap=True)
        """On the key that has the cursor."""
        self.help.setFixedSize(_FORM_WIDTH, 3 * self.fontMetrics().lineSpacing() + 2)
        self.help.setAlignment(Qt.AlignmentFlag.AlignBottom)
        if isinstance(application := QApplication.instance(), QApplication):
            application.focusChanged.connect(self._focused)
        self.drawing, self.runner = WiringDrawing(), Runner(shell)
        self.drawing.chosen.connect(lambda number: self.go_to(("source", number)))
        self.runner.busy_changed.connect(lambda: self._refresh())
        self.runner.failed.connect(self._failed)
        self._checking = False

        right = QVBoxLayout()
        for widget, share in (
            (self.drawing, 3),
            (self.runner, 0),
            (self.verdict, 0),
            (self.findings, 2),
        ):
            right.addWidget(widget, share)
        row = QHBoxLayout()
        row.setSpacing(10)
        row.addWidget(self.tables)
        row.addLayout(middle := QVBoxLayout())
        middle.addWidget(self._scroll, 1)
        middle.addWidget(self.help)
        row.addLayout(right, 1)
        column = QVBoxLayout(self)
        column.setContentsMargins(8, 2, 8, 6)
        column.setSpacing(8)
        column.addLayout(bar)
        column.addLayout(row, 1)

    def add_tool(self, text: str, action: Callable[[], object]) -> None:
        """A button beside New and Open, for another way to a station. It may call `edit`."""
        self._tools.addWidget(self._button(text, action))

    def _button(self, text: str, action: Callable[[], object]) -> QPushButton:
        button = self.buttons[text] = QPushButton(text)
        button.clicked.connect(lambda: self.shell.attempt(action))
        return button

    def _attempt(self, action: Callable[..., object]) -> Callable[..., None]:
        return lambda *arguments: self.shell.attempt(partial(action, *arguments))

    def _focused(self, _: QWidget | None, now: QWidget | None) -> None:
        if now is not None and self.isAncestorOf(now):
            self.help.setText(now.accessibleDescription())
            if self._scroll.isAncestorOf(now):
                self._scroll.ensureWidgetVisible(now, 0, 12)

    def follow(self, state: ReceiverState) -> None:
        if state.station is not None and state.station != self._running:
            self._running, self._follows = state.station, True
            if self.isVisible():
                self._catch_up()

    def showEvent(self, event: QShowEvent) -> None:
        self._catch_up()

    def _catch_up(self) -> None:
        """Unless it has changes, the draft follows the station that runs, and its own file."""
        draft, follows, self._follows = self.draft, self._follows, False
        name = (
            self._running if follows and self._running else draft.changed_elsewhere and draft.path
        )
        if name and not draft.changed:
            self._attempt(self._reopen)(name)
        self._refresh()

    def _reopen(self, name: str | Path) -> None:
        if ((opened := Draft.open(name)).text, opened.path) != (self.draft.text, self.draft.path):
            self.edit(opened)

    def unsaved(self) -> str | None:
        return f"The changes to {self.draft.name} are not saved." if self.draft.changed else None

    def edit(self, draft: Draft) -> None:
        self.draft, self._current, self._checked = draft, ("array",), []
        self._drop_form()
        self._refresh()

    def _replace(self, make: Callable[[], Draft]) -> None:
        draft = make()
        if not self.draft.changed or self.shell.confirmed(f"{self.unsaved()} Drop them?"):
            self.edit(draft)
            self.tables.setFocus()

    def _open(self) -> None:
        if path := self.shell.places.to_open("Edit a station", files.STATIONS):
            self._replace(partial(Draft.open, path))

    def save(self, *, ask: bool = False) -> bool:
        """False if the user has thought better of it."""
        draft, shell = self.draft, self.shell
        self._apply()
        if ask or draft.path is None:
            shell.save(
                "Save the station", draft.path.name if draft.path else "station.toml", draft.save
            )
        elif not draft.changed_elsewhere or shell.confirmed(
            f"{draft.path} has been changed since it was opened here. Replace it?"
        ):
            draft.save(draft.path)
            shell.tell(info("saved", f"Saved {draft.path}."))
        self._refresh()
        return not draft.changed

    def _apply(self) -> None:
        if self.form is not None:
            self.form.apply()

    def _require_valid(self) -> None:
        self._apply()
        for notice in (each for each in self.draft.notices if each.level is Level.ERROR):
            for key in places(notice, self.draft):
                self.go_to(key)
            raise InputError("The station is not ready. Mend what is marked ✖.", code="unfinished")

    def _start(self) -> None:
        self._require_valid()
        if not self.draft.changed or self.save():
            self.shell.open_station(self.draft.path or self.draft.name)
            self.shell.show_page("Observe")

    def _check_from_menu(self) -> None:
        self.shell.show_page(self.title)
        self._check()

    def _check(self) -> None:
        self._require_valid()
        text, options = self.draft.text, CheckOptions(str(self.draft.path or self.draft.name))
        if self.runner.start(partial(check, text=text), options, self._show_check, radios=True):
            self._checking, self._checked, self._checked_text = True, [], text
            self._refresh()

    def _show_check(self, report: CheckReport) -> None:
        self._keep_check(report.rows)

    def _failed(self, notice: Notice) -> None:
        if self._checking:
            self._keep_check([] if notice.code == "cancelled" else [("station", notice)])

    def _keep_check(self, rows: list[tuple[str, Notice]]) -> None:
        checked = Draft(self._checked_text)
        self._checking = False
        self._checked = [(topic, Finding(n, places(n, checked, topic))) for topic, n in rows]
        self.runner.setVisible(False)  # the list below says it all
        self._refresh()
        for _, (notice, keys) in self.findings.rows[:1]:
            if keys and notice.level is not Level.INFO:
                self.go_to(keys[0])

    def _look(self, options: FindOptions) -> None:
        # A driver passes over the radios that are in use.
        state = self.shell.state
        in_use = bool(state and state.running and state.setup and state.setup.station.radios)
        if self.runner.start(find, options, self._show_found, radios=in_use):
            self.picker.show_found([], [])

    def _show_found(self, result: FindResult) -> None:
        self.picker.show_found(result.radios, [self.draft.has_radio(r.args) for r in result.radios])

    def _add_sources(self, tables: list[dict[str, Any]]) -> None:
        draft = self.draft
        if not tables:
            raise InputError("Tick the radios to add.", code="none_ticked")
        if draft.get(("source",)) and (draft.simulated or tables[0]["kind"] == "simulated"):
            present = "simulator" if draft.simulated else "radios"
            if not self.shell.confirmed(f"This takes the place of the station's {present}. Go on?"):
                return
        keys = [draft.add_source(table) for table in tables]
        self.picker.show_found([], [])
        self._forget(("source",))
        self.go_to(keys[0])

    def _change(self, key: Key, value: Any) -> None:
        self.draft.set(key, value)
        self._forget(key)
        self._refresh()

    def _forget(self, changed: Key) -> None:
        """What check found at a key is no longer shown there once that has been changed."""
        self._checked = [
            (topic, Finding(notice, [key for key in keys if key[: len(changed)] != changed]))
            for topic, (notice, keys) in self._checked
        ]

    def _add_or_remove(self) -> None:
        key, table = self._current, self._table(self._current)
        if table.values is None:
            self.draft.add(key)
        elif not table.values or self.shell.confirmed(f"Remove “{table_title(table)}”?"):
            self.draft.set(key, None)
            self._forget(key[:-1] if isinstance(key[-1], int) else key)
            self._drop_form()
        self._refresh()

    def _choose_file(self, key: Key) -> None:
        if path := self.shell.places.to_open(f"Choose the {label_of(str(key[-1])).lower()}", "*"):
            self.draft.name_file(key, path)
            self._forget(key)
            self._refresh()

    def _table(self, key: Key) -> Table:
        """That of a key: the innermost one that holds it, or the first of a list of them."""
        tables = self.draft.tables
        within = (table for table in tables if table.key[: len(key)] == key)
        around = (table for table in reversed(tables) if key[: len(table.key)] == table.key)
        return next(within, None) or next(around)

    def _turn_to(self, key: Key) -> None:
        self._current = key
        self._refresh()

    def go_to(self, key: Key) -> None:
        """Show the table of a key, with the cursor in its field."""
        self._turn_to(table := self._table(key).key)
        fields = self.form.fields if self.form else {}
        if field := fields.get(str(key[len(table)]) if key[len(table) :] else ""):
            field.setFocus()
            self._scroll.ensureWidgetVisible(field, 0, 80)

    def _drop_form(self) -> None:
        if (form := self.form) is not None:
            self.form = None
            if form.isAncestorOf(self.focusWidget()):
                self.tables.setFocus()
            form.hide()
            form.deleteLater()

    def _refresh(self) -> None:
        draft = self.draft
        own = [Finding(notice, places(notice, draft)) for notice in draft.notices]
        urgent = own + [found for _, found in self._checked if found.notice.level is not Level.INFO]
        homes = {key: self._table(key).key for found in urgent for key in found.keys}
        tables = [table for table in draft.tables if table.key or () in homes.values()]
        table = self._table(self._current)
        table = table if table in tables else tables[0]
        self._current = table.key
        in_tables = [Finding(notice, [homes[key] for key in keys]) for notice, keys in urgent]
        self.tables.show_tables(tables, table.key, in_tables)
        here = [Finding(n, [key for key in keys if homes[key] == table.key]) for n, keys in urgent]
        self._show_form(table, here)

        source = table.key[1] if table.key[:1] == ("source",) and draft.get(table.key[:2]) else None
        faulty = {channel for found in urgent for channel in found.notice.channels}
        self.drawing.show_wiring(*draft.wiring, source if isinstance(source, int) else None, faulty)
        self.findings.show_rows([(self._where(found), found) for found in own] + self._checked)
        self.findings.setVisible(bool(self.findings.rows))
        self.verdict.setText(self._verdict(own))
        self.name.setText(f"{draft.path or draft.name}" + "  (not saved)" * draft.changed)
        self.buttons["Save and start"].setText("Save and start" if draft.changed else "Start")
        for button in (*self.buttons.values(), self.picker.look):
            button.setEnabled(not self.runner.busy)

    def _show_form(self, table: Table, findings: list[Finding]) -> None:
        picking = table.model is None and table.values is None
        if picking or (self.form is not None and self.form.shape != TableForm.shape_of(table)):
            self._drop_form()
        self.picker.setVisible(picking)
        if not picking:
            if self.form is None:
                actions: list[Any] = [self._change, self._add_or_remove, self._choose_file]
                self.form = TableForm(table, *map(self._attempt, actions))
                self._holder.addWidget(self.form)
                self.form.show()
            self.form.show_table(table, findings)
        # Tab leads from the list of tables through the form to the findings.
        inputs = self.form.inputs if self.form else self.picker.inputs
        for before, after in pairwise(
            [self.tables, *inputs, self.runner.cancel_button, self.findings]
        ):
            QWidget.setTabOrder(before, after)

    def _where(self, finding: Finding) -> str:
        for key in finding.keys:
            table = self._table(key)
            title = table_title(table) if table.values is not None else label_of(table.schema.name)
            return ": ".join([title, *(label_of(str(name)) for name in key[len(table.key) :][:1])])
        return ""

    def _verdict(self, own: list[Finding]) -> str:
        if any(each.notice.level is Level.ERROR for each in own):
            return "To do before the station can run"
        if not self._checked:
            return (
                "Checking…"
                if self._checking
                else "Not checked yet. Check tests the drivers, the radios and the beams."
            )
        levels = [found.notice.level for _, found in self._checked]
        words = {Level.ERROR: "failed", Level.WARNING: "with a warning", Level.INFO: "passed"}
        counts = ", ".join(f"{levels.count(k)} {word}" for k, word in words.items() if k in levels)
        return f"Checks: {counts}" + " (before your last change)" * (
            self._checked_text != self.draft.text
        )
