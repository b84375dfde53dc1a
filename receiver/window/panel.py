"""What the panels have in common."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from PySide6.QtWidgets import QComboBox, QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from receiver.monitor.history import Past
from receiver.window import theme

Table = dict[str, Any]
"""Columns of equal length, by their headings."""

_AXIS_WIDTH = 48


def plain_label(text: str = "", *, shrinks: bool = False) -> QLabel:
    """A label that shows its text as it is, whatever markup a user's name holds."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    if shrinks:  # so that a long read-out cannot widen the window
        label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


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


def frequency_unit(frequency_hz: Any) -> tuple[float, str]:
    return (1e6, "MHz") if np.abs(frequency_hz).max() >= 1e6 else (1e3, "kHz")


class FrequencyAxis(pg.AxisItem):  # type: ignore[misc]
    """Shows every digit that tells two ticks apart, even at 1420.4058 MHz."""

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        digits = max(0, math.ceil(-math.log10(spacing) - 1e-9))
        return [f"{value:.{digits}f}" for value in values]


class Levels:
    """A range of decibels that follows the data, but in steps and seldom."""

    def __init__(self, step_db: float = 10) -> None:
        self._step_db = step_db
        self.range: tuple[float, float] | None = None

    def follow(self, low_db: float, high_db: float) -> bool:
        """Returns whether the range has changed."""
        step = self._step_db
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

    def __init__(self, title: str, *, figures: bool = False) -> None:
        super().__init__()
        self.title = title
        heading = plain_label(title)
        heading.setStyleSheet("font-weight: bold")
        self.readout = plain_label(shrinks=True)
        self.header = QHBoxLayout()
        self.header.setSpacing(8)
        self.header.addWidget(heading)
        self.header.addWidget(self.readout, 1)
        self.canvas = pg.GraphicsLayoutWidget()
        self.canvas.ci.setContentsMargins(2, 6, 8, 2)
        self.canvas.ci.setSpacing(2)
        self.canvas.setMinimumHeight(80)
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(3, 2, 3, 0)
        self.column.setSpacing(2)
        self.column.addLayout(self.header)
        self.figures = plain_label(shrinks=True)
        """A second read-out, with a line to itself."""
        self.column.addWidget(self.figures)
        self.figures.setVisible(figures)
        self.column.addWidget(self.canvas, 1)
        self.shown: Any = None
        """The snapshot on view."""

    def add_plot(self, row: int, left: str, bottom: str | None, **options: Any) -> Any:
        plot = self.canvas.addPlot(row=row, col=0, enableMenu=False, **options)
        small = self.font()
        small.setPointSizeF(0.88 * small.pointSizeF())
        plot.hideButtons()
        plot.setMouseEnabled(False, False)
        plot.disableAutoRange()
        for side, label in (("left", left), ("bottom", bottom)):
            axis = plot.getAxis(side)
            axis.enableAutoSIPrefix(False)
            axis.setStyle(maxTickLevel=1, tickFont=small)
            axis.setTickDensity(1.5 if side == "left" else 1.0)
            axis.label.setFont(small)
            axis.setLabel(label)
        plot.getAxis("left").setWidth(_AXIS_WIDTH)
        if bottom is None:
            plot.getAxis("bottom").setStyle(showValues=False)
        return plot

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
        self.shown = None

    def draw(self, snapshot: Any) -> None:
        raise NotImplementedError

    def table(self) -> Table:
        """The numbers behind the picture."""
        raise NotImplementedError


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
    """A `Past` as a picture, with the newest row on top."""

    def __init__(self, plot: Any) -> None:
        self._plot, self._place = plot, QRectF()
        self.image = pg.ImageItem()
        plot.addItem(self.image)

    def draw(self, past: Past, left: float, right: float, levels: tuple[float, float]) -> None:
        # Colour 0 is kept for rows without samples, which stay empty.
        shade = np.clip(1 + (past.levels_db - levels[0]) * (254 / (levels[1] - levels[0])), 1, 255)
        self.image.setImage(
            np.nan_to_num(shade).astype(np.uint8), levels=None, lut=_SHADES, autoLevels=False
        )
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

    def place() -> None:
        size = plot.vb.size()
        strip.setRect(QRectF(size.width() - 6, size.height(), 6, -size.height()))

    plot.vb.sigResized.connect(place)
    return strip
