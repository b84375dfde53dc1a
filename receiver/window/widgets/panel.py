"""A panel: a card with a title, read-outs and plots, whose range is automatic or set."""

import math
from collections.abc import Callable
from html import escape
from typing import Any

import pyqtgraph as pg
from PySide6.QtCore import QEvent, QObject, Qt
from PySide6.QtGui import QColor, QKeyEvent, QPainter, QPaintEvent
from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFrame,
    QHBoxLayout,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from dsp.errors import InputError
from receiver.server.messages import span_text
from receiver.window.widgets import theme
from receiver.window.widgets.fields import NumberField
from receiver.window.widgets.plots import Axis, ZoomBox, keep_as_picture, round_step
from receiver.window.widgets.quantities import DECIBELS, Unit
from receiver.window.widgets.theme import plain_label, styled

Table = dict[str, Any]
"""Columns of equal length, by their headings."""

_AXIS_WIDTH = 58
_GRID_ALPHA = 34
_STALE_S = 1.0
"""A reading that is older than this shows its age."""


class Readout(QWidget):
    """Plain text that changes often. A `QLabel` would have the window laid out at each change.

    A line that does not fit ends in an ellipsis, and the tooltip has all of it.
    """

    def __init__(self, lines: int = 1, colour: str = theme.MUTED) -> None:
        super().__init__()
        self._text, self._colour = "", QColor(colour)
        self.alignment = Qt.AlignmentFlag.AlignLeft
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
            painter.setPen(self._colour)
            painter.drawText(self.rect(), self.alignment, "\n".join(lines))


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


def switch(text: str, tip: str) -> QPushButton:
    """A small button for a panel's header, which stays down until it is pressed again."""
    button = styled(QPushButton(text), "quiet")
    button.setCheckable(True)
    button.setToolTip(tip)
    return button


class LevelRange(QWidget):
    """The range of a plot's levels. It follows the data in steps and seldom, unless it is set."""

    def __init__(self, apply: Callable[[float, float], object], unit: Unit) -> None:
        super().__init__()
        self._apply = apply
        self.range = 0.0, 1.0
        self._suggested: tuple[float, float] | None = None
        self.button = switch("Auto range", "Set the range, or turn the wheel over the axis.")
        self.button.toggled.connect(self.setVisible)
        self.automatic = QCheckBox("Automatic")
        self.automatic.setChecked(True)
        self.automatic.toggled.connect(self._switched)
        self.bottom = NumberField(unit, -1e9, 1e9, lambda low: self._typed(low, self.range[1]))
        self.top = NumberField(unit, -1e9, 1e9, lambda high: self._typed(self.range[0], high))
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.addStretch()
        row.addWidget(self.automatic)
        for label, field in (("from", self.bottom), ("to", self.top)):
            field.setFixedWidth(90)
            row.addWidget(plain_label(label, "hint"))
            row.addWidget(field)
        self.hide()

    def set_unit(self, unit: Unit) -> None:
        """A range that was set for other quantities is void."""
        self.bottom.unit = self.top.unit = unit
        self.automatic.setChecked(True)
        self._suggested = None

    def follow(self, low: float, high: float, least_span: float = 0.1) -> None:
        """Take the data's range."""
        if not math.isfinite(low + high):
            return
        spare = max(least_span - (high - low), 0) / 2
        low, high = low - spare, high + spare
        step = round_step((high - low) / 12)
        wanted = step * math.floor(low / step - 0.5), step * math.ceil(high / step + 0.5)
        if (before := self._suggested) is not None:
            holds = before[0] <= low and high <= before[1]
            if holds and before[1] - before[0] < 1.5 * (wanted[1] - wanted[0]):
                return
        self.suggest(*wanted)

    def suggest(self, low: float, high: float) -> None:
        """The range to use while it is automatic."""
        if self._suggested != (low, high):
            self._suggested = low, high
            if self.automatic.isChecked():
                self._use(low, high)

    def set(self, low: float, high: float) -> None:
        self.automatic.setChecked(False)
        self._use(low, high)

    def _typed(self, low: float, high: float) -> None:
        """An end that passes the other one takes it along, so either may be typed first."""
        span = self.range[1] - self.range[0]
        if low >= high:
            low, high = (low, low + span) if low != self.range[0] else (high - span, high)
        self.set(low, high)

    def _switched(self, automatic: bool) -> None:
        self.button.setText("Auto range" if automatic else "Set range")
        if automatic and self._suggested:
            self._use(*self._suggested)

    def _use(self, low: float, high: float) -> None:
        self.range, digits = (low, high), 2 - math.floor(math.log10(high - low))
        self.bottom.show_value(round(low, digits))
        self.top.show_value(round(high, digits))
        self._apply(low, high)


