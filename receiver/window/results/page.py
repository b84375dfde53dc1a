"""The page that reduces a run, and shows what comes of it."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import QDesktopServices, QFontDatabase
from PySide6.QtWidgets import (
    QHBoxLayout,
    QPlainTextEdit,
    QPushButton,
    QStackedWidget,
    QVBoxLayout,
    QWidget,
)

from dsp.errors import InputError, explain
from dsp.notices import Notice
from receiver.procedures.procedure import Context
from receiver.procedures.reduce.options import ReduceOptions
from receiver.window.results.form import OptionsPage
from receiver.window.results.plots import (
    BaselinesPanel,
    DriftPanel,
    Figures,
    SpectrumPanel,
    WaterfallPanel,
)
from receiver.window.shell import Shell
from receiver.window.widgets.fields import Choice
from receiver.window.widgets.panel import Readout
from receiver.window.widgets.theme import plain_label, styled
from receiver.window.wording import in_controls

if TYPE_CHECKING:
    from receiver.procedures.reduce.job import ReduceResult

_GROUPS = {
    "Observation": ("folder", "every_s"),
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


class ResultsPage(OptionsPage):
    title = "Results"

    def __init__(self, shell: Shell) -> None:
        super().__init__(shell, ReduceOptions, _GROUPS)
        self.result: ReduceResult | None = None
        self._asked: ReduceOptions | None = None
        self._written: set[tuple[Path, Path | None]] = set()
        """The runs, each with its `out`, whose results this page wrote and so may replace."""
        self._recording: str | None = None
        self.reduce = styled(QPushButton("Reduce"), "primary")
        self.reduce.clicked.connect(lambda: shell.attempt(self._start))
        self.runner.busy_changed.connect(self.reduce.setDisabled)
        self.runner.failed.connect(self._failed)
        shell.add_action("File", "Open a &run and reduce it…", self._open_run, "Ctrl+U")
        shell.add_action("Stream", "Re&duce again", self._reduce_again, "F8")

        self._view = QStackedWidget()
        self._view.addWidget(empty := plain_label(_EMPTY, "hint"))
        empty.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._view.addWidget(self._plots())
        row = QHBoxLayout(self)
        row.setContentsMargins(8, 2, 8, 6)
        row.addWidget(self.side(self.reduce))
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
        self.as_fringes, self.fringes = QPushButton("Fringes"), BaselinesPanel()
        self.as_fringes.setCheckable(True)
        self.report.setReadOnly(True)
        self.report.setAccessibleName("The full report")
        self.report.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        for widget in (
            plain_label("Beam", "hint"),
            self.beam,
            self.source,
            self.as_fringes,
            self.as_text,
            show_files,
        ):
            head.addWidget(widget, int(widget is self.source))
        self.spectrum, self.waterfall, self.drift = SpectrumPanel(), WaterfallPanel(), DriftPanel()
        self.spectrum.stepped.connect(self.waterfall.mark_time)
        self.waterfall.picked.connect(self.spectrum.show_time)
        above = QStackedWidget()
        above.addWidget(self.spectrum)
        above.addWidget(self.fringes)
        self.as_fringes.toggled.connect(above.setCurrentIndex)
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
        for part, share in ((self.figures, 0), (above, 3), (below, 2)):
            column.addWidget(part, share)
        return plots

    def recording_begun(self, folder: str) -> None:
        """The latest is reduced, unless another run has been chosen."""
        if self.fields["folder"].value() in (None, self._recording):
            self._fill("folder", folder)
        self._recording = folder

    def _open_run(self) -> None:
        if self._choose("folder"):
            self._reduce_again()

    def _reduce_again(self) -> None:
        self.shell.show_page(self.title)
        self._start()

    def _start(self) -> None:
        try:
            options = ReduceOptions(**self.given())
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

    def _show_result(self, result: "ReduceResult") -> None:
        assert self._asked is not None
        self.result, names = result, [beam.name for beam in result.beams]
        self._written.add((self._asked.folder, self._asked.out))
        self.source.setText(f"of the run “{self._asked.folder}”")
        self.report.setPlainText(in_controls("\n".join(result.lines())))
        self.as_fringes.setVisible(result.fringes is not None)
        self.as_fringes.setChecked(self.as_fringes.isChecked() and result.fringes is not None)
        self.fringes.offer(result.fringes)
        self.spectrum.step.show_value(0)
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
            for panel in (self.waterfall, self.spectrum, self.drift):
                panel.offer(self.result.beams[place])

    def _show_files(self) -> None:
        if self.result is not None:
            QDesktopServices.openUrl(QUrl.fromLocalFile(self.result.files[0].parent.absolute()))
