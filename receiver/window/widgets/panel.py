"""What the panels have in common."""

import math
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QPainter, QPaintEvent, QPolygonF
from PySide6.QtWidgets import (
    QComboBox,
    QGraphicsItem,
    QHBoxLayout,
    QLabel,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from dsp.arrays import Floats
from receiver.server.messages import span_text
from receiver.window.monitor.history import LevelHistory
from receiver.window.widgets import theme

Table = dict[str, Any]
"""Columns of equal length, by their headings."""

_AXIS_WIDTH = 48
_STALE_S = 1.0
"""A reading that is older than this shows its age."""


def plain_label(text: str = "") -> QLabel:
    """A label that shows its text as it is, whatever markup a user's name holds."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    return label


class Readout(QWidget):
    """Plain text that changes often. A `QLabel` would have the window laid out at each change.

    A line that does not fit ends in an ellipsis, and the tooltip has all of it.
    """

    def __init__(self, lines: int = 1) -> None:
        super().__init__()
        self._text = ""
        self.setFixedHeight(lines * self.fontMetrics().height())
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def text(self) -> str:
        return self._text

    def setText(self, text: str, tip: str | None = None) -> None:
        if text != self._text:
            self._text = text
            self.setToolTip(text and f"<p style='white-space: pre-wrap'>{escape(tip or text)}</p>")
            self.update()

    def clear(self) -> None:
        self.setText("")

    def paintEvent(self, event: QPaintEvent) -> None:
        metrics, right = self.fontMetrics(), Qt.TextElideMode.ElideRight
        lines = (metrics.elidedText(line, right, self.width()) for line in self._text.split("\n"))
        with QPainter(self) as painter:
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignLeft, "\n".join(lines))


def shortened(message: str, characters: int) -> str:
    """A message without its middle: the cause comes first, and the remedy last."""
    if len(message) <= characters:
        return message
    return f"{message[: characters // 2]} … {message[-characters // 2 :]}"


def chooser(choices: dict[str, Any], tip: str, chosen: Callable[[Any], object]) -> QComboBox:
    box = QComboBox()
    for text, value in choices.items():
        box.addItem(text, value)
    box.setToolTip(tip)
    box.currentIndexChanged.connect(lambda: chosen(box.currentData()))
    return box


def number(value: float, unit: str, digits: int = 1) -> str:
    """A read-out, with a true minus sign."""
    return f"{value:z.{digits}f}{unit}".replace("-", "−") if math.isfinite(value) else "none"


def age_text(age_s: float) -> str:
    return f"{max(age_s, 0):.1f} s ago" if age_s < 10 else f"{span_text(age_s)} ago"


def frequency_unit(frequency_hz: Any) -> tuple[float, str]:
    return (1e6, "MHz") if np.abs(frequency_hz).max() >= 1e6 else (1e3, "kHz")


class FrequencyAxis(pg.AxisItem):  # type: ignore[misc]
    """Shows every digit that tells two ticks apart, even at 1420.4058 MHz."""

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        digits = max(0, math.ceil(-math.log10(spacing) - 1e-9))
        return [f"{value:.{digits}f}" for value in values]


class Levels:
    """A range of decibels that follows the data, but in steps and seldom."""

    def __init__(self) -> None:
        self.range: tuple[float, float] | None = None

    def follow(self, low_db: float, high_db: float, step: float = 10) -> bool:
        """Returns whether the range has changed."""
        if not math.isfinite(low_db + high_db):
            return False
        if self.range is not None:
            low, high = self.range
            if low <= low_db < low + 3 * step and high - 4 * step < high_db <= high:
                return False
        self.range = step * math.floor(low_db / step - 0.3), step * math.ceil(high_db / step + 0.3)
        return True


class Panel(QWidget):
    """A title, controls and a read-out above some plots."""

    def __init__(self, title: str, *, figures: int = 0) -> None:
        super().__init__()
        self.title = title
        heading = plain_label(title)
        heading.setStyleSheet("font-weight: bold")
        self.readout = Readout()
        self.age = plain_label()
        self.age.setStyleSheet(f"color: {theme.YELLOW}")
        self.age.setFixedSize(self.fontMetrics().size(0, "100 min ago"))
        self.age.hide()
        self.header = QHBoxLayout()
        self.header.setSpacing(8)
        self.header.addWidget(heading)
        self.header.addWidget(self.age)
        self.header.addWidget(self.readout, 1)
        self.canvas = pg.GraphicsLayoutWidget()
        self.canvas.ci.setContentsMargins(2, 6, 8, 2)
        self.canvas.ci.setSpacing(2)
        self.canvas.setMinimumHeight(80)
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(3, 2, 3, 0)
        self.column.setSpacing(2)
        self.column.addLayout(self.header)
        self.figures = Readout(figures)
        """A second read-out, with this many lines to itself."""
        self.column.addWidget(self.figures)
        self.figures.setVisible(figures > 0)
        self.column.addWidget(self.canvas, 1)
        self.shown: Any = None
        """The snapshot on view."""

    def add_plot(self, row: int, left: str, bottom: str | None, **options: Any) -> Any:
        plot = self.canvas.addPlot(row=row, col=0, enableMenu=False, **options)
        plot.hideButtons()
        plot.setMouseEnabled(False, False)
        plot.disableAutoRange()
        for side, label in (("left", left), ("bottom", bottom)):
            self.style_axis(plot.getAxis(side), label)
        plot.getAxis("left").setWidth(_AXIS_WIDTH)
        if bottom is None:
            plot.getAxis("bottom").setStyle(showValues=False)
        return plot

    def style_axis(self, axis: Any, label: str | None) -> None:
        small = self.font()
        small.setPointSizeF(0.88 * small.pointSizeF())
        axis.enableAutoSIPrefix(False)
        axis.setStyle(maxTickLevel=1, tickFont=small)
        axis.setTickDensity(1.5 if axis.orientation == "left" else 1.0)
        axis.label.setFont(small)
        axis.setLabel(label)
        keep_as_picture(axis)

    def show_age(self, age_s: float | None, *, matters: bool = False) -> None:
        shown = age_s is not None and (matters or age_s > _STALE_S)
        self.age.setText(age_text(age_s or 0) if shown else "")
        self.age.setVisible(shown)

    def offer(self, snapshot: Any) -> bool:
        """Draw a snapshot, unless it is on view already."""
        if snapshot is None or snapshot is self.shown:
            return False
        self.canvas.ci.show()
        self.draw(snapshot)
        self.shown = snapshot
        return True

    def clear(self) -> None:
        """Blank the plots until the next snapshot."""
        self.canvas.ci.hide()
        self.readout.clear()
        self.figures.clear()
        self.show_age(None)
        self.shown = None

    def draw(self, snapshot: Any) -> None:
        raise NotImplementedError

    def table(self) -> Table:
        """The numbers behind the picture."""
        raise NotImplementedError


def keep_as_picture(item: Any) -> None:
    """For what seldom changes, and would otherwise be drawn anew behind every frame."""
    item.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)


def set_label(plot: Any, side: str, text: str) -> None:
    """Setting a label lays the plot out anew, so the same text is not set twice."""
    if plot.getAxis(side).labelText != text:
        plot.setLabel(side, text)


class Dots(pg.GraphicsObject):  # type: ignore[misc]
    """Many equal dots, at a small part of the cost of a `ScatterPlotItem`."""

    def __init__(self, plot: Any, colour: str, size: int) -> None:
        super().__init__()
        self._pen, self._points = pg.mkPen(colour, width=size), QPolygonF()
        self._pen.setCapStyle(Qt.PenCapStyle.SquareCap)
        plot.addItem(self, ignoreBounds=True)

    def set_points(self, x: Floats, y: Floats) -> None:
        self._points = pg.functions.create_qpolygonf(len(x))
        if len(x):
            pg.functions.ndarray_from_qpolygonf(self._points)[:] = np.column_stack([x, y])
        self.update()

    def boundingRect(self) -> QRectF:
        return QRectF(-400, -400, 800, 800)  # any azimuth and level; the view clips it

    def paint(self, painter: QPainter, *_: object) -> None:
        painter.setPen(self._pen)
        painter.drawPoints(self._points)


def add_curve(plot: Any, colour: str, **pen: Any) -> Any:
    curve = pg.PlotCurveItem(pen=pg.mkPen(colour, **pen), connect="finite")
    plot.addItem(curve)
    return curve


def set_ticks(plot: Any, side: str, ticks: Iterable[tuple[float, str]]) -> None:
    plot.getAxis(side).setTicks([list(ticks)])


def azimuth_axis(plot: Any) -> None:
    plot.setXRange(-90, 90, padding=0.02)
    set_ticks(plot, "bottom", ((deg, number(deg, "", 0)) for deg in range(-90, 91, 15)))


def age_unit(span_s: float) -> tuple[float, str]:
    return (1, "s") if span_s <= 60 else (60, "min") if span_s <= 3600 else (3600, "h")


class Waterfall:
    """A `LevelHistory` as a picture, with the newest row on top."""

    def __init__(self, plot: Any) -> None:
        self._plot, self._place = plot, QRectF()
        self.image = pg.ImageItem()
        self._drawn: object = None
        plot.addItem(self.image)

    def draw(
        self, past: LevelHistory, left: float, right: float, levels: tuple[float, float]
    ) -> None:
        if self._drawn == (past, left, right, levels):
            return
        self._drawn = past, left, right, levels
        # Colour 0 is kept for rows without samples, which stay empty.
        shade = (past.levels_db - np.float32(levels[0])) * np.float32(254 / (levels[1] - levels[0]))
        shade = np.fmax(np.clip(shade, 0, 254, out=shade) + 1, 0, out=shade)
        self.image.setImage(shade.astype(np.uint8), levels=None, lut=_SHADES, autoLevels=False)
        unit_s, unit = age_unit(past.span_s)
        span = past.span_s / unit_s
        place = QRectF(left, -span, right - left, span)
        self.image.setRect(place)
        if place != self._place:
            self._place = place
            self._plot.setYRange(-span, 0, padding=0)
            self._plot.setLabel("left", f"Age ({unit})")
            set_ticks(self._plot, "left", ((-span * q / 4, f"{span * q / 4:g}") for q in (1, 2, 3)))


_SHADES = pg.colormap.get(theme.COLOUR_MAP).getLookupTable(nPts=256, alpha=False)
_SHADES[0] = pg.mkColor(theme.GROUND).getRgb()[:3]


def add_colour_scale(plot: Any) -> Any:
    """A strip along a plot's right edge that shows which colour each of its levels has."""
    strip = pg.ImageItem(np.arange(1, 256, dtype=np.uint8)[:, None], levels=None, lut=_SHADES)
    strip.setParentItem(plot.vb)
    keep_as_picture(strip)

    def place() -> None:
        size = plot.vb.size()
        strip.setRect(QRectF(size.width() - 6, size.height(), 6, -size.height()))

    plot.vb.sigResized.connect(place)
    return strip
