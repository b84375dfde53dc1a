"""The page of radio location: range against speed, the plan view, and the table of tracks."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QObject, QRectF, Qt
from PySide6.QtWidgets import (
    QHeaderView,
    QPushButton,
    QSplitter,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from dsp.ranging.tracks import Track, plan_position_m
from receiver.products.detections.view import RadarView
from receiver.server.messages import ReceiverState
from receiver.window.shell import Page, Shell
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel
from receiver.window.widgets.plots import add_curve, number
from receiver.window.widgets.theme import plain_label, styled

_HEADINGS = ["Track", "Range (m)", "Speed (m/s)", "Azimuth (°)", "SNR (dB)", "Detections", "State"]
_NO_RADAR = (
    "This page shows the range, speed and bearing of the echoes of your own transmitter. The "
    "station needs a [radar] table that describes its waveform."
)
_SHOWN_DB = 40.0


class _Numbers:
    """The tracks' numbers in a plot."""

    def __init__(self, plot: pg.PlotItem) -> None:
        self._plot, self._items = plot, list[pg.TextItem]()

    def show(self, places: list[tuple[int | None, tuple[float, float]]]) -> None:
        while len(self._items) < len(places):
            self._items.append(pg.TextItem(color=theme.TEXT, anchor=(-0.4, 1)))
            self._plot.addItem(self._items[-1], ignoreBounds=True)
        for index, item in enumerate(self._items):
            track, place = places[index] if index < len(places) else (None, (0, 0))
            item.setText(str(track or ""))
            item.setPos(*place)


class RangeSpeedPanel(Panel):
    def __init__(self) -> None:
        super().__init__("Range and speed")
        self.plot = self.add_plot(0, "speed away (m/s)", "range (m)")
        self.plot.showGrid(False, False)
        self.image = pg.ImageItem(axisOrder="row-major")
        self.image.setColorMap(theme.COLOUR_MAP)
        self.rings = pg.ScatterPlotItem(size=15, pen=pg.mkPen(theme.ORANGE), brush=None)
        self.plot.addItem(self.image)
        self.plot.addItem(self.rings)
        self._numbers, self._speeds = _Numbers(self.plot), (0.0, 1.0)
        self.plot.vb.on_reset = lambda: self.plot.setYRange(*self._speeds, padding=0)

    def draw(self, view: RadarView) -> None:
        picture = view.picture
        (near, far), (low, high) = picture.range_m, picture.velocity_m_s
        self.image.setImage(picture.level_db, levels=(0, _SHOWN_DB))
        self.image.setRect(QRectF(near, low, far - near, high - low))
        self.plot.vb.set_extent(0.0, float(f"{far - near:.3g}"))
        if self._speeds != (low, high):
            self._speeds = low, high
            self.plot.vb.on_reset()
        places = [(each.track, (each.range_m, each.velocity_m_s)) for each in view.detections]
        self.rings.setData(pos=np.reshape([place for _, place in places], (-1, 2)))
        self._numbers.show(places)
        self.readout.setText(f"at {view.start_s:.1f} s; colours span {_SHOWN_DB:g} dB")


class PlanPanel(Panel):
    def __init__(self) -> None:
        super().__init__("Plan view")
        self.plot = self.add_plot(0, "broadside (m)", "towards positive azimuths (m)")
        self.plot.setAspectLocked()
        self.plot.enableAutoRange()
        self._edges = add_curve(self.plot, theme.FAINT)
        self._trail = pg.ScatterPlotItem(size=3, pen=None, brush=theme.BLUE)
        self.dots = pg.ScatterPlotItem(size=9, pen=None, brush=theme.ORANGE)
        for item in (self._trail, self.dots):
            self.plot.addItem(item, ignoreBounds=True)
        self._numbers = _Numbers(self.plot)

    def draw(self, view: RadarView) -> None:
        near, far = view.picture.range_m
        arc = np.exp(1j * np.radians(np.linspace(*view.field_of_view_deg, 61)))
        outline = float(f"{far - near:.3g}") * np.array([0, *arc, 0])
        self._edges.setData(outline.imag, outline.real)
        for item, found in ((self._trail, view.trail), (self.dots, view.detections)):
            item.setData(pos=np.reshape([*filter(None, map(plan_position_m, found))], (-1, 2)))
        places = ((track.number, plan_position_m(track.latest)) for track in view.tracks)
        self._numbers.show([(track, place) for track, place in places if place])
        lacking = sum(each.azimuth_deg is None for each in view.detections)
        self.readout.setText(f"detections without a bearing: {lacking}" if lacking else "")