class Panel(QFrame):
    """A title, controls and a read-out above some plots."""

    def __init__(self, title: str, *, figures: int = 0) -> None:
        super().__init__()
        styled(self, "card")
        self.title, self.heading = title, plain_label(title, "heading")
        self.readout = Readout(colour=theme.MUTED if figures else theme.TEXT)
        self.age = plain_label()
        self.age.setStyleSheet(f"color: {theme.YELLOW}")
        self.age.setFixedSize(self.fontMetrics().size(0, "100 min ago"))
        self.age.hide()
        self.header = QHBoxLayout()
        self.header.setSpacing(6)
        self.header.addWidget(self.heading)
        self.header.addWidget(self.age)
        self.header.addWidget(self.readout, 1)
        self.canvas = pg.GraphicsLayoutWidget()
        self.canvas.ci.setContentsMargins(0, 6, 6, 0)
        self.canvas.ci.setSpacing(0)
        self.canvas.setMinimumHeight(70)
        self.canvas.setAccessibleName(title)
        self.canvas.installEventFilter(self)
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(9, 5, 6, 5)
        self.column.setSpacing(2)
        self.column.addLayout(self.header)
        self.figures = Readout(figures, theme.TEXT)
        """A second read-out, with this many lines to itself."""
        self.column.addWidget(self.figures)
        self.figures.setVisible(figures > 0)
        self.column.addWidget(self.canvas, 1)
        self.plots: list[Any] = []
        self.shown: Any = None
        """The snapshot on view."""

    def add_plot(
        self, row: int, left: str | None, bottom: str | None, *, unit: str = "", box: Any = None
    ) -> Any:
        """A plot that can be zoomed. `unit` follows each of the lower ticks, as a label would."""
        axes = {side: Axis(side) for side in ("left", "bottom", "top")}
        plot = self.canvas.addPlot(
            row, 0, enableMenu=False, viewBox=box or ZoomBox(), axisItems=axes
        )
        plot.hideButtons()
        plot.hideAxis("top")
        plot.disableAutoRange()
        plot.showGrid(True, True, _GRID_ALPHA / 255)
        for side, label in (("left", left), ("bottom", bottom), ("top", None)):
            self.style_axis(axes[side], label)
        axes["left"].setWidth(_AXIS_WIDTH)
        axes["bottom"].set_unit(unit)
        self.plots.append(plot)
        return plot

    def add_range(
        self,
        plot: Any,
        unit: Unit = DECIBELS,
        apply: Callable[[float, float], object] | None = None,
    ) -> LevelRange:
        """Let the user set the range of a plot's upright axis, or of whatever `apply` sets."""
        levels = LevelRange(apply or (lambda *ends: plot.setYRange(*ends, padding=0)), unit)
        self.header.addWidget(levels.button)
        self.column.insertWidget(1, levels)

        def moved(axes: list[bool]) -> None:
            if axes[1] and not plot.vb.state["aspectLocked"]:
                levels.set(*plot.viewRange()[1])

        plot.vb.sigRangeChangedManually.connect(moved)
        plot.vb.on_reset = lambda: levels.automatic.setChecked(True)
        QWidget.setTabOrder(levels.top, self.canvas)
        return levels

    def style_axis(self, axis: Any, label: str | None) -> None:
        small = self.font()
        small.setPointSizeF(0.88 * small.pointSizeF())
        axis.enableAutoSIPrefix(False)
        axis.setStyle(maxTickLevel=0, tickFont=small, tickLength=0)
        axis.setPen(theme.EDGE)
        axis.setTickPen(theme.MUTED)
        axis.setTextPen(theme.MUTED)
        axis.label.setFont(small)
        axis.setLabel(label)
        keep_as_picture(axis)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        kind = event.type()
        if kind in (QEvent.Type.FocusIn, QEvent.Type.FocusOut):
            self.heading.setStyleSheet(f"color: {theme.BLUE}" * (kind == QEvent.Type.FocusIn))
        elif kind == QEvent.Type.KeyPress and isinstance(event, QKeyEvent) and self.plots:
            return bool(self.plots[0].vb.take_key(event.key()))
        return False

    def show_age(self, age_s: float | None, *, matters: bool = False) -> None:
        shown = age_s is not None and (matters or age_s > _STALE_S)
        if age_s is not None and shown:
            self.age.setText(
                f"{max(age_s, 0):.1f} s ago" if age_s < 10 else f"{span_text(age_s)} ago"
            )
        self.age.setVisible(shown)

    def offer(self, snapshot: Any) -> bool:
        """Draw a snapshot, unless it is on view already."""
        if snapshot is None or snapshot is self.shown:
            return False
        self.canvas.ci.show()
        self.draw(snapshot)
        self.shown = snapshot
        return True

    def redraw(self) -> None:
        shown, self.shown = self.shown, None
        self.offer(shown)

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
        raise InputError(f"{self.title} has no table. Export it as a picture.")
