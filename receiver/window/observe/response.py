"""The array response against azimuth, flat or polar. Dragging on it steers the beam."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt

from dsp.arrays import Floats
from dsp.manifold.figures import cut_text, outside_text, sidelobe_edges_deg
from dsp.notices import Notice
from receiver.window.monitor.response import Marker, Response, ResponseFigures, Sky
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel, Table, switch
from receiver.window.widgets.plots import (
    AZIMUTHS_DEG,
    Dots,
    ZoomBox,
    add_curve,
    keep_as_picture,
    number,
)

_FLOOR_DB = -80.0
_RADIUS = 80.0
_DEEPEST_SHOWN_DB = -120
_NAMED_MARKERS = 6


class _SteeringBox(ZoomBox):
    def __init__(self, pointed: Callable[[float, float], None]) -> None:
        super().__init__()
        self._pointed = pointed
        self.setCursor(Qt.CursorShape.SizeHorCursor)

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        # A mere click does nothing: it is too easily made by accident during an observation.
        if axis is None and event.button() == Qt.MouseButton.LeftButton:
            event.accept()
            point = self.mapSceneToView(event.scenePos())
            self._pointed(point.x(), point.y())
        elif event.button() != Qt.MouseButton.RightButton:  # the middle button pans
            super().mouseDragEvent(event, axis)


def _sidelobe(level_db: float) -> str:
    return (
        f"< −{-_DEEPEST_SHOWN_DB} dB" if level_db < _DEEPEST_SHOWN_DB else number(level_db, " dB")
    )


def _figures_text(response: Response, figures: ResponseFigures) -> str:
    """Two lines. Each level comes with the range of azimuth that it holds for."""
    lobe, between_db = figures.lobe, figures.between_feeds_db
    first = f"{'Draft: width' if response.draft else 'Width'} {number(figures.width_deg, '°')}"
    if math.isfinite(lobe.level_db):
        place = f" at {lobe.azimuth_deg:+z.1f}°" * (lobe.level_db >= _DEEPEST_SHOWN_DB)
        edges = outside_text((round(lobe.edges_deg[0], 1), round(lobe.edges_deg[1], 1)))
        first += f". Highest lobe {edges}: {_sidelobe(lobe.level_db)}{place}"
    edges = outside_text(sidelobe_edges_deg(response.beam.hpbw_deg, round(response.steer_deg, 1)))
    second = f"Highest sidelobe {edges}: {_sidelobe(figures.sidelobe_db)}"
    if response.at_feeds is not None:
        second += " at the feeds"
    if between_db is not None:
        second += f", {_sidelobe(between_db)} between"
    return f"{first}\n{second * math.isfinite(figures.sidelobe_db)}".replace("-", "−")


def _marker_text(marker: Marker) -> str:
    """The plot has one angle, so the label gives the other where it is not small."""
    side = "above" if marker.off_plane_deg > 0 else "below"
    off_deg = round(abs(marker.off_plane_deg))
    return f"{marker.name[:20]}, {off_deg}° {side}" if off_deg else marker.name[:20]


class ResponsePanel(Panel):
    shown: Response | None

    def __init__(self, steer: Callable[[float], None]) -> None:
        super().__init__("Array response", figures=2)
        self._steer = steer
        self.polar = switch("Polar", "Draw the response around the array.")
        self.header.addWidget(self.polar)
        self.canvas.setToolTip("Drag to steer. That ends any tracking.")

        self.plot = self.add_plot(0, "dB", None, unit="°", box=_SteeringBox(self._pointed))
        self.levels = self.add_range(self.plot, apply=self._use_range)
        self.plot.vb.on_reset = self._reset
        self._ring_labels: list[Any] = []
        self._web = self._polar_grid()
        self._axis = add_curve(self.plot, theme.FAINT, style=Qt.PenStyle.DashLine)
        self.predicted = add_curve(self.plot, theme.BLUE, width=1.5)
        self._fill = pg.PlotCurveItem(pen=None, brush=theme.DEEP_BLUE, fillLevel="enclosed")
        self._fill.setZValue(-2)
        self.plot.addItem(self._fill)
        for curve in (self.predicted, self._fill):
            curve.opts["antialias"] = True
        self._between = add_curve(self.plot, theme.DIM_BLUE)
        self._between.setZValue(-1)
        self._others = Dots(self.plot, theme.FAINT, 4)
        self.measured, self._newest = (
            Dots(self.plot, theme.ORANGE, 3),
            Dots(self.plot, theme.YELLOW, 7),
        )
        self.markers = pg.ScatterPlotItem(symbol="star", size=12, pen=None, brush=theme.PURPLE)
        self.plot.addItem(self.markers)
        self.marker_labels = [pg.TextItem("", theme.PURPLE) for _ in range(_NAMED_MARKERS)]
        for label in self.marker_labels:
            self.plot.addItem(label)
        self._sky: Sky | None = None
        self._others_deg: list[float] = []
        self._legend = pg.LegendItem(offset=(2, 1), verSpacing=-8, labelTextSize="8pt")
        self._legend.setParentItem(self.plot.vb)
        self._legend.addItem(self.predicted, "predicted")
        self._legend.addItem(
            pg.ScatterPlotItem(symbol="s", size=4, pen=None, brush=theme.ORANGE), "measured"
        )
        for item in (
            self.predicted,
            self._fill,
            self._between,
            self._axis,
            *self._legend.childItems(),
            *self._web,
        ):
            keep_as_picture(item)
        self._ideal = False
        self._frames = 0
        self.polar.toggled.connect(self._arrange)
        self.levels.suggest(_FLOOR_DB, 5)
        self._arrange()

    def _polar_grid(self) -> list[Any]:
        items, radius = [], _RADIUS
        lines = add_curve(self.plot, theme.EDGE)
        xs, ys, arc = [], [], np.radians(np.linspace(-90, 90, 91))
        labels = []
        for ring in np.arange(20, radius + 1, 20):
            xs += [*(ring * np.sin(arc)), np.nan]
            ys += [*(ring * np.cos(arc)), np.nan]
            labels.append(("", ring, -6))
        for degrees in range(-90, 91, 30):
            x, y = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
            xs += [0, radius * x, np.nan]
            ys += [0, radius * y, np.nan]
            labels.append((number(degrees, "°", 0), (radius + 12) * x, (radius + 7) * y + 2))
        lines.setData(np.array(xs), np.array(ys))
        for text, x, y in labels:
            items.append(pg.TextItem(text, theme.MUTED, anchor=(0.5, 0.5)))
            items[-1].setPos(x, y)
            self.plot.addItem(items[-1])
        self._ring_labels = items[:4]
        return [lines, *items]

    def _arrange(self) -> None:
        polar = self.polar.isChecked()
        for item in self._web:
            item.setVisible(polar)
        self.plot.showAxes((not polar, False, False, not polar))
        self.plot.setAspectLocked(polar)
        self.plot.vb.extent = None
        self.plot.vb.setLimits(xMin=None, xMax=None)
        self._show_all()

    def _show_all(self) -> None:
        if self.polar.isChecked():
            self.plot.setRange(xRange=(-102, 102), yRange=(-12, 96), padding=0)
        else:
            self.plot.vb.set_extent(*AZIMUTHS_DEG)
        self._use_range(*self.levels.range)

    def _reset(self) -> None:
        self.levels.automatic.setChecked(True)
        self._show_all()

    def _use_range(self, low_db: float, high_db: float) -> None:
        if not self.polar.isChecked():
            self.plot.setYRange(low_db, high_db, padding=0)
        for ring, label in enumerate(self._ring_labels, 1):
            level_db = low_db + (high_db - low_db) * ring / len(self._ring_labels)
            label.setText(f"{level_db:z.3g}".replace("-", "−") + " dB" * (ring == 4))
        self.redraw()
        self._draw_marks()

    def _pointed(self, x: float, y: float) -> None:
        azimuth_deg = np.degrees(np.arctan2(x, max(y, 0))) if self.polar.isChecked() else x
        self._steer(round(float(np.clip(azimuth_deg, -90, 90)) * 2) / 2)

    def _place(self, azimuth_deg: Floats, level_db: Floats) -> tuple[Floats, Floats]:
        low_db, high_db = self.levels.range
        level_db = np.maximum(level_db, low_db)
        if not self.polar.isChecked():
            return azimuth_deg, level_db
        radius, angle = (
            (level_db - low_db) * (_RADIUS / (high_db - low_db)),
            np.radians(azimuth_deg),
        )
        return radius * np.sin(angle), radius * np.cos(angle)

    def follow(self, response: Response | None) -> None:
        """A new curve is drawn at once, and new points in every third frame."""
        shown, self._frames = self.shown, self._frames + 1
        same = response and shown and response.predicted_db is shown.predicted_db
        if not (same and shown and len(shown.measured[0]) and self._frames % 3):
            self.offer(response)

    def draw(self, response: Response) -> None:
        if self.shown is None or response.predicted_db is not self.shown.predicted_db:
            self._draw_prediction(response)
        x, y = self._place(*response.measured)
        self.measured.set_points(x, y)
        self._newest.set_points(x[-1:], y[-1:])

    def _draw_prediction(self, response: Response) -> None:
        self.shown, top_db = None, float(response.predicted_db.max())
        polar = self.polar.isChecked()
        self.levels.suggest(
            _FLOOR_DB, 5 * math.ceil(max(top_db - 0.5 if polar else top_db + 2, 0) / 5)
        )
        everywhere = response.azimuth_deg, response.predicted_db
        azimuth_deg, level_db = response.at_feeds or everywhere
        self.predicted.setData(*self._place(azimuth_deg, level_db))
        ends = np.r_[azimuth_deg[0], azimuth_deg, azimuth_deg[-1]]
        self._fill.setData(*self._place(ends, np.r_[-np.inf, level_db, -np.inf]))
        self._between.setData(*self._place(*everywhere))
        self._between.setVisible(response.at_feeds is not None)
        if self._ideal != (response.at_feeds is not None):
            self._ideal = not self._ideal
            if self._ideal:
                self._legend.addItem(self._between, "between feeds")
            else:
                self._legend.removeItem(self._between)
        self._axis.setData(
            *self._place(np.full(2, response.steer_deg), np.array(self.levels.range))
        )
        figures = response.figures
        text = figures if isinstance(figures, Notice) else _figures_text(response, figures)
        self.figures.setText(text)
        self.readout.setText(f"of {response.beam.name}, {cut_text(response.tilt_deg)}")

    def show_surroundings(self, name: str, steer_deg: dict[str, float], sky: Sky | None) -> None:
        """The beams other than that called `name`, and the targets."""
        others_deg = [
            deg for other, deg in steer_deg.items() if other != name and math.isfinite(deg)
        ]
        if sky is not self._sky or others_deg != self._others_deg:
            self._sky, self._others_deg = sky, others_deg
            self._draw_marks()

    def _draw_marks(self) -> None:
        others_deg, markers = np.array(self._others_deg), self._sky.markers if self._sky else ()
        low_db, high_db = self.levels.range
        rim_db = high_db if self.polar.isChecked() else low_db + (high_db - low_db) / 80
        self._others.set_points(*self._place(others_deg, np.full(len(others_deg), rim_db)))
        levels_db = (
            np.resize(np.linspace(0.6, 0.1, _NAMED_MARKERS), len(markers)) * (high_db - low_db)
            + low_db
        )
        x, y = self._place(np.array([marker.azimuth_deg for marker in markers]), levels_db)
        self.markers.setData(x, y)
        self.markers.setVisible(bool(markers))
        for count, label in enumerate(self.marker_labels):
            label.setVisible(count < len(markers))
            if count < len(markers):
                label.setText(f" {_marker_text(markers[count])} ")
                label.setAnchor((int(x[count] > 45 or -45 < x[count] < 0), 0.5))
                label.setPos(x[count], y[count])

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