def _measured(value: float | None, uncertainty: float | None) -> str:
    if value is None or uncertainty is None:
        return "none"
    digits = int(np.clip(np.ceil(-np.log10(uncertainty)) + 1, 0, 6))
    return f"{number(value, '', digits)} ± {uncertainty:.{digits}f}"


def _cells(track: Track) -> list[str]:
    last = track.latest
    return [
        str(track.number),
        _measured(last.range_m, last.range_uncertainty_m),
        _measured(last.velocity_m_s, last.velocity_uncertainty_m_s),
        _measured(last.azimuth_deg, last.azimuth_uncertainty_deg)
        + "".join(f" or {number(other)}" for other in last.alternatives_deg[:2]),
        number(last.snr_db),
        f"{track.hits:,}",
        f"missed {track.misses}" if track.misses else "seen",
    ]


class RadarPage(Page):
    title = "Radar"

    def __init__(self, shell: Shell) -> None:
        super().__init__(shell)
        self.status = plain_label(_NO_RADAR, wrap=True)
        self.preset = styled(QPushButton("Open the preset radar"), "primary")
        self.preset.clicked.connect(lambda: shell.attempt(lambda: shell.open_station("radar")))
        self.range_speed, self.plan = RangeSpeedPanel(), PlanPanel()
        self.table = QTableWidget(0, len(_HEADINGS))
        self.table.setHorizontalHeaderLabels(_HEADINGS)
        self.table.setAccessibleName("Tracks")
        self.table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.table.verticalHeader().hide()
        self.table.verticalHeader().setDefaultSectionSize(22)
        self._across, self._down = QSplitter(), QSplitter(Qt.Orientation.Vertical)
        parts: tuple[tuple[QSplitter, QWidget, QWidget, list[int]], ...] = (
            (self._across, self.range_speed, self.plan, [800, 560]),
            (self._down, self._across, self.table, [440, 140]),
        )
        for splitter, first, second, sizes in parts:
            splitter.addWidget(first)
            splitter.addWidget(second)
            splitter.setSizes(sizes)
        self._down.hide()
        column = QVBoxLayout(self)
        column.addWidget(self.status)
        column.addWidget(self.preset, alignment=Qt.AlignmentFlag.AlignLeft)
        column.addWidget(self._down, 1)
        column.addStretch()
        self._view: RadarView | None = None

    def remembered(self) -> dict[str, QObject]:
        return {"radar_across": self._across, "radar_down": self._down}

    def follow(self, state: ReceiverState) -> None:
        has_radar = state.setup is not None and state.setup.station.radar is not None
        self._view = state.radar
        self._down.setVisible(has_radar)
        self.preset.setVisible(not has_radar)
        waiting = "Waiting for an interval without a flag, in which range 0 is known."
        self.status.setText(
            state.radar.status if state.radar else waiting if has_radar else _NO_RADAR
        )

    def draw(self) -> None:
        if (view := self._view) is None:
            self.range_speed.clear()
            self.plan.clear()
            self.table.setRowCount(0)
        elif self.range_speed.offer(view):
            self.plan.offer(view)
            for panel in (self.range_speed, self.plan):
                panel.show_age(view.age_s)
            self.table.setRowCount(len(view.tracks))
            for row, track in enumerate(view.tracks):
                for column, text in enumerate(_cells(track)):
                    self.table.setItem(row, column, item := QTableWidgetItem(text))
                    item.setTextAlignment(Qt.AlignmentFlag.AlignCenter)
