"""The array response against azimuth, flat or polar. Dragging on it steers the beam."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox

from dsp.arrays import Floats
from receiver.monitor.response import Response
from receiver.window import theme
from receiver.window.panel import (
    Panel,
    Table,
    add_curve,
    azimuth_axis,
    number,
    set_ticks,
)

_FLOOR_DB = -80.0
_DEEPEST_SHOWN_DB = -120


class _SteeringBox(pg.ViewBox):  # type: ignore[misc]
    def __init__(self, pointed: Callable[[float, float], None]) -> None:
        super().__init__(enableMenu=False)
        self._pointed = pointed
        self.setCursor(Qt.CursorShape.SizeHorCursor)

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        # A mere click does nothing: it is too easily made by accident during an observation.
        if axis is None and event.button() == Qt.MouseButton.LeftButton:
            event.accept()
            point = self.mapSceneToView(event.scenePos())
            self._pointed(point.x(), point.y())


def _sidelobe(level_db: float) -> str:
    return (
        f"< −{-_DEEPEST_SHOWN_DB} dB" if level_db < _DEEPEST_SHOWN_DB else number(level_db, " dB")
    )


class ResponsePanel(Panel):
    shown: Response | None

    def __init__(self, steer: Callable[[float], None]) -> None:
        super().__init__("Array response", figures=True)
        self._steer = steer
        self.polar = QCheckBox("Polar")
        self.header.addWidget(self.polar)
        self.readout.setEnabled(False)

        self.plot = self.add_plot(
            0, "Response (dB)", "Azimuth (°)", viewBox=_SteeringBox(self._pointed)
        )
        self._web = self._polar_grid()
        self._axis = add_curve(self.plot, theme.FAINT, style=Qt.PenStyle.DashLine)
        self.predicted = add_curve(self.plot, theme.BLUE)
        self._between = add_curve(self.plot, theme.DIM_BLUE)
        self._between.setZValue(-1)
        self.measured = pg.ScatterPlotItem(size=4, pen=None, brush=theme.ORANGE)
        self._newest = pg.ScatterPlotItem(size=10, pen=theme.YELLOW, brush=None)
        self.plot.addItem(self.measured)
        self.plot.addItem(self._newest)
        self._legend = pg.LegendItem(offset=(2, 1), verSpacing=-8, labelTextSize="8pt")
        self._legend.setParentItem(self.plot.vb)
        self._legend.addItem(self.predicted, "predicted")
        self._legend.addItem(self.measured, "measured")
        self._ideal = False
        self._top_db = 5.0
        self.polar.toggled.connect(self._arrange)
        self._arrange()

    def _polar_grid(self) -> list[Any]:
        items, radius = [], -_FLOOR_DB
        lines = add_curve(self.plot, "#3a404a")
        xs, ys, arc = [], [], np.radians(np.linspace(-90, 90, 91))
        labels = []
        for ring in np.arange(20, radius + 1, 20):
            xs += [*(ring * np.sin(arc)), np.nan]
            ys += [*(ring * np.cos(arc)), np.nan]
            labels.append((number(ring - radius, " dB" * int(ring == radius), 0), ring, -6))
        for degrees in range(-90, 91, 30):
            x, y = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
            xs += [0, radius * x, np.nan]
            ys += [0, radius * y, np.nan]
            labels.append((number(degrees, "°", 0), (radius + 12) * x, (radius + 7) * y + 2))
        lines.setData(np.array(xs), np.array(ys))
        for text, x, y in labels:
            items.append(pg.TextItem(text, theme.TEXT, anchor=(0.5, 0.5)))
            items[-1].setPos(x, y)
            self.plot.addItem(items[-1])
        return [lines, *items]

    def _arrange(self) -> None:
        polar = self.polar.isChecked()
        for item in self._web:
            item.setVisible(polar)
        self.plot.showAxes((not polar, False, False, not polar))
        self.plot.showGrid(not polar, not polar, 0.15)
        self.plot.setAspectLocked(polar)
        if polar:
            self.plot.setRange(xRange=(-102, 102), yRange=(-12, 96), padding=0)
        else:
            azimuth_axis(self.plot)
            self.plot.setYRange(_FLOOR_DB - 2, self._top_db, padding=0)
            set_ticks(self.plot, "left", ((db, number(db, "", 0)) for db in range(-80, 61, 20)))
        shown, self.shown = self.shown, None
        self.offer(shown)

    def _pointed(self, x: float, y: float) -> None:
        azimuth_deg = np.degrees(np.arctan2(x, max(y, 0))) if self.polar.isChecked() else x
        self._steer(round(float(np.clip(azimuth_deg, -90, 90)) * 2) / 2)

    def _place(self, azimuth_deg: Floats, level_db: Floats) -> tuple[Floats, Floats]:
        level_db = np.maximum(level_db, _FLOOR_DB)
        if not self.polar.isChecked():
            return azimuth_deg, level_db
        radius, angle = level_db - _FLOOR_DB, np.radians(azimuth_deg)
        return radius * np.sin(angle), radius * np.cos(angle)

    def draw(self, response: Response) -> None:
        if self.shown is None or response.predicted_db is not self.shown.predicted_db:
            self._draw_prediction(response)
        x, y = self._place(*response.measured)
        self.measured.setData(x, y)
        self._newest.setData(x[-1:], y[-1:])

    def _draw_prediction(self, response: Response) -> None:
        self.readout.setText(f"of {response.beam.name}; drag to steer")
        everywhere = response.azimuth_deg, response.predicted_db
        self.predicted.setData(*self._place(*(response.at_feeds or everywhere)))
        self._between.setData(*self._place(*everywhere))
        self._between.setVisible(response.at_feeds is not None)
        if self._ideal != (response.at_feeds is not None):
            self._ideal = not self._ideal
            if self._ideal:
                self._legend.addItem(self._between, "between feeds")
            else:
                self._legend.removeItem(self._between)
        self._top_db = max(5.0, float(response.predicted_db.max()) + 2)
        if not self.polar.isChecked():
            self.plot.setYRange(_FLOOR_DB - 2, self._top_db, padding=0)
        ends_db = np.array([_FLOOR_DB, self._top_db])
        self._axis.setData(*self._place(np.full(2, response.beam.steer_deg), ends_db))
        sidelobe = _sidelobe(response.sidelobe_db)
        if response.feed_sidelobe_db is not None:
            sidelobe = f"{_sidelobe(response.feed_sidelobe_db)} at the feeds, {sidelobe} between"
        self.figures.setText(
            f"Width {number(response.width_deg, '°')}, highest sidelobe {sidelobe}"
        )

    def table(self) -> Table:
        assert self.shown is not None
        azimuth_deg, (measured_deg, level_db) = self.shown.azimuth_deg, self.shown.measured
        measured_db = np.full(len(azimuth_deg), np.nan)
        measured_db[np.searchsorted(azimuth_deg, measured_deg)] = level_db
        return {
            "azimuth_deg": azimuth_deg,
            "predicted_db": self.shown.predicted_db,
            "measured_db": measured_db,
        }
