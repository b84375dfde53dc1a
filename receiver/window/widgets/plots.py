"""The parts of a plot: its zoom, its axes, curves, dots and waterfalls."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QPainter, QPolygonF
from PySide6.QtWidgets import QGraphicsItem

from dsp.arrays import Floats
from receiver.window.monitor.history import LevelHistory
from receiver.window.widgets import theme

AZIMUTHS_DEG = -97.0, 97.0
"""The extent of an axis of azimuth, with room for the labels at its ends."""
_SHADES = theme.COLOUR_MAP.getLookupTable(nPts=256, alpha=False)
_SHADES[0] = pg.mkColor(theme.GROUND).getRgb()[:3]


def round_step(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is not below this."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(n * power for n in (1, 2, 5, 10) if n * power >= least * (1 - 1e-9))


def number(value: float, unit: str = "", digits: int = 1) -> str:
    """A read-out, with a true minus sign."""
    return f"{value:z.{digits}f}{unit}".replace("-", "−") if math.isfinite(value) else "none"


def frequency_unit(frequency_hz: Any) -> tuple[float, str]:
    return (1e6, "MHz") if np.abs(frequency_hz).max() >= 1e6 else (1e3, "kHz")


def age_unit(span_s: float) -> tuple[float, str]:
    return (1, "s") if span_s <= 60 else (60, "min") if span_s <= 3600 else (3600, "h")


def keep_as_picture(item: Any) -> None:
    """For what seldom changes, and would otherwise be drawn anew behind every frame."""
    item.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)


class Axis(pg.AxisItem):  # type: ignore[misc]
    """Round ticks with every digit that tells two apart, even at 1420.4058 MHz, and their unit."""

    unit = ""

    def set_unit(self, unit: str) -> None:
        if unit != self.unit:
            self.unit, self.picture = unit, None
            self.update()

    def tickSpacing(self, minVal: float, maxVal: float, size: float) -> list[tuple[float, float]]:
        if not (span := abs(maxVal - minVal)) > 0 or size <= 0:
            return []
        if self.orientation in ("left", "right"):
            return [(round_step(span * 20 / size), 0)]
        (widest,) = self.tickStrings([-max(abs(minVal), abs(maxVal))], 1, span / 8)
        least = span * (7 * len(widest) + 12) / size
        if self.unit == "°" and 10 < least <= 45:
            return [(15 * math.ceil(least / 15), 0)]
        return [(round_step(least), 0)]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        digits = max(0, math.ceil(-math.log10(spacing) - 1e-9))
        return [number(value, self.unit, digits) for value in values]


class ZoomBox(pg.ViewBox):  # type: ignore[misc]
    """The wheel zooms and a drag pans: sideways in the plot, and upright on its axis or with Ctrl.

    A double click shows everything again.
    """

    def __init__(self) -> None:
        super().__init__(enableMenu=False)
        self.extent: tuple[float, float] | None = None
        """All that there is to see sideways. Without one, the box fits its items."""
        self.on_reset: Callable[[], None] = lambda: None

    def set_extent(self, left: float, right: float, least: float | None = None) -> None:
        """The user's zoom stays unless the extent has changed. `least` limits that zoom."""
        if (left, right) != self.extent:
            self.extent = left, right
            self.setLimits(xMin=None, xMax=None, minXRange=None)
            self.setLimits(xMin=left, xMax=right, minXRange=least or (right - left) / 1000)
            self.setXRange(left, right, padding=0)

    def reset(self) -> None:
        if self.extent is None:
            self.enableAutoRange()
        else:
            self.setXRange(*self.extent, padding=0)
        self.on_reset()

    def _axis(self, event: Any, axis: int | None) -> int | None:
        if self.state["aspectLocked"]:
            return None
        upright = bool(event.modifiers() & Qt.KeyboardModifier.ControlModifier)
        return int(upright) if axis is None else axis

    def wheelEvent(self, event: Any, axis: int | None = None) -> None:
        super().wheelEvent(event, self._axis(event, axis))

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        super().mouseDragEvent(event, self._axis(event, axis))

    def mouseClickEvent(self, event: Any) -> None:
        if event.double():
            event.accept()
            self.reset()

    def take_key(self, key: int) -> bool:
        """+ and − zoom, the arrows pan, and Home shows everything. False for any other key."""
        left, right = self.viewRange()[0]
        zooms = {Qt.Key.Key_Plus: 0.5, Qt.Key.Key_Equal: 0.5, Qt.Key.Key_Minus: 2.0}
        if key in zooms:
            factor = zooms[Qt.Key(key)]
            self.scaleBy(x=factor, y=factor if self.state["aspectLocked"] else None)
        elif key in (Qt.Key.Key_Left, Qt.Key.Key_Right):
            self.translateBy(x=(right - left) / (8 if key == Qt.Key.Key_Right else -8))
        elif key == Qt.Key.Key_Home:
            self.reset()
        else:
            return False
        return True


