"""The page that maps runs, and that follows them while they grow."""

import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from PySide6.QtWidgets import (
    QCheckBox,
    QGridLayout,
    QHBoxLayout,
    QListWidget,
    QPushButton,
    QWidget,
)

from dsp.errors import InputError
from dsp.notices import Notice
from receiver.procedures.map.options import MapOptions
from receiver.procedures.procedure import Context
from receiver.server.messages import ReceiverState
from receiver.window.results.form import OptionsPage
from receiver.window.shell import Shell
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel, Readout
from receiver.window.widgets.plots import add_curve, set_label
from receiver.window.widgets.quantities import PLAIN
from receiver.window.widgets.theme import styled

if TYPE_CHECKING:  # astropy is slow to import
    from dsp.sky.rotation import Tangent
    from receiver.procedures.map.job import MapResult
    from receiver.procedures.map.views import View

_GROUPS = {
    "Map": ("galactic", "continuum"),
    "Loads, for kelvin": ("hot", "hot_k", "cold", "cold_k"),
}
_EMPTY = "Add the folders of runs, or record spectra: the map then grows as the sky drifts by."
_REST_S = 3.0
"""Between two maps of a growing run, and at least as long as the last one took."""


def _map(options: MapOptions, context: Context) -> "MapResult":
    from receiver.procedures.map import job

    return job.map(options, context)


def _preview(options: MapOptions, context: Context) -> "MapResult":
    from receiver.procedures.map import job

    return job.preview(options, context)


class ImagePanel(Panel):
    def __init__(self, title: str) -> None:
        super().__init__(title)
        self.plot, self.image = self.add_plot(0, "", ""), pg.ImageItem()
        self.plot.showGrid(False, False)
        self.plot.invertX(True)
        self.plot.setMouseEnabled(True, False)
        self.plot.addItem(self.image)
        self.plot.getAxis("bottom").tickStrings = lambda at, *_: [f"{x % 360:g}" for x in at]
        self.image.setColorMap(theme.COLOUR_MAP)
        self.levels = self.add_range(self.plot, PLAIN, lambda *ends: self.image.setLevels(ends))

    def draw(self, view: "View") -> None:
        left, right, bottom, top = view.extent
        self.image.setImage(view.values[:, ::-1], autoLevels=False, levels=self.levels.range)
        self.image.setRect(QRectF(right, bottom, left - right, top - bottom))
        self.plot.vb.set_extent(right, left)
        self.plot.setYRange(bottom, top, padding=0)
        set_label(self.plot, "bottom", view.x_label)
        set_label(self.plot, "left", view.y_label)
        self.readout.setText(f"{view.title} ({view.unit})")
        self.levels.follow(*view.levels, least_span=1e-6)


class RotationPanel(Panel):
    def __init__(self) -> None:
        super().__init__("Rotation curve")
        self.plot = self.add_plot(0, "orbital speed (km/s)", "distance from the centre (kpc)")
        self.bars = add_curve(self.plot, theme.BLUE)
        self.dots = pg.ScatterPlotItem(pen=None, brush=theme.BLUE, size=6)
        self.plot.addItem(self.dots)

    def draw(self, curve: "list[Tangent]") -> None:
        *_, kpc, km_s, sigma = np.reshape(curve, (-1, 5)).T
        self.dots.setData(kpc, km_s)
        ends = np.column_stack([km_s - sigma, km_s + sigma, np.full(len(kpc), np.nan)])
        self.bars.setData(np.repeat(kpc, 3), ends.ravel())
        self.plot.vb.set_extent(0, 1.1 * kpc.max(initial=8))
        self.plot.setYRange(0, 1.25 * km_s.max(initial=220), padding=0)
        self.readout.setText("" if curve else "needs hydrogen at l = 18° to 72°, b = 0")


