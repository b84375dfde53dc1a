"""The page that reduces a run, and shows what comes of it."""

from dataclasses import MISSING, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import QDesktopServices, QFontDatabase
from PySide6.QtWidgets import (
    QFrame,
    QHBoxLayout,
    QMenu,
    QPlainTextEdit,
    QPushButton,
    QScrollArea,
    QStackedWidget,
    QVBoxLayout,
    QWidget,
)

from dsp.errors import InputError, explain
from dsp.notices import Notice
from receiver.procedures.procedure import Context
from receiver.procedures.reduce.options import ReduceOptions
from receiver.station.schema import KeySchema, describe
from receiver.window.results.plots import DriftPanel, Figures, SpectrumPanel, WaterfallPanel
from receiver.window.runner import Runner
from receiver.window.shell import Page, Shell
from receiver.window.widgets.fields import Choice
from receiver.window.widgets.panel import Readout
from receiver.window.widgets.section import Section
from receiver.window.widgets.theme import plain_label, styled
from receiver.window.widgets.values import ValueChoice, ValueField, field_for
from receiver.window.wording import control_name, in_controls

if TYPE_CHECKING:
    from receiver.procedures.reduce.job import ReduceResult

_GROUPS = {
    "Observation": ("folder",),
    "Reference": ("off", "baseline_order", "line_km_s"),
    "Loads, for kelvin": ("hot", "hot_k", "cold", "cold_k"),
}
"""Every other option is folded away below these."""
_EMPTY = (
    "Choose the folder of a run, and press Reduce.\n\n"
    "Record makes such a folder, if the station has a site.\n"
    "With runs on a hot and a cold load, the spectrum is in kelvin."
)


def _reduce(options: ReduceOptions, context: Context) -> "ReduceResult":
    from receiver.procedures.reduce.job import reduce  # in the runner's thread, as astropy is slow

    return reduce(options, context)