def set_label(plot: Any, side: str, text: str) -> None:
    """Setting a label lays the plot out anew, so the same text is not set twice."""
    if plot.getAxis(side).labelText != text:
        plot.setLabel(side, text)


def set_ticks(plot: Any, side: str, ticks: Iterable[tuple[float, str]]) -> None:
    plot.getAxis(side).setTicks([list(ticks)])


def add_curve(plot: Any, colour: str, **pen: Any) -> Any:
    curve = pg.PlotCurveItem(pen=pg.mkPen(colour, **pen), connect="finite")
    plot.addItem(curve)
    return curve


def _polygon(x: Floats, y: Floats) -> Any:
    points = pg.functions.create_qpolygonf(len(x))
    if len(x):
        pg.functions.ndarray_from_qpolygonf(points)[:] = np.column_stack([x, y])
    return points


class Dots(pg.GraphicsObject):  # type: ignore[misc]
    """Many equal dots, at a small part of the cost of a `ScatterPlotItem`."""

    def __init__(self, plot: Any, colour: str, size: int) -> None:
        super().__init__()
        self._pen, self._points = pg.mkPen(colour, width=size), QPolygonF()
        self._pen.setCapStyle(Qt.PenCapStyle.SquareCap)
        plot.addItem(self, ignoreBounds=True)

    def set_points(self, x: Floats, y: Floats) -> None:
        self._points = _polygon(x, y)
        self.update()

    def boundingRect(self) -> QRectF:
        return QRectF(-400, -400, 800, 800)  # any azimuth and level; the view clips it

    def paint(self, painter: QPainter, *_: object) -> None:
        painter.setPen(self._pen)
        painter.drawPoints(self._points)


class Shade(pg.GraphicsObject):  # type: ignore[misc]
    """Fills the area below a curve with a winding line, since Qt fills a noisy outline slowly."""

    def __init__(self, plot: Any) -> None:
        super().__init__()
        self._box, self._pen = plot.vb, pg.mkPen(theme.DEEP_BLUE)
        self._points = QPolygonF()
        self.setZValue(-10)
        # In the box's own pixels, so that the line passes through each column of them.
        self.setParentItem(plot.vb)

    def draw(self, x: Floats, y: Floats) -> None:
        (left, right), (low, high) = self._box.viewRange()
        width, height = self._box.width(), self._box.height()
        ratio = self.getViewWidget().devicePixelRatioF()
        columns = np.arange(int(width * ratio) // 2 * 2) / ratio
        levels = np.interp(left + columns * ((right - left) / max(width, 1)), x, y)
        rows = np.full((len(columns) // 2, 4), float(height))
        rows[:, 1:3] = np.clip((high - levels) / (high - low), 0, 1).reshape(-1, 2) * height
        self._points = _polygon(np.repeat(columns, 2), rows.ravel())
        self.update()

    def viewTransformChanged(self) -> None:
        self.prepareGeometryChange()

    def boundingRect(self) -> QRectF:
        return QRectF(self._box.rect())

    def paint(self, painter: QPainter, *_: object) -> None:
        painter.setPen(self._pen)
        painter.drawPolyline(self._points)


class Waterfall:
    """A `LevelHistory` as a picture below a plot, with the newest row on top.

    A strip along that plot's right edge shows which colour each of its levels has.
    """

    def __init__(self, above: Any, plot: Any) -> None:
        self._plot, self._span_s = plot, 0.0
        self.image = pg.ImageItem()
        self._drawn: object = None
        plot.addItem(self.image)
        plot.setXLink(above)
        plot.showGrid(False, False)
        plot.hideAxis("bottom")
        plot.setMouseEnabled(True, False)
        plot.vb.on_reset = above.vb.reset
        strip = pg.ImageItem(np.arange(1, 256, dtype=np.uint8)[:, None], levels=None, lut=_SHADES)
        strip.setParentItem(above.vb)
        keep_as_picture(strip)
        above.vb.sigResized.connect(
            lambda box: strip.setRect(QRectF(box.width() - 5, box.height(), 5, -box.height()))
        )

    def draw(
        self, history: LevelHistory, left: float, right: float, levels: tuple[float, float]
    ) -> None:
        if self._drawn == (history, left, right, levels):
            return
        self._drawn, (low, high) = (history, left, right, levels), levels
        # Colour 0 is kept for rows without samples, which stay empty.
        shade = (history.levels_db - np.float32(low)) * np.float32(254 / (high - low))
        shade = np.fmax(np.clip(shade, 0, 254, out=shade) + 1, 0, out=shade)
        self.image.setImage(shade.astype(np.uint8), levels=None, lut=_SHADES, autoLevels=False)
        self.image.setRect(QRectF(left, -1, right - left, 1))
        self._plot.setYRange(-1, 0, padding=0)
        if history.span_s != self._span_s:
            self._span_s, (unit_s, unit) = history.span_s, age_unit(history.span_s)
            ages = ((-q, f"−{q * history.span_s / unit_s:g} {unit}") for q in (0.25, 0.5, 0.75))
            set_ticks(self._plot, "left", ages)