class MapPage(OptionsPage):
    title = "Map"

    def __init__(self, shell: Shell) -> None:
        super().__init__(shell, MapOptions, _GROUPS, own="runs")
        self.result: MapResult | None = None
        self._asked: MapOptions | None = None
        self._mapped: object = None
        """The options and the files' sizes that the latest preview was made from."""
        self._began_s = self._due_s = 0.0

        self.runs = QListWidget()
        self.runs.setAccessibleName("Runs")
        self.runs.setFixedHeight(90)
        self.runs.setTextElideMode(Qt.TextElideMode.ElideLeft)
        self.runs.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        add, remove = QPushButton("Add a run…"), QPushButton("Remove")
        add.clicked.connect(lambda: self.add_run(shell.places.run_folder("Add a run to the map")))
        remove.clicked.connect(lambda: self.runs.takeItem(max(self.runs.currentRow(), 0)))
        self.growing = QCheckBox("Follow the runs as they grow")
        self.growing.setChecked(True)
        self.record = QPushButton("Record spectra")
        self.record.setToolTip("Begin a recording of the spectra alone, which a map needs.")
        self.record.clicked.connect(lambda: shell.record_rows())
        for widgets in ((self.runs,), (self.record, add, remove), (self.growing,)):
            self.sections["Map"].add_row(None, *widgets)
        self.save = styled(QPushButton("Map and save"), "primary")
        self.save.clicked.connect(lambda: shell.attempt(lambda: self._run(self._options(), _map)))
        self.runner.busy_changed.connect(self.save.setDisabled)
        self.runner.failed.connect(self._failed)

        self.summary = Readout(colour=theme.TEXT)
        self.sky, self.velocities = ImagePanel("Sky"), ImagePanel("Velocity")
        self.rotation = RotationPanel()
        grid = QGridLayout(plots := QWidget())
        grid.setContentsMargins(0, 0, 0, 0)
        grid.addWidget(self.summary, 0, 0, 1, 2)
        grid.addWidget(self.sky, 1, 0, 1, 2)
        for column, panel in enumerate((self.velocities, self.rotation)):
            grid.addWidget(panel, 2, column)
            grid.setColumnStretch(column, 3 - column)
            grid.setRowStretch(1 + column, 1)
        row = QHBoxLayout(self)
        row.setContentsMargins(8, 2, 8, 6)
        row.addWidget(self.side(self.save))
        row.addWidget(plots, 1)
        self._show(None)

    def _folders(self) -> list[Path]:
        return [Path(self.runs.item(n).text()) for n in range(self.runs.count())]

    def add_run(self, folder: Path | None) -> None:
        if folder is not None and folder not in self._folders():
            self.runs.addItem(str(folder))

    def recording_begun(self, folder: str) -> None:
        """The first recording is the run to map. Later ones may be those of the loads."""
        if not self.runs.count():
            self.add_run(Path(folder))

    def _options(self) -> MapOptions:
        return MapOptions(self._folders(), **self.given())

    def follow(self, state: ReceiverState) -> None:
        """While the page is on view, map the runs again whenever they or the options change."""
        self.record.setEnabled(state.running and not state.recording)
        idle = not self.runner.busy and time.monotonic() >= self._due_s
        if not (idle and self.isVisible() and self.growing.isChecked() and self.runs.count()):
            return
        try:
            options = self._options()
            sizes = [path.stat().st_size for run in options.runs for path in run.glob("*.fits")]
        except (InputError, OSError):  # the button tells why
            return
        if (options, sizes) != self._mapped:
            self._mapped = options, sizes
            self._run(options, _preview)

    def _run(self, options: MapOptions, procedure: Any) -> None:
        self.runner.start(procedure, options, self._show)
        self._asked, self._began_s = options, time.monotonic()

    def _failed(self, notice: Notice) -> None:
        """The last map goes, or it would be taken for that of these options."""
        question, asked = "These runs have been mapped before. Replace those files?", self._asked
        if notice.code == "cancelled":
            self.growing.setChecked(False)
        elif notice.code != "file_exists":
            self._show(None)
        elif asked and self.shell.confirmed(question):
            self._run(replace(asked, overwrite=True), _map)

    def _show(self, result: "MapResult | None") -> None:
        now_s = time.monotonic()
        self.result = result
        if self._asked:
            self._due_s = now_s + max(_REST_S, now_s - self._began_s)
        for panel in (self.sky, self.velocities, self.rotation):
            panel.clear()
        if result is None:
            self.summary.setText(_EMPTY)
            return
        from receiver.procedures.map.views import position_velocity, sky_view

        sky, area = result.sky, result.to_dict()["area_deg2"]
        saved = f"saved in {result.files[0].parent}" if result.files else "not saved"
        self.summary.setText(f"{sky.rows:,} rows, {area:,.0f} square degrees, {saved}")
        self.sky.offer(sky_view(sky, sky.image, sky.spectral is not None))
        if sky.spectral:
            self.velocities.offer(position_velocity(sky, sky.spectral))
            self.rotation.offer(sky.spectral.curve)
