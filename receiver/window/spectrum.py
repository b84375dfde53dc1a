"""The selected beam's spectrum and waterfall, and its total power against time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF
from PySide6.QtWidgets import QCheckBox

from dsp.arrays import Floats
from receiver.monitor.history import SPANS_S, Past
from receiver.monitor.spectrum import Spectrum
from receiver.window import theme
from receiver.window.panel import (
    FrequencyAxis,
    Levels,
    Panel,
    Table,
    Waterfall,
    add_colour_scale,
    add_curve,
    age_unit,
    chooser,
    frequency_unit,
    number,
)

_DRAWN_POINTS = 1024
_DEEPEST_DB = 140


class SpectrumPanel(Panel):
    shown: Spectrum | None

    def __init__(self, choose: Callable[..., None], clear_peak: Callable[[], None]) -> None:
        super().__init__("Beam spectrum", figures=True)
        averages = {
            "No average": 0.0,
            "Avg 0.2 s": 0.2,
            "Avg 2 s": 2.0,
            "Avg 20 s": 20.0,
            "Avg 5 min": 300.0,
        }
        self.average = chooser(
            averages, "The time constant of the average", lambda s: choose(average_s=s)
        )
        self.average.setCurrentIndex(1)
        sizes = {f"{bins} bins": bins for bins in (256, 1024, 4096, 16384)}
        self.bins = chooser(sizes, "The resolution", lambda bins: choose(bins=bins))
        self.bins.setCurrentIndex(1)
        self.hold = QCheckBox("Peak hold")
        self.hold.toggled.connect(lambda: clear_peak())
        for widget in (self.average, self.bins, self.hold):
            self.header.addWidget(widget)

        self.plot = self.add_plot(
            0, "dBFS per bin", None, axisItems={"bottom": FrequencyAxis("bottom")}
        )
        self.plot.showGrid(True, True, 0.15)
        self._below = self.add_plot(
            1, "Age (s)", "Sky frequency", axisItems={"bottom": FrequencyAxis("bottom")}
        )
        self._below.setXLink(self.plot)
        for plot in (self.plot, self._below):
            plot.setMouseEnabled(True, False)
        self.peak = add_curve(self.plot, theme.ORANGE)
        self.curve = add_curve(self.plot, theme.BLUE)
        self._cursor = pg.InfiniteLine(pen=theme.YELLOW)
        self._cursor.hide()
        self.plot.addItem(self._cursor)
        add_colour_scale(self.plot)
        self._waterfall, self._levels = Waterfall(self._below), Levels()
        self._unit_hz, self._unit = 1e6, "MHz"
        self.canvas.scene().sigMouseMoved.connect(self._pointed)
        self.canvas.setToolTip("The wheel zooms, and dragging pans.")

    def _pointed(self, position: QPointF) -> None:
        inside = any(p.vb.sceneBoundingRect().contains(position) for p in (self.plot, self._below))
        self._cursor.setVisible(inside)
        self._cursor.setValue(self.plot.vb.mapSceneToView(position).x())
        if self.shown is not None:
            self._read_out(self.shown)

    def leaveEvent(self, event: Any) -> None:
        self._cursor.hide()

    def _read_out(self, spectrum: Spectrum) -> None:
        what, at = "Peak", int(spectrum.level_db.argmax())
        if self._cursor.isVisible():
            distance_hz = np.abs(spectrum.frequency_hz - self._cursor.value() * self._unit_hz)
            what, at = "Cursor", int(distance_hz.argmin())
        frequency = f"{spectrum.frequency_hz[at] / self._unit_hz:.6f} {self._unit}"
        share = f" (from {spectrum.share:.0%} of the samples)" if spectrum.share < 0.9 else ""
        self.figures.setText(
            f"{what} {number(spectrum.level_db[at], ' dBFS')} at {frequency}{share}"
        )

    def _thinned(self, x: Floats, level_db: Floats) -> tuple[Floats, Floats]:
        """The highest of each few bins, where there are more on view than pixels."""
        low, high = self.plot.viewRange()[0]
        run = 1 << max(int(np.log2(max((high - low) / (x[1] - x[0]), 1) / _DRAWN_POINTS + 1e-3)), 0)
        return x.reshape(-1, run).mean(axis=1), level_db.reshape(-1, run).max(axis=1)

    def draw(self, spectrum: Spectrum) -> None:
        self._unit_hz, self._unit = frequency_unit(spectrum.frequency_hz)
        x = spectrum.frequency_hz / self._unit_hz
        left, right = x[0] - (x[1] - x[0]) / 2, x[-1] + (x[1] - x[0]) / 2
        if self.shown is None or spectrum.frequency_hz is not self.shown.frequency_hz:
            self._below.setLabel("bottom", f"Sky frequency ({self._unit})")
            for plot in (self.plot, self._below):
                plot.setLimits(xMin=None, xMax=None, minXRange=None)
                plot.setLimits(xMin=left, xMax=right, minXRange=8 * (x[1] - x[0]))
            self.plot.setXRange(left, right, padding=0)
        # The waterfall shares the scale, so that it holds what is still to be seen there.
        top_db = np.fmax(
            spectrum.level_db.max(), np.fmax.reduce(spectrum.waterfall.levels_db, None)
        )
        if self.hold.isChecked():
            top_db = max(top_db, spectrum.peak_db.max())
        floor_db = max(float(np.quantile(spectrum.level_db, 0.3)) - 6, top_db - _DEEPEST_DB)
        if self._levels.follow(floor_db, top_db):
            self.plot.setYRange(*self._levels.range or (0, 1), padding=0)
        self.curve.setData(*self._thinned(x, spectrum.level_db))
        self.peak.setVisible(self.hold.isChecked())
        if self.hold.isChecked():
            self.peak.setData(*self._thinned(x, spectrum.peak_db))
        self._waterfall.draw(spectrum.waterfall, left, right, self._levels.range or (0, 1))
        self._read_out(spectrum)

    def table(self) -> Table:
        assert self.shown is not None
        shown = self.shown
        return {
            "frequency_hz": shown.frequency_hz,
            "level_dbfs": shown.level_db,
            "peak_dbfs": shown.peak_db,
        }


class PowerPanel(Panel):
    shown: Past | None

    def __init__(self, choose: Callable[..., None]) -> None:
        super().__init__("Total power")
        spans = {f"Last {s / age_unit(s)[0]:g} {age_unit(s)[1]}": s for s in SPANS_S}
        self.span = chooser(
            spans, "How far back this plot and the waterfalls go", lambda s: choose(span_s=s)
        )
        self.header.addWidget(self.span)
        self.plot = self.add_plot(0, "dBFS", "Time (s)")
        self.plot.showGrid(True, True, 0.15)
        self.plot.getAxis("left").setWidth(68)  # a steady power has ticks such as -100.25
        self.curve = add_curve(self.plot, theme.GREEN)

    def draw(self, past: Past) -> None:
        unit_s, unit = age_unit(past.span_s)
        level_db = past.levels_db[:, 0]
        if self.shown is None or self.shown.span_s != past.span_s:
            self.plot.setLabel("bottom", f"Time from now ({unit})")
            self.plot.setXRange(-past.span_s / unit_s, 0, padding=0.02)
        self.curve.setData(past.age_s / unit_s, level_db)
        if len(known := level_db[np.isfinite(level_db)]):
            margin_db = max(0.1 * float(np.ptp(known)), 0.05)
            self.plot.setYRange(known.min() - margin_db, known.max() + margin_db, padding=0)
        self.readout.setText(number(known[-1], " dBFS", 2) if len(known) else "")

    def table(self) -> Table:
        assert self.shown is not None
        return {"time_from_now_s": self.shown.age_s, "power_dbfs": self.shown.levels_db[:, 0]}