class ResultsPage(Page):
    title = "Results"

    def __init__(self, shell: Shell) -> None:
        super().__init__(shell)
        self.result: ReduceResult | None = None
        self._asked: ReduceOptions | None = None
        self._written: set[tuple[Path, Path | None]] = set()
        """The runs, each with its `out`, whose results this page wrote and so may replace."""
        self._recordings: list[str] = []
        self._keys: dict[str, KeySchema] = {}
        self.fields: dict[str, ValueField | ValueChoice] = {}
        self.menus: dict[str, QMenu] = {}
        """For each option that is a folder."""
        shell.noticed.connect(self._noticed)

        side = QVBoxLayout(inner := QWidget())
        side.setContentsMargins(0, 0, 6, 0)
        side.setSpacing(2)
        options = {each.name: each for each in fields(ReduceOptions)}
        more = [name for name in options if not any(name in names for names in _GROUPS.values())]
        self.sections = {
            title: Section(title, folded=title == "More") for title in (*_GROUPS, "More")
        }
        for section, names in zip(self.sections.values(), (*_GROUPS.values(), more), strict=True):
            side.addWidget(section)
            for each in map(options.__getitem__, names):
                required, help = each.default is MISSING, each.metadata["option"].help
                self._add_field(
                    section, describe(each.name, each.type, required, each.default, help)
                )
        side.addStretch()
        scroll = QScrollArea()
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        scroll.setWidgetResizable(True)
        scroll.setWidget(inner)
        self.reduce, self.runner = styled(QPushButton("Reduce"), "primary"), Runner(shell)
        self.reduce.clicked.connect(lambda: shell.attempt(self._start))
        self.runner.busy_changed.connect(self.reduce.setDisabled)
        self.runner.failed.connect(self._failed)
        shell.add_action("File", "Open a &run and reduce it…", self._open_run, "Ctrl+U")
        shell.add_action("Stream", "Re&duce again", self._reduce_again, "F8")
        left = QVBoxLayout(holder := QWidget())
        left.setContentsMargins(0, 0, 0, 0)
        holder.setFixedWidth(340)
        for widget in (scroll, self.reduce, self.runner):
            left.addWidget(widget, int(widget is scroll))

        self._view = QStackedWidget()
        self._view.addWidget(empty := plain_label(_EMPTY, "hint"))
        empty.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._view.addWidget(self._plots())
        row = QHBoxLayout(self)
        row.setContentsMargins(8, 2, 8, 6)
        row.addWidget(holder)
        row.addWidget(self._view, 1)

    def _plots(self) -> QWidget:
        self.beam, self.source, self.figures = Choice(self._show_beam), Readout(), Figures()
        self.beam.setAccessibleName("Beam")
        self.beam.setMinimumWidth(130)
        show_files = QPushButton("Show the files")
        show_files.clicked.connect(self._show_files)
        head = QHBoxLayout()
        self.as_text, self.report = QPushButton("Full report"), QPlainTextEdit()
        self.as_text.setCheckable(True)
        self.report.setReadOnly(True)
        self.report.setAccessibleName("The full report")
        self.report.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        for widget in (
            plain_label("Beam", "hint"),
            self.beam,
            self.source,
            self.as_text,
            show_files,
        ):
            head.addWidget(widget, int(widget is self.source))
        self.spectrum, self.waterfall, self.drift = SpectrumPanel(), WaterfallPanel(), DriftPanel()
        pair = QHBoxLayout(lower := QWidget())
        pair.setContentsMargins(0, 0, 0, 0)
        pair.addWidget(self.waterfall, 1)
        pair.addWidget(self.drift, 1)
        below = QStackedWidget()
        below.addWidget(lower)
        below.addWidget(self.report)
        self.as_text.toggled.connect(below.setCurrentIndex)
        column = QVBoxLayout(plots := QWidget())
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(head)
        for part, share in ((self.figures, 0), (self.spectrum, 3), (below, 2)):
            column.addWidget(part, share)
        return plots

    def _add_field(self, section: Section, key: KeySchema) -> None:
        self._keys[key.name], field = key, field_for(key, lambda value: None)
        self.fields[key.name] = field
        field.setToolTip(key.help)
        if Path not in key.types:
            section.add_row(control_name(key.name), field)
            return
        button, menu = styled(QPushButton(), "quiet"), QMenu(self)
        button.setAccessibleName(f"Choose the {control_name(key.name).lower()}")
        button.setFixedWidth(22)
        button.setMenu(menu)
        menu.addAction("Choose a folder…").triggered.connect(partial(self._choose, key.name))
        self.menus[key.name] = menu
        section.add_row(control_name(key.name), field, button)

    def _fill(self, name: str, folder: str) -> None:
        """The end of a long path is the part that tells runs apart."""
        if isinstance(field := self.fields[name], ValueField):
            field.abandon()
            field.show_value(folder)
            field.end(False)

    def _choose(self, name: str, *_: object) -> bool:
        if folder := self.shell.places.run_folder(f"Choose the {control_name(name).lower()}"):
            self._fill(name, str(folder))
        return folder is not None

    def _noticed(self, notice: Notice) -> None:
        """Each recording is offered for every run. The latest is reduced, unless one is chosen."""
        if notice.code != "recording_begun" or notice.key is None:
            return
        if self.fields["folder"].value() in (None, *self._recordings[-1:]):
            self._fill("folder", notice.key)
        self._recordings.append(notice.key)
        for name, menu in self.menus.items():
            if name != "out":
                action = menu.addAction(Path(notice.key).name.replace("&", "&&"))
                action.triggered.connect(lambda _=False, name=name: self._fill(name, notice.key))

    def _open_run(self) -> None:
        if self._choose("folder"):
            self._reduce_again()

    def _reduce_again(self) -> None:
        self.shell.show_page(self.title)
        self._start()

    def _options(self) -> ReduceOptions:
        given: dict[str, Any] = {}
        for name, field in self.fields.items():
            key = self._keys[name]
            if (value := field.read()) is not None:
                given[name] = Path(value).expanduser() if Path in key.types else value
            elif key.required:
                raise InputError(f"Choose the ‹{name}›.", code="missing_option", key=name)
        return ReduceOptions(**given)

    def _start(self) -> None:
        try:
            options = self._options()
        except InputError as error:
            self._point_at(explain(error))
            raise
        again = (options.folder, options.out) in self._written
        self._run(replace(options, overwrite=True) if again else options)

    def _run(self, options: ReduceOptions) -> None:
        self.runner.start(_reduce, options, self._show_result)
        self._asked = options

    def _failed(self, notice: Notice) -> None:
        """The last result goes, or it would be taken for that of these options."""
        self.result = None
        self._view.setCurrentIndex(0)
        self._point_at(notice)
        question = "This run has been reduced before. Replace those results?"
        asked = self._asked
        if notice.code == "file_exists" and asked and self.shell.confirmed(question):
            self._run(replace(asked, overwrite=True))

    def _point_at(self, notice: Notice) -> None:
        if field := self.fields.get(notice.key or ""):
            for section in self.sections.values():
                if section.isAncestorOf(field):
                    section.heading.setChecked(True)
            field.setFocus()

    def _show_result(self, result: "ReduceResult") -> None:
        assert self._asked is not None
        self.result, names = result, [beam.name for beam in result.beams]
        self._written.add((self._asked.folder, self._asked.out))
        self.source.setText(f"of the run “{self._asked.folder}”")
        self.report.setPlainText(in_controls("\n".join(result.lines())))
        name = self.beam.currentText()
        name = name if name in names else "main" if "main" in names else names[0]
        self.beam.show_items(names)
        self.beam.show_text(name)
        self._show_beam(name)
        self._view.setCurrentIndex(1)

    def _show_beam(self, name: str) -> None:
        if self.result is not None:
            place = self.beam.items.index(name)
            self.figures.show_beam(self.result.to_dict()["beams"][place])
            for panel in (self.spectrum, self.waterfall, self.drift):
                panel.offer(self.result.beams[place])

    def _show_files(self) -> None:
        if self.result is not None:
            QDesktopServices.openUrl(QUrl.fromLocalFile(self.result.files[0].parent.absolute()))
